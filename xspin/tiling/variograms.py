"""Variograms that are exact across the edges of blocks, and the same for any."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from xspin.models.tile import Array, Box
from xspin.operations.jobs import OBSERVED
from xspin.operations.pairs import pair_sums
from xspin.tiling.graph import DaskArray, Index, each_block, fold, per_slice
from xspin.tiling.halos import Block, Halos
from xspin.tiling.layout import Layout

_Sums = list[tuple[Box, Array]]
"""The sums of each tile, kept apart so that they can be added in a fixed order."""


def reach(shape: tuple[int, ...], lags: int) -> int:
    """The halo that holds the other end of every pair."""
    return min(lags, max(shape[-2:]))


def variogram(
    data: DaskArray, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The variogram and its pair counts, each as (*slices, direction, lag)."""
    halos = Halos(data, layout, reach(data.shape, lags), ahead=True)
    cells = halos.map("pairs", partial(_sum_block, lags, ordered))
    cells = fold(cells, (-2, -1), _chain)
    tables = each_block("variogram", _total, cells)
    return (
        per_slice("semivariance", tables, (2, lags), np.float64),
        per_slice("pair_counts", tables, (2, lags), np.int64),
    )


def of_result(
    label: DaskArray, status: DaskArray, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The same of all labels and of the observed ones, along a new first axis."""
    layout = replace(layout, chunks=((2,), *layout.chunks))
    both = each_block(
        "labels", _with_sample, label, status, chunks=layout.chunks, dtype=label.dtype
    )
    return variogram(both, layout, lags, ordered)


def _with_sample(_: Index, label: Array, status: Array) -> Array:
    return np.stack([label, label * (status == OBSERVED)])


def _sum_block(lags: int, ordered: bool, block: Block) -> Array:
    cells = block.cells()
    depth = reach(block.layout.shape, lags)
    for index, tiles in block.slices():
        sums = []
        for tile in tiles:
            top, _, left, _ = tile.core
            ahead = tile.around(depth)._replace(top=top, left=left)
            found = pair_sums(tile.read(ahead), tile.core.shape, lags, ordered)
            # Once round the globe, a pixel would meet itself.
            found[:, 1, tile.slice.width - 1 :] = 0
            sums.append((tile.core, found))
        cells[*index, 0, 0] = sums
    return cells


def _chain(parts: list[_Sums]) -> _Sums:
    return [entry for part in parts for entry in part]


def _total(_: Index, cells: Array) -> Array:
    tables = np.empty(cells.shape, object)
    for cell in np.ndindex(cells.shape):
        tiles = sorted(cells[cell], key=lambda entry: entry[0])
        squares, pairs = np.sum([sums for _, sums in tiles], axis=0)
        halves = squares / np.where(pairs > 0, 2 * pairs, np.nan)
        tables[cell] = {"semivariance": halves, "pair_counts": pairs}
    return tables
