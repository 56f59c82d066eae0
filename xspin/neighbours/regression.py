"""Fit the prior of one slice to its window and its covariates.

In each scale, a regression on the slice's own observations combines the predictions of
:mod:`xspin.neighbours.predictors`. A ridge regression then adds the other slices, with
the same weights in all scales. Where no neighbour helps, all coefficients are 0.

Fields that change very slowly get the prior of :mod:`xspin.neighbours.pixelwise`.
"""

from __future__ import annotations

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.protocol import Bounds
from xspin.models.pyramid.levels import Pyramid, full_depth
from xspin.models.pyramid.pull_push import PullPush
from xspin.models.soft.gauss_newton import DEFAULT_J
from xspin.models.tile import Array
from xspin.neighbours import pyramid
from xspin.neighbours.coefficients import draw_to_usual, regress
from xspin.neighbours.correlations import Correlations, correlate, sum_pairs
from xspin.neighbours.fitted import FittedPrior, ScaleFit, ScalesPrior
from xspin.neighbours.pixelwise import changes_slowly, fit_pixelwise, sample_rows
from xspin.neighbours.predictors import PREDICTORS, Cells, by_name, kriging_for, predict
from xspin.neighbours.pyramid import AREA, WEIGHTED
from xspin.neighbours.reliability import changes, lost_variance
from xspin.neighbours.ridge import add_weighted, ridge
from xspin.neighbours.scales import Levels, SliceSummary, split_base
from xspin.neighbours.sources import Rows, Sources, choose_rows
from xspin.neighbours.variability import blend_in_time, time_weights

ENOUGH_OBSERVATIONS = 50
"""With fewer observations, a slice relies in part on the changes between the others."""

_PENALTY, _ONLY_PENALTY = 60.0, 100.0
"""The other slices' weights are drawn towards 0 as by this many independent samples.
The second is for a fit without the predictions, and counts cells."""

_DOUBT = 3.0
"""A scale's misses are drawn towards another slice's, as by this many cells."""

_MANY_GAPS = 0.25
"""With a smaller share of gaps, the lone fill weakens a slice's scales too little to
change its regression."""

_OVERSHOOT, _COVARIATE_OVERSHOOT = 0.05, 1.0
"""How far an estimate may leave the range of its window, as a share of that range. A
covariate may rightly lead far beyond the observations, as on a mountain top."""


def fit(sources: Sources, levels: Levels, errors: bool) -> FittedPrior | None:
    """Fit the prior; it is None without a gap or without any observation."""
    own = sources.slices[sources.target]
    if not any(sources.slices) or (own and not own.gaps):
        return None
    rows = choose_rows(sources, levels)
    table = _Table(sources, rows, levels)
    others, times = table.others, rows.times[rows.others]
    overshoot = _COVARIATE_OVERSHOOT if sources.covariates else _OVERSHOOT
    whole = SlicePrior(
        fills_empty=True,
        from_slices=bool(others),
        plausible=_plausible(own, others, overshoot),
    )
    slices_lead = bool(others) and not table.covariates_lead()
    start = np.array(
        [
            one.if_slices_lead if slices_lead else one.if_covariates_lead
            for one in PREDICTORS.values()
        ]
    )
    offset, variogram = own.mean if own else 0.0, None
    own_share = (own.observations if own else 0) / ENOUGH_OBSERVATIONS
    if others and own_share < 1:
        averaged, error, variogram = blend_in_time(others, times, rows.unit)
        in_time = by_name(interpolated=1 - averaged, averaged=averaged)
        start = own_share * start + (1 - own_share) * in_time
        offset = _mean_in_time(others, times)
        whole = whole._replace(own_share=own_share, error=error * rows.unit)

    if slices_lead and own and own.units.half_range and own.gap_share > _MANY_GAPS:
        table.refill(own)
    statistics = table.correlate()
    pixelwise = by_scales = on_pixels = None
    if slices_lead and not rows.split_by_land and changes_slowly(statistics, rows):
        pixelwise = fit_pixelwise(rows, sources.slices, offset, variogram)
    # The scales give the errors of either prior.
    if errors or not pixelwise:
        by_scales = _fit_scales(
            table, statistics, start, whole.own_share, slices_lead, errors
        )
    if errors:
        whole = _with_changes(whole, sources, table, statistics)
    if pixelwise and not levels.fine:
        on_pixels = pixelwise.predict(*sample_rows(pixelwise.rows, sources.slices))
    return FittedPrior(
        offset, rows.unit, errors, by_scales, pixelwise, on_pixels, whole
    )


