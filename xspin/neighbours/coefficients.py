"""The coefficients with which each scale of a slice combines its predictions."""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.linear import solve_within
from xspin.models.tile import Array
from xspin.neighbours.correlations import (
    CELLS_PER_SAMPLE,
    adjacent_and_overall,
    without_bias,
)
from xspin.neighbours.predictors import PREDICTORS, by_name

_PRECISION = 4.0
"""One over the variance of a coefficient about that of the next finer scale."""

_WEAK_FIT = 0.07
"""A scale whose regression explains only this share is about halved. Such a fit gains
little where it is right, and adds noise deep in the gaps."""

_RANGE = np.full(len(PREDICTORS), -0.5), np.full(len(PREDICTORS), 1.5)
"""The lowest and the highest coefficients."""


def regress(sums: Array, cells: Array, prior: Array, own_share: float) -> Array:
    """Regress each scale on its predictions, starting from the finer scale's result.

    Parameters
    ----------
    sums
        The summed products of the predictions and then the truth, as (scale, row, row).
    cells
        How many observed cells each scale's sums rest on.
    prior
        The coefficients from which the finest scale starts.
    own_share
        How far the slice's observations can show that a fit is weak.
    """
    sizes = sums[:, :-1, :-1].trace(0, 1, 2)
    # Each row has the coefficients and then -1, so that it turns products into misses.
    rows = np.full((len(sums), len(PREDICTORS) + 1), -1.0)
    rows[0, :-1] = prior
    count = len(PREDICTORS)
    right, matrices = np.empty(count), np.empty((2, count, count + 1))
    samples = cells / CELLS_PER_SAMPLE
    _regress(sums, sizes, samples, *_RANGE, right, *matrices, rows)
    misses, totals = np.einsum("bi,bij,bj->b", rows, sums, rows), sums[:, -1, -1]
    shares = (np.maximum(totals - misses, 0) / (totals + 1e-300)).clip(max=1)
    weakness = 1 - shares * (1 + _WEAK_FIT) / (shares + _WEAK_FIT)
    kept = 1 - own_share * weakness * (sizes > 0)
    return np.asarray(rows[:, :-1] * kept[:, None])


@kernel
def _regress(
    sums: Array,
    sizes: Array,
    samples: Array,
    lowest: Array,
    highest: Array,
    right: Array,
    system: Array,
    work: Array,
    rows: Array,
) -> None:
    """Fill in the ``rows`` of coefficients, of which the first holds the start."""
    count = len(right)
    for scale in range(len(sums)):
        row, products = dense(rows[scale]), sums[scale]
        for p in range(count):
            row[p] = rows[max(scale - 1, 0), p]
        if not sizes[scale]:
            continue
        misses = 0.0
        for p in range(count + 1):
            for q in range(count + 1):
                misses += row[p] * products[p, q] * row[q]
        penalty = max(misses, 0.0) / samples[scale] * _PRECISION + 1e-6 * sizes[scale]
        for p in range(count):
            right[p] = products[p, count] + penalty * row[p]
            for q in range(count):
                system[p, q] = products[p, q] + penalty * (p == q)
        solve_within(system, right, lowest, highest, work, row[:count])


def draw_to_usual(
    coefficients: Array, cells: Array, gap_share: float, correlation: Array
) -> Array:
    """Draw a slice's coefficients towards those that suit the others of its window.

    These count as one sample if half of the slice is gaps, and as nine if nine tenths
    are. So they decide only in the scales that the clear parts are too small to show.
    ``correlation`` is between two or more others in order, as (scale, slice, slice).
    """
    odds = gap_share / (1 - gap_share)
    shares = odds / (cells / CELLS_PER_SAMPLE + odds)
    towards = _usual_coefficients(correlation) - coefficients
    return np.asarray(coefficients + shares[:, None] * towards)


def _usual_coefficients(correlation: Array) -> Array:
    """Those for scales made of a lasting pattern and an autoregressive process."""
    count = correlation.shape[1]
    adjacent, overall = adjacent_and_overall(correlation)
    persistence = np.maximum(adjacent - overall, 0) / (1 - overall + 1e-9)
    persistence = np.minimum(without_bias(persistence, count), 1)
    interpolated = 2 * persistence / (1 + persistence**2)
    lasting = np.maximum(overall, 0)
    pattern_in_mean = count * lasting / (1 + (count - 1) * lasting)
    return by_name(
        interpolated=interpolated, averaged=(1 - interpolated) * pattern_in_mean
    )
