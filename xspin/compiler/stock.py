"""Compile kernels through Numba's public interface alone.

This is the fallback for the versions of Numba that ``pipeline`` has not been tested
with. It gives the same results, but takes longer to compile and to run.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

from xspin.compiler.target import CHECK_BOUNDS

_OPTIONS = {"error_model": "numpy", "boundscheck": CHECK_BOUNDS}


def register_helper(function: Callable[..., Any], always_inline: bool) -> None:
    """Let compiled code call ``function``, which stays callable from Python."""
    register_jitable(forceinline=always_inline, **_OPTIONS)(function)


def load_or_compile(
    variant: FunctionType, signature: tuple[Any, ...], announce: Callable[[], None]
) -> Any:
    """Return a dispatcher for this signature. ``announce`` precedes any compiling."""
    jit = numba.njit(nogil=True, **_OPTIONS)
    cached_jit = numba.njit(nogil=True, cache=True, **_OPTIONS)
    files: list[Path] = []
    try:
        dispatcher = cached_jit(variant)
        files += Path(dispatcher.stats.cache_path).glob(f"*.{variant.__qualname__}-*")
        if not files:
            announce()
        dispatcher.compile(signature)
    except Exception:
        # Numba raises if no folder is writable, the disk is full or a file is damaged.
        # An error in the kernel itself is raised again below.
        for path in files:
            with contextlib.suppress(OSError):
                path.unlink()
        announce()
        dispatcher = jit(variant)
        dispatcher.compile(signature)
    return dispatcher
