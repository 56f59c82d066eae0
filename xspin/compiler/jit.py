"""The decorators that compile a function with Numba.

``kernel`` is for a function that Python calls. ``step`` and ``inline`` are for the
functions that a kernel calls. No compiled function may allocate: its caller passes
the outputs and any scratch arrays.

Kernels are serial and release the GIL, so that Dask owns all parallelism. There is no
``fastmath``, which would let results depend on the processor.
"""

from __future__ import annotations

import functools
import logging
import threading
from collections.abc import Callable
from importlib import import_module
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xspin.compiler.identity import named_variant
from xspin.compiler.target import is_switched_on

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

TESTED_NUMBA = "0.61", "0.62", "0.63", "0.64", "0.65", "0.66", "0.67", "0.68"
"""The releases of Numba whose private parts ``pipeline`` and ``cache`` may use."""

_LOCK = threading.Lock()


def _choose_backend() -> Any:
    """Import the module that compiles: ``pipeline``, or else ``stock``."""
    is_tested = ".".join(numba.__version__.split(".")[:2]) in TESTED_NUMBA
    is_stock = is_switched_on("XSPIN_STOCK_NUMBA") or not is_tested
    return import_module(f"xspin.compiler.{'stock' if is_stock else 'pipeline'}")


backend = _choose_backend()


def inline(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    backend.register_helper(function, always_inline=True)
    return function


def step(function: Function) -> Function:
    """Compile a larger function that only kernels call."""
    backend.register_helper(function, always_inline=False)
    return function


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function on its first call from Python, and cache it on disk.

    There is one compiled variant for each combination of argument types. Arrays of
    one dimension must be contiguous. Arrays of more dimensions may be views, but a
    row that is read as vectors must be contiguous. Other arrays raise a ValueError.
    """
    variants: dict[object, Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # This runs for every call, so it avoids Numba's slower ``typeof``.
        key = tuple(
            [
                (arg.dtype, arg.ndim, arg.flags.writeable)
                if isinstance(arg, np.ndarray)
                else type(arg)
                for arg in args
            ]
        )
        variant = variants.get(key)
        if variant is None:
            with _LOCK:
                if key not in variants:
                    variants[key] = _load_or_compile(cast(FunctionType, function), args)
            variant = variants[key]
        try:
            return variant(*args)
        except TypeError:
            _refuse_strided(function.__name__, args)
            raise

    return call


def _refuse_strided(name: str, args: tuple[Any, ...]) -> None:
    """Explain why Numba found no variant, if the cause is a strided array."""
    for number, arg in enumerate(args, 1):
        if isinstance(arg, np.ndarray) and arg.ndim == 1 and not arg.flags.c_contiguous:
            raise ValueError(
                f"argument {number} of the kernel {name} is not contiguous; pass a copy"
            ) from None


def _numba_type(value: object) -> Any:
    kind = numba.typeof(value)
    if not isinstance(value, np.ndarray):
        return kind
    # With the layout "A", one variant serves contiguous arrays and views alike.
    return kind.copy(layout="C" if value.ndim == 1 else "A")


def _load_or_compile(
    function: FunctionType, args: tuple[Any, ...]
) -> Callable[..., Any]:
    signature = tuple(map(_numba_type, args))
    variant = named_variant(function, signature)
    dispatcher = backend.load_or_compile(variant, signature, _announce_compiling)
    # It then refuses arguments of other types, rather than compiling for them.
    dispatcher.disable_compile()
    return cast(Callable[..., Any], dispatcher)


@functools.cache
def _announce_compiling() -> None:
    """Explain the wait, once in each process. By default this goes to stderr."""
    if not is_switched_on("XSPIN_QUIET"):
        logging.getLogger("xspin").warning(
            "xspin is compiling its kernels for this machine, so this run takes "
            "longer; they are cached for later runs."
        )
