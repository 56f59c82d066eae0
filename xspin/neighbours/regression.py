"""Fit the prior of one slice to its window and its covariates.

In each scale the predictions of :mod:`xspin.neighbours.predictors` are combined by
a regression on the slice's own observations. Where no neighbour helps, the
coefficients are 0, and the slice is filled as it would be alone. A slice that is mostly
cloud shows too little of its broad scales, and takes what suits the other slices there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.protocol import Bounds
from xspin.models.tile import Array
from xspin.neighbours import pyramid
from xspin.neighbours.coefficients import draw_to_usual, regress
from xspin.neighbours.correlations import (
    Correlations,
    correlate,
    sum_pairs,
    usual_step,
)
from xspin.neighbours.fitted import FittedPrior, ScaleFit
from xspin.neighbours.predictors import EXPLAINED, predict_scales, weights_for
from xspin.neighbours.pyramid import AREA, WEIGHTED
from xspin.neighbours.reliability import changes
from xspin.neighbours.scales import Levels, SliceSummary, split_base
from xspin.neighbours.variability import blend_in_time, time_weights

ENOUGH_OBSERVATIONS = 50
"""With fewer observations, a slice relies in part on the changes between the others."""

_MANY_GAPS = 0.25
"""With a smaller share of gaps, the lone fill weakens a slice's scales too little to
change its regression."""

_OVERSHOOT, _COVARIATE_OVERSHOOT = 0.05, 1.0
"""How far an estimate may leave the range of its window, as a share of that range. A
covariate may rightly lead far beyond the observations, as on a mountain top."""

_SPOILT = 0.7
"""A row is left out if its fine detail has this correlation with the target's gaps."""

_LEAST_OUTLINE = 3.0
"""The sum of squares of some 50 cells on a gap's edge; fewer may agree by chance."""

_SLICES_LEAD, _COVARIATES_LEAD = np.array([1, 1, 1, 0]) / 3, np.array([1, 0, 0, 1]) / 2
"""The coefficients from which the finest scale starts."""


class Sources(NamedTuple):
    """What is known round one slice. Slices without observations are None."""

    slices: Sequence[SliceSummary | None]
    times: Array
    target: int
    """The index of the slice itself."""
    covariates: Sequence[SliceSummary | None]
    slopes: Array
    """The slope of the slice's linear trend on each covariate."""


def fit(window: Sources, levels: Levels, errors: bool) -> FittedPrior | None:
    """Fit the prior; it is None without a gap or without any observation."""
    own = window.slices[window.target]
    if not any(window.slices) or (own and not own.gaps):
        return None
    window = _without_spoilt(window, levels)
    table = _Table(window, levels)
    others, target = table.others, table.target
    prior, slices_lead = _COVARIATES_LEAD, others and not table.covariates_lead()
    if slices_lead:
        prior = _SLICES_LEAD
        if own and own.units.half_range and own.gap_share > _MANY_GAPS:
            _refill(table.values[target], own, others, levels)
    statistics = table.correlate()
    weights = weights_for(
        statistics, target, table.closeness(), table.gains, table.slopes
    )
    predictions = predict_scales(table.values, table.known, levels.starts, weights)

    overshoot = _COVARIATE_OVERSHOOT if window.covariates else _OVERSHOOT
    plausible = _plausible(own, others, overshoot)
    offset, reliability = (
        own.mean if own else 0.0,
        SlicePrior(True, plausible=plausible),
    )
    if others:
        own_share = min((own.observations if own else 0) / ENOUGH_OBSERVATIONS, 1.0)
        error = 0.0
        if own_share < 1:
            averaged, error = blend_in_time(others, table.offsets, table.unit)
            prior = own_share * prior + (1 - own_share) * np.array(
                [0, 1 - averaged, averaged, 0]
            )
            offset = _mean_in_time(others, table.offsets)
        shares, persistence = changes(statistics, table.gains) if errors else ((), 0.0)
        reliability = SlicePrior(
            True, own_share, error * table.unit, shares, persistence, plausible
        )

    sums, cells = table.products_with_truth(predictions)
    coefficients = regress(sums, cells, prior, reliability.own_share)
    if own and slices_lead and len(others) > 1:
        rows = np.delete(np.arange(len(table.times)), target)
        between_others = statistics.correlation[:, rows[:, None], rows]
        coefficients = draw_to_usual(coefficients, cells, own.gap_share, between_others)
    fits = _scale_fits(table, coefficients, predictions, statistics, errors)
    flat = np.empty((1 + errors, predictions.shape[1]), np.float32)
    base_levels = range(levels.fine, len(fits))
    for level in base_levels:
        span = slice(levels.starts[level], levels.starts[level + 1])
        fits[level].evaluate(
            predictions[:, span], table.known[target, span], flat[:, span]
        )
    base = [
        pyramid.collapse([levels.grid(one, n) for n in base_levels], levels.periodic)
        for one in flat
    ]
    return FittedPrior(
        offset,
        table.unit,
        np.stack(base),
        table.rows,
        target,
        weights,
        fits,
        reliability,
    )


