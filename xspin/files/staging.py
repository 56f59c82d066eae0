"""A hidden folder beside the output, in which it grows until it is complete."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from xspin.files.formats import format_for, is_zarr

_WORTH_KEEPING = 60
"""Seconds of work from which a failed Zarr run is kept for ``--resume``."""


class Stage:
    """Checks an output's place; within ``open``, it is written to ``draft``."""

    def __init__(
        self, target: Path, overwrite: bool = False, resume: bool = False
    ) -> None:
        self.format, self.resume = format_for(target), resume
        self.target = target = target.resolve()
        self.folder = target.with_name(f".{target.name}.partial")
        self.draft, self._old = self.folder / "draft", self.folder / "old"
        if self._old.exists() and not target.exists():  # killed between two renames
            self._old.rename(target)
        if resume and self.format != "zarr":
            raise ValueError(
                f"--resume works for a .zarr output only, not for {target}"
            )
        if not target.parent.is_dir():
            raise FileNotFoundError(
                f"the folder {target.parent} does not exist; create it"
            )
        if target.is_dir() and not is_zarr(target):
            raise IsADirectoryError(
                f"{target} is a folder and no Zarr store; name another"
            )
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists; replace it with --overwrite")

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Publish the draft if the block succeeds, or else leave the target alone."""
        resumed, start = self.resume and self.draft.exists(), time.monotonic()
        with self._locked():
            if not resumed:
                for leftover in set(self.folder.iterdir()) - {self.folder / "lock"}:
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
            try:
                yield
                self._publish()
            except BaseException as error:
                long = resumed or time.monotonic() - start > _WORTH_KEEPING
                if self.draft.exists():
                    error.add_note(f"{self.target} was not written")
                if shutil.disk_usage(self.folder).free < 2**20:
                    error.add_note(f"the disk of {self.target.parent} is full")
                worth = long or isinstance(error, KeyboardInterrupt)
                if self.format == "zarr" and self.draft.exists() and worth:
                    error.add_note(
                        f"the work so far is kept in {self.folder} for --resume"
                    )
                else:
                    shutil.rmtree(self.folder, ignore_errors=True)
                raise
        shutil.rmtree(self.folder, ignore_errors=True)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self.folder.mkdir(exist_ok=True)
            lock = (self.folder / "lock").open("w")
        except OSError as error:
            raise OSError(
                f"cannot write in {self.target.parent}: {error.strerror}"
            ) from error
        with lock:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise OSError(
                        f"another run is writing {self.target}; wait for it"
                    ) from None
                except OSError:  # some network file systems have no locks
                    pass
            yield

    def _publish(self) -> None:
        if self.draft.is_file():
            with self.draft.open("r+b") as file:
                os.fsync(file.fileno())
        # Only a file can replace another in one step.
        if self.target.exists() and (self.draft.is_dir() or self.target.is_dir()):
            self.target.rename(self._old)
        try:
            self.draft.replace(self.target)
        finally:
            if self._old.exists() and not self.target.exists():
                self._old.rename(self.target)
