"""Soft spins: continuous values with the energy ``sᵀ(L + κL²)s``."""

from __future__ import annotations

import numpy as np

from xspin.compiler import hashing
from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.binning import bin_values, label_dtype
from xspin.models.distribution import error_quantile
from xspin.models.noise import Stream
from xspin.models.protocol import (
    Ballot,
    Model,
    Prediction,
    Settings,
    ValuePlan,
    bounds_in_type,
)
from xspin.models.soft.censoring import (
    Censoring,
    draw_to_bounds,
    remaining_error,
    shift_beyond_bounds,
)
from xspin.models.soft.members import MemberErrors
from xspin.models.soft.outliers import has_swamping_value
from xspin.models.soft.surface import Surface
from xspin.models.soft.variance import Variance
from xspin.models.survey import BETWEEN_BOUNDS, UNBOUNDED, Survey
from xspin.models.tile import Array, Slice, Tile, has_gap
from xspin.models.votes import bell_ballot
from xspin.warn import shared_with_call

_OVERSHOOT = 0.05
"""How far an estimate may leave the range of the observations, as a share of it.

A slope that runs into a gap at an edge has nothing to stop it on the other side."""


class Soft(Model):
    """The model of values, behind ``fill``, ``predict`` and ``model="soft"``."""

    reads_values = needs_order = True
    group = 4

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._warn = shared_with_call()

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> ValuePlan:
        is_complete = survey.pixels is not None and not has_gap(survey.pixels)
        if has_swamping_value(survey, self._warn) or is_complete:
            return UnfilledPlan(self.settings)
        return SoftPlan(self.settings, survey, slice, thresholds, members)


