"""The one place that gives blocks their halos, across the date line too."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize

from xspin.models.tile import Array, Box, Slice, Tile
from xspin.tiling.graph import Index, Lazy
from xspin.tiling.layout import Layout


@dataclass(frozen=True)
class Block:
    """The data of one task, which cover ``extent``: its ``box`` and a halo."""

    data: Array
    extent: Box
    layout: Layout
    index: Index

    @property
    def box(self) -> Box:
        return self.layout.box(self.index)

    def slices(self) -> Iterator[tuple[Index, list[Tile]]]:
        """The tiles of each slice, with its index in the block."""
        cores = self.layout.tiles(self.index)
        for index, place in self.layout.slices(self.index):
            data, memo = self.data[index], dict[Any, Any]()
            yield index, [Tile(data, self.extent, core, place, memo) for core in cores]

    def cells(self) -> Array:
        """Room for one object per slice."""
        return np.empty((*self.data.shape[:-2], 1, 1), object)


def map_halos(
    function: Callable[..., Array],
    data: Lazy,
    *others: Lazy,
    layout: Layout,
    depth: int,
    name: str,
) -> Lazy:
    """Map ``function(block, *others)``, which returns the block's ``cells``.

    The halo is ``depth`` deep, or ends with the slice. The ``others`` get none.
    """
    axes = data.ndim - 2, data.ndim - 1
    # Dask refuses a halo longer than its axis, so a lone block wraps by itself.
    depths = {axis: depth * (data.numblocks[axis] > 1) for axis in axes}
    wraps = layout.periodic and depths[axes[1]] > 0
    task = partial(_with_halo, function, layout, depth)
    cells: Lazy = dask.array.map_overlap(
        task,
        data,
        *others,
        depth=[depths] + [0] * len(others),
        boundary=[{axes[1]: "periodic" if wraps else "none"}] + ["none"] * len(others),
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=layout.cells,
        meta=np.empty((0,) * data.ndim, object),
        name=f"{name}-{tokenize(task, data, others)}",
    )
    return cells


def _with_halo(
    function: Callable[..., Array],
    layout: Layout,
    depth: int,
    data: Array,
    *others: Array,
    block_id: Index,
) -> Array:
    *_, height, width = layout.shape
    extent = Slice(height, width, layout.periodic).clip(
        layout.box(block_id).grow(depth)
    )
    if data.shape[-1] < extent.shape[1]:
        data = data.take(range(extent.left, extent.right), axis=-1, mode="wrap")
    return function(Block(data, extent, layout, block_id), *others)