def _without_spoilt(window: Sources, levels: Levels) -> Sources:
    """Leave out the slices and covariates that show the outline of the target's gaps.

    Clouds spoil the other bands of a scene just where the target is missing. Such a
    band fits the observations well, and would fill the gaps with cloud.
    """
    own = window.slices[window.target]
    if own is None:
        return window
    outline = pyramid.known_share(own.base)
    blurred = pyramid.known_share(pyramid.reduce(own.base, levels.periodic))
    pyramid.add_expanded(outline, -blurred, levels.periodic)
    outline = (outline * (own.base[AREA] > 0)).ravel()
    size = float(np.einsum("k,k", outline, outline))
    if size < _LEAST_OUTLINE:
        return window
    everything = [*window.slices, *window.covariates]
    start = levels.starts[levels.fine]
    finest = slice(start, start + len(outline))
    scales = np.array([(one or own).values[finest] for one in everything])
    products, squares = (
        np.einsum("ik,k", scales, outline),
        np.einsum("ik,ik->i", scales, scales),
    )
    spoilt = products**2 > _SPOILT**2 * size * squares
    spoilt[window.target] = False
    kept = [None if bad else one for bad, one in zip(spoilt, everything, strict=True)]
    count = len(window.slices)
    return window._replace(slices=kept[:count], covariates=kept[count:])


class _Table:
    """The scales of a window as rows: first its slices, then the covariates.

    Empty ones are left out, except for the target, which is the slice to be filled.
    """

    def __init__(self, window: Sources, levels: Levels) -> None:
        self.starts, self.own = levels.starts, window.slices[window.target]
        slices = [i for i, one in enumerate(window.slices) if one or i == window.target]
        everything = [*window.slices, *window.covariates]
        covariates = range(len(window.slices), len(everything))
        self.rows = slices + [index for index in covariates if everything[index]]
        self.target, self.times = slices.index(window.target), window.times[slices]
        self.others = [
            one
            for index in slices
            if (one := everything[index]) and index != window.target
        ]
        spans = np.array(
            [one.units.half_range if (one := everything[i]) else 0 for i in slices]
        )
        self.unit = float(spans.max()) or 1.0
        """The unit of the field, which all slices' scales are brought to."""
        self.gains = spans / self.unit
        pairs = zip(window.slopes, window.covariates, strict=True)
        self.slopes = np.array(
            [slope * one.units.half_range / self.unit for slope, one in pairs if one]
        )
        self.values = np.zeros((len(self.rows), levels.starts[-1]), np.float32)
        self.known = np.zeros(self.values.shape, np.uint8)
        for row, index in enumerate(self.rows):
            if summary := everything[index]:
                self.values[row], self.known[row] = summary.values, summary.known
        self.area = (self.own or self.others[0]).area
        self.cell_weights = self.known * (np.sqrt(self.area) / np.float32(255))

    @property
    def offsets(self) -> Array:
        """The times from the target to the other slices."""
        return np.delete(self.times - self.times[self.target], self.target)

    def closeness(self) -> Array:
        """One over each slice's distance in time, negative before the target."""
        step = usual_step(self.times)
        # A repeated date is near, but it is another image.
        distances = np.maximum(np.abs(self.times - self.times[self.target]), step / 10)
        sides = np.sign(np.arange(len(self.times)) - self.target)
        return np.asarray(sides * step / distances, np.float32)

    def correlate(self) -> Correlations:
        return correlate(
            self.values, self.cell_weights, self.starts, self.times, self.gains
        )

    @property
    def target_gain(self) -> float:
        return self.gains[self.target] or float(self.own is None)

    def products_with_truth(self, predictions: Array) -> tuple[Array, Array]:
        """For each scale, the ``sums`` and the ``cells`` that a regression needs."""
        # The truth takes the place after the predictions.
        rows = predictions.copy()
        rows[EXPLAINED] = self.values[self.target] * np.float32(self.target_gain)
        weights = np.broadcast_to(self.cell_weights[self.target], rows.shape)
        sums, _, cells = sum_pairs(rows, weights, self.starts)
        return sums, cells[:, 0, 0]

    def covariates_lead(self) -> bool:
        """Whether a covariate is more like the target than any other slice is."""
        count = len(self.times)
        if len(self.rows) == count:
            return False
        likeness = (self.correlate().correlation[:, self.target] ** 2).mean(axis=0)
        likeness[self.target] = 0
        return bool(likeness[count:].max() > likeness[:count].max())


