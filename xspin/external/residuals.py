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

from xspin.external.noise import correlated_noise
from xspin.external.regression import Reliability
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
        inner = None
        if not survey.is_empty:
            model = self._kind(replace(settings, bounds=UNBOUNDED))
            inner = cast(ValuePlan, model.plan(survey, slice, thresholds, members))
        return ResidualPlan(settings, inner, reliability, thresholds)


class ResidualPlan(ValuePlan):
    """Adds the external field to the answers of the residuals' plan.

    That plan is None if the slice has no observations. The errors of a slice with few
    observations are a mixture of the plan's and of those that the window suggests.
    """

    def __init__(
        self,
        settings: Settings,
        inner: ValuePlan | None,
        reliability: Reliability,
        thresholds: Array,
    ) -> None:
        self._settings, self._inner, self._thresholds = settings, inner, thresholds
        self._reliability, self.bounds = reliability, settings.bounds
        own = reliability.own_share
        # An error that is only known from other slices has the heaviest tails.
        self.tails = own * (inner.tails if inner else 0.0) + 1 - own

    def estimate(self, tile: Tile) -> Array:
        return clip(self._mean(tile), self.bounds)

    def standard_error(self, tile: Tile) -> Array:
        own_share, other_error, *_ = self._reliability
        if self._inner is None:
            return np.full(tile.core.shape, other_error, tile.data.dtype)
        error = self._inner.standard_error(self._residuals(tile))
        if own_share == 1:
            return error
        rest = math.sqrt(1 - own_share) * other_error
        return np.asarray(np.hypot(math.sqrt(own_share) * error, rest))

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
        own_share, other_error, band_shares, persistence = self._reliability
        field = tile.read_layer(FIELD, tile.core)
        if self._inner is None:
            fields = np.stack([field] * len(members))
        else:
            fields = field + self._inner.realize(self._residuals(tile), members)
        if own_share < 1:
            mean = self._mean(tile)
            fields = mean + math.sqrt(own_share) * (fields - mean)
            deviation = math.sqrt(1 - own_share) * other_error
            for member, values in zip(members, fields, strict=True):
                key = self._settings.seed, member
                values += deviation * correlated_noise(
                    tile, band_shares, persistence, key
                )
        return clip(fields, self.bounds)

    def _mean(self, tile: Tile) -> Array:
        field = tile.read_layer(FIELD, tile.core)
        if self._inner is None:
            return field.copy()
        return np.asarray(field + self._inner.estimate(self._residuals(tile)))

    def _residuals(self, tile: Tile) -> Tile:
        if "residuals" not in tile.memo:
            tile.memo["residuals"] = tile.data - tile.layers[FIELD]
        return replace(tile, data=tile.memo["residuals"])