class SoftPlan(ValuePlan):
    """A slice's surface, in the data's units and within the bounds."""

    def __init__(
        self,
        settings: Settings,
        survey: Survey,
        slice: Slice,
        thresholds: Array,
        members: range,
    ) -> None:
        self._settings, self._thresholds = settings, thresholds
        key = hashing.stream(settings.seed, "soft")
        self._streams = {
            member: Stream(
                hashing.stream(key, member), slice.number, settings.persistence
            )
            for member in members
        }
        streams = tuple(self._streams.values())
        errors = settings.errors or bool(streams)
        self._surface = surface = Surface(survey, slice, errors, streams)
        self.bounds = settings.bounds
        self.tails = surface.variance.tails if surface.variance else 0.0
        self._extremes = survey.extremes
        self._censoring = None
        at_bounds = survey.at_bounds if self.bounds != UNBOUNDED else None
        if surface.scale and at_bounds and at_bounds.extremes[1] > BETWEEN_BOUNDS:
            j = surface.couplings.j
            self._censoring = Censoring(at_bounds, slice, j, settings.bounds)

    def estimate(self, tile: Tile) -> Array:
        field = self._field(tile, self._shares(tile))
        return self._values(tile, field, self.bounds)

    def standard_error(self, tile: Tile) -> Array:
        error = self._variance.standard_error(tile, tile.core)
        if shares := self._shares(tile):
            error *= remaining_error(shares, self.tails)
        return self._in_units(tile, error)

    def predict(self, tile: Tile, interval: float | None) -> Prediction:
        if not self._censoring or interval is None:
            return super().predict(tile, interval)
        # The interval is that of the distribution before the bounds cut it.
        shares = self._shares(tile)
        field = self._field(tile, shares)
        error = self._variance.standard_error(tile, tile.core)
        centre = field + error * shift_beyond_bounds(shares, self.tails)
        half_width = error * np.float32(error_quantile(interval, self.tails))
        estimate, lower, upper = (
            self._values(tile, values, self.bounds)
            for values in (field, centre - half_width, centre + half_width)
        )
        error *= remaining_error(shares, self.tails)
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        return Prediction(estimate, self._in_units(tile, error), lower, upper)

    def vote(self, tile: Tile, members: range) -> Ballot:
        if self._settings.members == 1:
            return Ballot(labels=bin_values(self.estimate(tile), self._thresholds))
        error = self._variance.standard_error(tile, tile.core)
        centre = self._values(tile, self._centre(tile, error), UNBOUNDED)
        error = self._in_units(tile, error)
        return bell_ballot(self, tile, centre, error, self._thresholds)

    def realize(self, tile: Tile, members: range) -> Array:
        surface = self._surface
        if not surface.scale:
            return np.stack([self.estimate(tile)] * len(members))
        errors = MemberErrors(tile, self._variance, surface.couplings)
        centre = self._centre(tile, errors.standard_error)
        fields = np.empty((len(members), *tile.core.shape), tile.data.dtype)
        for member, field in zip(members, fields, strict=True):
            stream = self._streams[member]
            error = errors.draw(surface.noise(tile, stream), stream)
            field[...] = self._values(tile, centre + error, self.bounds)
        return fields

    @property
    def _variance(self) -> Variance:
        if self._surface.variance is None:
            raise RuntimeError("this plan was made without Settings.errors")
        return self._surface.variance

    def _shares(self, tile: Tile) -> dict[int, Array]:
        return self._censoring.shares(tile) if self._censoring else {}

    def _field(self, tile: Tile, shares: dict[int, Array]) -> Array:
        """Return the standardized estimate, which may lie beyond the bounds."""
        field = self._surface.estimate(tile)
        if not self._surface.scale:
            return field
        lowest, highest = self._standardized(self._extremes)
        _limit(field, lowest, highest, _OVERSHOOT * (highest - lowest))
        return draw_to_bounds(field, shares, self._standardized(self.bounds))

    def _centre(self, tile: Tile, error: Array) -> Array:
        """Return the centre of the standardized distribution, before bounds cut it."""
        shares = self._shares(tile)
        field = self._field(tile, shares)
        if shares:
            field += error * shift_beyond_bounds(shares, self.tails)
        return field

    def _standardized(self, pair: tuple[float, float]) -> tuple[float, float]:
        centre, scale = self._surface.centre, self._surface.scale
        return (pair[0] - centre) / scale, (pair[1] - centre) / scale

    def _in_units(self, tile: Tile, error: Array) -> Array:
        return np.asarray(
            np.multiply(error, self._surface.scale, dtype=tile.data.dtype)
        )

    def _values(self, tile: Tile, field: Array, bounds: tuple[float, float]) -> Array:
        """Convert a standardized field to the data's units and type."""
        surface, values = self._surface, np.empty(field.shape, tile.data.dtype)
        lower, upper = (
            bounds if bounds == UNBOUNDED else bounds_in_type(bounds, values.dtype)
        )
        _restore(field, surface.scale, surface.centre, lower, upper, values)
        return values


class UnfilledPlan(ValuePlan):
    """The plan of a slice that has no gaps, or whose gaps cannot be filled."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def estimate(self, tile: Tile) -> Array:
        return np.full(tile.core.shape, np.nan, tile.data.dtype)

    def standard_error(self, tile: Tile) -> Array:
        return np.zeros(tile.core.shape, tile.data.dtype)

    def vote(self, tile: Tile, members: range) -> Ballot:
        no_labels = np.zeros(tile.core.shape, label_dtype(self._settings.classes))
        return Ballot(labels=no_labels)

    def realize(self, tile: Tile, members: range) -> Array:
        return np.stack([self.estimate(tile)] * len(members))


@kernel
def _limit(field: Array, lowest: float, highest: float, margin: float) -> None:
    """Bend the field smoothly, so that it stays within ``margin`` of the range."""
    low, high, room = np.float32(lowest), np.float32(highest), np.float32(margin)
    for row in range(len(field)):
        line = dense(field[row])
        for column in range(len(line)):
            value = line[column]
            within = low if value < low else high if value > high else value
            excess = value - within
            line[column] = within + excess * room / (room + abs(excess))


@kernel
def _restore(
    field: Array, scale: float, centre: float, lower: float, upper: float, values: Array
) -> None:
    for row in range(len(field)):
        line, out = dense(field[row]), dense(values[row])
        for column in range(len(line)):
            value = line[column] * scale + centre
            value = lower if value < lower else value
            out[column] = upper if value > upper else value
