"""The one home of the compiler settings.

Kernels are serial and release the GIL, so that Dask owns all parallelism. There is
no ``fastmath``: it would let the result depend on the processor. Kernels allocate
nothing, so they do without Numba's runtime; that spares reference counts in their
loops, and a third of the time to compile them.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_SETTINGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_LOCK = threading.Lock()


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return cast(Function, register_jitable(forceinline=True, **_SETTINGS)(function))


def step(function: Function) -> Function:
    """Compile a larger function that only kernels call."""
    return cast(Function, register_jitable(**_SETTINGS)(function))


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function that Python calls, on first use, with a disk cache.

    Each signature has cache files of its own. Numba numbers the signatures of a
    function as they come, so processes that fill an empty cache at the same time
    could otherwise leave an index that points to the wrong code.
    """
    variants: dict[object, Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        key = tuple(map(_kind, args))
        if key not in variants:
            with _LOCK:
                variants[key] = variants.get(key) or _compile(function, args)
        return variants[key](*args)

    return call


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, which takes a second.
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _kind(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.writeable
    return type(value)


def _type(value: object) -> Any:
    kind = numba.typeof(value)
    if not isinstance(value, np.ndarray):
        return kind
    # One variant serves contiguous arrays and views alike.
    return kind.copy(layout="C" if value.ndim == 1 else "A")


def _compile(function: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    signature = tuple(map(_type, args))
    identity = f"{signature}{_toolchain()}{_fingerprint(function)}"
    digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_{digest}"
    compiled: Any = numba.njit(nogil=True, **_SETTINGS)(twin)
    # Numba raises where no folder is writable; every run then compiles anew.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(twin)
    collecting = gc.isenabled()
    # The compiler's many objects would make the collector scan the whole session.
    gc.disable()
    try:
        compiled.compile(signature)
    finally:
        if collecting:
            gc.enable()
    compiled.disable_compile()
    return cast(Callable[..., Any], compiled)


@functools.cache
def _toolchain() -> str:
    """Identify the processor and the code of this package."""
    digest = hashlib.sha256(llvmlite.binding.get_host_cpu_name().encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _fingerprint(function: FunctionType) -> str:
    """Identify a function's code, with the functions and constants that it uses.

    Numba's cache notices a change in a kernel's own file only.
    """
    code = function.__code__
    parts: list[object] = [code.co_code, code.co_consts, code.co_names]
    for name in code.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, FunctionType):
            parts.append(_fingerprint(value))
        elif isinstance(value, np.ndarray):
            parts.append(value.tobytes())
        elif isinstance(value, int | float | tuple):
            parts.append(value)
    return hashlib.sha256(repr(parts).encode()).hexdigest()
