"""Four predictions of a slice's scale from the same scale of its neighbours.

- *Kriged*: simple kriging at each cell from the best correlated rows. It wins where
  fine texture persists while the weather changes, and it uses the covariates too.
- *Interpolated*: linear in time between the nearest slices that are known at the cell.
  It wins where the field changes slowly.
- *Averaged*: the mean over the window. It wins where a fixed pattern lies under noise.
- *Trend*: the linear trend on the covariates. It wins where one slope holds at every
  scale, as for temperature and elevation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import convert, full, load, maximum, store
from xspin.models.tile import Array
from xspin.neighbours.correlations import Correlations
from xspin.neighbours.scales import LANES

KRIGED, INTERPOLATED, AVERAGED, TREND = range(4)
PREDICTIONS = EXPLAINED = 4
"""The row after the predictions has the share of the variance that kriging explains."""

_KRIGED_ROWS = 8
"""More rows cost their number cubed, and gain nothing that the mean does not."""

_NUGGET = 0.1
"""The share of noise in a wholly observed scale. It also steadies the weights."""

_COVARIATE_NUGGET = 0.005
"""Covariates such as the bands of one sensor are nearly alike, and what counts is
their small differences, which a larger nugget would drown."""

_FILL_NOISE = 0.3
"""A cell whose observed share is ``a`` has the further noise ``0.3 (1 - a) / a``."""

_SMALLEST_EIGENVALUE = 0.01
"""Correlations from different cells need not form a valid matrix until it has this."""

_LEAST_WEIGHT = 0.02
"""Where no neighbour is observed, their own fills still count for this much."""


class Weights(NamedTuple):
    """How the scales of a slice are predicted from the rows of a window."""

    counts: Array
    """For each scale, how many rows are of use for kriging."""
    rows: Array
    """Those rows, as (scale, n)."""
    systems: Array
    """Their correlations plus the nugget, and in a last column those with the slice."""
    factors: Array
    """What brings each of those rows to the slice's standard deviation."""
    closeness: Array
    """For every slice of the window, one over its distance in time. It is negative
    before the slice, and 0 for the slice itself."""
    gains: Array
    """What brings each slice of the window to common units."""
    slopes: Array
    """The trend's slope on each covariate, in those units."""

    def of_scale(self, scale: int) -> Weights:
        only = slice(scale, scale + 1)
        return self._replace(
            counts=self.counts[only],
            rows=self.rows[only],
            systems=self.systems[only],
            factors=self.factors[only],
        )


def weights_for(
    statistics: Correlations, target: int, closeness: Array, gains: Array, slopes: Array
) -> Weights:
    """The weights of each scale, for the slice in the row ``target``."""
    correlation, deviation, observed_share = statistics
    merit = correlation[:, target] ** 2 * observed_share * (deviation > 0)
    merit[:, target] = -1
    count = min(_KRIGED_ROWS, merit.shape[1] - 1)
    rows = np.argsort(-merit, axis=1, kind="stable")[:, :count]
    scale = np.arange(len(rows))[:, None]
    chosen = np.column_stack([rows, np.full(len(rows), target)])
    matrices = correlation[scale[..., None], chosen[..., None], chosen[:, None]]
    eigenvalues, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)[:, None]
    systems = np.einsum("bik,bjk->bij", scaled[:, :count], vectors).astype(np.float32)
    diagonal = np.arange(count)
    systems[:, diagonal, diagonal] += np.where(
        rows < len(gains), _NUGGET, _COVARIATE_NUGGET
    )
    target_deviation = deviation[:, target, None] * (gains[target] or 1)
    factors = target_deviation / np.maximum(deviation[scale, rows], 1e-15)
    counts = (merit[scale, rows] > 0).sum(axis=1)
    return Weights(
        counts,
        rows,
        systems,
        factors.astype("f4"),
        closeness,
        gains.astype("f4"),
        slopes.astype("f4"),
    )


