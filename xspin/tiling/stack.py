"""An array of slices as Dask sees it, whether it came as NumPy or as Dask."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import dask.local
import dask.threaded
import numpy as np
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from xspin.models.tile import HALO, Array
from xspin.tiling.graph import Chunks, DaskArray, Index, each_block, edges, regroup
from xspin.tiling.layout import Layout
from xspin.tiling.reread import reread
from xspin.tiling.turns import Turn

_SERIAL = "sync", "synchronous", "single-threaded", dask.local.get_sync


@dataclass(frozen=True)
class Stack:
    """Slices on the last two axes, as they are stored.

    ``inside`` is the mask, with length 1 on the axes that it does not have.
    ``decode`` makes floats of a block, which fail ``is_valid`` where it is missing.
    """

    raw: Any
    inside: Any | None
    decode: Callable[[Array], Array]
    periodic: bool

    @property
    def lazy(self) -> bool:
        return isinstance(self.raw, DaskArray) or isinstance(self.inside, DaskArray)

    @property
    def chunks(self) -> Chunks:
        if isinstance(self.raw, DaskArray):
            return tuple(self.raw.chunks)
        return tuple((size,) for size in self.raw.shape)

    def layout(self, depth: int, weight: int) -> Layout:
        return Layout.of(self.chunks, self.periodic, depth, weight)

    def read(
        self,
        function: Callable[..., Array],
        *tables: DaskArray,
        name: str,
        dtype: DTypeLike,
        layout: Layout | None = None,
        turn: Turn | None = None,
    ) -> DaskArray:
        """Map ``function(values, inside, *tables)``; one of several passes has a turn.

        Without a ``layout`` the chunks are those that suit the input.
        """
        chunks = self.chunks
        if not isinstance(self.raw, DaskArray):
            chunks = (layout or self.layout(HALO, self.raw.itemsize)).chunks
        given = [one for one in (self.raw, self.inside) if one is not None]
        arrays = [in_chunks(one, chunks) for one in given]
        if turn and self.lazy:
            gates = turn(chunks, tables, tokenize(name, arrays))
            # A mask that several slices share cannot wait for any one of them.
            arrays = [
                reread(one, "read", gates if _serves_one(one, gates) else None)
                for one in arrays
            ]
        task = partial(_read, self.decode, function, self.inside is not None)
        result = each_block(name, task, *arrays, *tables, chunks=chunks, dtype=dtype)
        return regroup(result, layout.chunks) if layout else result

    def deliver(self, arrays: Mapping[str, DaskArray]) -> dict[str, Any]:
        """Leave results lazy if the input is, or else compute them in one go."""
        return dict(arrays) if self.lazy else _compute_here(arrays)

    def compute(self, arrays: Mapping[str, DaskArray]) -> dict[str, Array]:
        if not self.lazy:
            return _compute_here(arrays)
        return dict(zip(arrays, dask.compute(*arrays.values()), strict=True))

    def like_slices(self, table: DaskArray) -> DaskArray:
        """Give the input's chunks to the slices of a table, which come first."""
        slices = self.chunks[:-2] if isinstance(self.raw, DaskArray) else ()
        return regroup(table, slices + table.chunks[len(slices) :])

    def like_input(self, maps: DaskArray) -> DaskArray:
        """Give the input's chunks to maps, which may have further leading axes."""
        if not isinstance(self.raw, DaskArray):
            return maps
        return regroup(maps, maps.chunks[: -self.raw.ndim] + self.chunks)


def _compute_here(arrays: Mapping[str, DaskArray]) -> dict[str, Array]:
    """Compute in this process, each block straight into its place.

    A cluster could only be slower for data that are here already.
    """
    serial = dask.config.get("scheduler", None) in _SERIAL
    results = {name: np.empty(lazy.shape, lazy.dtype) for name, lazy in arrays.items()}
    writes = {}
    for name, lazy in arrays.items():
        places = itertools.product(*map(_spans, lazy.chunks))
        for key, place in zip(flatten(lazy.__dask_keys__()), places, strict=True):
            write = partial(results[name].__setitem__, place)
            writes[f"write-{name}", *key[1:]] = write, key
    graph: dict[Any, Any] = dict(writes)
    merged = HighLevelGraph.merge(*(lazy.dask for lazy in arrays.values()))
    for layer in merged.layers.values():
        graph.update(layer.items())
    get = dask.local.get_sync if serial else dask.threaded.get
    get(graph, list(writes))
    return results


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(edges(sizes))]


def in_chunks(array: Any, chunks: Chunks) -> DaskArray:
    """Cut an array like the data, except on the axes along which it is repeated."""
    sizes = zip(array.shape, chunks, strict=True)
    chunks = tuple(along if size == sum(along) else (1,) for size, along in sizes)
    if isinstance(array, DaskArray):
        return regroup(array, chunks)
    # `from_array` would copy the array, and hash it for a name.
    name = f"array-{uuid.uuid4().hex}"
    blocks = itertools.product([name], *(range(len(along)) for along in chunks))
    views = (array[where] for where in itertools.product(*map(_spans, chunks)))
    graph = dict(zip(blocks, views, strict=True))
    return dask.array.Array(graph, name, chunks, meta=array[(slice(0),) * array.ndim])


def _serves_one(array: DaskArray, gates: DaskArray) -> bool:
    pairs = zip(array.numblocks[:-2], gates.numblocks, strict=False)
    return all(ours >= theirs for ours, theirs in pairs)


def _read(
    decode: Callable[[Array], Array],
    function: Callable[..., Array],
    masked: bool,
    _: Index,
    raw: Array,
    *others: Array,
) -> Array:
    return function(decode(raw), *(others if masked else (None, *others)))
