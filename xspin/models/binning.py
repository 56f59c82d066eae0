"""From values to thresholds, and from there to labels."""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import draw
from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    Vector,
    convert,
    full,
    highest,
    load,
    lowest,
    maximum,
    minimum,
    store,
    where,
)
from xspin.models.tile import UNWRITTEN, Array, is_outside, outside_code

MAX_CLASSES = 512

_WIDTH, _HALF = 32, 16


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


def fraction_bits(classes: int) -> int:
    """How many bits of a byte are left to say where in its class a value lies.

    Two classes have no width to measure that by.
    """
    return max((bits for bits in range(5) if 2 < classes < 255 >> bits), default=0)


def bin_values(values: Array, thresholds: Array, bits: int = 0) -> Array:
    """Label class ``q`` the values in ``(t[q - 1], t[q]]``, and 0 those not valid.

    With ``bits``, labels move up by so many, and the fraction of the way through
    the class takes their place. An open class is as wide as the one beside it.

    >>> bin_values(np.array([0.5, 1.0, 1.5, np.nan]), np.array([1.0]))
    array([1, 1, 2, 0], dtype=uint8)
    >>> bin_values(np.array([0.3, 1.6]), np.array([1.0, 2.0]), bits=2) / 4
    array([1.25, 2.5 ])
    """
    with np.errstate(all="ignore"):
        cuts = thresholds.astype(values.dtype)
        # Rounded down, a threshold splits single precision where the exact one does.
        cuts = np.where(cuts > thresholds, np.nextafter(cuts, -np.inf), cuts)
        ramp = _ramp(thresholds, bits).astype(values.dtype)
    rows = _rows(values)
    labels = np.empty(rows.shape, label_dtype(len(thresholds) + 1))
    _bin(rows, labels, cuts, ramp, bits)
    return labels.ravel()[: values.size].reshape(values.shape)


def whole_labels(data: Array, bits: int) -> Array:
    """Drop the fractions that :func:`bin_values` added, and keep land."""
    if not bits:
        return data
    labels = data >> bits
    if data.max() == outside_code(data.dtype):
        labels |= is_outside(data) * outside_code(data.dtype)
    return labels


def _ramp(thresholds: Array, bits: int) -> Array:
    """A broken line from values to labels with fractions, as (value, added slope).

    The first entry is the line through the first threshold; the others are bends.
    """
    if not bits:
        return np.zeros(2)
    slopes = np.nan_to_num(2**bits / np.diff(thresholds), nan=0, posinf=0)
    bends = np.diff(slopes, prepend=0)
    kept = np.abs(bends) > 1e-6 * slopes
    kept[0] = True
    return np.column_stack([thresholds[:-1][kept], bends[kept]]).ravel()


def _rows(values: Array) -> Array:
    """A matrix whose rows are contiguous and no shorter than a vector."""
    if (
        values.size
        and values.shape[-1] >= _WIDTH
        and values.strides[-1] == values.itemsize
    ):
        return values.reshape(-1, values.shape[-1])
    return np.append(values, np.full(_WIDTH, np.nan, values.dtype))[None]


@inline
def _valid(value: Vector) -> Vector:
    return (value - value == 0) & (value != UNWRITTEN)


@kernel
def _bin(values: Array, labels: Array, cuts: Array, ramp: Array, bits: int) -> None:
    width = values.shape[1]
    for row in range(len(values)):
        line, out = values[row], labels[row]
        for first in range(0, width, _WIDTH):
            # The last vector of a row overlaps the one before.
            i = min(first, width - _WIDTH)
            value, label = load(line, i, _WIDTH), full(np.int16(1), _WIDTH)
            for cut in cuts:
                label = where(value > cut, label + 1, label)
            if bits:
                place = (value - ramp[0]) * ramp[1] + (2 << bits)
                for bend in range(2, len(ramp), 2):
                    place += maximum(value - ramp[bend], 0) * ramp[bend + 1]
                place = convert(minimum(maximum(place, 0), 255), np.int32)
                label = label << bits
                last = label + ((1 << bits) - 1)
                label = minimum(maximum(convert(place, np.int16), label), last)
            store(out, i, convert(where(_valid(value), label, 0), out.dtype))


def value_range(values: Array) -> Array:
    """The smallest and the largest finite value; ``(inf, -inf)`` if there is none."""
    return np.array(_extremes(_rows(values)), float)


@kernel
def _extremes(values: Array) -> tuple[float, float]:
    width, first = values.shape[1], load(values[0], 0, _HALF)
    low = where(_valid(first), first, np.inf)
    high = where(_valid(first), first, -np.inf)
    for row in range(len(values)):
        for i in range(0, width, _HALF):
            value = load(values[row], min(i, width - _HALF), _HALF)
            # NaN fails each comparison, and so leaves both ends as they are.
            value = where(value == UNWRITTEN, np.nan, value + value * 0)
            low, high = minimum(value, low), maximum(value, high)
    return lowest(low), highest(high)


def lowest_ranks(rows: Array, starts: Array, count: int) -> tuple[Array, Array]:
    """Rank the finite values by a hash of their position; keep ``count`` or more."""
    ranks = np.empty(min(4 * count, rows.size), np.int64)
    values = np.empty(len(ranks), rows.dtype)
    kept = _keep_lowest(rows, starts, ranks, values)
    return ranks[:kept], values[:kept]


@kernel
def _keep_lowest(rows: Array, starts: Array, ranks: Array, values: Array) -> int:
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
                    n += ranks[n] <= limit
            if rank <= limit:
                ranks[n], values[n] = rank, rows[row, column]
                n += 1
    return n
