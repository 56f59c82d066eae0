"""Correlated noise for the members of a slice that has no observations to hold it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from xspin.compiler.hashing import draw, stream
from xspin.models.tile import Array, Tile

_LONGEST_MEMORY = 8
"""The noise of a slice is a weighted sum over at most this many slices before it."""


def correlated_noise(
    tile: Tile, band_shares: Sequence[float], persistence: float, key: tuple[int, int]
) -> Array:
    """Noise of variance 1 on the tile's core, which neighbouring tiles continue.

    Band ``n`` has its share of the variance, and is interpolated between random nodes
    that are ``2**n`` pixels apart. ``key`` is the seed and the member.
    """
    weights = persistence ** np.arange(_LONGEST_MEMORY + 1)
    weights = weights[weights > 0.1]
    weights /= np.sqrt(np.sum(weights**2))
    core, width = tile.core, tile.slice.width
    noise = np.zeros(core.shape)
    for band, share in enumerate(band_shares):
        # A whole number of nodes along x lets the noise wrap.
        nodes = max(round(width / 2**band), 1)
        y = np.arange(core.top, core.bottom) / 2**band
        x = np.arange(core.left, core.right) * nodes / width
        rows = np.arange(int(y[0]), int(y[-1]) + 2)
        columns = np.arange(int(x[0]), int(x[-1]) + 2)
        period = nodes if tile.slice.periodic and nodes > 1 else nodes + 1
        places = rows[:, None] * period + columns % period
        values = np.zeros(places.shape)
        for lag, weight in enumerate(weights):
            source = stream(*key, "empty", band, (tile.slice.number - lag) % 2**63)
            uniform = ((draw(np.array(source), places) >> 11) + 0.5) / 2**52
            values += weight * ndtri(uniform)
        across = _between_rows(values, y - rows[0])
        noise += math.sqrt(share) * _between_rows(across.T, x - columns[0]).T
    return noise.astype(tile.data.dtype)


def _between_rows(nodes: Array, places: Array) -> Array:
    """Interpolate independent rows of variance 1 so that the variance stays 1."""
    above = places.astype(int)
    angle = (places - above)[:, None] * np.pi / 2
    return np.asarray(np.cos(angle) * nodes[above] + np.sin(angle) * nodes[above + 1])
