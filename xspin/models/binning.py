"""From values to thresholds, and from there to labels."""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.hashing import draw
from xspin.models.compiled.jit import inline, kernel
from xspin.models.compiled.lanes import (
    Vector,
    convert,
    full,
    highest,
    load,
    lowest,
    store,
    where,
)
from xspin.models.tile import Array

MAX_CLASSES = 512

_WIDTH = 64


def label_dtype(classes: int) -> np.dtype[np.unsignedinteger]:
    """The type that holds the labels, and above them the code for land."""
    return np.dtype(np.uint8 if classes < 255 else np.uint16)


def equal_widths(classes: int, extremes: Array) -> Array:
    """The paper's thresholds; NaN if there is no observation.

    >>> equal_widths(4, np.array([0.0, 2.0]))
    array([0.5, 1. , 1.5])
    """
    low, high = extremes if extremes[0] <= extremes[1] else (np.nan, np.nan)
    return np.asarray(low + np.arange(1, classes) * (high / classes - low / classes))


def equal_counts(classes: int, sample: Array) -> Array:
    """Quantiles. A value that would fill several classes, such as no rain, gets one.

    >>> equal_counts(3, np.array([0.0, 0, 0, 0, 0, 0, 0, 1, 2]))
    array([0. , 1.5])
    """
    if not len(sample):
        return np.full(classes - 1, np.nan)
    rest, thresholds = np.sort(sample).astype(float), np.empty(0)
    while len(rest) and (left := classes - len(thresholds)) > 1:
        cuts = np.quantile(rest, np.arange(1, left) / left)
        repeats = np.flatnonzero(cuts[1:] == cuts[:-1])
        thresholds = np.append(
            thresholds, cuts[: repeats[0] + 1 if len(repeats) else None]
        )
        rest = rest[rest > thresholds[-1]]
    return np.pad(thresholds, (0, classes - 1 - len(thresholds)), "edge")


@kernel
def lowest_ranks(rows: Array, starts: Array, count: int) -> tuple[Array, Array]:
    """Rank the finite values by a hash of their position; keep ``count`` or more."""
    ranks = np.empty(min(4 * count, rows.size), np.int64)
    values = np.empty(len(ranks), rows.dtype)
    n, limit = 0, 2**63 - 1
    for row in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            rank = draw(0, starts[row] + column)
            if rank > limit or not np.isfinite(rows[row, column]):
                continue
            if n == len(ranks):
                # Ranks are uniform, so half the limit leaves twice the count.
                limit, n = limit // 2, 0
                for old in range(len(ranks)):
                    ranks[n], values[n] = ranks[old], values[old]
                    n += ranks[old] <= limit
            if rank <= limit:
                ranks[n], values[n] = rank, rows[row, column]
                n += 1
    return ranks[:n], values[:n]


def bin_values(values: Array, thresholds: Array) -> Array:
    """Label class ``q`` the values in ``(t[q - 1], t[q]]``, and 0 those not finite.

    >>> bin_values(np.array([0.5, 1.0, 1.5, np.nan]), np.array([1.0]))
    array([1, 1, 2, 0], dtype=uint8)
    """
    with np.errstate(over="ignore"):
        cuts = thresholds.astype(values.dtype)
    # Rounded down, a threshold splits single precision where the exact one does.
    cuts = np.where(cuts > thresholds, np.nextafter(cuts, -np.inf), cuts)
    labels = np.empty(values.shape, label_dtype(len(thresholds) + 1))

    if values.size:
        _bin(_as_planes(values), _as_planes(labels), cuts)
    return labels


def _as_planes(array: Array) -> Array:
    """View, where possible, as three axes of which the last is contiguous."""
    array = np.atleast_2d(array)
    planes = array.reshape(-1, *array.shape[-2:]) if array.size else array
    return planes if planes.strides[-1] == planes.itemsize else planes.copy()


@inline
def _label(value: Vector, cuts: Array) -> Vector:
    label = full(np.int16(1), _WIDTH)
    for cut in cuts:
        label = where(value > cut, label + 1, label)
    return where(value - value == 0, label, 0)


@kernel
def _bin(values: Array, labels: Array, cuts: Array) -> None:
    width = values.shape[2]
    whole = width - width % _WIDTH
    rest, binned = np.zeros(_WIDTH, values.dtype), np.zeros(_WIDTH, np.int16)
    for plane in range(values.shape[0]):
        for row in range(values.shape[1]):
            line, out = values[plane, row], labels[plane, row]
            for i in range(0, whole, _WIDTH):
                store(out, i, convert(_label(load(line, i, _WIDTH), cuts), out.dtype))
            for i in range(whole, width):
                rest[i - whole] = line[i]
            store(binned, 0, _label(load(rest, 0, _WIDTH), cuts))
            for i in range(whole, width):
                out[i] = binned[i - whole]


def value_range(values: Array) -> Array:
    """The smallest and the largest finite value; ``(inf, -inf)`` if there is none."""
    if not values.size:
        return np.array([np.inf, -np.inf])
    return np.array(_extremes(_as_planes(values)), np.float64)


@kernel
def _extremes(values: Array) -> tuple[float, float]:
    width = values.shape[2]
    whole = width - width % _WIDTH
    rest = np.full(_WIDTH, np.nan, values.dtype)
    low = where(load(rest, 0, _WIDTH) == 0, load(rest, 0, _WIDTH), np.inf)
    high = 0 - low
    for plane in range(values.shape[0]):
        for row in range(values.shape[1]):
            line = values[plane, row]
            for i in range(whole, width):
                rest[i - whole] = line[i]
            for i in range(0, width, _WIDTH):
                value = load(line, i, _WIDTH) if i < whole else load(rest, 0, _WIDTH)
                low = where((value < low) & (value > -np.inf), value, low)
                high = where((value > high) & (value < np.inf), value, high)
    return lowest(low), highest(high)
