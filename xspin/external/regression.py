"""Fit the external field of one slice to its window and its covariates.

In each band the three predictions of :mod:`xspin.external.predictors` are combined by
a regression on the slice's own observations. Where no neighbour helps, the
coefficients are 0, and the slice is filled as it would be alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xspin.external import pyramid
from xspin.external.bands import (
    FineBands,
    Levels,
    Summary,
    cells_under,
    padded,
    split_base,
)
from xspin.external.correlations import (
    CELLS_PER_SAMPLE,
    Correlations,
    correlate,
    usual_step,
)
from xspin.external.predictors import Weights, predict_band, weights_for
from xspin.external.pyramid import AREA, WEIGHTED
from xspin.external.variability import blend_in_time, time_weights
from xspin.models.tile import Array, Box

ENOUGH_OBSERVATIONS = 50
"""With fewer observations, a slice relies in part on the changes between the others."""

_COEFFICIENT_PRECISION = 10.0
"""One over the variance of a coefficient about that of the next finer band."""

_WEAK_FIT = 0.1
"""A band whose regression explains only this share is about halved. Such a fit gains
little where it is right, and adds noise deep in the gaps."""

_COEFFICIENT_RANGE = -0.5, 1.5

_MAX_PERSISTENCE = 0.9

_STRIP = 2**15
"""Fine bands are predicted this many cells at a time, which stay in the cache."""


class Window(NamedTuple):
    """What is known round one slice. Slices without observations are None."""

    slices: Sequence[Summary | None]
    times: Array
    target: int
    """The index of the slice itself."""
    covariates: Sequence[Summary | None]


class Reliability(NamedTuple):
    """What the errors of a slice need to know of its external field."""

    own_share: float = 1.0
    """How far the slice's own observations can tell its errors, from 0 to 1."""
    error: float = 0.0
    """The standard error that holds for the rest, in the data's units."""
    band_shares: tuple[float, ...] = ()
    """How the variance of that error is divided between the scales."""
    persistence: float = 0.0
    """The correlation of the errors with those of the slice before."""


@dataclass(frozen=True)
class Regression:
    """The external field of one slice, apart from its fine bands in the blocks.

    The field is ``offset + unit * (base + the predicted fine bands)``.
    """

    offset: float
    unit: float
    base: Array
    rows: list[int]
    """Which of the window's slices and the covariates the weights refer to."""
    weights: list[Weights]
    coefficients: Array
    reliability: Reliability

    def in_units(self, field: Array, dtype: np.dtype[Any]) -> Array:
        return np.asarray(np.multiply(field, self.unit, dtype=dtype) + self.offset)

    def on_block(
        self, blocks: Sequence[FineBands | None], extent: Box, box: Box, levels: Levels
    ) -> Array:
        """The field on ``box``, before its offset and unit.

        ``blocks`` are the fine bands over ``extent`` of the slices and the covariates.
        """
        used = [blocks[row] for row in self.rows]
        bands = []
        for level in range(levels.fine):
            shape = cells_under(extent, level).shape
            flat = self._fine_band(used, level, padded(math.prod(shape)))
            bands.append(flat[: math.prod(shape)].reshape(shape))
        bands.append(self._base_on(cells_under(extent, levels.fine), levels))
        return pyramid.collapse(bands, wrap=False)[box.within(extent)]

    def _fine_band(
        self, blocks: Sequence[FineBands | None], level: int, size: int
    ) -> Array:
        band = np.empty(size, np.float32)
        values = np.zeros((len(blocks), min(size, _STRIP)), np.float32)
        known = np.zeros(values.shape, np.uint8)
        predictions = np.empty((3, values.shape[1]), np.float32)
        for start in range(0, size, _STRIP):
            length = min(_STRIP, size - start)
            for row, block in enumerate(blocks):
                if block is not None:
                    values[row, :length] = block.values[level][start : start + length]
                    known[row, :length] = block.known[level][start : start + length]
            parts = predictions[:, :length]
            predict_band(values, known, self.weights[level], parts)
            _combine(self.coefficients[level], parts, band[start : start + length])
        return band

    def _base_on(self, cells: Box, levels: Levels) -> Array:
        """The base level's field on some cells, which may lie across the date line."""
        rows, count = self.base[cells.top : cells.bottom], self.base.shape[1]
        if cells.left >= 0 and cells.right <= count:
            return rows[:, cells.left : cells.right].copy()
        # Beyond the date line the cells need not line up with the slice's own.
        period = levels.shape[1] / 2**levels.fine
        places = np.arange(cells.left, cells.right) % period
        west = places.astype(int)
        fraction = (places - west) / (np.minimum(west + 1, period) - west)
        step = rows[:, (west + 1) % count] - rows[:, west]
        return np.ascontiguousarray(rows[:, west] + step * fraction.astype(np.float32))


