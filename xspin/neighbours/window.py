"""Give each slice the objects of its neighbours along a dimension, as a halo.

Small objects, such as the summary of a slice, travel through ``map_overlap``. That
reaches only the next chunk, and would merge chunks that are shorter than the window, so
that one slice would read slices beyond its window. The chunks further away are
therefore added as shifted blocks.

Pixels are too large to be passed on like this, and a task takes them from where they
are; see :func:`xspin.tiling.graphs.map_runs`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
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
    shifted_blocks,
)
from xspin.tiling.graphs import map_runs

_AXIS = -3
"""The axis of a stack along which slices inform each other."""

_ByIndex = dict[Index, Any]
"""Objects by their slice, whose last number counts from the start of that axis.

Dask can tell how much memory a dictionary takes, which it cannot for an array of
objects. A cluster needs that to move tasks to their data."""


class Window(NamedTuple):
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
        """Replace each object of a per-slice array by the ``Window`` round it."""
        if self.positions is None:
            return map_blocks("window", _alone, objects)
        axis, sizes = objects.ndim + _AXIS, objects.chunks[_AXIS]
        held = map_blocks("window", partial(_boxed, objects.ndim), _indexed(objects))
        runs = self.runs(sizes)
        back = max(place - run[0] for place, run in enumerate(runs))
        ahead = max(run[-1] - place for place, run in enumerate(runs))
        depth = min(back, 1), min(ahead, 1)
        near = dask.array.map_overlap(
            _merge,
            held,
            depth={axis: depth},
            boundary="none",
            trim=False,
            meta=np.empty((0,) * held.ndim, object),
            name=f"window-{tokenize(held.name, depth)}",
        )
        offsets = *range(-back, -1), *range(2, ahead + 1)
        far = [shifted_blocks(held, axis, offset) for offset in offsets]
        task = partial(self._from_boxes, objects.chunks)
        return map_blocks("window", task, near, *far, chunks=objects.chunks)

    def map(
        self,
        label: str,
        function: Callable[..., Array | float],
        pixels: DaskArray,
        *others: DaskArray,
        chunks: Chunks,
        dtype: Any,
    ) -> DaskArray:
        """As :func:`map_to_grid`, with the ``Window`` in place of ``pixels``."""
        if self.positions is None:
            arrays = self.gather(pixels), *others
            return map_to_grid(label, function, *arrays, chunks=chunks, dtype=dtype)
        each = partial(_each_slice, function, chunks, dtype)
        task = partial(self._on_run, each, pixels.chunks)
        runs, meta = (
            self.runs(pixels.chunks[_AXIS]),
            np.empty((0,) * len(chunks), dtype),
        )
        return map_runs(label, task, _indexed(pixels), runs, others, chunks, meta)

    def runs(self, sizes: tuple[int, ...]) -> list[range]:
        """For each chunk, the chunks in which the windows of its slices lie."""
        starts, stops = np.array(edges(sizes)[:-1]), np.array(edges(sizes)[1:])
        firsts = np.searchsorted(stops, starts - self.before, side="right")
        ends = np.searchsorted(starts, stops + self.after)
        return list(map(range, firsts.tolist(), ends.tolist()))

    def _from_boxes(self, chunks: Chunks, *boxes: Array, block_id: Index) -> Array:
        return self._neighbours(chunks, block_id, [box.item() for box in boxes])

    def _on_run(
        self,
        function: Callable[..., Array],
        chunks: Chunks,
        block_id: Index,
        run: list[_ByIndex],
        *others: Array,
    ) -> Array:
        windows = self._neighbours(chunks, block_id[-len(chunks) :], run)
        return function(windows, *others, block_id=block_id)

    def _neighbours(
        self, chunks: Chunks, block_id: Index, run: list[_ByIndex]
    ) -> Array:
        assert self.positions is not None
        region, by_index = block_region(chunks, block_id), _joined(run)
        result = np.empty([span.stop - span.start for span in region], object)
        for *others, offset, _, _ in np.ndindex(result.shape):
            index = region[_AXIS].start + offset
            first = max(index - self.before, 0)
            stop = min(index + self.after + 1, len(self.positions))
            items = [by_index[*others, one] for one in range(first, stop)]
            window = Window(items, self.positions[first:stop], index - first)
            result[*others, offset, 0, 0] = window
        return result


def map_to_grid(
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


def _alone(objects: Array) -> Array:
    result = np.empty(objects.shape, object)
    for index, item in np.ndenumerate(objects):
        result[index] = Window([item], np.zeros(1), 0)
    return result


def _indexed(objects: DaskArray) -> DaskArray:
    """Turn each block of a per-slice array into a ``_ByIndex``."""
    one_each = tuple((1,) * count for count in objects.numblocks)
    task = partial(_by_index, objects.chunks[_AXIS])
    return map_blocks("indexed", task, objects, chunks=one_each)


def _by_index(sizes: tuple[int, ...], objects: Array, block_id: Index) -> _ByIndex:
    start = sum(sizes[: block_id[_AXIS]])
    return {
        (*others, start + offset): item
        for (*others, offset, _, _), item in np.ndenumerate(objects)
    }


def _boxed(ndim: int, by_index: _ByIndex) -> Array:
    return as_block(by_index, ndim)


def _merge(boxes: Array) -> Array:
    return as_block(_joined(boxes.flat), boxes.ndim)


def _joined(parts: Iterable[_ByIndex]) -> _ByIndex:
    return {index: item for part in parts for index, item in part.items()}
