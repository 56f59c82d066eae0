"""Tell whether the mask parts regions that change independently, such as two bays.

Scales mix what lies on both sides of a strip of land. That cancels when they are added
up only if each slice has the same weight in every scale and cell, which is otherwise
the poorer prior.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xspin.models.tile import Array
from xspin.neighbours.pyramid import AREA, WEIGHTED

_WIDEST_LAND = 12
"""Pairs of sampled pixels are compared over distances up to this."""

_APART = 40.0
"""Differences across land must vary this many times as much as those across water.
Coastal waters alone can make that 20."""

_FEWEST_PAIRS, _MOST_PAIRS = 8, 256


def is_split_by_land(samples: Sequence[Array], gains: Array) -> bool:
    """Whether differences across the mask change far more than those inside it.

    The ``samples`` are ``SliceSummary.pixels``, and ``gains`` bring them to one unit.
    """
    inside = samples[0][AREA] > 0
    if len(samples) < 3 or inside.all():
        return False
    cells = np.arange(inside.size).reshape(inside.shape)
    variances = []
    for both in zip(_pairs(inside, cells), _pairs(inside.T, cells.T), strict=True):
        pairs = np.hstack(both)
        if pairs.shape[1] < _FEWEST_PAIRS:
            return False
        pairs = pairs[:, :: pairs.shape[1] // _MOST_PAIRS + 1]
        ends = np.array([one[WEIGHTED].take(pairs) for one in samples])
        differences = (ends[:, 0] - ends[:, 1]) * gains[:, None]
        variances.append(differences.var(axis=0).mean())
    across_land, across_water = variances
    return bool(across_land > _APART * across_water)


def _pairs(inside: Array, cells: Array) -> tuple[Array, Array]:
    """Pairs of ``cells`` in a row, as (2, pair): across land, and across water."""
    rows, columns = np.nonzero(inside)
    # A margin after each row keeps pairs from reaching into the next.
    places, cells = columns + rows * (inside.shape[1] + _WIDEST_LAND), cells[inside]
    steps = np.diff(places)
    shores = np.flatnonzero((steps > 1) & (steps <= _WIDEST_LAND))
    spans = places[_WIDEST_LAND:] - places[:-_WIDEST_LAND]
    waters = np.flatnonzero(spans == _WIDEST_LAND)
    return cells[[shores, shores + 1]], cells[[waters, waters + _WIDEST_LAND]]
