"""Compiled kernels on disk, with one file for each kernel and signature.

Numba's own cache does not fit. It misses a change in a function from another file,
its index can point to the wrong code when several processes fill it at once, and it
fails for good on a damaged file. Only its choice of folder is kept, so that
``NUMBA_CACHE_DIR`` works as usual.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from xspin.compiler.pipeline import CHECK_BOUNDS

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CacheFile:
    """The file of one variant of a kernel. Its name is a hash of all that shapes it.

    Attributes
    ----------
    function
        A copy of the kernel whose name ends in that hash. Compiling the copy keeps
        the symbols of variants apart, even if different processes compiled them.
    """

    def __init__(self, function: FunctionType, signature: tuple[Any, ...]) -> None:
        arguments = [_describe_type(kind) for kind in signature]
        identity = f"{arguments}{_toolchain()}{_fingerprint(function)}"
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self.function = FunctionType(function.__code__, function.__globals__)
        self.function.__qualname__ = f"{function.__qualname__}_{digest}"
        self._path = None
        # Numba raises if no folder is writable. Every run then compiles anew.
        with contextlib.suppress(RuntimeError):
            folder = Path(FunctionCache(function).cache_path)
            self._path = folder / f"{function.__name__}-{digest}.nbc"

    def load(self) -> Any:
        """Return the compiled kernel, or None if the file is missing or damaged."""
        if self._path is None:
            return None
        try:
            content = self._path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        # Damaged machine code could crash the process, or give wrong results.
        if checksum != self._checksum(payload):
            return None
        with global_compiler_lock:
            parts = pickle.loads(payload)
            return CompileResult._rebuild(cpu_target.target_context, *parts)

    def save(self, compiled: Any) -> None:
        """Write the file in one step. A failure, such as a full disk, is no error."""
        if self._path is None or compiled.library.has_dynamic_globals:
            return
        with global_compiler_lock:
            payload = serialize.dumps(compiled._reduce())
        draft = self._path.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(self._checksum(payload) + payload)
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)

    def _checksum(self, payload: bytes) -> bytes:
        # With the name in it, one kernel's file cannot pass for another's.
        return hashlib.sha256(self.function.__qualname__.encode() + payload).digest()


@functools.cache
def _toolchain() -> str:
    """Identify the processor, the compiler, and the code of this folder."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__
    options = CHECK_BOUNDS, numba.config.BOUNDSCHECK, int(numba.config.OPT)
    digest = hashlib.sha256(repr((processor, versions, options)).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _describe_type(kind: Any) -> str:
    """Name an argument's type, with the module and the fields of a named tuple."""
    if not isinstance(kind, numba.types.BaseNamedTuple):
        return str(kind)
    members = [_describe_type(member) for member in kind.types]
    return f"{kind.instance_class}{kind.fields}{members}"


@functools.cache
def _fingerprint(function: FunctionType) -> str:
    """Identify a function's code, with the functions and constants that it uses."""
    parts = list(_describe_code(function.__code__, function.__globals__))
    return hashlib.sha256(repr((function.__module__, parts)).encode()).hexdigest()


def _describe_code(code: CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, namespace)
        else:
            yield constant
    used = [namespace.get(name) for name in code.co_names]
    for module in [value for value in used if isinstance(value, ModuleType)]:
        if module.__name__.startswith("xspin"):
            used += [getattr(module, name, None) for name in code.co_names]
    for value in used:
        if isinstance(value, FunctionType):
            yield _fingerprint(value)
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, value.tobytes()
        elif isinstance(value, type):
            yield value, getattr(value, "_fields", None)
        elif isinstance(value, int | float | str | tuple | np.generic | np.dtype):
            yield value
