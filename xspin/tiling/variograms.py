"""Variograms that are exact across the edges of blocks, and the same for any."""

from __future__ import annotations

from functools import partial

import numpy as np

from xspin.models.pairs import pair_sums
from xspin.models.tile import Array, Box
from xspin.tiling.graph import Lazy, fold
from xspin.tiling.halos import Block, map_halos
from xspin.tiling.layout import Layout

_Sums = list[tuple[Box, Array]]
"""The sums of each tile, kept apart so that they can be added in a fixed order."""


def reach(shape: tuple[int, ...], lags: int) -> int:
    """The halo that holds the other end of every pair."""
    return min(lags, max(shape[-2:]))


def variogram(
    data: Lazy, layout: Layout, lags: int, ordered: bool
) -> tuple[Lazy, Lazy]:
    """The variogram and its pair counts, each as (*slices, direction, lag)."""
    task, depth = partial(_sum_block, lags, ordered), reach(data.shape, lags)
    cells = map_halos(task, data, layout=layout, depth=depth, name="pairs")
    cells = fold(cells, (-2, -1), _chain)
    values, pairs = (
        cells.map_blocks(
            partial(_total, finish, lags),
            chunks=(*cells.chunks[:-2], (2,), (lags,)),
            meta=np.empty((0,) * cells.ndim, dtype),
            token="variogram",
        )
        for finish, dtype in ((_semivariance, np.float64), (_pairs, np.int64))
    )
    return values, pairs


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


def _total(finish: partial[Array], lags: int, cells: Array) -> Array:
    sums = np.zeros((2, *cells.shape[:-2], 2, lags))
    for index in np.ndindex(cells.shape[:-2]):
        for _, found in sorted(cells[index].item(), key=lambda entry: entry[0]):
            sums[:, *index] += found
    return finish(*sums)


def _semivariance(squares: Array, pairs: Array) -> Array:
    return np.asarray(squares / np.where(pairs > 0, 2 * pairs, np.nan))


def _pairs(squares: Array, pairs: Array) -> Array:
    return pairs.astype(np.int64)
