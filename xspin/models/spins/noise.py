"""Cheap correlated noise, by which members start a wide gap differently."""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import draw, scramble, uniform
from xspin.compiler.jit import inline
from xspin.compiler.simd import Vector


@inline
def octave(keys: Vector, row: int, column: int, width: int, size: float) -> Vector:
    """Noise of variance 1 for each key, interpolated between nodes ``size`` apart.

    It repeats after ``width`` columns, so it has no seam at the date line.
    """
    salt = draw(int(size), 0)
    nodes = max(int(width / size + 0.5), 1)
    # Shifted, the nodes of different octaves do not line up into a visible grid.
    y = row / size + (salt & 255) / 256
    x = column * nodes / width + (salt >> 8 & 255) / 256
    top, left = int(y), int(x)
    down, right = y - top, x - left
    west = left if left < nodes else left - nodes
    east = west + 1 if west + 1 < nodes else 0
    upper, lower = draw(salt, top), draw(salt, top + 1)
    a, b = _node(keys, upper, west), _node(keys, upper, east)
    c, d = _node(keys, lower, west), _node(keys, lower, east)
    a, c = a + (b - a) * right, c + (d - c) * right
    variance = down**2 + (1 - down) ** 2
    variance *= right**2 + (1 - right) ** 2 if nodes > 1 else 1.0
    return (a + (c - a) * down - 0.5) * np.sqrt(12 / variance)


@inline
def _node(keys: Vector, row_key: int, column: int) -> Vector:
    return uniform(scramble(keys ^ draw(row_key, column)))
