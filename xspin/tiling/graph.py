"""Dask layers that make their tasks on demand: maps, new chunks and reductions.

Dask's own ``rechunk`` builds every task at once, which takes 15 s for a year of
global scenes, and a call needs several. Its ``map_blocks`` takes milliseconds, which
add up to a quarter of a single run on 16 million pixels.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from xspin.models.tile import Array

DaskArray = dask.array.Array
Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]
Recipe = Callable[[Index], tuple[Any, ...]]
"""Gives the task that makes a block."""

_FAN_IN = 8


def edges(sizes: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]


def key_for(name: str, counts: Index, index: Index) -> tuple[Any, ...]:
    """The block that goes with ``index``, of an array with ``counts`` of blocks.

    Axes are matched from the last, and one with a single block is repeated.
    """
    along = ((0,) * len(counts) + index)[-len(counts) :]
    return name, *(min(i, n - 1) for i, n in zip(along, counts, strict=True))


def boxed(item: object, ndim: int) -> Array:
    """A block of one cell that holds any object."""
    block = np.empty((1,) * ndim, object)
    block[(0,) * ndim] = item
    return block


def each_block(
    name: str,
    function: Callable[..., Any],
    *arrays: DaskArray,
    chunks: Chunks | None = None,
    dtype: DTypeLike = object,
) -> DaskArray:
    """Map ``function(index, *blocks)``, by default into the first array's chunks."""
    sources = [(array.name, array.numblocks) for array in arrays]
    recipe = partial(_mapped, function, sources)
    return _derive(name, arrays, chunks or arrays[0].chunks, dtype, recipe)


def regroup(array: DaskArray, chunks: Chunks) -> DaskArray:
    """``array.rechunk(chunks)``, with one task for each new chunk."""
    if array.chunks == chunks:
        return array
    pieces = [_pieces(*pair) for pair in zip(array.chunks, chunks, strict=True)]
    return _derive(
        "regroup", [array], chunks, array.dtype, partial(_regrouped, array.name, pieces)
    )


def fold(
    cells: DaskArray, axes: Sequence[int], merge: Callable[[list[Any]], Any]
) -> DaskArray:
    """Merge the objects along ``axes``, which have one cell in each block."""
    for axis in sorted((axis % cells.ndim for axis in axes), reverse=True):
        while (count := cells.numblocks[axis]) > 1:
            chunks = list(cells.chunks)
            chunks[axis] = (1,) * math.ceil(count / _FAN_IN)
            recipe = partial(_folded, cells.name, merge, axis, count)
            cells = _derive("fold", [cells], tuple(chunks), object, recipe)
    return cells


def merge_all(blocks: DaskArray, merge: Callable[[list[Any]], Any]) -> DaskArray:
    """Merge the objects of which every block holds one, whatever its chunks say."""
    chunks = tuple((1,) * count for count in blocks.numblocks)
    cells = DaskArray(blocks.dask, blocks.name, chunks, meta=blocks._meta)
    return fold(cells, range(cells.ndim), merge)


def relay(cells: DaskArray, rows: Sequence[int]) -> DaskArray:
    """Repeat a slice's one cell for its ``rows`` of blocks, each from the last."""
    chunks = *cells.chunks[:-2], tuple(rows), (1,)
    name = f"relay-{tokenize(cells.name, chunks)}"
    recipe = partial(_relayed, cells.name, name)
    return _named(name, [cells], chunks, cells.dtype, recipe)


def per_slice(name: str, cells: DaskArray, shape: Index, dtype: DTypeLike) -> DaskArray:
    """The entry ``name`` of each slice's dictionary, as (*slices, *shape)."""
    chunks = *cells.chunks[:-2], *((size,) for size in shape)
    recipe = partial(
        _of_slice, cells.name, partial(_entries, name, shape, dtype), len(shape)
    )
    return _derive(name, [cells], chunks, dtype, recipe)


