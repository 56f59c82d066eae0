"""Variograms that are exact across the edges of blocks, and the same for any blocks."""

from __future__ import annotations

from functools import partial

import numpy as np

from xspin.models.tile import Array, Box
from xspin.operations.pairs import pair_sums
from xspin.tiling.arrays import DaskArray, map_slices, merge_blocks, table_of
from xspin.tiling.halos import Block, map_with_forward_halos
from xspin.tiling.layout import Layout
from xspin.tiling.solve import Solved

_TileSums = list[tuple[Box, Array]]
"""The sums of each tile, kept apart so that they can be added in a fixed order."""


def halo_depth(shape: tuple[int, ...], lags: int) -> int:
    """The depth of the halo that holds the other end of every pair."""
    return min(lags, max(shape[-2:]))


def variogram(
    data: DaskArray, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The variogram and its pair counts, each as (*slices, direction, lag)."""
    sums = map_with_forward_halos(
        "variogram",
        partial(_sum_block, lags, ordered),
        data,
        layout=layout,
        depth=halo_depth(data.shape, lags),
    )
    sums = merge_blocks("variogram", sums, _concatenate)
    tables = map_slices("variogram", _semivariance, sums)
    return (
        table_of("semivariance", tables, (2, lags), np.float64),
        table_of("pair_counts", tables, (2, lags), np.int64),
    )


def of_result(
    solved: Solved, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The same for all labels and for the observed ones, along a new first axis."""
    both = solved.labels_and_observed(layout)
    return variogram(both, Layout(both.chunks, layout.periodic), lags, ordered)


def _sum_block(lags: int, ordered: bool, block: Block) -> Array:
    results = block.per_slice()
    depth = halo_depth(block.layout.shape, lags)
    for index, tiles in block.slices():
        sums = []
        for tile in tiles:
            core = tile.core
            forward = tile.around(depth)._replace(top=core.top, left=core.left)
            found = pair_sums(tile.read(forward), core.shape, lags, ordered)
            # Once round the globe, a pixel would be paired with itself.
            found[:, 1, tile.slice.width - 1 :] = 0
            sums.append((core, found))
        results[*index, 0, 0] = sums
    return results


def _concatenate(parts: list[_TileSums]) -> _TileSums:
    return [entry for part in parts for entry in part]


def _semivariance(tiles: _TileSums) -> dict[str, Array]:
    in_order = sorted(tiles, key=lambda entry: entry[0])
    squares, pairs = np.sum([sums for _, sums in in_order], axis=0)
    semivariance = squares / np.where(pairs > 0, 2 * pairs, np.nan)
    return {"semivariance": semivariance, "pair_counts": pairs}
