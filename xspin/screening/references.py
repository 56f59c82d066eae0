"""What the dates round a date say about each of its cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.tile import Array
from xspin.screening.dates import Dates
from xspin.screening.filters import ratio

_NEAREST_SHARE = 0.75
"""A trusted date leaves the rest to those beyond it, which can thus outvote it."""

_CELLS_AT_ONCE = 256
"""So many cells of all the dates of a median fit into the fastest cache."""


class Reference(NamedTuple):
    """What the dates on one side say.

    Its ``weight`` falls with their distance in time. ``known`` is 1 if there are
    trusted dates on that side, and 0 if there are none.
    """

    value: Array
    weight: Array
    known: Array


def sides(dates: Dates, weights: str) -> tuple[Reference, Reference]:
    """What the dates before say, and those after. Near, trusted ones count most."""
    values, trust = dates.shifted("mean"), dates.shifted(weights)
    separations = dates.separations()

    def side(offsets: range) -> Reference:
        total, weight, known = np.zeros((3, *values[0].shape), np.float32)
        for offset in offsets:
            share = _NEAREST_SHARE * (1 - known) * trust[offset]
            known += share
            share /= separations[offset] + 0.25
            total += share * values[offset]
            weight += share
        return Reference(ratio(total, weight), weight, known)

    return side(range(-1, -dates.before - 1, -1)), side(range(1, dates.after + 1))


def between(before: Reference, after: Reference) -> Array:
    """The interpolation in time between two sides."""
    total = before.value * before.weight + after.value * after.weight
    return ratio(total, before.weight + after.weight)


def running_median(values: Array, weights: Array, before: int, after: int) -> Array:
    """The weighted median along the dates, padded by ``before`` and ``after``.

    Returns
    -------
    array
        The median, the weighted sum of the square roots of the departures from it,
        and the sum of the weights, which fall a little with the offset.
    """
    bands, count, height, width = values.shape
    offsets = abs(np.arange(-before, after + 1))
    taper = (1 - offsets / (offsets.max() + 4)).astype(np.float32)
    result = np.empty((3, bands, count - before - after, height * width), np.float32)
    work = np.empty((len(taper) + 1, _CELLS_AT_ONCE), np.float32)
    for band in range(bands):
        rows = values[band].reshape(count, -1), weights[band].reshape(count, -1)
        _find_medians(*rows, taper, work, result[:, band])
    return result.reshape(3, bands, -1, height, width)


@kernel
def _find_medians(
    values: Array, weights: Array, taper: Array, work: Array, result: Array
) -> None:
    """A value is the median if it is the least with half the weight at or below it."""
    count, zero = len(taper), np.float32(0)
    for start in range(0, values.shape[1], work.shape[1]):
        stop = min(start + work.shape[1], values.shape[1])
        size, below = stop - start, dense(work[count])
        for date in range(result.shape[1]):
            median = dense(result[0, date, start:stop])
            roots, total = (
                dense(result[1, date, start:stop]),
                dense(result[2, date, start:stop]),
            )
            for i in range(size):
                median[i], roots[i], total[i] = np.inf, zero, zero
            for one in range(count):
                given, weight = dense(weights[date + one, start:stop]), dense(work[one])
                for i in range(size):
                    weight[i] = taper[one] * given[i]
                    total[i] += weight[i]
            for one in range(count):
                candidate = dense(values[date + one, start:stop])
                for i in range(size):
                    below[i] = zero
                for other in range(count):
                    value, weight = (
                        dense(values[date + other, start:stop]),
                        dense(work[other]),
                    )
                    for i in range(size):
                        share = weight[i]
                        below[i] += share if value[i] <= candidate[i] else zero
                for i in range(size):
                    new, old = candidate[i], median[i]
                    median[i] = (
                        new if (below[i] + below[i] >= total[i]) & (new < old) else old
                    )
            for one in range(count):
                value, weight = dense(values[date + one, start:stop]), dense(work[one])
                for i in range(size):
                    roots[i] += weight[i] * np.sqrt(abs(value[i] - median[i]))
