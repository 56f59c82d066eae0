"""A linear regression on local differences, which any pattern of gaps leaves unbiased.

Broad patterns agree by chance, so only the differences between the observations in
each small square count.
"""

from __future__ import annotations

import numpy as np

from xspin.models.tile import Array

_SIDES = 8, 32
"""The squares' sides. The larger is for observations that are far apart."""

_ENOUGH_SQUARES = 8
"""The smaller squares are used if this many hold two observations or more."""

_CHANCE = 2.0
"""A fit is discarded if it explains less than twice what chance would."""

_MAX_ROWS = 128
"""Of a taller tile, bands of 32 rows are taken that add up to about this many."""


def local_moments(values: Array, regressors: list[Array]) -> Array:
    """Sum the products of local differences over a tile, for each size of square.

    The result is (size, n + 2, n + 2). The regressors come first, then the values;
    the last diagonal element counts the squares.
    """
    side = _SIDES[-1]
    step = -(-len(values) // _MAX_ROWS)
    rows = np.flatnonzero(np.arange(len(values)) // side % step == 0)
    height, width = len(rows), values.shape[1]
    count = len(regressors) + 1
    arrays = np.zeros((count, height + -height % side, width + -width % side))
    observed = np.zeros(arrays.shape[1:], bool)
    observed[:height, :width] = np.isfinite(values[rows])
    for plane, array in zip(arrays, [*regressors, values], strict=True):
        part = array[rows]
        usable = observed[:height, :width] & np.isfinite(part)
        np.copyto(plane[:height, :width], part, where=usable)
    moments = np.zeros((len(_SIDES), count + 1, count + 1))
    for sums, side in zip(moments, _SIDES, strict=True):
        seen = observed.reshape(-1, side, observed.shape[1] // side, side)
        squares = arrays.reshape(count, *seen.shape)
        numbers = seen.sum(axis=(1, 3), keepdims=True)
        means = squares.sum(axis=(2, 4), keepdims=True) / np.maximum(numbers, 1)
        differences = (squares - means)[:, seen]
        # Not through BLAS, whose rounding depends on the number of its threads.
        sums[:count, :count] = np.einsum("ik,jk", differences, differences)
        sums[-1, -1] = np.count_nonzero(numbers > 1)
    return moments


def slopes(moments: Array) -> Array:
    """The slope on each regressor, shrunk as far as chance could explain the fit."""
    fine, coarse = moments
    sums = fine if fine[-1, -1] >= _ENOUGH_SQUARES else coarse
    count, squares = len(sums) - 2, sums[-1, -1]
    spread = np.sqrt(np.diag(sums)[:-1])
    if not (spread[-1] > 0 and np.isfinite(spread).all() and squares):
        return np.zeros(count)
    spread[spread == 0] = np.inf
    correlation = sums[:-1, :-1] / spread[:, None] / spread
    system = correlation[:count, :count] + np.eye(count) * (1e-3 + 0.1 / squares)
    standard = np.linalg.solve(system, correlation[:count, count])
    explained = float(standard @ correlation[:count, count])
    # Each square is worth a few independent differences.
    by_chance = _CHANCE * count * (1 - explained) / (4 * squares)
    shrinkage = max(1 - by_chance / explained, 0) if explained > 0 else 0
    return np.asarray(shrinkage * standard * spread[-1] / spread[:-1])
