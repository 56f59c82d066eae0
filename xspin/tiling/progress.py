"""Progress bars for Dask computations, drawn by tqdm."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

from dask.callbacks import Callback

QUIET_SECONDS = 2.0
"""A bar appears only after so long, so that short calls print nothing."""

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"

_RELATIVE_TIMES = {"range": 10, "survey": 20, "plan": 20, "solve": 200, "variogram": 10}
"""Roughly how long the tasks of each name take. The time left is estimated from it."""

_OTHER_TIME = 1
"""The same for tasks that only read, copy or add up."""

_RANGE = "range"
"""The tasks that find the class thresholds. They end before the others can start."""


def is_shown(enabled: bool | None) -> bool:
    """Whether to show bars; None stands for "in a terminal or a notebook"."""
    if enabled is not None:
        return enabled
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _in_notebook() -> bool:
    """Whether a kernel runs this code. Other programs import its modules too."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def progress_bar(enabled: bool | None, description: str) -> Iterator[None]:
    """Show the progress of what Dask's local schedulers compute in this context."""
    if not is_shown(enabled):
        yield
        return
    with contextlib.closing(_Passes(description)) as passes, passes:
        yield


class Bar:
    """One named bar on standard error, with an estimate of the time left.

    ``started`` is the ``time.monotonic()`` from which the quiet seconds count.
    """

    def __init__(
        self, enabled: bool | None, description: str, started: float | None = None
    ) -> None:
        # The plain bar also works in notebooks, and needs no widgets there.
        from tqdm import tqdm

        waited = 0 if started is None else time.monotonic() - started
        self._bar = tqdm(
            desc=description,
            total=1.0,
            file=sys.stderr,
            disable=not is_shown(enabled),
            delay=max(QUIET_SECONDS - waited, 0),
            miniters=0,
            smoothing=0,
            bar_format=_FORMAT,
        )

    def show(self, share: float) -> None:
        """Move the bar forward to this share of the work, from 0 to 1."""
        self._bar.update(max(min(share, 1.0) - self._bar.n, 0))

    def part(self, number: int, count: int) -> Callable[[float], None]:
        """Like ``show``, for one of ``count`` equal parts of the work."""
        return lambda share: self.show((number + share) / count)

    def close(self) -> None:
        self._bar.close()


class ShareDone(Callback):
    """While active, reports which share of a local computation is done."""

    def __init__(self, report: Callable[[float], None]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._report = report
        # Both are kept apart for the tasks that find the thresholds, and for the rest.
        self._total: Counter[bool] = Counter()
        self._done: Counter[bool] = Counter()

    def _start_state(self, graph: object, state: Mapping[str, Any]) -> None:
        self._total, self._done = Counter(), Counter()
        for key in *state["ready"], *state["waiting"]:
            self._total[_finds_range(key)] += _relative_time(key)

    def _posttask(self, key: Hashable, *_: object) -> None:
        self._done[_finds_range(key)] += _relative_time(key)
        self._report(self._done.total() / self._total.total())


class _Passes(ShareDone):
    """Draws a bar for the thresholds, if any are to be found, and one for the rest."""

    def __init__(self, description: str) -> None:
        super().__init__(self._draw)
        self._description, self._started = description, time.monotonic()
        self._bar: Bar | None = None
        self._finding_range = False

    def close(self) -> None:
        if self._bar:
            self._bar.close()
            self._bar = None

    def _start_state(self, graph: object, state: Mapping[str, Any]) -> None:
        super()._start_state(graph, state)
        self._open_bar(finding_range=self._total[True] > 0)

    def _draw(self, _: float) -> None:
        current = self._finding_range
        if self._bar and self._total[current]:
            self._bar.show(self._done[current] / self._total[current])
        if current and self._done[True] == self._total[True] and self._total[False]:
            self._open_bar(finding_range=False)

    def _open_bar(self, finding_range: bool) -> None:
        self.close()
        self._finding_range = finding_range
        name = self._description + (" (finding the classes)" if finding_range else "")
        self._bar = Bar(True, name, self._started)


def _finds_range(key: Hashable) -> bool:
    return _RANGE in _words(key)


def _relative_time(key: Hashable) -> int:
    times = (_RELATIVE_TIMES.get(word, 0) for word in _words(key))
    return sum(times) or _OTHER_TIME


def _words(key: Hashable) -> frozenset[str]:
    """The words in a task's name. A fused task has those of all its parts."""
    return _split(str(key[0] if isinstance(key, tuple) else key))


@functools.lru_cache(maxsize=256)
def _split(name: str) -> frozenset[str]:
    return frozenset(re.split(r"[-_]", name))
