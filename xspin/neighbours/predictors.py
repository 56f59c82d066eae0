"""The predictors of one scale of a slice, from the same scale of its neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import Vector, convert, full, load, maximum, minimum, store
from xspin.models.tile import Array
from xspin.neighbours.correlations import Correlations
from xspin.neighbours.scales import LANES
from xspin.neighbours.sources import Rows

_KRIGED_ROWS, _FINE_ROWS = 8, 5
"""Rows cost their number cubed. The fine scales of a large slice have most of its
cells, and there further rows add little to the ridge regression."""

_NUGGET = 0.05
"""The share of noise in a wholly observed scale. It also steadies the weights."""

_COVARIATE_NUGGET = 0.005
"""Covariates such as the bands of one sensor are nearly alike, and what counts is
their small differences, which a larger nugget would drown."""

_FILL_NOISE = 0.03
"""A cell whose observed share is ``a`` has the further noise ``0.03 (1 - a) / a``."""

_SMALLEST_EIGENVALUE = 0.01
"""Correlations from different cells need not form a valid matrix until it has this."""

_LEAST_WEIGHT = 0.02
"""Where no neighbour is observed, their own fills still count for this much."""


class Kriging(NamedTuple):
    """The system of equations of each scale."""

    counts: Array
    """For each scale, how many rows are of use."""
    rows: Array
    """Those rows, as (scale, n)."""
    systems: Array
    """Their correlations plus the nugget, and in a last column those with the slice."""
    factors: Array
    """What brings each of those rows to the slice's standard deviation."""

    def of_scale(self, scale: int) -> Kriging:
        return Kriging(*(array[scale : scale + 1] for array in self))


class Cells(NamedTuple):
    """What a predictor works on: some cells of one or more scales."""

    values: Array
    """As (row, cell), in the unit of ``rows``."""
    known: Array
    """How far each value rests on observations, from 0 to 255."""
    starts: Array
    """Where each scale starts, and where the last ends."""
    rows: Rows
    kriging: Kriging
    explained: Array
    """Kriging writes the share of the variance that it explains in each cell here."""


def _kriged(cells: Cells, out: Array) -> None:
    """Simple kriging at each cell, from the best correlated slices and covariates.

    It wins where fine texture persists while the weather changes.
    """
    work = np.empty(_KRIGED_ROWS * (_KRIGED_ROWS + 2) * LANES, np.float32)
    _krige(
        cells.values,
        cells.known,
        cells.starts,
        *cells.kriging,
        work,
        out,
        cells.explained,
    )


def _interpolated(cells: Cells, out: Array) -> None:
    """Linear in time between the nearest slices that are known at the cell.

    It wins where the field changes slowly.
    """
    # A repeated date is near, but it is another image.
    nearness = (1 / np.maximum(np.abs(cells.rows.times), 0.1)).astype(np.float32)
    _interpolate(cells.values, cells.known, nearness, cells.rows.target, out)


def _averaged(cells: Cells, out: Array) -> None:
    """The mean over the window. It wins where a fixed pattern lies under noise."""
    _average(cells.values, cells.known, cells.rows.others, out)


def _trend(cells: Cells, out: Array) -> None:
    """The linear trend on the covariates.

    It wins where one slope holds at every scale, as for temperature and elevation.
    """
    out[:] = 0
    covariates = cells.values[len(cells.rows.times) :]
    for slope, covariate in zip(cells.rows.slopes, covariates, strict=True):
        out += slope * covariate


class Predictor(NamedTuple):
    """A way to predict a scale, and the coefficient from which its fit starts."""

    predict: Callable[[Cells, Array], None]
    if_slices_lead: float
    """The start if another slice is more like the target than any covariate is."""
    if_covariates_lead: float


PREDICTORS = {
    "kriged": Predictor(_kriged, if_slices_lead=1 / 3, if_covariates_lead=1 / 2),
    "interpolated": Predictor(
        _interpolated, if_slices_lead=1 / 3, if_covariates_lead=0
    ),
    "averaged": Predictor(_averaged, if_slices_lead=1 / 3, if_covariates_lead=0),
    "trend": Predictor(_trend, if_slices_lead=0, if_covariates_lead=1 / 2),
}


def by_name(**coefficients: Any) -> Array:
    """Coefficients in the order of ``PREDICTORS``, on a last axis. Others are 0."""
    table = np.zeros((*np.broadcast(*coefficients.values()).shape, len(PREDICTORS)))
    for name, coefficient in coefficients.items():
        table[..., list(PREDICTORS).index(name)] = coefficient
    return table


