"""Sums over pairs of pixels, from which variograms follow."""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.jit import kernel
from xspin.models.compiled.lanes import (
    convert,
    count,
    full,
    load,
    maximum,
    minimum,
    total,
    where,
)
from xspin.models.tile import Array, is_observed

_BYTES, _FLOATS = 32, 8


def pair_sums(data: Array, shape: tuple[int, int], lags: int, ordered: bool) -> Array:
    """Sum over the pairs whose first pixel lies in the top left ``shape`` of ``data``.

    Returns (2, direction, lag): the squared differences, or the unlike pairs if not
    ``ordered``, then the number of pairs; directions are down and right.
    """
    values = data.dtype.kind == "f"
    missing = np.nan if values else 0
    height, width = shape
    stride = -(-(width + min(lags, data.shape[1])) // _BYTES) * _BYTES + _BYTES
    padded = np.full((len(data), stride), missing, data.dtype)
    np.copyto(padded[:, : data.shape[1]], data[:, :stride], where=is_observed(data))
    counted = (np.arange(stride) < width).view(np.uint8)
    sums = np.zeros((2, 2, lags))
    add = _add_values if values else _add_labels
    add(padded, counted, height, width, data.shape[1], ordered, sums)
    return sums


@kernel
def _add_labels(
    data: Array,
    counted: Array,
    height: int,
    width: int,
    columns: int,
    ordered: bool,
    sums: Array,
) -> None:
    stride = data.shape[1]
    for row in range(height):
        for direction, by, room in (0, stride, len(data) - row), (1, 1, columns):
            for lag in range(1, min(sums.shape[2] + 1, room)):
                squares, pairs = full(np.int32(0), _BYTES), 0
                for column in range(0, width, _BYTES):
                    a = load(data, row * stride + column, _BYTES)
                    b = load(data, row * stride + column + lag * by, _BYTES)
                    low = minimum(a, b)
                    paired = (low != 0) & (load(counted, column, _BYTES) != 0)
                    step = where(paired, maximum(a, b) - low, 0)
                    step = convert(step if ordered else minimum(step, 1), np.int32)
                    squares += step * step
                    pairs += count(paired)
                sums[0, direction, lag - 1] += total(squares)
                sums[1, direction, lag - 1] += pairs


@kernel
def _add_values(
    data: Array,
    counted: Array,
    height: int,
    width: int,
    columns: int,
    ordered: bool,
    sums: Array,
) -> None:
    stride = data.shape[1]
    for row in range(height):
        for direction, by, room in (0, stride, len(data) - row), (1, 1, columns):
            for lag in range(1, min(sums.shape[2] + 1, room)):
                squares, pairs = full(0.0, _FLOATS), 0
                for column in range(0, width, _FLOATS):
                    a = load(data, row * stride + column, _FLOATS)
                    b = load(data, row * stride + column + lag * by, _FLOATS)
                    step = convert(a, np.float64) - convert(b, np.float64)
                    paired = (step == step) & (load(counted, column, _FLOATS) != 0)
                    squares += where(paired, step * step, 0)
                    pairs += count(paired)
                sums[0, direction, lag - 1] += total(squares)
                sums[1, direction, lag - 1] += pairs
