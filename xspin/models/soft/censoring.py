"""Observations at a bound, which say only that the field is at or beyond it.

Rain is the usual case: zero means dry, not "almost raining". The share of observations
at the bound is interpolated into the gaps. Where it is above a half, the estimate is
the bound, and the distribution is moved so far beyond it that it has this share there.
"""

from __future__ import annotations

import numpy as np

from xspin.models.distribution import central_half_widths, excess_deviations
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.interpolation import Interpolator
from xspin.models.soft.variance import TABLE_DEPTHS, look_up
from xspin.models.survey import AT_LOWER_BOUND, AT_UPPER_BOUND, Survey, bound_labels
from xspin.models.tile import HALO, Array, Slice, Tile

_FADE = 0.2
"""The estimate nears a bound gradually, while the share rises this much to 0.5."""

_MAX_SHARE = 0.998
"""Even in a wholly dry area, a gap may hide a shower."""


class Censoring:
    """How likely each gap of a slice is to lie at a bound."""

    def __init__(
        self, at_bounds: Survey, slice: Slice, j: Array, bounds: tuple[float, float]
    ) -> None:
        self._bounds = bounds
        self._shares = Interpolator(CoarseSums(at_bounds, slice), j, categories=True)

    def shares(self, tile: Tile) -> dict[int, Array]:
        """Return the shares on the core, by the index of each bound that occurs."""
        region = tile.around(HALO)
        labels = bound_labels(tile.read(region), self._bounds)
        fields = self._shares(Tile(labels, region, tile.core, tile.slice), tile.core)
        by_label = dict(zip(self._shares.channels + 1, fields, strict=True))
        return {
            side: np.nan_to_num(by_label[label]).clip(0, 1)
            for side, label in enumerate((AT_LOWER_BOUND, AT_UPPER_BOUND))
            if label in by_label
        }


def draw_to_bounds(
    field: Array, shares: dict[int, Array], bounds: tuple[float, float]
) -> Array:
    """Move an estimate to each bound where most observations nearby lie at it."""
    for side, share in shares.items():
        bound = np.float32(bounds[side])
        kept = ((0.5 - share) / np.float32(_FADE)).clip(0, 1)
        # Going slightly beyond the bound ensures that rounding leaves it at the bound.
        target = bound + np.float32(1e-3 if side else -1e-3) * (1 + abs(bound) / 100)
        outermost = np.maximum if side else np.minimum
        field = outermost(field, field + (1 - kept) * (target - field))
    return field


def shift_beyond_bounds(shares: dict[int, Array], tails: float) -> Array:
    """Return the distribution's centre less the estimate, in standard errors."""
    shifts = _shifts(tails)
    signed = (
        _by_share(shifts, share) * (2 * side - 1) for side, share in shares.items()
    )
    return np.asarray(sum(signed))


def remaining_error(shares: dict[int, Array], tails: float) -> Array:
    """Return the factor by which that shift and the bound reduce the error."""
    factors = excess_deviations(_shifts(tails), tails)
    return _by_share(factors, np.maximum.reduce(list(shares.values())))


def _shifts(tails: float) -> Array:
    """Tabulate the quantiles of the error for shares from a half to the largest."""
    shares = np.linspace(0.5, 1, len(TABLE_DEPTHS)).clip(max=_MAX_SHARE)
    return central_half_widths(2 * shares - 1, tails)


def _by_share(table: Array, share: Array) -> Array:
    position = (2 * share - 1).clip(0) * np.float32(TABLE_DEPTHS[-1])
    return look_up(table, position)
