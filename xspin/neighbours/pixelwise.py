"""A prior that predicts each pixel from the same pixel of other slices alone.

The scales of a slice are those of its lone fill, so its errors leak into them. That
matters where a field changes far less from one slice to the next than across a gap, as
sea level does. Here the gaps of the other slices are interpolated in time instead, and
one ridge regression combines those slices.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import Vector, convert, full, load, minimum, store, where
from xspin.models.tile import Array
from xspin.neighbours.correlations import Correlations
from xspin.neighbours.pyramid import OBSERVED, WEIGHTED
from xspin.neighbours.ridge import add_weighted, ridge
from xspin.neighbours.scales import LANES, SliceSummary, padded
from xspin.neighbours.sources import Rows
from xspin.neighbours.variability import time_weights

_MAX_SIDE = 8
"""The most slices on each side of the target that are used."""

_SAMPLE_PIXELS = 2**12

_ENOUGH_PIXELS = 20

_PULL = 1000.0
"""The weights are drawn towards linear interpolation as by this many pixels. It is
large because the pixels of a sample are far from independent."""

_VARIOGRAM_PULL = 2.0
"""The same for weights from a variogram, in units of the interpolation's variance."""

_LEAST_GAIN = 0.15
"""This prior is used if its variance is below this share of that which leaks."""

_LEAST_CORRELATION = 0.95
"""It has no chance unless some slice has this correlation with the target."""

_NEVER = 1e5
"""The time, in steps, from an observation that does not exist."""

_SLOPE_MEMORY, _LONGEST_SLOPE = 1.5, 4.0
"""A slope is a mean over about this many steps, and goes on for at most so many."""

_Track = tuple[Vector, Vector, Vector]
"""The value, the time and the slope of each pixel's latest observation."""


class Pixelwise(NamedTuple):
    """The fitted prior, in the unit of its ``rows`` and from the prior's offset."""

    rows: Rows
    """The nearest slices, without the covariates."""
    centres: Array
    """What is added to each row after its gain."""
    weights: Array
    intercept: float = 0.0

    def predict(self, values: Array, known: Array) -> Array:
        """The prior from the rows' pixels, as (row, pixel), which are overwritten."""
        self.complete(values, known)
        out = np.full(values.shape[1], self.intercept, np.float32)
        add_weighted(values, self.weights, out)
        return out

    def complete(self, values: Array, known: Array) -> None:
        """Replace the lone fills in the rows' gaps by an interpolation in time."""
        values += self.centres[:, None]
        self.rows.tame(values, known)
        work = np.empty(3 * LANES * len(values), np.float32)
        times = self.rows.times.astype(np.float32)
        _complete(values, known, self.rows.others, times, work)


def changes_slowly(statistics: Correlations, rows: Rows) -> bool:
    """A quick test of whether this prior is worth fitting."""
    variances = statistics.deviation[:, rows.target] ** 2
    alike = statistics.correlation[:, rows.target, rows.others].max(axis=1)
    return bool((variances * alike).sum() >= _LEAST_CORRELATION * variances.sum())


def fit_pixelwise(
    all_rows: Rows,
    slices: Sequence[SliceSummary | None],
    offset: float,
    variogram: Array | None,
) -> Pixelwise | None:
    """Fit this prior, unless the lone fills are good enough for the scales to win.

    A target that is too empty for a regression comes with the ``variogram`` in time.
    """
    first = max(all_rows.target - _MAX_SIDE, 0)
    stop = min(all_rows.target + _MAX_SIDE + 1, len(all_rows.times))
    rows = all_rows.among(first, stop)
    others, target = rows.others, rows.target
    summaries = [slices[index] for index in rows.indices]
    centres = [
        (one.units.centre - offset) / rows.unit if one else 0 for one in summaries
    ]
    linear = np.zeros(len(summaries), np.float32)
    linear[others] = time_weights(rows.times[others], np.ones(len(others)))[0]
    fitted = Pixelwise(rows, np.array(centres, np.float32), linear)

    values, known = sample_rows(rows, slices, _SAMPLE_PIXELS)
    nearest = np.flatnonzero(linear)
    alone = values[nearest] + fitted.centres[nearest, None]
    fitted.complete(values, known)
    used = known[target] > 0 if variogram is None else known.any(axis=0)
    if np.count_nonzero(used) < _ENOUGH_PIXELS:
        return None
    # A slice that is mostly gaps leaks little, since the scales then pass it over.
    leaks = np.mean((values[nearest] - alone)[:, used] ** 2, axis=1)
    seen = (known[nearest][:, used] > 0).mean(axis=1)
    leak = (linear[nearest] * seen * leaks).sum()

    if variogram is not None:
        kept = [*range(first, stop - 1), -1]
        weights, variance = _krige_in_time(
            variogram[np.ix_(kept, kept)], linear[others]
        )
        if variance >= _LEAST_GAIN * leak:
            return None
        return fitted._replace(weights=np.insert(weights, target, 0))
    means = values[:, used].mean(axis=1)
    table = (values - means[:, None]) * used
    # The target's row now becomes what linear interpolation misses.
    add_weighted(table, -linear, table[target])
    variance = float(np.mean(table[target, used] ** 2))
    if variance >= _LEAST_GAIN * leak:
        return None
    weights = linear + ridge(table, target, _PULL * variance)
    intercept = float(means[target] - (weights * means).sum())
    return fitted._replace(weights=weights, intercept=intercept)


