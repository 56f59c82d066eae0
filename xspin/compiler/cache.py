"""Compiled kernels on disk, with one file for each variant.

Unlike Numba's own cache, this one notices a damaged file, and reads a folder that it
cannot write to. It uses parts of Numba that are not public; see ``pipeline``.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def load(variant: FunctionType) -> Any:
    """Return the compiled kernel, or None if its file is missing or damaged."""
    for path in _paths(variant):
        try:
            content = path.read_bytes()
        except OSError:
            continue
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        # Damaged machine code could crash the process, or give wrong results.
        if checksum == _checksum(variant, payload):
            with global_compiler_lock:
                parts = pickle.loads(payload)
                return CompileResult._rebuild(cpu_target.target_context, *parts)
    return None


def save(variant: FunctionType, compiled: Any) -> None:
    """Write the file in one step. A failure, such as a full disk, is no error."""
    # A kernel that belongs to no module, as after `exec`, could not be loaded again.
    if compiled.library.has_dynamic_globals or variant.__module__ is None:
        return
    with global_compiler_lock:
        payload = serialize.dumps(compiled._reduce())
    *_, path = _paths(variant)
    draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(_checksum(variant, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _paths(variant: FunctionType) -> Iterator[Path]:
    """Where the file may be, up to the first folder that can be written to."""
    folders = [Path(variant.__code__.co_filename).parent / "__pycache__"]
    if numba.config.CACHE_DIR:
        folders.insert(0, Path(numba.config.CACHE_DIR, "xspin"))
    with contextlib.suppress(RuntimeError):  # A user need not have a home folder.
        own = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(own, "xspin"))
    for folder in folders:
        yield folder / f"{variant.__qualname__}.nbc"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return


def _checksum(variant: FunctionType, payload: bytes) -> bytes:
    # With the name in it, one kernel's file cannot pass for another's.
    return hashlib.sha256(variant.__qualname__.encode() + payload).digest()
