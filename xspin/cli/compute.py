"""Where a command computes: on threads, on workers that it starts, or on a cluster."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
from dask.diagnostics.progress import ProgressBar
from dask.system import CPU_COUNT

from xspin.files.formats import require

_MALLOC = {
    -8: 1,  # M_ARENA_MAX: or each thread keeps a heap, as large as it ever was
    -3: 2**22,  # M_MMAP_THRESHOLD: blocks would leave holes between a tile's arrays
    -1: 2**25,  # M_TRIM_THRESHOLD: those are reused
}

_WORKERS = {
    # A failure reaches the user as one line, not as each worker's log.
    "logging.distributed": "critical",
    # No dashboard shows these, and they take a twentieth of a core in each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    # By Dask's default, workers return every freed array to the system and fault it
    # in again for the next tile, which takes a third of their time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


class Computer:
    """A context in which Dask works as the flags ask."""

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        threads: int | None = None,
    ) -> None:
        if workers and scheduler:
            raise ValueError(
                "--workers starts a cluster and --scheduler joins one; pass only one"
            )
        self.distributed = bool(workers or scheduler)
        if self.distributed:
            require("distributed")
        self._workers, self._scheduler, self._threads = workers, scheduler, threads
        self._client: Any = None
        self._place = contextlib.ExitStack()

    @contextlib.contextmanager
    def working(self, bar: bool = True) -> Iterator[None]:
        with self._place:
            self._place.enter_context(
                self._cluster() if self.distributed else self._here(bar)
            )
            yield

    def leave_cluster(self) -> None:
        """Do the rest of the work on this process's threads."""
        self._place.close()
        self._place.enter_context(self._here(bar=True))

    @contextlib.contextmanager
    def _here(self, bar: bool) -> Iterator[None]:
        """Compute on threads, and wait for them on the way out: they may be writing."""
        count = self._threads or dask.config.get("num_workers", None) or CPU_COUNT
        _tune_malloc()
        with contextlib.ExitStack() as stack:
            pool = stack.enter_context(ThreadPoolExecutor(count))
            stack.enter_context(dask.config.set(scheduler="threads", pool=pool))
            if bar and sys.stderr.isatty():
                # A stream of its own, since standard error may be hushed.
                terminal = stack.enter_context(os.fdopen(os.dup(2), "w"))
                stack.enter_context(ProgressBar(minimum=0.2, out=terminal))
            yield

    def run(self, collections: list[Any]) -> Any:
        if self._client is None:
            return dask.compute(*collections)
        from distributed.diagnostics.progressbar import TextProgressBar

        futures = self._client.compute(collections)
        if sys.stderr.isatty():
            with contextlib.redirect_stdout(sys.stderr):
                TextProgressBar(futures)
                print()
        return self._client.gather(futures)

    @contextlib.contextmanager
    def _cluster(self) -> Iterator[None]:
        from distributed import Client, LocalCluster

        with contextlib.ExitStack() as stack:
            place: Any = self._scheduler
            if place is None:
                stack.enter_context(dask.config.set(_WORKERS))
                local = LocalCluster(
                    n_workers=self._workers,
                    threads_per_worker=self._threads or 1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
                place = stack.enter_context(local)
            try:
                self._client = stack.enter_context(Client(place, timeout=10))
            except OSError as error:
                raise OSError(
                    f"--scheduler {place} does not answer; check the address"
                ) from error
            stack.callback(setattr, self, "_client", None)
            yield


def _tune_malloc() -> None:
    """Set glibc's allocator, where there is one."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        for option in _MALLOC.items():
            ctypes.CDLL(None).mallopt(*option)
