"""Smooth surfaces through a grid of nodes, as quadratic B-splines.

Unlike a bilinear surface, such a surface has no creases: its slope is continuous.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.tile import Array


class Taps(NamedTuple):
    """The three nodes nearest to each position on an axis, as (3, position)."""

    nodes: Array
    weights: Array


def taps_at(positions: Array) -> Taps:
    """Return the taps of positions on an axis where node ``i`` lies at ``i + 0.5``."""
    nearest = np.floor(positions)
    offset = positions - nearest - 0.5
    weights = (0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2
    nodes = nearest.astype(int) + np.array([[-1], [0], [1]])
    return Taps(nodes, np.array(weights, np.float32))


def evaluate(values: Array, rows: Taps, columns: Taps) -> Array:
    """Evaluate the spline with these ``values`` at its nodes on a grid of positions."""
    first, last = rows.nodes.min(), rows.nodes.max()
    strip = np.ascontiguousarray(values[first : last + 1].T, np.float32)
    lines = np.ascontiguousarray(_combine_rows(strip, columns).T)
    return _combine_rows(lines, Taps(rows.nodes - first, rows.weights))


def enlarge(cells: Array, side: int, shape: tuple[int, int]) -> Array:
    """Evaluate the spline through ``cells`` of this ``side`` at all their pixels."""
    return evaluate(cells, *(_pixel_taps(size, side) for size in shape))


@functools.lru_cache(maxsize=32)
def _pixel_taps(size: int, side: int) -> Taps:
    nodes, weights = taps_at((np.arange(size) + 0.5) / side)
    return Taps(nodes.clip(0, (size - 1) // side), weights)


def _combine_rows(values: Array, taps: Taps) -> Array:
    result = np.empty((taps.nodes.shape[1], values.shape[1]), np.float32)
    _weigh_rows(values, taps.nodes, taps.weights, result)
    return result


@kernel
def _weigh_rows(values: Array, nodes: Array, weights: Array, result: Array) -> None:
    for row in range(len(result)):
        a, b = dense(values[nodes[0, row]]), dense(values[nodes[1, row]])
        c, out = dense(values[nodes[2, row]]), dense(result[row])
        u, v, w = weights[0, row], weights[1, row], weights[2, row]
        for column in range(len(out)):
            out[column] = u * a[column] + v * b[column] + w * c[column]
