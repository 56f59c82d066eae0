"""The one home of the compiler settings.

Kernels are serial and release the GIL, so that Dask owns all parallelism. There is
no ``fastmath``: it would let the result depend on the processor.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS = {"nogil": True, "error_model": "numpy"}
_LOCK = threading.Lock()


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, **_SETTINGS)(function))


def step(function: Function) -> Function:
    """Compile a larger function that only kernels call."""
    return cast(Function, numba.njit(**_SETTINGS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, with a disk cache.

    Each signature has cache files of its own. Numba numbers the signatures of a
    function as they come, so processes that fill an empty cache at the same time
    could otherwise leave an index that points to the wrong code.
    """
    variants: dict[Hashable, Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        key = tuple(map(_kind, args))
        if key not in variants:
            with _LOCK:
                variants.setdefault(key, _variant(function, args))
        return variants[key](*args)

    return cast(Function, call)


def _kind(value: object) -> Hashable:
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.writeable
    return type(value)


def _variant(function: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    signature = str([numba.typeof(arg) for arg in args])
    digest = hashlib.sha256((signature + _build()).encode()).hexdigest()[:12]
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_{digest}"
    compiled: Any = numba.njit(**_SETTINGS)(twin)
    # Numba raises where no folder is writable; every run then compiles anew.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Callable[..., Any], compiled)


@functools.cache
def _build() -> str:
    """Name the processor and the shared code, whose changes Numba does not see."""
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_name().encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
