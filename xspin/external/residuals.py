"""A model of values under an external field.

The field is subtracted from the observations, the model fills the residuals, and the
field is added back.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from xspin.external.calibration import error_factor
from xspin.external.noise import correlated_noise
from xspin.external.reliability import Reliability
from xspin.models.binning import bin_values
from xspin.models.distribution import error_quantile
from xspin.models.protocol import (
    UNBOUNDED,
    Ballot,
    Model,
    Prediction,
    Settings,
    ValuePlan,
    clip,
)
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile, is_gap
from xspin.models.votes import new_votes, vote_bell

FIELD = "field"
"""The layer that holds the external field, in the data's units."""

FIELD_ERROR = "field_error"
"""The layer of the error that the field gains where the neighbours have gaps too."""


class OnResiduals(Model):
    """Runs a model of the class ``kind`` on the data less the layer ``FIELD``."""

    reads_values = needs_order = True
    surveyed_bounds = UNBOUNDED

    def __init__(self, settings: Settings, kind: type[Model]) -> None:
        super().__init__(settings)
        self._kind, self.group = kind, kind.group

    def surveyed(self, data: Array, layers: Mapping[str, Array]) -> Array:
        return np.asarray(data - layers[FIELD])

    def plan(
        self,
        survey: Survey,
        slice: Slice,
        thresholds: Array,
        members: range,
        reliability: Reliability | None = None,
    ) -> ValuePlan:
        """Prepare a slice. With a ``reliability`` it need have no observation."""
        reliability = reliability or Reliability()
        settings = replace(self.settings, persistence=reliability.persistence)
        inner, factor = None, 1.0
        if not survey.is_empty:
            model = self._kind(replace(settings, bounds=UNBOUNDED))
            inner = cast(ValuePlan, model.plan(survey, slice, thresholds, members))
            if settings.members > 1 or members:
                factor = error_factor(self._kind(Settings(members=2)), survey)
        return ResidualPlan(settings, inner, factor, reliability, thresholds)


class ResidualPlan(ValuePlan):
    """Adds the external field to the answers of the residuals' plan.

    That plan is None if the slice has no observations. The errors of a slice with few
    observations are a mixture of the plan's and of those that the window suggests.
    """

    def __init__(
        self,
        settings: Settings,
        inner: ValuePlan | None,
        error_factor: float,
        reliability: Reliability,
        thresholds: Array,
    ) -> None:
        self._settings, self._inner, self._thresholds = settings, inner, thresholds
        self._reliability, self.bounds = reliability, settings.bounds
        own = reliability.own_share
        self._error_factor = error_factor * math.sqrt(own)
        # An error that is only known from other slices has heavy tails.
        self.tails = own * (inner.tails if inner else 0.0) + 1 - own

    def estimate(self, tile: Tile) -> Array:
        return clip(self._mean(tile), self.bounds)

    def standard_error(self, tile: Tile) -> Array:
        error = self._observed_error(tile)
        if self._reliability.own_share == 1:
            return error
        return np.asarray(np.hypot(error, self._borrowed_error))

    def predict(self, tile: Tile, interval: float | None) -> Prediction:
        mean, error = self._mean(tile), self.standard_error(tile)
        estimate = clip(mean, self.bounds)
        if interval is None:
            return Prediction(estimate, error)
        half_width = error * error_quantile(interval, self.tails)
        lower = clip(mean - half_width, self.bounds)
        return Prediction(estimate, error, lower, clip(mean + half_width, self.bounds))

    def vote(self, tile: Tile, members: range) -> Ballot:
        if self._settings.members == 1:
            return Ballot(labels=bin_values(self.estimate(tile), self._thresholds))
        # What lies beyond a bound belongs to the class at that bound.
        low, high = self.bounds
        thresholds = np.where(self._thresholds >= high, np.inf, self._thresholds)
        thresholds[thresholds < low] = -np.inf
        mean, error = self._mean(tile), self.standard_error(tile)
        votes = new_votes(self._settings.classes, tile.core.shape)
        gaps = is_gap(tile.read(tile.core))
        vote_bell(mean, error, self.tails, thresholds, gaps, votes)
        return Ballot(votes=votes)

    def realize(self, tile: Tile, members: range) -> Array:
        errors = np.zeros((len(members), *tile.core.shape), tile.data.dtype)
        wanted = self._observed_error(tile)
        if self._inner is not None:
            # The residuals' members give the texture; they are scaled to the error.
            residuals = self._residuals(tile)
            errors = self._inner.realize(residuals, members) - self._inner.estimate(
                residuals
            )
            error = self._inner.standard_error(residuals)
            errors *= np.divide(wanted, error, out=np.ones_like(error), where=error > 0)
            wanted = np.zeros_like(wanted)
        if self._reliability.own_share < 1:
            deviation = np.hypot(wanted, self._borrowed_error)
            shares, persistence = (
                self._reliability.band_shares,
                self._settings.persistence,
            )
            for member, member_errors in zip(members, errors, strict=True):
                key = self._settings.seed, member
                member_errors += deviation * correlated_noise(
                    tile, shares, persistence, key
                )
        return clip(self._mean(tile) + errors, self.bounds)

    @property
    def _borrowed_error(self) -> float:
        """The part of the error that only the other slices can tell."""
        return math.sqrt(1 - self._reliability.own_share) * self._reliability.error

    def _observed_error(self, tile: Tile) -> Array:
        """The error that the slice's own residuals show, with that of the field."""
        of_field = tile.read_layer(FIELD_ERROR, tile.core)
        if self._inner is None:
            return of_field
        error = self._inner.standard_error(self._residuals(tile))
        return np.asarray(np.hypot(self._error_factor * error, of_field))

    def _mean(self, tile: Tile) -> Array:
        mean = tile.read_layer(FIELD, tile.core)
        if self._inner is not None:
            mean = mean + self._inner.estimate(self._residuals(tile))
        return clip(mean, self._reliability.plausible)

    def _residuals(self, tile: Tile) -> Tile:
        if "residuals" not in tile.memo:
            tile.memo["residuals"] = tile.data - tile.layers[FIELD]
        return replace(tile, data=tile.memo["residuals"])
