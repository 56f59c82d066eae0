"""Reject the same pixels in all the variables of a call that share their gaps.

Whether two variables do is known only from their data, so it is found lazily, for each
date from the dates round it.
"""

from __future__ import annotations

from collections.abc import Sequence

import dask.array
import numpy as np

from xspin.models.tile import Array
from xspin.neighbours.window import Windows
from xspin.screening.dates import Dates, Planes
from xspin.screening.passes import map_dates
from xspin.tiling.arrays import DaskArray, Index, map_blocks

_SHARED = 0.9
"""Two variables share their gaps if both lack this share of what either lacks."""


def rejected_in_any(
    rejected: Sequence[DaskArray], gaps: Sequence[DaskArray], windows: Windows
) -> DaskArray:
    """For each variable, the bits rejected in it or in one that shares its gaps.

    All arrays have the same shape. In the result, the variables come first.
    """
    bits, missing = (
        dask.array.stack(arrays).rechunk({0: -1}) for arrays in (rejected, gaps)
    )
    *_, rows, columns = missing.numblocks
    pairs = (len(gaps) ** 2,), *missing.chunks[1:-2]
    chunks = *pairs, (1,) * rows, (1,) * columns
    counts = map_blocks("shared-gaps", _count, missing, chunks=chunks, dtype=np.int64)
    counts = counts.sum((-2, -1), keepdims=True)
    if windows.positions is not None:
        counts = counts.rechunk(dict.fromkeys(range(1, counts.ndim - 3), 1))
        planes = map_blocks("shared-gaps", _as_planes, counts)
        meta = np.empty((0,) * counts.ndim, np.int64)
        counts = map_dates("shared-gaps", _total, planes, windows, counts.chunks, meta)
    counts = counts.rechunk((-1, *bits.chunks[1:-2], 1, 1))
    return map_blocks("rejected-in-any", _join, bits, counts, dtype=bits.dtype)


def _count(gaps: Array) -> Array:
    """For each pair of variables, the pixels that both lack."""
    both = (np.bitwise_count(one & other) for one in gaps for other in gaps)
    return np.stack([one.sum((-2, -1), np.int64, keepdims=True) for one in both])


def _as_planes(counts: Array) -> Planes:
    return {"counts": counts.reshape(len(counts), -1, 1, 1)}


def _total(dates: Dates, block_id: Index) -> Array:
    total = dates.total("counts")
    return np.expand_dims(total, tuple(range(1, len(block_id) - 3)))


def _join(rejected: Array, counts: Array) -> Array:
    both = counts.reshape(len(rejected), len(rejected), *counts.shape[1:])
    joined = rejected.copy()
    for one, other in np.ndindex(both.shape[:2]):
        either = both[one, one] + both[other, other] - both[one, other]
        joined[one] |= rejected[other] * (both[one, other] >= _SHARED * either)
    return joined
