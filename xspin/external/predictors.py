"""Three predictions of a slice's band from the same band of its neighbours.

- *Kriged*: simple kriging at each cell from the best correlated rows. It wins where
  fine texture persists while the weather changes, and it alone uses the covariates.
- *Interpolated*: linear in time between the nearest slices that are known at the cell.
  It wins where the field changes slowly.
- *Averaged*: the mean over the window. It wins where a fixed pattern lies under noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import convert, full, load, maximum, store
from xspin.external.bands import LANES
from xspin.external.correlations import Correlations
from xspin.models.tile import Array

KRIGED, INTERPOLATED, AVERAGED = range(3)

_KRIGED_ROWS = 8
"""More rows cost their number cubed, and gain nothing that the mean does not."""

_NUGGET = 0.1
"""The share of noise in a wholly observed band. It also steadies the weights."""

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
    """How one band of a slice is predicted from the rows of a window."""

    rows: Array
    """The rows for kriging."""
    system: Array
    """Their correlations, with the nugget added; a last column is with the slice."""
    factors: Array
    """What brings each of those rows to the slice's standard deviation."""
    closeness: Array
    """For every slice of the window, one over its distance in time. It is negative
    before the slice, and 0 for those that have nothing to give."""
    gains: Array
    """What brings each slice of the window to common units."""


def weights_for(
    statistics: Correlations, target: int, closeness: Array, gains: Array
) -> list[Weights]:
    """The weights of each band, for the slice in the row ``target``."""
    correlation, deviation, coverage = statistics
    merit = correlation[:, target] ** 2 * coverage * (deviation > 0)
    merit[:, target] = -1
    count = min(_KRIGED_ROWS, merit.shape[1] - 1)
    rows = np.argsort(-merit, axis=1, kind="stable")[:, :count]
    band = np.arange(len(rows))[:, None]
    chosen = np.column_stack([rows, np.full(len(rows), target)])
    matrices = correlation[band[..., None], chosen[..., None], chosen[:, None]]
    eigenvalues, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)[:, None]
    systems = np.einsum("bik,bjk->bij", scaled[:, :count], vectors).astype(np.float32)
    diagonal = np.arange(count)
    systems[:, diagonal, diagonal] += np.where(
        rows < len(gains), _NUGGET, _COVARIATE_NUGGET
    )
    target_deviation = deviation[:, target, None] * (gains[target] or 1)
    factors = target_deviation / np.maximum(deviation[band, rows], 1e-15)
    factors, gains = factors.astype(np.float32), gains.astype(np.float32)
    useful = (merit[band, rows] > 0).sum(axis=1)
    return [
        Weights(
            rows[i, :n].copy(),
            systems[i][:n, [*range(n), count]].copy(),
            factors[i],
            closeness,
            gains,
        )
        for i, n in enumerate(useful)
    ]


def predict_band(values: Array, known: Array, weights: Weights, out: Array) -> None:
    """Write the three predictions to ``out``, from bands that are (row, cell)."""
    work = np.empty(_KRIGED_ROWS * (_KRIGED_ROWS + 2) * LANES, np.float32)
    _krige(values, known, *weights[:3], work, out[KRIGED])
    _interpolate(values, known, *weights[3:], out[INTERPOLATED], out[AVERAGED])


@kernel
def _krige(
    values: Array,
    known: Array,
    rows: Array,
    system: Array,
    factors: Array,
    work: Array,
    out: Array,
) -> None:
    """Solve a small system at each cell, by Gaussian elimination on vectors of cells.

    A row of ``work`` has the correlations, then that with the slice, then the value.
    """
    count = len(rows)
    width = (count + 2) * LANES
    for i in range(0, len(out), LANES):
        for a in range(count):
            share = convert(load(known[rows[a]], i, LANES), np.float32) * (1 / 255)
            share = maximum(share, 1e-3)
            for b in range(a + 1, count + 1):
                store(work, a * width + b * LANES, full(system[a, b], LANES))
            noise = _FILL_NOISE / share + (system[a, a] - _FILL_NOISE)
            store(work, a * width + a * LANES, noise)
            # A fill is too smooth, so a band that is partly filled is too weak.
            value = load(values[rows[a]], i, LANES) * factors[a] / maximum(share, 0.5)
            store(work, (a + 1) * width - LANES, value)
        estimate = full(np.float32(0), LANES)
        for a in range(count):
            row = a * width
            inverse = 1 / load(work, row + a * LANES, LANES)
            with_slice = load(work, row + count * LANES, LANES)
            estimate += with_slice * inverse * load(work, row + width - LANES, LANES)
            for b in range(a + 1, count):
                factor = load(work, row + b * LANES, LANES) * inverse
                for column in range(b * LANES, width, LANES):
                    at = b * width + column
                    rest = load(work, at, LANES) - factor * load(
                        work, row + column, LANES
                    )
                    store(work, at, rest)
        store(out, i, estimate)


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