def predict(cells: Cells) -> Array:
    """All predictions, as (predictor, cell)."""
    predictions = np.empty((len(PREDICTORS), cells.values.shape[1]), np.float32)
    for predictor, out in zip(PREDICTORS.values(), predictions, strict=True):
        predictor.predict(cells, out)
    return predictions


def kriging_for(statistics: Correlations, rows: Rows, fine: int) -> Kriging:
    """Choose the rows from which each scale is kriged, and set up its system.

    ``fine`` is the number of fine scales.
    """
    (correlation, deviation, observed_share), target = statistics, rows.target
    merit = correlation[:, target] ** 2 * observed_share * (deviation > 0)
    merit[:, target] = -1
    count = min(_KRIGED_ROWS, merit.shape[1] - 1)
    best = np.argsort(-merit, axis=1, kind="stable")[:, :count]
    scale = np.arange(len(best))[:, None]
    chosen = np.column_stack([best, np.full(len(best), target)])
    matrices = correlation[scale[..., None], chosen[..., None], chosen[:, None]]
    eigenvalues, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)[:, None]
    systems = np.einsum("bik,bjk->bij", scaled[:, :count], vectors).astype(np.float32)
    diagonal = np.arange(count)
    is_slice = best < len(rows.times)
    systems[:, diagonal, diagonal] += np.where(is_slice, _NUGGET, _COVARIATE_NUGGET)
    factors = deviation[:, target, None] / np.maximum(deviation[scale, best], 1e-15)
    counts = (merit[scale, best] > 0).sum(axis=1)
    counts[:fine] = np.minimum(counts[:fine], _FINE_ROWS)
    return Kriging(counts, best, systems, factors.astype(np.float32))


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
    explained_out: Array,
) -> None:
    """Solve a small system at each cell, by Gaussian elimination on vectors of cells.

    A row of ``work`` has the correlations, then that with the slice, then the value.
    """
    for scale in range(len(counts)):
        count, system = counts[scale], systems[scale]
        width = (count + 2) * LANES
        with_slice, with_value = width - 2 * LANES, width - LANES
        for i in range(starts[scale], starts[scale + 1], LANES):
            # Shares count beside the largest, so that in a gap which all rows have,
            # their lone fills are used in full.
            most = full(np.float32(0), LANES)
            for a in range(count):
                most = maximum(most, _share(known[rows[scale, a]], i))
            for a in range(count):
                row, at = rows[scale, a], a * width
                inverse_share = (most + 1e-3) / (_share(known[row], i) + 1e-3)
                diagonal = _FILL_NOISE * inverse_share + (system[a, a] - _FILL_NOISE)
                store(work, at + a * LANES, diagonal)
                for b in range(a + 1, count):
                    store(work, at + b * LANES, full(system[a, b], LANES))
                store(
                    work, at + with_slice, full(system[a, system.shape[1] - 1], LANES)
                )
                # A fill is too smooth, so a scale that is partly filled is too weak.
                value = load(values[row], i, LANES) * factors[scale, a]
                store(work, at + with_value, value * minimum(inverse_share, 2.0))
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
            store(out, i, estimate)
            store(explained_out, i, explained * most)


@kernel
def _interpolate(
    values: Array, known: Array, nearness: Array, target: int, out: Array
) -> None:
    for i in range(0, len(out), LANES):
        total = weights = full(np.float32(0), LANES)
        for end, direction in (-1, -1), (len(nearness), 1):
            # Use the nearest slice where it is observed, and elsewhere the next one.
            left = full(np.float32(1), LANES)
            for row in range(target + direction, end, direction):
                taken = left * maximum(_share(known[row], i), _LEAST_WEIGHT)
                left -= taken
                total += taken * nearness[row] * load(values[row], i, LANES)
                weights += taken * nearness[row]
        store(out, i, total / maximum(weights, 1e-20))


@kernel
def _average(values: Array, known: Array, rows: Array, out: Array) -> None:
    for i in range(0, len(out), LANES):
        total = weights = full(np.float32(0), LANES)
        for row in rows:
            weight = maximum(_share(known[row], i), _LEAST_WEIGHT)
            total += weight * load(values[row], i, LANES)
            weights += weight
        store(out, i, total / maximum(weights, 1e-20))


@inline
def _share(known: Array, i: int) -> Vector:
    return convert(load(known, i, LANES), np.float32) * (1 / 255)