def sample_rows(
    rows: Rows, slices: Sequence[SliceSummary | None], limit: int | None = None
) -> tuple[Array, Array]:
    """The rows' sampled pixels, or about ``limit`` of them, and which are observed."""
    samples = {
        row: one.pixels.reshape(len(one.pixels), -1)
        for row, index in enumerate(rows.indices)
        if (one := slices[index])
    }
    count = next(iter(samples.values())).shape[1]
    # An odd step seldom keeps to the same columns.
    step = (count // limit | 1) if limit else 1
    size = len(range(0, count, step))
    values = np.zeros((len(rows.indices), padded(size)), np.float32)
    known = np.zeros(values.shape, np.uint8)
    for row, sample in samples.items():
        values[row, :size] = sample[WEIGHTED, ::step]
        known[row, :size] = 255 * sample[OBSERVED, ::step]
    return values * rows.gains[:, None], known


def _krige_in_time(variogram: Array, linear: Array) -> tuple[Array, float]:
    """Weights for a variogram's last slice, and the variance of ``linear`` ones."""
    to_target = variogram[:-1, -1]
    # The other slices' differences from the target have these covariances.
    products = to_target[:, None] + to_target - variogram[:-1, :-1]
    variance = float(max(linear @ products @ linear, linear @ to_target / 2))
    eigenvalues, vectors = np.linalg.eigh(products)
    penalty = _VARIOGRAM_PULL * variance + 1e-30
    inverse = (vectors / (np.maximum(eigenvalues, 0) + penalty)) @ vectors.T
    weights, level = inverse @ (penalty * linear), inverse.sum(axis=1)
    weights += level * (1 - weights.sum()) / level.sum()  # They add up to 1.
    return weights.astype(np.float32), variance


@kernel
def _complete(
    values: Array, known: Array, rows: Array, times: Array, work: Array
) -> None:
    """Interpolate each row's gaps between the nearest observations in time.

    The curve is the cubic that has the slopes at both ends. Beyond the first and the
    last observation, their slope goes on. For each row, ``work`` holds the ``_Track``
    of the observations up to it.
    """
    zero = full(np.float32(0), LANES)
    for i in range(0, values.shape[1], LANES):
        track = zero, zero - _NEVER, zero
        for row in rows:
            track = _follow(track, values[row], known[row], i, times[row])
            store(work, 3 * row * LANES, track[0])
            store(work, (3 * row + 1) * LANES, track[1])
            store(work, (3 * row + 2) * LANES, track[2])
        track = zero, zero - _NEVER, zero
        for row in rows[::-1]:
            track = _follow(track, values[row], known[row], i, -times[row])
            later, until = track[0], -times[row] - track[1]
            earlier = load(work, 3 * row * LANES, LANES)
            since = times[row] - load(work, (3 * row + 1) * LANES, LANES)
            slope = load(work, (3 * row + 2) * LANES, LANES)
            onwards = earlier + slope * minimum(since, _LONGEST_SLOPE)
            backwards = later + track[2] * minimum(until, _LONGEST_SLOPE)
            share = (since + 0.01) / (since + until + 0.02)
            line = earlier + (later - earlier) * share
            between = line + (onwards - line) * (1 - share) * (1 - share)
            between += (backwards - line) * share * share
            has_earlier, has_later = since < _NEVER / 2, until < _NEVER / 2
            # Where no slice is observed, the lone fill stays.
            own = load(values[row], i, LANES)
            if_later = where(has_earlier, between, backwards)
            if_no_later = where(has_earlier, onwards, own)
            store(values[row], i, where(has_later, if_later, if_no_later))


@inline
def _follow(
    track: _Track, values: Array, known: Array, i: int, time: np.float32
) -> _Track:
    """Move a track on to the next row, in the pixels where that is observed."""
    last, last_time, slope = track
    seen = convert(load(known, i, LANES), np.float32) > 0
    value, step = load(values, i, LANES), time - last_time
    smoothed = (slope * _SLOPE_MEMORY + (value - last)) / (step + _SLOPE_MEMORY)
    return (
        where(seen, value, last),
        where(seen, time, last_time),
        where(seen, smoothed, slope),
    )
