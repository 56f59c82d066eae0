"""Sums over pairs of pixels, from which variograms follow."""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    convert,
    count,
    evens,
    full,
    load,
    maximum,
    minimum,
    odds,
    total,
    where,
)
from xspin.models.tile import Array, is_outside, outside_code

_LABELS, _VALUES = 32, 8


def pair_sums(data: Array, shape: tuple[int, int], lags: int, ordered: bool) -> Array:
    """Sum over the pairs whose first pixel lies in the top left ``shape`` of ``data``.

    Returns (2, direction, lag): the squared differences, or the unlike pairs if not
    ``ordered``, then the number of pairs; directions are down and right.
    """
    values = data.dtype.kind == "f"
    missing = np.nan if values else 0
    height, width = shape
    # With margins of gaps, no vector needs cutting.
    others = np.full((len(data), data.shape[1] + width + _LABELS), missing, data.dtype)
    known = others[:, : data.shape[1]]
    known[...] = data
    if np.fmax.reduce(data, None) == outside_code(data.dtype):
        known[is_outside(data)] = missing
    firsts = np.full((height, -(-width // _LABELS) * _LABELS), missing, data.dtype)
    firsts[:, :width] = known[:height, :width]
    sums = np.zeros((2, 2, lags))
    cap = None if values else int(outside_code(data.dtype)) if ordered else 1
    _add_pairs(firsts, others, data.shape[1], cap, sums)
    return sums


@kernel
def _add_pairs(
    firsts: Array, others: Array, columns: int, cap: int | None, sums: Array
) -> None:
    for row in range(len(firsts)):
        for direction in range(2):
            room = columns if direction else len(others) - row
            for lag in range(1, min(sums.shape[2] + 1, room)):
                other = others[row + lag * (1 - direction), lag * direction :]
                if cap is None:
                    squares, pairs = _pair_values(firsts[row], other)
                else:
                    squares, pairs = _pair_labels(firsts[row], other, cap)
                sums[0, direction, lag - 1] += squares
                sums[1, direction, lag - 1] += pairs


@inline
def _pair_labels(line: Array, other: Array, cap: int) -> tuple[int, int]:
    squares, pairs = evens(full(np.int32(0), _LABELS)), 0
    for i in range(0, len(line), _LABELS):
        a, b = load(line, i, _LABELS), load(other, i, _LABELS)
        low = minimum(a, b)
        step = convert(where(low != 0, minimum(maximum(a, b) - low, cap), 0), np.int32)
        step *= step
        squares += evens(step) + odds(step)
        pairs += count(low != 0)
    return total(squares), pairs


@inline
def _pair_values(line: Array, other: Array) -> tuple[float, int]:
    squares, pairs = full(0.0, _VALUES), 0
    for i in range(0, len(line), _VALUES):
        a, b = load(line, i, _VALUES), load(other, i, _VALUES)
        step = convert(a, np.float64) - convert(b, np.float64)
        squares += where(step == step, step * step, 0)
        pairs += count(step == step)
    return total(squares), pairs
