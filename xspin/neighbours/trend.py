"""The linear trend of each slice on the covariates.

The trend guides the first fill of a slice, and with it the scales that are finer than
the spacing of the observations, as after ``refine``.

Broad patterns agree by chance, so only the differences between the observations in
each small square count.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspin.models.tile import Array, Box
from xspin.neighbours.window import join_lists, once_per_slice
from xspin.tiling.arrays import DaskArray, Index, map_blocks, map_slices, merge_blocks
from xspin.tiling.layout import Layout

_SIDES = 8, 32
"""The squares' sides. The larger is for observations that are far apart."""

_ENOUGH_SQUARES = 8
"""The smaller squares are used if this many hold two observations or more."""

_CHANCE = 2.0
"""A fit is discarded if it explains less than twice what chance would."""

_SPOILT = 0.7
"""The share of the squared jumps into the gaps that their mean may explain."""

_MAX_ROWS = 128
"""Of a taller tile, strips of 32 rows are taken that add up to about this many."""


class Moments(NamedTuple):
    """Sums over some tiles, which can be added field by field."""

    products: Array
    """Of the local differences, as (size of square, n + 1, n + 1). The regressors
    come first, then the values."""
    counts: Array
    """For each size, the squares that have two observations or more."""
    jumps: Array
    """How each regressor changes from the observations of a square to its gaps, as
    (3, n): the number of squares that have both, the sum, and the sum of squares."""


def trend_slopes(
    values: DaskArray, regressors: list[DaskArray], layout: Layout
) -> DaskArray:
    """A per-slice array of the slopes on the ``regressors``, which have no gaps."""
    task, chunks = partial(_block_moments, layout), layout.per_slice_chunks
    moments = map_blocks("survey-trend", task, values, *regressors, chunks=chunks)
    return map_slices("plan-trend", _slopes, merge_blocks("trend", moments, join_lists))


def trend_values(
    slopes: DaskArray, regressors: list[DaskArray], layout: Layout, dtype: np.dtype[Any]
) -> DaskArray:
    """The trend itself, without an intercept."""
    task, arrays = partial(_block_trend, dtype), [once_per_slice(slopes), *regressors]
    return map_blocks("trend", task, *arrays, chunks=layout.chunks, dtype=dtype)


def _block_moments(layout: Layout, *arrays: Array, block_id: Index) -> Array:
    values, *regressors = np.broadcast_arrays(*map(np.asarray, arrays))
    box, moments = layout.box(block_id), np.empty((*values.shape[:-2], 1, 1), object)
    for index in np.ndindex(values.shape[:-2]):
        moments[*index, 0, 0] = by_tile = []
        for core in layout.tiles(block_id):
            region = *index, *core.within(box)
            parts = [regressor[region] for regressor in regressors]
            by_tile.append((core, local_moments(values[region], parts)))
    return moments


def _slopes(by_tile: list[tuple[Box, Moments]]) -> Array:
    in_order = [moments for _, moments in sorted(by_tile, key=lambda entry: entry[0])]
    totals = (np.sum(parts, axis=0) for parts in zip(*in_order, strict=True))
    return fit_slopes(Moments(*totals))


def _block_trend(dtype: Any, slopes: Array, *regressors: Array) -> Array:
    shape = *slopes.shape[:-2], *regressors[0].shape[-2:]
    total = np.zeros(shape, dtype)
    for index in np.ndindex(shape[:-2]):
        for slope, regressor in zip(slopes[*index, 0, 0], regressors, strict=True):
            if slope:
                values = np.broadcast_to(regressor, shape)[index]
                total[index] += np.where(np.isfinite(values), slope * values, 0)
    return total


def local_moments(values: Array, regressors: list[Array]) -> Moments:
    """Sum the products of local differences over a tile."""
    side = _SIDES[-1]
    step = -(-len(values) // _MAX_ROWS)
    rows = np.flatnonzero(np.arange(len(values)) // side % step == 0)
    height, width = len(rows), values.shape[1]
    count = len(regressors) + 1
    arrays = np.zeros((count, height + -height % side, width + -width % side))
    observed, gaps = np.zeros((2, *arrays.shape[1:]), bool)
    observed[:height, :width] = np.isfinite(values[rows])
    gaps[:height, :width] = np.isnan(values[rows])
    for plane, array in zip(arrays, [*regressors, values], strict=True):
        part = array[rows]
        np.copyto(plane[:height, :width], part, where=np.isfinite(part))
    products, counts = np.zeros((len(_SIDES), count, count)), np.zeros(len(_SIDES))
    for index, side in enumerate(_SIDES):
        means, numbers = _square_means(arrays, observed, side)
        spread_out = means.repeat(side, 1).repeat(side, 2)
        differences = (arrays - spread_out)[:, observed]
        # Not through BLAS, whose rounding depends on the number of its threads.
        products[index] = np.einsum("ik,jk", differences, differences)
        counts[index] = np.count_nonzero(numbers > 1)
        if index == 0:
            in_gaps, gap_numbers = _square_means(arrays[:-1], gaps, side)
            steps = (in_gaps - means[:-1])[:, (numbers > 0) & (gap_numbers > 0)]
    jumps = np.array([np.ones_like(steps), steps, steps**2]).sum(axis=2)
    return Moments(products, counts, jumps)


def _square_means(arrays: Array, chosen: Array, side: int) -> tuple[Array, Array]:
    """Each array's mean over the chosen pixels of each square, and their number."""
    squares = chosen.reshape(-1, side, chosen.shape[1] // side, side)
    numbers = squares.sum(axis=(1, 3))
    sums = (arrays.reshape(-1, *squares.shape) * squares).sum(axis=(2, 4))
    return sums / np.maximum(numbers, 1), numbers


def fit_slopes(moments: Moments) -> Array:
    """The slope on each regressor, shrunk as far as chance could explain the fit."""
    size = 0 if moments.counts[0] >= _ENOUGH_SQUARES else 1
    sums, squares = moments.products[size], moments.counts[size]
    count, spread = len(sums) - 1, np.sqrt(np.diag(sums))
    if not (spread[-1] > 0 and np.isfinite(spread).all() and squares):
        return np.zeros(count)
    # A regressor that jumps the same way into every gap is spoilt there, as by cloud.
    edges, total, total_squares = moments.jumps
    spoilt = (edges >= _ENOUGH_SQUARES) & (total**2 > _SPOILT * edges * total_squares)
    unusable = np.append(spoilt, False) | (spread == 0)
    correlation = sums / np.where(unusable, np.inf, spread)[:, None]
    correlation /= np.where(unusable, np.inf, spread)
    system = correlation[:count, :count] + np.eye(count) * (1e-3 + 0.1 / squares)
    standard = np.linalg.solve(system, correlation[:count, count])
    explained = float(standard @ correlation[:count, count])
    # Each square is worth a few independent differences.
    by_chance = _CHANCE * count * (1 - explained) / (4 * squares)
    shrinkage = max(1 - by_chance / explained, 0) if explained > 0 else 0
    return np.asarray(
        shrinkage * standard * spread[-1] / np.where(unusable, 1, spread)[:-1]
    )
