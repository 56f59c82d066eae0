"""Soft spins: continuous values with the energy ``sᵀ(L + κL²)s``."""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import stream
from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.binning import bin_values
from xspin.models.protocol import Ballot, Model, Settings, ValuePlan
from xspin.models.soft.surface import Surface
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile, is_gap
from xspin.models.votes import new_votes, vote_bell


class Soft(Model):
    reads_values = needs_order = True
    group = 4

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> SoftPlan:
        return SoftPlan(self.settings, survey, slice, thresholds, members)


class SoftPlan(ValuePlan):
    """The slice's surface, in the data's units and within the bounds."""

    def __init__(
        self,
        settings: Settings,
        survey: Survey,
        slice: Slice,
        thresholds: Array,
        members: range,
    ) -> None:
        self._settings, self._thresholds = settings, thresholds
        self._key = stream(settings.seed, slice.number, "soft")
        keys = tuple(stream(self._key, member) for member in members)
        self._surface = Surface(survey, slice, settings.members > 1 or bool(keys), keys)
        self.tails = self._surface.couplings.tails

    def estimate(self, tile: Tile) -> Array:
        return self._values(tile, self._surface.estimate(tile), self._settings.bounds)

    def standard_error(self, tile: Tile) -> Array:
        variance = self._surface.variance
        assert variance is not None
        error = np.sqrt(variance.gain(tile, tile.core) * variance.unit(tile, tile.core))
        return np.asarray(
            np.multiply(error, self._surface.scale, dtype=tile.data.dtype)
        )

    def vote(self, tile: Tile, members: range) -> Ballot:
        if self._settings.members == 1:
            return Ballot(labels=bin_values(self.estimate(tile), self._thresholds))
        # What lies beyond a bound belongs to the class at that bound.
        (low, high), cuts = self._settings.bounds, self._thresholds
        cuts = np.where(cuts < low, -np.inf, np.where(cuts >= high, np.inf, cuts))
        mean = self._values(tile, self._surface.estimate(tile), (-np.inf, np.inf))
        votes = new_votes(self._settings.classes, tile.core.shape)
        gaps = is_gap(tile.read(tile.core))
        bell = mean, self.standard_error(tile), self._surface.couplings.tails
        vote_bell(*bell, cuts, gaps, votes)
        return Ballot(votes=votes)

    def realize(self, tile: Tile, members: range) -> Array:
        surface, bounds = self._surface, self._settings.bounds
        assert surface.variance is not None
        mean = surface.estimate(tile)
        warmth = np.sqrt(surface.variance.temperature(tile, tile.core))
        noises = (surface.noise(tile, stream(self._key, member)) for member in members)
        return np.stack(
            [self._values(tile, mean + warmth * noise, bounds) for noise in noises]
        )

    def _values(self, tile: Tile, field: Array, bounds: tuple[float, float]) -> Array:
        """A standardized field in the data's units and type."""
        surface, values = self._surface, np.empty(field.shape, tile.data.dtype)
        limits = _inwards(bounds, values.dtype)
        _restore(field, surface.scale, surface.centre, *limits, values)
        return values


def _inwards(
    bounds: tuple[float, float], dtype: np.dtype[np.floating]
) -> tuple[float, float]:
    """Round bounds to the type without passing them."""
    with np.errstate(over="ignore"):
        low, high = np.array(bounds).astype(dtype)
    low = np.nextafter(low, np.inf) if float(low) < bounds[0] else low
    high = np.nextafter(high, -np.inf) if float(high) > bounds[1] else high
    return float(low), float(high)


@kernel
def _restore(
    field: Array, scale: float, centre: float, low: float, high: float, values: Array
) -> None:
    for row in range(len(field)):
        line, out = dense(field[row]), dense(values[row])
        for column in range(len(line)):
            value = line[column] * scale + centre
            value = low if value < low else value
            out[column] = high if value > high else value