class _Tasks(Mapping[Any, Any]):
    def __init__(self, name: str, blocks: Index, recipe: Recipe) -> None:
        self._name = name
        self._ranges, self._recipe = [range(count) for count in blocks], recipe

    def __contains__(self, key: object) -> bool:
        return (
            isinstance(key, tuple)
            and key[:1] == (self._name,)
            and len(key) == len(self._ranges) + 1
            and all(i in valid for i, valid in zip(key[1:], self._ranges, strict=True))
        )

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        return self._recipe(key[1:])

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self._name], *self._ranges)

    def __len__(self) -> int:
        return math.prod(map(len, self._ranges))


def _derive(
    label: str,
    sources: Sequence[Any],
    chunks: Chunks,
    dtype: DTypeLike,
    recipe: Recipe,
) -> DaskArray:
    name = f"{label}-{tokenize(chunks, recipe)}"
    return _named(name, sources, chunks, dtype, recipe)


def _named(
    name: str, sources: Sequence[Any], chunks: Chunks, dtype: DTypeLike, recipe: Recipe
) -> DaskArray:
    tasks = _Tasks(name, tuple(map(len, chunks)), recipe)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=sources)
    return dask.array.Array(
        graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype)
    )


def _mapped(
    function: Callable[..., Array], sources: list[tuple[str, Index]], index: Index
) -> Any:
    return partial(function, index), *(key_for(*source, index) for source in sources)


def _relayed(source: str, name: str, index: Index) -> Any:
    *slices, row, _ = index
    return np.asarray, (name, *slices, row - 1, 0) if row else (source, *index)


def _of_slice(
    source: str, task: Callable[[Array], Array], axes: int, index: Index
) -> Any:
    return task, (source, *index[:-axes], 0, 0)


def _entries(name: str, shape: Index, dtype: DTypeLike, cells: Array) -> Array:
    table = np.array([cell[name] for cell in cells.flat], dtype)
    return table.reshape(*cells.shape[:-2], *shape)


_Piece = tuple[int, slice, slice]
"""An old block's number, the part of it to take, and where that goes."""


def _pieces(old: Sequence[int], new: Sequence[int]) -> list[list[_Piece]]:
    starts, pieces = edges(old), []
    for low, high in itertools.pairwise(edges(new)):
        first = min(bisect_right(starts, low), len(old)) - 1
        parts = []
        for block in range(first, max(bisect_left(starts, high), first + 1)):
            start = starts[block]
            a, b = max(low, start), min(high, starts[block + 1])
            parts.append((block, slice(a - start, b - start), slice(a - low, b - low)))
        pieces.append(parts)
    return pieces


def _regrouped(source: str, pieces: list[list[list[_Piece]]], index: Index) -> Any:
    axes = [along[i] for along, i in zip(pieces, index, strict=True)]
    blocks = itertools.product(
        [source], *([piece[0] for piece in axis] for axis in axes)
    )
    return partial(_assemble, axes), list(blocks)


def _assemble(axes: list[list[_Piece]], blocks: list[Array]) -> Array:
    whole = np.empty([axis[-1][2].stop for axis in axes], blocks[0].dtype)
    for parts, block in zip(itertools.product(*axes), blocks, strict=True):
        _, taken, placed = zip(*parts, strict=True)
        whole[placed] = block[taken]
    return whole


def _folded(
    source: str, merge: Callable[[list[Any]], Any], axis: int, count: int, index: Index
) -> Any:
    along = range(count)[index[axis] * _FAN_IN :][:_FAN_IN]
    blocks = [(source, *index[:axis], i, *index[axis + 1 :]) for i in along]
    return partial(_merge, merge), blocks


def _merge(merge: Callable[[list[Any]], Any], blocks: list[Array]) -> Array:
    merged = np.empty(blocks[0].shape, object)
    for cell in np.ndindex(merged.shape):
        merged[cell] = merge([block[cell] for block in blocks])
    return merged
