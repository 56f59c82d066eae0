"""The types that describe the blocks of a Dask array, and the keys of those blocks."""

from __future__ import annotations

from typing import Any

import dask.array

DaskArray = dask.array.Array
Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]
Key = Any


def matching_key(name: str, numblocks: Index, block: Index) -> Key:
    """The key of the block that matches ``block``, as in NumPy's broadcasting."""
    padded = (0,) * len(numblocks) + block
    aligned = padded[len(padded) - len(numblocks) :]
    pairs = zip(aligned, numblocks, strict=True)
    return name, *(min(number, count - 1) for number, count in pairs)
