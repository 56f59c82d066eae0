"""How alike the slices of a window and the covariates are, in each scale."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import full, load, total
from xspin.models.tile import Array
from xspin.neighbours.scales import LANES

CELLS_PER_SAMPLE = 4.0
"""Adjacent cells of a scale are alike, so this many count as one independent sample."""

_PRIOR_SAMPLES = 10.0
"""A correlation is drawn towards that of similar pairs, as if by this many samples."""

_POOLED_SAMPLES = 3.0
"""A slice's variance is drawn towards the window's, as if by this many samples."""


class Correlations(NamedTuple):
    """Statistics of each scale. The rows are the window's slices, then covariates."""

    correlation: Array
    """As (scale, row, row)."""
    deviation: Array
    """The standard deviation, as (scale, row), in each row's own units."""
    observed_share: Array
    """The share of the cells that rest on observations, as (scale, row)."""


def correlate(
    values: Array, weights: Array, starts: Array, times: Array
) -> Correlations:
    """Correlate each pair of rows on the cells where both rest on observations.

    Parameters
    ----------
    values, weights
        Flat scales, as (row, cell), and how much each cell counts.
    starts
        Where each scale starts, and where the last ends.
    times
        The positions of the rows that are slices, which are in one unit.
    """
    rows, count = len(values), len(times)
    products, squares, cells = sum_pairs(values, weights, starts)
    samples = cells / CELLS_PER_SAMPLE
    measured = products / np.sqrt(squares * squares.swapaxes(1, 2) + 1e-60)

    usual = np.zeros_like(measured)
    usual[:, :count, :count] = _mean_by_lag(
        measured[:, :count, :count], samples[:, :count, :count], times
    )
    correlation, prior = np.empty_like(measured), usual[0]
    own_share = samples / (samples + _PRIOR_SAMPLES)
    for scale in range(len(measured)):
        # Coarse scales have few cells, and learn from the next finer scale too.
        if scale:
            prior = (usual[scale] + correlation[scale - 1]) / 2
        correlation[scale] = prior + own_share[scale] * (measured[scale] - prior)
    diagonal = np.arange(rows)
    correlation[:, diagonal, diagonal] = 1

    own_squares = squares[:, diagonal, diagonal] / CELLS_PER_SAMPLE
    own_samples = samples[:, diagonal, diagonal]
    variance = own_squares / (own_samples + 1e-30)
    pooled = own_squares[:, :count].sum(axis=1, keepdims=True)
    pooled /= own_samples[:, :count].sum(axis=1, keepdims=True) + 1e-30
    prior_share = _POOLED_SAMPLES / (own_samples[:, :count] + _POOLED_SAMPLES)
    variance[:, :count] += prior_share * (pooled - variance[:, :count])
    observed_share = own_samples / (own_samples.max(axis=1, keepdims=True) + 1e-30)
    return Correlations(correlation, np.sqrt(variance), observed_share)


def sum_pairs(values: Array, weights: Array, starts: Array) -> Array:
    """Weighted sums over each scale, for each pair of rows, as (3, scale, row, row).

    They are of the rows' products, of the first row's squares, and of 1.
    """
    sums = np.zeros((3, len(starts) - 1, len(values), len(values)))
    _sum_pairs(weights, values, starts, sums)
    return sums


def usual_step(times: Array) -> float:
    """The median time between slices, not counting repeated dates."""
    steps = np.sort(times[1:] - times[:-1])
    steps = steps[steps > 0]
    return float(steps[len(steps) // 2]) if len(steps) else 1.0


def adjacent_and_overall(correlation: Array) -> tuple[Array, Array]:
    """Each scale's mean correlation of successive slices, and that of any two."""
    count = correlation.shape[1]
    adjacent = correlation.trace(1, 1, 2) / (count - 1)
    return adjacent, (correlation.sum(axis=(1, 2)) - count) / (count * (count - 1))


def without_bias(persistence: Any, count: int) -> Any:
    """Raise the lag-one correlation of a short series, as in Kendall (1954)."""
    return persistence + (1 + 3 * persistence) / max(count, 8)


def _mean_by_lag(correlation: Array, samples: Array, times: Array) -> Array:
    """For each pair, the mean correlation of the pairs that are about as far apart."""
    lags = np.abs(times[:, None] - times) / usual_step(times)
    # Three groups for each doubling keep the first five whole lags apart.
    groups = np.rint(3 * np.log2(np.maximum(lags, 0.25))).astype(int) + 7
    np.fill_diagonal(groups, 0)
    groups = groups + (groups.max() + 1) * np.arange(len(correlation))[:, None, None]
    sums = np.bincount(groups.ravel(), (correlation * samples).ravel())
    counts = np.bincount(groups.ravel(), samples.ravel())
    return np.asarray((sums / (counts + 1e-9))[groups])


@kernel
def _sum_pairs(weights: Array, values: Array, starts: Array, sums: Array) -> None:
    for scale in range(len(starts) - 1):
        for first in range(len(values)):
            for second in range(first + 1):
                products = cells = full(np.float32(0), LANES)
                squares = other_squares = full(np.float32(0), LANES)
                for i in range(starts[scale], starts[scale + 1], LANES):
                    a, b = load(values[first], i, LANES), load(values[second], i, LANES)
                    weight = load(weights[first], i, LANES)
                    weight *= load(weights[second], i, LANES)
                    products += weight * a * b
                    squares += weight * a * a
                    other_squares += weight * b * b
                    cells += weight
                product, count = total(products), total(cells)
                sums[0, scale, first, second] = sums[0, scale, second, first] = product
                sums[1, scale, first, second] = total(squares)
                sums[1, scale, second, first] = total(other_squares)
                sums[2, scale, first, second] = sums[2, scale, second, first] = count