class _Table:
    """The scales of all rows, as (row, cell), in the unit of the prior."""

    def __init__(self, sources: Sources, rows: Rows, levels: Levels) -> None:
        everything = [*sources.slices, *sources.covariates]
        self._summaries = [everything[index] for index in rows.indices]
        self.rows, self.levels, self.own = rows, levels, self._summaries[rows.target]
        self.others = [one for row in rows.others if (one := self._summaries[row])]
        self.values = np.zeros((len(rows.indices), levels.starts[-1]), np.float32)
        self.known = np.zeros(self.values.shape, np.uint8)
        for row, summary in enumerate(self._summaries):
            if summary:
                self.values[row], self.known[row] = summary.values, summary.known
        self.values *= rows.gains[:, None]
        rows.tame(self.values, self.known)
        self.area = (self.own or self.others[0]).area
        self.cell_weights = self.known * (np.sqrt(self.area) / np.float32(255))
        self._statistics: Correlations | None = None

    def correlate(self) -> Correlations:
        self._statistics = self._statistics or correlate(
            self.values, self.cell_weights, self.levels.starts, self.rows.times
        )
        return self._statistics

    def covariates_lead(self) -> bool:
        """Whether a covariate is more like the target than any other slice is."""
        count, target = len(self.rows.times), self.rows.target
        if len(self.values) == count:
            return False
        likeness = (self.correlate().correlation[:, target] ** 2).mean(axis=0)
        likeness[target] = 0
        return bool(likeness[count:].max() > likeness[:count].max())

    def refill(self, own: SliceSummary) -> None:
        """Fill the gaps of the target's base level again, round the others' mean.

        Filled alone, the gaps lack the patterns that the neighbours show. That weakens
        the scales beside the gaps too, so the regression would underrate each pattern.
        """
        levels, unit = self.levels, self.rows.unit
        weighted, weight = np.zeros((2, *own.base.shape[1:]), np.float32)
        for other in self.others:
            weighted += other.weighted_anomaly * np.float32(
                other.units.half_range / unit
            )
            weight += other.anomaly_weight
        pattern = weighted / np.maximum(weight, np.float32(1e-20))
        rest = pyramid.values_of(own.base) * self.rows.gains[self.rows.target] - pattern
        known = pyramid.known_share(own.base)
        grids = Pyramid.unmasked(known.shape, full_depth(known.shape))
        smooth = PullPush(grids, known * 255, DEFAULT_J, unit=255)(rest * known * 255)
        rest = smooth + known * (rest - smooth)
        planes = own.base.copy()
        planes[WEIGHTED] = (pattern + rest) * planes[AREA]
        for level, scale in enumerate(split_base(planes, levels)[0], levels.fine):
            levels.grid(self.values[self.rows.target], level)[...] = scale.values
        self._statistics = None


def _with_changes(
    prior: SlicePrior, sources: Sources, table: _Table, statistics: Correlations
) -> SlicePrior:
    """Add how the field changes, which slices with the target's gaps show too."""
    if len(table.others) + bool(table.own) < sum(map(bool, sources.slices)):
        rows = choose_rows(sources, table.levels, for_gaps=False)
        table = _Table(sources, rows, table.levels)
        statistics = table.correlate()
    if not table.others:
        return prior
    shares, persistence = changes(statistics, len(table.rows.times))
    return prior._replace(scale_shares=shares, persistence=persistence)