def predict_scales(
    values: Array, known: Array, starts: Array, weights: Weights
) -> Array:
    """The predictions and ``EXPLAINED``, from flat scales that are (row, cell)."""
    out = np.empty((PREDICTIONS + 1, starts[-1]), np.float32)
    work = np.empty(_KRIGED_ROWS * (_KRIGED_ROWS + 2) * LANES, np.float32)
    counts, rows, systems, factors, closeness, gains, slopes = weights
    _krige(values, known, starts, counts, rows, systems, factors, work, out)
    _interpolate(values, known, closeness, gains, out[INTERPOLATED], out[AVERAGED])
    out[TREND] = 0
    for slope, covariate in zip(slopes, values[len(gains) :], strict=True):
        out[TREND] += slope * covariate[: starts[-1]]
    return out


@kernel
def _krige(
    values: Array,
    known: Array,
    starts: Array,
    counts: Array,
    rows: Array,
    systems: Array,
    factors: Array,
    work: Array,
    out: Array,
) -> None:
    """Solve a small system at each cell, by Gaussian elimination on vectors of cells.

    A row of ``work`` has the correlations, then that with the slice, then the value.
    """
    for scale in range(len(counts)):
        count, system = counts[scale], systems[scale]
        width = (count + 2) * LANES
        with_slice, with_value = width - 2 * LANES, width - LANES
        for i in range(starts[scale], starts[scale + 1], LANES):
            for a in range(count):
                row, at = rows[scale, a], a * width
                share = convert(load(known[row], i, LANES), np.float32) * (1 / 255)
                share = maximum(share, 1e-3)
                diagonal = _FILL_NOISE / share + (system[a, a] - _FILL_NOISE)
                store(work, at + a * LANES, diagonal)
                for b in range(a + 1, count):
                    store(work, at + b * LANES, full(system[a, b], LANES))
                store(
                    work, at + with_slice, full(system[a, system.shape[1] - 1], LANES)
                )
                # A fill is too smooth, so a scale that is partly filled is too weak.
                value = load(values[row], i, LANES) * factors[scale, a]
                store(work, at + with_value, value / maximum(share, 0.5))
            estimate = explained = full(np.float32(0), LANES)
            for a in range(count):
                at = a * width
                inverse = 1 / load(work, at + a * LANES, LANES)
                correlation = load(work, at + with_slice, LANES)
                estimate += correlation * inverse * load(work, at + with_value, LANES)
                explained += correlation * inverse * correlation
                for b in range(a + 1, count):
                    factor = load(work, at + b * LANES, LANES) * inverse
                    for column in range(b * LANES, width, LANES):
                        rest = load(work, b * width + column, LANES)
                        rest -= factor * load(work, at + column, LANES)
                        store(work, b * width + column, rest)
            store(out[KRIGED], i, estimate)
            store(out[EXPLAINED], i, explained)


@kernel
def _interpolate(
    values: Array,
    known: Array,
    closeness: Array,
    gains: Array,
    interpolated: Array,
    averaged: Array,
) -> None:
    count = len(closeness)
    for i in range(0, len(averaged), LANES):
        near_sum = near_weight = full(np.float32(0), LANES)
        mean_sum = mean_weight = full(np.float32(0), LANES)
        for side in range(2):
            # Each slice, from the nearest outwards, takes what the nearer ones left.
            left = full(np.float32(1), LANES)
            for turn in range(count):
                row = turn if side else count - 1 - turn
                nearness = closeness[row] if side else -closeness[row]
                if nearness > 0:
                    share = convert(load(known[row], i, LANES), np.float32) * (1 / 255)
                    share = maximum(share, _LEAST_WEIGHT)
                    value = load(values[row], i, LANES) * gains[row]
                    weight = left * share * nearness
                    left -= left * share
                    near_sum, near_weight = (
                        near_sum + weight * value,
                        near_weight + weight,
                    )
                    mean_sum, mean_weight = (
                        mean_sum + share * value,
                        mean_weight + share,
                    )
        store(interpolated, i, near_sum / maximum(near_weight, 1e-20))
        store(averaged, i, mean_sum / maximum(mean_weight, 1e-20))
