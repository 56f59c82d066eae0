"""Write outputs in a hidden folder, and move them into place once they are complete."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import filelock

from xspin.files.formats import format_for, format_of, is_foreign, is_zarr, local_path

_SECONDS_WORTH_KEEPING = 60
"""A run that fails after so long leaves its work behind, if that can still be used."""

_FULL_DISK_BYTES = 2**20
"""With less room than this, a failure is put down to a full disk."""

_READ_AND_WRITE = 0o666

SIDECARS = ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf"
"""What GDAL appends to a file's name for its CRS, overviews, mask and legend."""

_WORLD_FILES = ".tfw", ".tifw", ".tiffw", ".rpb"
"""Suffixes of the files that GDAL takes a TIFF's georeference from."""


@dataclass(frozen=True)
class OutputFile:
    """One output: its final ``path``, and the ``draft`` that is written first."""

    path: Path
    draft: Path
    format: str


class StagingArea:
    """The hidden folder in which the outputs of a run grow.

    Creating it checks that the outputs may be written. If ``target`` is a folder,
    ``files`` has one output for each of the ``inputs``, with its name and format.
    """

    def __init__(
        self,
        target: str | Path,
        inputs: Sequence[Path] = (),
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        self.target = Path(os.path.realpath(local_path(target)))
        self.resume, self._overwrite = resume, overwrite
        self.one_per_input = bool(inputs) and names_folder(str(target), len(inputs))
        if self.one_per_input:
            self.folder = self.target / ".xspin.partial"
            self.files = list(map(self._named, _output_names(inputs), inputs))
        else:
            self.folder = self.target.with_name(f".{self.target.name}.partial")
            kind = format_for(Path(target))
            self.files = [OutputFile(self.target, self.folder / "draft", kind)]
        self._resumable = all(file.format == "zarr" for file in self.files)
        if resume and not self._resumable:
            raise ValueError(
                f"--resume works for a .zarr output only, not for {self.target}"
            )
        if not self.target.parent.is_dir():
            raise FileNotFoundError(
                f"the folder {self.target.parent} does not exist; create it"
            )
        for file in self.files:
            if file.format == "netcdf" and os.sep == "/" and "\\" in str(file.draft):
                raise ValueError(
                    f"the NetCDF library would read the backslash in {file.path} as a "
                    "slash; name another output"
                )
        _check_apart([file.path for file in self.files], inputs)
        self._check_free()

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Publish the drafts if the block succeeds, or else leave the outputs alone."""
        with self._locked():
            self._restore_replaced()
            resumed = self.resume and self._has_drafts()
            if not resumed:
                self._clear()
            start, complete = time.monotonic(), False
            try:
                self._check_free()
                for file in self.files:
                    file.draft.parent.mkdir(parents=True, exist_ok=True)
                yield
                complete = True
                self._check_free()
                for file in self.files:
                    self._publish(file)
            except BaseException as error:
                long = resumed or time.monotonic() - start > _SECONDS_WORTH_KEEPING
                self._give_up(error, long, complete)
                raise
            self._clear()

    def _named(self, name: Path, path: Path) -> OutputFile:
        final = Path(os.path.realpath(self.target / name))
        return OutputFile(final, self.folder / "draft" / name, format_of(path))

    def _check_free(self) -> None:
        for file in self.files:
            if file.path.is_dir() and not is_zarr(file.path):
                raise IsADirectoryError(
                    f"{file.path} is a folder and no Zarr store; name another"
                )
            if file.path.exists() and not self._overwrite:
                raise FileExistsError(
                    f"{file.path} exists; replace it with --overwrite"
                )

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep other runs out, and remove the folder afterwards if it is empty."""
        made_target = self.one_per_input and not self.target.exists()
        lock = filelock.FileLock(self.folder / "lock")
        try:
            if self.folder.is_symlink():
                self.folder.unlink()  # Clearing it would delete what it points to.
            self.folder.mkdir(parents=True, exist_ok=True)
            _acquire(lock)
        except filelock.Timeout:
            raise OSError(
                f"another run is writing {self.target}; wait for it"
            ) from None
        except OSError as error:
            raise OSError(
                f"cannot write in {self.folder.parent}: {error.strerror}"
            ) from error
        try:
            yield
        finally:
            # Windows cannot remove a lock file that is held.
            lock.release()
            with contextlib.suppress(OSError):
                (self.folder / "lock").unlink(missing_ok=True)
                self.folder.rmdir()
                if made_target:
                    self.target.rmdir()

    def _has_drafts(self) -> bool:
        return any(file.draft.exists() for file in self.files)

    def _clear(self) -> None:
        self._restore_replaced()
        for entry in self.folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != "lock":
                with contextlib.suppress(OSError):
                    entry.unlink()

    def _give_up(self, error: BaseException, long: bool, complete: bool) -> None:
        """Tell what became of the work, and remove it unless it is worth keeping."""
        started = self._has_drafts()
        if started:
            error.add_note(f"{self.target} was not written")
        if shutil.disk_usage(self.folder).free < _FULL_DISK_BYTES:
            error.add_note(f"the disk of {self.folder.parent} is full")
        interrupted = isinstance(error, KeyboardInterrupt)
        if started and self._resumable and (long or interrupted):
            error.add_note(f"the work so far is kept in {self.folder} for --resume")
        elif started and complete and long:
            error.add_note(f"the finished result is kept as {self.folder / 'draft'}")
        else:
            self._clear()

    def _replaced(self, file: OutputFile) -> Path:
        """Where an older output waits while the new one takes its name."""
        name = file.draft.relative_to(self.folder / "draft").as_posix()
        return (
            self.folder
            / "old"
            / quote(name if self.one_per_input else file.path.name, "")
        )

    def _restore_replaced(self) -> None:
        """Put back what a run that was killed between two renames had moved away."""
        for old in (self.folder / "old").glob("*"):
            path = (
                self.target / unquote(old.name) if self.one_per_input else self.target
            )
            if not path.exists():
                old.rename(path)

    def _publish(self, file: OutputFile) -> None:
        if file.draft.is_file():
            with file.draft.open("r+b") as opened:
                os.fsync(opened.fileno())
        file.path.parent.mkdir(parents=True, exist_ok=True)
        replacing = self._overwrite and file.path.exists()
        if not replacing:
            _move_without_replacing(file.draft, file.path)
        else:
            _copy_permissions(file.path, file.draft)
            try:
                # Only a file can replace another in one step.
                if file.draft.is_dir() or file.path.is_dir():
                    self._replaced(file).parent.mkdir(exist_ok=True)
                    file.path.rename(self._replaced(file))
                file.draft.replace(file.path)
            finally:
                if not file.path.exists():
                    self._restore_replaced()
        _exchange_sidecars(file, replacing)


def sidecar(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def is_same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, through links or in another spelling."""
    return first.exists() and second.exists() and first.samefile(second)


def _acquire(lock: filelock.BaseFileLock) -> None:
    """Take a lock, or do without on a file system that has none, as some NFS mounts."""
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise
    except (OSError, NotImplementedError):
        # They refuse with many codes. This fails only if nothing can be written.
        Path(lock.lock_file).touch()


def _output_names(inputs: Sequence[Path]) -> list[Path]:
    """The names of the inputs, with their folders if some names are the same.

    A raster in another format is written as a GeoTIFF.
    """
    paths = [Path(os.path.abspath(path)) for path in inputs]  # noqa: PTH100
    for index, path in enumerate(paths):
        if is_foreign(path):
            paths[index] = path.with_suffix(".tif")
    if len({path.name for path in paths}) == len(paths):
        return [Path(path.name) for path in paths]
    shared = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(shared) for path in paths]


def names_folder(target: str, inputs: int) -> bool:
    """Whether OUT is a folder for the outputs, rather than one file or Zarr store."""
    path = Path(target)
    if path.suffix.lower() == ".zarr" or is_zarr(path):
        return False
    if path.suffix.lower() in (".nc", ".nc4", ".cdf", ".tif", ".tiff"):
        return False
    several = inputs > 1 and not path.suffix and not path.exists()
    return path.is_dir() or target.endswith(("/", os.sep)) or several


def _check_apart(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse outputs that would replace each other, or lie in or round an input."""
    written: set[Path] = set()
    for path in outputs:
        if path in written:
            raise ValueError(
                f"several inputs would be written to {path}; give them different "
                "names, or join them into one output"
            )
        written.add(path)
    read = {Path(os.path.realpath(path)) for path in inputs}
    for path in read:
        if outer := written.intersection(path.parents):
            raise ValueError(
                f"the input {path} lies inside the output {outer.pop()}, and would "
                "be deleted with it; name another output"
            )
    for path in written:
        if outer := read.intersection(path.parents):
            raise ValueError(
                f"the output {path} lies inside the input {outer.pop()}; name another"
            )


def _move_without_replacing(draft: Path, path: Path) -> None:
    """Rename, but fail if the name is taken at that very moment."""
    try:
        # Unlike a rename, a hard link never replaces a file.
        os.link(draft, path)
    except OSError:  # It is taken, or a folder, or the file system has no such links.
        if path.exists():
            raise FileExistsError(
                f"{path} exists; replace it with --overwrite"
            ) from None
        draft.rename(path)
    else:
        draft.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Let the same people read the new output as could read the old one."""
    if old.is_dir() != new.is_dir():
        return
    before, now = old.stat(), new.stat()
    owners = before.st_uid, before.st_gid
    if (before.st_mode, owners) == (now.st_mode, (now.st_uid, now.st_gid)):
        return
    mode = stat.S_IMODE(before.st_mode)
    for path in new, *(new.rglob("*") if new.is_dir() else ()):
        # Only root may hand a file to another user, but others may set its group.
        for user in (-1, before.st_uid) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(path, user, before.st_gid)
        is_chunk = path != new and path.is_file()
        with contextlib.suppress(OSError):
            path.chmod(mode & _READ_AND_WRITE if is_chunk else mode)


def _exchange_sidecars(file: OutputFile, replacing: bool) -> None:
    """Bring the draft's sidecars along, and remove those that describe older data."""
    for ending in SIDECARS:
        new, old = sidecar(file.draft, ending), sidecar(file.path, ending)
        if new.exists():
            new.replace(old)
        elif old.is_file():
            old.unlink()
    if replacing and file.format == "geotiff":
        for suffix in _WORLD_FILES:
            for spelling in suffix, suffix.upper():
                file.path.with_suffix(spelling).unlink(missing_ok=True)