def _fit_scales(
    table: _Table,
    statistics: Correlations,
    start: Array,
    own_share: float,
    slices_lead: bool,
    errors: bool,
) -> ScalesPrior:
    """Regress each scale on its predictions, and add up those of the base level."""
    rows, levels, target = table.rows, table.levels, table.rows.target
    kriging, starts = kriging_for(statistics, rows, levels.fine), levels.starts
    explained = np.empty(starts[-1], np.float32)
    predictions = predict(
        Cells(table.values, table.known, starts, rows, kriging, explained)
    )

    # The last row holds the slice's own scales, which the other rows try to predict.
    both = np.vstack([predictions, table.values[target]])
    weights = np.broadcast_to(table.cell_weights[target], both.shape)
    sums, _, cells = sum_pairs(both, weights, starts)
    coefficients = regress(sums, cells[:, 0, 0], start, own_share)
    if table.own and slices_lead and len(table.others) > 1:
        between = statistics.correlation[:, rows.others[:, None], rows.others]
        coefficients = draw_to_usual(
            coefficients, cells[:, 0, 0], table.own.gap_share, between
        )

    if rows.split_by_land:
        coefficients[:] = 0
    planes = np.empty((2 if errors else 1, starts[-1]), np.float32)
    sizes = np.diff(starts)
    planes[0] = (coefficients.astype(np.float32).T.repeat(sizes, 1) * predictions).sum(
        axis=0
    )
    weights = np.zeros(len(rows.times), np.float32)
    if table.own and table.others:
        weights = _slice_weights(table, planes[0])
    kept = 1 - weights.sum()
    planes[0] *= kept
    add_weighted(table.values, weights, planes[0])

    usual = np.zeros(len(coefficients))
    if errors:
        # A slice without observations takes the mean over all cells.
        counted = table.cell_weights[target] + np.float32(1e-3) * table.area
        usual = np.add.reduceat(counted * explained, starts[:-1])
        usual /= np.add.reduceat(counted, starts[:-1]) + 1e-30
    variances = statistics.deviation[:, target] ** 2
    columns = (
        (kept * coefficients).astype(np.float32),
        variances.tolist(),
        usual.tolist(),
    )
    fits = list(map(ScaleFit, *columns))
    base_levels = range(levels.fine, len(fits))
    for level in base_levels if errors else ():
        fit, span = fits[level], slice(starts[level], starts[level + 1])
        lost_variance(
            fit.variance,
            fit.explained,
            explained[span],
            table.known[target, span],
            planes[1, span],
        )
    base = [
        pyramid.collapse([levels.grid(one, n) for n in base_levels], levels.periodic)
        for one in planes
    ]
    return ScalesPrior(np.stack(base), rows, kriging, fits, weights)


def _slice_weights(table: _Table, predicted: Array) -> Array:
    """How far to move the ``predicted`` scales towards each other slice.

    One weight serves all scales, so even a long window gives few unknowns.
    """
    rows, starts = table.rows, table.levels.starts
    misses = table.values[: len(rows.times)] - predicted
    cell_weights = table.cell_weights[rows.target]
    misses *= cell_weights
    # Each scale counts by how well it is predicted.
    cells = np.add.reduceat(cell_weights**2, starts[:-1]) + 1e-9
    own, other = np.add.reduceat(
        misses[[rows.target, rows.others[0]]] ** 2, starts[:-1], axis=1
    )
    variance = (own + _DOUBT * other / cells) / (cells + _DOUBT)
    precision = 1 / np.sqrt(variance + 1e-12 * variance.max() + 1e-30)
    if rows.split_by_land:
        precision[1:] = 0  # Only the finest scale keeps to one side of the land.
    misses *= precision.astype(np.float32).repeat(np.diff(starts))
    if rows.split_by_land:
        return ridge(misses, rows.target, _ONLY_PENALTY)
    # Each row's penalty follows its size, as if the rows had been standardised.
    sizes = np.einsum("ik,ik->i", misses, misses).astype(float)
    sizes /= sizes[rows.target] + 1e-30
    redundancy = _redundancy(misses[rows.target].astype(float), cells.sum())
    return ridge(misses, rows.target, _PENALTY * redundancy * sizes)


def _redundancy(misses: Array, cells: float) -> float:
    """The factor by which the number of cells overstates what these misses can show.

    It grows if adjacent misses are correlated, and if a few cells hold most of the
    error, as for rain. The power of the kurtosis was chosen on the benchmark's stacks.
    """
    squares = misses**2
    total = squares.sum() + 1e-30
    alike = np.clip((misses[1:] * misses[:-1]).sum() / total, 0, 0.95)
    kurtosis = cells * (squares**2).sum() / total**2
    return float((1 + alike) / (1 - alike) * max(kurtosis / 3, 1) ** 3)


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
