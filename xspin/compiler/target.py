"""What kernels are compiled for: the processor, and the checks that they make."""

from __future__ import annotations

import functools
import os

import llvmlite.binding as llvm
import numba


def is_switched_on(variable: str) -> bool:
    """Whether an environment variable is set to anything but 0."""
    return os.environ.get(variable, "0") not in ("", "0")


CHECK_BOUNDS = is_switched_on("XSPIN_CHECK_BOUNDS")
"""Whether every access to an array, by scalar or by vector, checks its index."""


@functools.cache
def processor() -> tuple[object, ...]:
    """Identify this machine's processor, and Numba's settings that override it."""
    name = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    return llvm.get_process_triple(), name, features(), numba.config.ENABLE_AVX


@functools.cache
def features() -> str:
    """The instruction sets that kernels may use, in LLVM's form ``+sse2,-avx``."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot find them on every platform.
        return ""