def _refill(
    scales: Array, own: SliceSummary, others: list[SliceSummary], levels: Levels
) -> None:
    """Fill the slice's gaps again, round the mean of the others, in its base scales.

    Filled alone, the gaps lack the patterns that the neighbours show. That weakens the
    scales beside the gaps too, and the regression would underrate each pattern.
    """
    weighted, weight = np.zeros((2, *own.base.shape[1:]), np.float32)
    for other in others:
        weighted += other.weighted_anomaly * np.float32(
            other.units.half_range / own.units.half_range
        )
        weight += other.anomaly_weight
    pattern = weighted / np.maximum(weight, np.float32(1e-20))
    rest = pyramid.values_of(own.base) - pattern
    rest = pyramid.interpolate(rest, pyramid.known_share(own.base), levels.periodic)
    planes = own.base.copy()
    planes[WEIGHTED] = (pattern + rest) * planes[AREA]
    for level, scale in enumerate(split_base(planes, levels)[0], levels.fine):
        levels.grid(scales, level)[...] = scale.values


def _scale_fits(
    table: _Table,
    coefficients: Array,
    predictions: Array,
    statistics: Correlations,
    errors: bool,
) -> list[ScaleFit]:
    """Give each scale's coefficients what its errors need, if those are wanted."""
    variances = (statistics.deviation[:, table.target] * table.target_gain) ** 2
    usual, starts = np.zeros(len(variances)), table.starts[:-1]
    if errors:
        # A slice without observations takes the mean over all cells.
        counted = table.cell_weights[table.target] + np.float32(1e-3) * table.area
        usual = np.add.reduceat(counted * predictions[EXPLAINED], starts)
        usual /= np.add.reduceat(counted, starts)
    columns = coefficients.astype(np.float32), variances.tolist(), usual.tolist()
    return list(map(ScaleFit, *columns))


def _mean_in_time(others: list[SliceSummary], offsets: Array) -> float:
    """The mean of a slice, interpolated between the means of its neighbours."""
    counts = np.array([one.observations for one in others])
    weights, _ = time_weights(offsets, counts / counts.max())
    means = np.array([one.mean for one in others])
    return float(means[0] + (weights * (means - means[0])).sum())


def _plausible(
    own: SliceSummary | None, others: list[SliceSummary], overshoot: float
) -> Bounds:
    """The range of the window's observations, also when moved to the slice's mean."""
    lows, highs = [], []
    for one in [own, *others] if own else others:
        shift = own.mean - one.mean if own else 0.0
        lows.append(one.units.centre - one.units.half_range + min(shift, 0))
        highs.append(one.units.centre + one.units.half_range + max(shift, 0))
    margin = overshoot * (max(highs) - min(lows))
    return min(lows) - margin, max(highs) + margin
