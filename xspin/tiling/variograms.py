"""Variograms that are exact across the edges of blocks, and the same for any blocks."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from xspin.models.tile import TILE, Array, Box
from xspin.operations.pairs import pair_sums
from xspin.tiling.arrays import (
    DaskArray,
    Index,
    as_block,
    map_blocks,
    map_slices,
    merge_blocks,
    shifted_blocks,
    table_of,
)
from xspin.tiling.halos import Block, map_with_halos
from xspin.tiling.layout import Layout
from xspin.tiling.solve import Solved

_DOWN, _RIGHT = range(2)

_TileSums = list[tuple[Box, Array]]
"""The sums of each tile, kept apart so that they can be added in a fixed order."""


def halo_depth(shape: tuple[int, ...], lags: int) -> int:
    """The depth of the halo that holds the other end of every pair."""
    return min(lags, max(shape[-2:]))


def variogram(
    data: DaskArray, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The variogram and its pair counts, each as (*slices, direction, lag)."""
    task, depth = partial(_sum_block, lags, ordered), halo_depth(data.shape, lags)
    sums = map_with_halos("variogram", task, data, layout=layout, depth=depth)
    return _as_tables(sums, lags)


def of_result(
    solved: Solved, layout: Layout, lags: int, ordered: bool
) -> tuple[DaskArray, DaskArray]:
    """The same for all labels and for the observed ones, along a new first axis.

    Halos would keep a whole row of blocks waiting for the next, and take twice the
    tasks. Sums over labels are exact in any order, so each block is instead reduced to
    its own sums and its borders, and the pairs between blocks come from the borders.
    """
    labels = solved.labels_and_observed(layout)
    layout = Layout(labels.chunks, layout.periodic)
    one_each = tuple((1,) * count for count in labels.numblocks)
    task = partial(_sums_and_borders, lags, ordered)
    reduced = map_blocks("variogram", task, labels, chunks=one_each)
    sums = map_blocks(
        "variogram",
        partial(_sum_labels, layout, lags, ordered),
        reduced,
        shifted_blocks(reduced, axis=-2, offset=-1),
        shifted_blocks(reduced, axis=-1, offset=-1, wraps=layout.periodic),
        chunks=layout.per_slice_chunks,
    )
    return _as_tables(sums, lags)


def _as_tables(sums: DaskArray, lags: int) -> tuple[DaskArray, DaskArray]:
    sums = merge_blocks("variogram", sums, _concatenate)
    tables = map_slices("variogram", _semivariance, sums)
    return (
        table_of("semivariance", tables, (2, lags), np.float64),
        table_of("pair_counts", tables, (2, lags), np.int64),
    )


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
            found[:, _RIGHT, tile.slice.width - 1 :] = 0
            sums.append((core, found))
        results[*index, 0, 0] = sums
    return results


class _SumsAndBorders(NamedTuple):
    """All that the variogram needs of a block of labels.

    The borders are its outermost rows and columns, as many as there are lags.
    """

    sums: Array
    """For each slice, the sums over the pairs that lie within the block."""
    top: Array
    bottom: Array
    left: Array
    right: Array


def _sums_and_borders(lags: int, ordered: bool, labels: Array) -> Array:
    sums = np.empty((*labels.shape[:-2], 2, 2, lags))
    for index in np.ndindex(labels.shape[:-2]):
        sums[index] = _sums_within(labels[index], lags, ordered)
    # The borders are copied, since a view would keep the whole block in memory.
    reduced = _SumsAndBorders(
        sums,
        top=labels[..., :lags, :].copy(),
        bottom=labels[..., -lags:, :].copy(),
        left=labels[..., :lags].copy(),
        right=labels[..., -lags:].copy(),
    )
    return as_block(reduced, labels.ndim)


def _sum_labels(
    layout: Layout,
    lags: int,
    ordered: bool,
    block: Array,
    block_above: Array,
    block_to_left: Array,
    block_id: Index,
) -> Array:
    """Sum over the pairs whose lower or right pixel lies in this block."""
    own, above, to_left = block.item(), block_above.item(), block_to_left.item()
    across = partial(_sums_across, lags=lags, ordered=ordered)
    box, slices = layout.box(block_id), own.top.shape[:-2]
    results = np.empty((*slices, 1, 1), object)
    for index in np.ndindex(slices):
        sums = own.sums[index].copy()
        if box.top:
            sums[:, _DOWN] += across(above.bottom[index], own.top[index])
        if box.left or layout.periodic:
            sums[:, _RIGHT] += across(to_left.right[index].T, own.left[index].T)
        # Once round the globe, a pixel would be paired with itself.
        sums[:, _RIGHT, layout.shape[-1] - 1 :] = 0
        results[*index, 0, 0] = [(box, sums)]
    return results


def _sums_within(labels: Array, lags: int, ordered: bool) -> Array:
    """``pair_sums`` of a whole array, in pieces that fit into the processor's cache."""
    sums = np.zeros((2, 2, lags))
    for top in range(0, labels.shape[0], TILE):
        for left in range(0, labels.shape[1], TILE):
            piece = labels[top : top + TILE + lags, left : left + TILE + lags]
            shape = min(piece.shape[0], TILE), min(piece.shape[1], TILE)
            sums += pair_sums(piece, shape, lags, ordered)
    return sums


def _sums_across(upper: Array, lower: Array, lags: int, ordered: bool) -> Array:
    """The sums over the vertical pairs that have a pixel in each of two strips."""
    within = partial(_sums_within, lags=lags, ordered=ordered)
    across: Array = within(np.vstack([upper, lower])) - within(upper) - within(lower)
    return across[:, _DOWN]


def _concatenate(parts: list[_TileSums]) -> _TileSums:
    return [entry for part in parts for entry in part]


def _semivariance(tiles: _TileSums) -> dict[str, Array]:
    in_order = sorted(tiles, key=lambda entry: entry[0])
    squares, pairs = np.sum([sums for _, sums in in_order], axis=0)
    semivariance = squares / np.where(pairs > 0, 2 * pairs, np.nan)
    return {"semivariance": semivariance, "pair_counts": pairs}
