"""Give warnings about the input once, and at the line of the user's call."""

from __future__ import annotations

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from xspin.exceptions import InputWarning

_LOCK = threading.Lock()
_QUIET = ContextVar("quiet", default=False)
_SHARED: ContextVar[WarnOnce | None] = ContextVar("shared", default=None)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Give no warnings about input in this thread, as for xspin's own calls."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    return _QUIET.get()


def warn(message: str, category: type[InputWarning]) -> None:
    """Give a warning that points at the first caller outside this package."""
    if is_quiet():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "xspin":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class WarnOnce:
    """Lets the many tasks of one call give a single warning in each process."""

    def __init__(self) -> None:
        self.done = False

    def __call__(self, message: str, category: type[InputWarning]) -> None:
        with _LOCK:
            first, self.done = not self.done, True
        if first:
            warn(message, category)

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask names tasks by their pickles, which must not change once it has warned.
        return WarnOnce, ()


@contextlib.contextmanager
def sharing(once: WarnOnce) -> Iterator[None]:
    """Make :func:`shared_with_call` return ``once``, while a verb sets up its work."""
    token = _SHARED.set(once)
    try:
        yield
    finally:
        _SHARED.reset(token)


def shared_with_call() -> WarnOnce:
    """What gives the one warning about a slip in the current call of a verb.

    A model that notices a slip uses this, so that the user is not told of it twice.
    """
    return _SHARED.get() or WarnOnce()
