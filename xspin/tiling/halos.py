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
from xspin.tiling.graph import DaskArray, Index, each_block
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


class Halos:
    """The blocks of ``data`` with a halo of ``depth``, which ends with the slice.

    One that need only lie ``ahead``, below and to the right, takes half the tasks.
    """

    def __init__(
        self, data: DaskArray, layout: Layout, depth: int, ahead: bool = False
    ) -> None:
        y, x = data.ndim - 2, data.ndim - 1
        behind = 0 if ahead else depth
        # Dask wraps both ways or not at all.
        margins = Box(behind, depth, depth if layout.periodic else behind, depth)
        # It refuses a halo longer than its axis, so a lone block wraps by itself.
        wraps = layout.periodic and data.numblocks[x] > 1
        depths = {y: margins[:2], x: depth if wraps else margins[2:]}
        self._blocks = dask.array.map_overlap(
            np.asarray,
            data,
            depth={axis: depths[axis] for axis in (y, x) if data.numblocks[axis] > 1},
            boundary={x: "periodic" if wraps else "none"},
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            chunks=layout.cells,
            meta=data._meta,
            name=f"halos-{tokenize(data.name, margins, wraps)}",
        )
        self._layout, self._margins = layout, margins

    def map(
        self, name: str, function: Callable[..., Any], *others: DaskArray
    ) -> DaskArray:
        """Map ``function(block, *others)``, which returns the block's ``cells``."""
        task = partial(_on_block, function, self._layout, self._margins)
        return each_block(name, task, self._blocks, *others)


def _on_block(
    function: Callable[..., Any],
    layout: Layout,
    margins: Box,
    index: Index,
    data: Array,
    *others: Array,
) -> Any:
    *_, height, width = layout.shape
    (top, bottom, left, right), (up, down, back, on) = layout.box(index), margins
    box = Box(top - up, bottom + down, left - back, right + on)
    extent = Slice(height, width, layout.periodic).clip(box)
    if data.shape[-1] < extent.shape[1]:
        data = data.take(range(extent.left, extent.right), axis=-1, mode="wrap")
    return function(Block(data, extent, layout, index), *others)
