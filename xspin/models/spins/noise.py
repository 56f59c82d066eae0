"""Cheap noise that is correlated in space, and from one slice to the next.

An *octave* has random values on a square grid of nodes, and is interpolated between
them. Every lane of a vector is another member. Like all random numbers here, the
values are hashes of their place in the slice, so that tiles agree where they overlap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw
from xspin.compiler.jit import inline, step
from xspin.compiler.simd import Vector, load, store
from xspin.models.spins.history import History, centred_noise
from xspin.models.spins.members import GROUP
from xspin.models.tile import Array

_UNIFORM_VARIANCE = 1 / 12


class PixelRun(NamedTuple):
    """Some pixels next to each other in a row of the slice."""

    row: int
    column: int
    length: int
    slice_width: int


@step
def add_octave(
    noise: Array,
    keys: Vector,
    history: History,
    run: PixelRun,
    spacing: int,
    variances: Array,
) -> None:
    """Add an octave to the ``noise`` of a run, which is flat as (pixel, member).

    ``keys`` are the members' streams, and each pixel gets its share of ``variances``.
    The nodes are about ``spacing`` apart, and repeat after the slice's width, so that
    there is no seam at the date line.
    """
    width, salt = run.slice_width, draw(spacing, 0)
    nodes = max(int(width / spacing + 0.5), 1)
    nodes_per_pixel = nodes / width
    # Shifted, the nodes of different octaves do not line up into a visible grid.
    y = run.row / spacing + (salt & 255) / 256
    shift = ((salt >> 8) & 255) / 256
    down = np.float32(y - int(y))
    rows = draw(salt, int(y)), draw(salt, int(y) + 1)
    row_variance = np.float32(_UNIFORM_VARIANCE) * _blend_variance(down)
    column, cell = run.column % width, -2
    west = east = load(noise, 0, GROUP)
    for pixel in range(run.length):
        x = column * nodes_per_pixel + shift
        if int(x) != cell:
            if int(x) != cell + 1:
                east = _node_column(keys, history, rows, down, int(x), nodes)
            cell = int(x)
            west, east = east, _node_column(keys, history, rows, down, cell + 1, nodes)
        right = np.float32(x - cell) if nodes > 1 else np.float32(0)
        scale = np.sqrt(variances[pixel] / (row_variance * _blend_variance(right)))
        value = (west + (east - west) * right) * scale
        store(noise, pixel * GROUP, load(noise, pixel * GROUP, GROUP) + value)
        column = column + 1 if column + 1 < width else 0


@inline
def _blend_variance(weight: np.float32) -> np.float32:
    """The variance of a weighted mean of two independent numbers of variance 1."""
    rest = np.float32(1) - weight
    return weight * weight + rest * rest


@inline
def _node_column(
    keys: Vector,
    history: History,
    rows: tuple[int, int],
    down: np.float32,
    node: int,
    nodes: int,
) -> Vector:
    """Interpolate between the nodes above and below a row."""
    node = node if node < nodes else (node - nodes) % nodes
    above = centred_noise(keys ^ draw(rows[0], node), history)
    below = centred_noise(keys ^ draw(rows[1], node), history)
    return above + (below - above) * down
