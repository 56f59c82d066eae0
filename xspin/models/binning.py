"""From values to labels, several times as fast as ``np.searchsorted``."""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.jit import inline, kernel
from xspin.models.compiled.lanes import Vector, convert, full, highest, load, lowest, store, where
from xspin.models.tile import Array

MAX_CLASSES = 512

_WIDTH = 64


def label_dtype(classes: int) -> np.dtype[np.unsignedinteger]:
    """The type that holds the labels, and above them the code for land."""
    return np.dtype(np.uint8 if classes < 255 else np.uint16)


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