def fit(window: Window, levels: Levels) -> Regression | None:
    """Fit the external field; None if the whole window has no observation."""
    own = window.slices[window.target]
    rows = [i for i, one in enumerate(window.slices) if one or i == window.target]
    others = [one for i in rows if (one := window.slices[i]) and i != window.target]
    if not (own or others):
        return None
    target, times = rows.index(window.target), window.times[rows]
    offsets = np.delete(times - times[target], target)
    summaries = [window.slices[row] for row in rows]
    scales = np.array([one.units.scale if one else 0.0 for one in summaries])
    unit = float(scales.max()) or 1.0
    gains = scales / unit
    for index, covariate in enumerate(window.covariates):
        if covariate:
            rows.append(len(window.slices) + index)
            summaries.append(covariate)

    values = np.zeros((len(rows), levels.starts[-1]), np.float32)
    known = np.zeros(values.shape, np.uint8)
    for row, summary in enumerate(summaries):
        if summary:
            values[row], known[row] = summary.values, summary.known
    if own and others and own.units.scale:
        _refill(values[target], own, others, levels)
    area = (own or others[0]).area
    cell_weights = known * (np.sqrt(area) / np.float32(255))
    statistics = correlate(values, cell_weights, levels.starts, times, gains)
    weights = weights_for(statistics, target, _closeness(times, target), gains)
    predictions = np.empty((3, values.shape[1]), np.float32)
    spans = [slice(*levels.starts[n : n + 2]) for n in range(len(weights))]
    for span, band_weights in zip(spans, weights, strict=True):
        predict_band(
            values[:, span], known[:, span], band_weights, predictions[:, span]
        )

    own_share = min((own.observations if own else 0) / ENOUGH_OBSERVATIONS, 1.0)
    prior, offset, error = np.array([1.0, 0, 0]), own.mean if own else 0.0, 0.0
    if others:
        prior = np.full(3, 1 / 3)
    if others and own_share < 1:
        averaged, error = blend_in_time(others, offsets, unit)
        prior = own_share * prior + (1 - own_share) * np.array(
            [0, 1 - averaged, averaged]
        )
        offset = _mean_in_time(others, offsets)
    truth = values[target] * np.float32(gains[target])
    coefficients = _coefficients(
        predictions, truth, cell_weights[target], spans, prior, own_share
    )

    field = np.empty(values.shape[1], np.float32)
    for level in range(levels.fine, len(spans)):
        _combine(coefficients[level], predictions[:, spans[level]], field[spans[level]])
    bands = [levels.grid(field, level) for level in range(levels.fine, len(spans))]
    reliability = Reliability()
    if others:
        shares, persistence = _changes(statistics, gains)
        reliability = Reliability(own_share, error * unit, shares, persistence)
    base = pyramid.collapse(bands, levels.periodic).copy()
    return Regression(offset, unit, base, rows, weights, coefficients, reliability)


def _closeness(times: Array, target: int) -> Array:
    """One over each slice's distance in time, negative before the target."""
    step = usual_step(times)
    # A repeated date is near, but it is another image.
    distances = np.maximum(np.abs(times - times[target]), step / 10)
    sides = np.sign(np.arange(len(times)) - target)
    return np.asarray(sides * step / distances, np.float32)


