"""Failures and warnings, each as one line."""

from __future__ import annotations

import re
import sys
import threading
from typing import Any

import click
from tqdm import tqdm

from xspin.exceptions import InputWarning, MissingValueWarning

_FIGURE = re.compile(r"(?<![\w'])\d[\d.,]*(e[-+]?\d+)?")


class NothingFilledWarning(MissingValueWarning):
    """It is only shown if no other warning has told the likely cause."""


def one_line(error: BaseException) -> str:
    # GDAL keeps what went wrong in the cause.
    cause = error.__cause__ if "previous exception" in str(error) else error
    text = "interrupted" if isinstance(error, KeyboardInterrupt) else str(cause)
    parts = [text or type(error).__name__, *getattr(error, "__notes__", [])]
    return " ".join("; ".join(parts).split())


class WarningPrinter:
    """Prints a warning as one line, and only once however many blocks raise it."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._warned_of_input = False
        self._lock = threading.Lock()
        # Warnings and bars share this lock. By default it would be a semaphore, and
        # Python would start a further process to clean up after that.
        tqdm.set_lock(threading.RLock())

    def __call__(
        self, message: Warning | str, category: type[Warning], *_: Any, **__: Any
    ) -> None:
        text = " ".join(str(message).split())
        # Warnings that differ only in their figures come from different tiles.
        kind = _FIGURE.sub("#", text)
        with self._lock:
            explained = category is NothingFilledWarning and self._warned_of_input
            if explained or kind in self._seen:
                return
            self._seen.add(kind)
            self._warned_of_input |= issubclass(category, InputWarning)
        with tqdm.external_write_mode(sys.stderr):  # It keeps a bar in one piece.
            click.echo(f"Warning: {text}", err=True)
