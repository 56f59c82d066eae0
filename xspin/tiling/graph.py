"""Dask layers that make their tasks on demand: new chunks, and tree reductions.

Dask's own build every task at once, which takes 15 s for a single ``rechunk`` of a
year of global scenes, and a call needs several.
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

from xspin.models.tile import Array

Lazy = dask.array.Array
Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]
Recipe = Callable[[Index], tuple[Callable[[list[Array]], Array], list[Index]]]
"""For a block of the result: its function, and the blocks that this takes."""

_FAN_IN = 8


def edges(sizes: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]


def boxed(item: object, ndim: int) -> Array:
    """A block of one cell that holds any object."""
    block = np.empty((1,) * ndim, object)
    block[(0,) * ndim] = item
    return block


def regroup(array: Lazy, chunks: Chunks) -> Lazy:
    """``array.rechunk(chunks)``, with one task for each new chunk."""
    if array.chunks == chunks:
        return array
    pieces = [_pieces(*pair) for pair in zip(array.chunks, chunks, strict=True)]
    return _derive("regroup", array, chunks, partial(_regrouped, pieces))


def fold(cells: Lazy, axes: Sequence[int], merge: Callable[[list[Any]], Any]) -> Lazy:
    """Merge the objects along ``axes``, which have one cell in each block."""
    for axis in sorted((axis % cells.ndim for axis in axes), reverse=True):
        while (count := cells.numblocks[axis]) > 1:
            chunks = list(cells.chunks)
            chunks[axis] = (1,) * math.ceil(count / _FAN_IN)
            recipe = partial(_folded, merge, axis, count)
            cells = _derive("fold", cells, tuple(chunks), recipe)
    return cells


class _Tasks(Mapping[Any, Any]):
    def __init__(self, name: str, source: str, blocks: Index, recipe: Recipe) -> None:
        self._name, self._source = name, source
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
        function, inputs = self._recipe(key[1:])
        return function, [(self._source, *index) for index in inputs]

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self._name], *self._ranges)

    def __len__(self) -> int:
        return math.prod(map(len, self._ranges))


def _derive(label: str, source: Lazy, chunks: Chunks, recipe: Recipe) -> Lazy:
    name = f"{label}-{tokenize(source, chunks, recipe)}"
    tasks = _Tasks(name, source.name, tuple(map(len, chunks)), recipe)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[source])
    return dask.array.Array(graph, name, chunks, meta=source._meta)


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


def _regrouped(pieces: list[list[list[_Piece]]], index: Index) -> Any:
    axes = [along[i] for along, i in zip(pieces, index, strict=True)]
    blocks = itertools.product(*([piece[0] for piece in axis] for axis in axes))
    return partial(_assemble, axes), list(blocks)


def _assemble(axes: list[list[_Piece]], blocks: list[Array]) -> Array:
    whole = np.empty([axis[-1][2].stop for axis in axes], blocks[0].dtype)
    for parts, block in zip(itertools.product(*axes), blocks, strict=True):
        _, taken, placed = zip(*parts, strict=True)
        whole[placed] = block[taken]
    return whole


def _folded(
    merge: Callable[[list[Any]], Any], axis: int, count: int, index: Index
) -> Any:
    along = range(count)[index[axis] * _FAN_IN :][:_FAN_IN]
    blocks = [(*index[:axis], i, *index[axis + 1 :]) for i in along]
    return partial(_merge, merge), blocks


def _merge(merge: Callable[[list[Any]], Any], blocks: list[Array]) -> Array:
    merged = np.empty(blocks[0].shape, object)
    for cell in np.ndindex(merged.shape):
        merged[cell] = merge([block[cell] for block in blocks])
    return merged