def _refill(bands: Array, own: Summary, others: list[Summary], levels: Levels) -> None:
    """Fill the slice's gaps again, round the mean of the others, in its base bands.

    Filled alone, the gaps lack the patterns that the neighbours show. That weakens the
    bands beside the gaps too, and the regression would take too little of each pattern.
    """
    weighted, weight = np.zeros((2, *own.base.shape[1:]), np.float32)
    for other in others:
        centre, scale = other.units
        # A tenth of the weight goes to the neighbours' own fills.
        share = pyramid.known_share(other.base) + 0.1 * (other.base[AREA] > 0)
        values = pyramid.values_of(other.base) * np.float32(scale / own.units.scale)
        weighted += share * (
            values + np.float32((centre - other.mean) / own.units.scale)
        )
        weight += share
    pattern = weighted / np.maximum(weight, np.float32(1e-20))
    anomaly = pyramid.values_of(own.base) - pattern
    anomaly = pyramid.interpolate(
        anomaly, pyramid.known_share(own.base), levels.periodic
    )
    planes = own.base.copy()
    planes[WEIGHTED] = (pattern + anomaly) * planes[AREA]
    for level, band in enumerate(split_base(planes, levels)[0], levels.fine):
        levels.grid(bands, level)[...] = band.values


def _coefficients(
    predictions: Array,
    truth: Array,
    weights: Array,
    spans: list[slice],
    prior: Array,
    own_share: float,
) -> Array:
    """Regress each band on its predictions, starting from the finer band's result."""
    rows = np.concatenate([predictions, truth[None]]) * weights
    coefficients = np.empty((len(spans), 3), np.float32)
    for level, span in enumerate(spans):
        # Not through BLAS, whose rounding depends on the number of its threads.
        sums = np.einsum("ik,jk", rows[:, span], rows[:, span]).astype(float)
        products, with_truth, total = sums[:3, :3], sums[:3, 3], sums[3, 3]
        if not products.any():
            coefficients[level] = prior
            continue
        samples = np.einsum("k,k", weights[span], weights[span]) / CELLS_PER_SAMPLE
        penalty = _squared_misses(sums, prior) / samples * _COEFFICIENT_PRECISION
        penalty += 1e-6 * products.trace()
        system = products + penalty * np.eye(3)
        prior = np.linalg.solve(system, with_truth + penalty * prior)
        prior = prior.clip(*_COEFFICIENT_RANGE)
        explained = max(1 - _squared_misses(sums, prior) / total, 0) if total else 0
        kept = explained * (1 + _WEAK_FIT) / (explained + _WEAK_FIT)
        coefficients[level] = prior * (1 - own_share * (1 - kept))
    return coefficients


def _squared_misses(sums: Array, coefficients: Array) -> float:
    """The residual sum of squares, from the products of predictions and truth."""
    misses = np.append(coefficients, -1)
    return max(float(misses @ sums @ misses), 0.0)


def _combine(coefficients: Array, predictions: Array, out: Array) -> None:
    np.multiply(predictions[0], coefficients[0], out=out)
    out += predictions[1] * coefficients[1]
    out += predictions[2] * coefficients[2]


def _mean_in_time(others: list[Summary], offsets: Array) -> float:
    """The mean of a slice, interpolated between the means of its neighbours."""
    counts = np.array([one.observations for one in others])
    weights, _ = time_weights(offsets, counts / counts.max())
    means = np.array([one.mean for one in others])
    return float(means[0] + (weights * (means - means[0])).sum())


def _changes(statistics: Correlations, gains: Array) -> tuple[tuple[float, ...], float]:
    """Each band's share of the change between slices, and how long changes persist."""
    count = len(gains)
    correlation = statistics.correlation[:, :count, :count]
    variance = ((statistics.deviation[:, :count] * gains) ** 2).mean(axis=1)
    adjacent = np.diagonal(correlation, 1, 1, 2).mean(axis=1)
    overall = (correlation.sum(axis=(1, 2)) - count) / (count * (count - 1))
    near, far = variance * (1 - adjacent), variance * (1 - overall)
    if not near.sum() > 0:
        return (1 / len(near),) * len(near), 0.0
    # The lag-one correlation of what is left when the window's mean is taken away.
    persistence = float(np.clip(1 - near.sum() / far.sum(), 0, _MAX_PERSISTENCE))
    return tuple((near / near.sum()).tolist()), persistence
