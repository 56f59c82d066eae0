"""Give each slice the objects of its neighbours along a dimension, as a halo.

The halo holds references to the neighbours' objects rather than copies of their
pixels. ``map_overlap`` reaches only the next chunk, and would merge chunks that are
shorter than the window, so that one slice would read slices beyond its window. It is
therefore applied once for each chunk that the window spans.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize

from xspin.models.tile import Array
from xspin.tiling.arrays import (
    Chunks,
    DaskArray,
    Index,
    as_block,
    block_region,
    edges,
    map_blocks,
)

_AXIS = -3
"""The axis of a stack along which slices inform each other."""

_ByIndex = dict[int, Array]
"""The objects at each index along that axis, over the other axes of one block."""


class Neighbours(NamedTuple):
    """The objects of a window in order, their positions, and the slice's own index."""

    items: list[Any]
    positions: Array
    target: int


@dataclass(frozen=True)
class Windows:
    """How many slices ``before`` and ``after`` each one are used, and where they lie.

    Without ``positions`` there is no such dimension, and a slice's window is itself.
    """

    before: int = 0
    after: int = 0
    positions: Array | None = None

    def gather(self, objects: DaskArray) -> DaskArray:
        """Replace each object of a per-slice array by the ``Neighbours`` round it."""
        if self.positions is None:
            return map_blocks("window", _alone, objects)
        axis, sizes = objects.ndim + _AXIS, objects.chunks[_AXIS]
        one_each = tuple((1,) * count for count in objects.numblocks)
        held = map_blocks("window", partial(_by_index, sizes), objects, chunks=one_each)
        back = _chunks_spanned(sizes, self.before)
        ahead = _chunks_spanned(sizes[::-1], self.after)
        for step in range(max(back, ahead)):
            depth = int(step < back), int(step < ahead)
            held = dask.array.map_overlap(
                _merge,
                held,
                depth={axis: depth},
                boundary="none",
                trim=False,
                meta=np.empty((0,) * held.ndim, object),
                name=f"window-{tokenize(held.name, depth)}",
            )
        task = partial(self._neighbours, objects.chunks)
        return map_blocks("window", task, held, chunks=objects.chunks)

    def _neighbours(self, chunks: Chunks, held: Array, block_id: Index) -> Array:
        assert self.positions is not None
        region = block_region(chunks, block_id)
        by_index: _ByIndex = held.item()
        result = np.empty([span.stop - span.start for span in region], object)
        for *others, offset, _, _ in np.ndindex(result.shape):
            index = region[_AXIS].start + offset
            first = max(index - self.before, 0)
            stop = min(index + self.after + 1, len(self.positions))
            items = [by_index[one][*others, 0, 0] for one in range(first, stop)]
            window = Neighbours(items, self.positions[first:stop], index - first)
            result[*others, offset, 0, 0] = window
        return result


def map_windows(
    label: str,
    function: Callable[..., Array | float],
    *objects: DaskArray,
    chunks: Chunks,
    dtype: Any,
) -> DaskArray:
    """Map ``function(block_id, *objects)`` over the slices of some per-slice arrays.

    It returns the slice's part of a gridded result that has these ``chunks``.
    """
    task = partial(_each_slice, function, chunks, dtype)
    return map_blocks(label, task, *objects, chunks=chunks, dtype=dtype)


def once_per_slice(objects: DaskArray) -> DaskArray:
    """Keep Dask from making these objects anew in each block that uses them."""
    return objects.blocks[...]  # type: ignore[no-any-return]


def join_lists(lists: list[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]


def _each_slice(
    function: Callable[..., Array | float],
    chunks: Chunks,
    dtype: Any,
    *objects: Array,
    block_id: Index,
) -> Array:
    shape = [span.stop - span.start for span in block_region(chunks, block_id)]
    result = np.empty(shape, dtype)
    objects = np.broadcast_arrays(*objects)
    for index in np.ndindex(objects[0].shape[:-2]):
        items = (array[*index, 0, 0] for array in objects)
        result[..., *index, :, :] = function(block_id[-objects[0].ndim :], *items)
    return result


def _chunks_spanned(sizes: tuple[int, ...], reach: int) -> int:
    """The most chunks that ``reach`` slices before the start of any chunk lie in."""
    starts = np.array(edges(sizes)[:-1])
    first = np.searchsorted(starts, np.maximum(starts - reach, 0), side="right") - 1
    return int((np.arange(len(starts)) - first).max())


def _alone(objects: Array) -> Array:
    result = np.empty(objects.shape, object)
    for index, item in np.ndenumerate(objects):
        result[index] = Neighbours([item], np.zeros(1), 0)
    return result


def _by_index(sizes: tuple[int, ...], objects: Array, block_id: Index) -> Array:
    start = sum(sizes[: block_id[_AXIS]])
    offsets = range(objects.shape[_AXIS])
    return as_block({start + n: objects[..., n, :, :] for n in offsets}, objects.ndim)


def _merge(held: Array) -> Array:
    merged: _ByIndex = {}
    for by_index in held.flat:
        merged |= by_index
    return as_block(merged, held.ndim)
