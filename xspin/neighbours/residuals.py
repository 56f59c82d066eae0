"""A model of values under a prior.

The prior is subtracted from the observations, the model fills the residuals, and the
field is added back.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from xspin.compiler import hashing
from xspin.models.binning import bin_values
from xspin.models.distribution import error_quantile
from xspin.models.noise import Stream, smooth_noise
from xspin.models.protocol import (
    UNBOUNDED,
    Ballot,
    Model,
    Prediction,
    Settings,
    ValuePlan,
    clip,
)
from xspin.models.soft.censoring import (
    Censoring,
    draw_to_bounds,
    remaining_error,
    shift_beyond_bounds,
)
from xspin.models.soft.gauss_newton import DEFAULT_J
from xspin.models.survey import BETWEEN_BOUNDS, Survey
from xspin.models.tile import Array, Slice, Tile
from xspin.models.votes import bell_ballot
from xspin.neighbours.calibration import error_factor
from xspin.neighbours.reliability import Reliability
from xspin.warn import quiet

PRIOR = "prior"
"""The layer that holds the prior, in the data's units."""

PRIOR_ERROR = "prior_error"
"""The layer of the error that the prior gains where the neighbours have gaps too."""


class OnResiduals(Model):
    """Runs a model of the class ``kind`` on the data less the layer ``PRIOR``."""

    reads_values = needs_order = True
    surveyed_bounds = UNBOUNDED

    def __init__(self, settings: Settings, kind: type[Model]) -> None:
        super().__init__(settings)
        self._kind, self.group = kind, kind.group

    def surveyed(self, data: Array, layers: Mapping[str, Array]) -> Array:
        return np.asarray(data - layers[PRIOR])

    def plan(
        self,
        survey: Survey,
        slice: Slice,
        thresholds: Array,
        members: range,
        reliability: Reliability | None = None,
        at_bounds: Survey | None = None,
    ) -> ValuePlan:
        """Prepare a slice. With a ``reliability`` it need have no observation.

        ``at_bounds`` is that of a survey of the data rather than of the residuals.
        """
        reliability = reliability or Reliability()
        settings = replace(self.settings, persistence=reliability.persistence)
        if survey.is_empty:
            return ResidualPlan(settings, reliability, thresholds)
        model = self._kind(replace(settings, bounds=UNBOUNDED))
        factor, censoring = 1.0, None
        with quiet():  # The slice has been filled alone, and that gave any warning.
            inner = cast(ValuePlan, model.plan(survey, slice, thresholds, members))
            if settings.errors or members:
                factor = error_factor(
                    self._kind(Settings().for_estimates(errors=True)), survey
                )
        if at_bounds and at_bounds.extremes[1] > BETWEEN_BOUNDS:
            censoring = Censoring(at_bounds, slice, DEFAULT_J, settings.bounds)
        return ResidualPlan(settings, reliability, thresholds, inner, factor, censoring)


class ResidualPlan(ValuePlan):
    """Adds the prior to the answers of ``inner``, the residuals' plan.

    That plan is None if the slice has no observations. The errors of a slice with few
    observations are a mixture of the plan's and of those that the window suggests.
    """

    def __init__(
        self,
        settings: Settings,
        reliability: Reliability,
        thresholds: Array,
        inner: ValuePlan | None = None,
        error_factor: float = 1.0,
        censoring: Censoring | None = None,
    ) -> None:
        self._settings, self._inner, self._thresholds = settings, inner, thresholds
        self._reliability, self._censoring = reliability, censoring
        own = reliability.own_share
        self._error_factor = error_factor * math.sqrt(own)
        self._borrowed_error = reliability.error * math.sqrt(1 - own)
        self.bounds = settings.bounds
        # An error that is only known from other slices has heavy tails.
        self.tails = own * (inner.tails if inner else 0.0) + 1 - own

    def estimate(self, tile: Tile) -> Array:
        return clip(self._mean(tile, self._shares(tile)), self.bounds)

    def standard_error(self, tile: Tile) -> Array:
        return self.predict(tile, None).standard_error

    def predict(self, tile: Tile, interval: float | None) -> Prediction:
        shares = self._shares(tile)
        mean, deviation = self._mean(tile, shares), self._deviation(tile)
        estimate = clip(mean, self.bounds)
        error = deviation * remaining_error(shares, self.tails) if shares else deviation
        if interval is None:
            return Prediction(estimate, error)
        centre = self._centre(mean, deviation, shares)
        half_width = deviation * error_quantile(interval, self.tails)
        lower = clip(centre - half_width, self.bounds)
        return Prediction(
            estimate, error, lower, clip(centre + half_width, self.bounds)
        )

    def vote(self, tile: Tile, members: range) -> Ballot:
        if self._settings.members == 1:
            return Ballot(labels=bin_values(self.estimate(tile), self._thresholds))
        shares, deviation = self._shares(tile), self._deviation(tile)
        centre = self._centre(self._mean(tile, shares), deviation, shares)
        return bell_ballot(self, tile, centre, deviation, self._thresholds)

    def realize(self, tile: Tile, members: range) -> Array:
        errors = np.zeros((len(members), *tile.core.shape), tile.data.dtype)
        observed_error = self._observed_error(tile)
        deviation = np.hypot(observed_error, self._borrowed_error)
        other_error: Array | float = deviation
        if self._inner is not None:
            # The residuals' members give the texture; they are scaled to the error.
            residuals = self._residuals(tile)
            estimate, error, *_ = self._inner.predict(residuals, None)
            scale = np.ones_like(error)
            np.divide(observed_error, error, out=scale, where=error > 0)
            errors = (self._inner.realize(residuals, members) - estimate) * scale
            other_error = self._borrowed_error
        if self._reliability.own_share < 1:
            for member, member_errors in zip(members, errors, strict=True):
                member_errors += other_error * self._noise(tile, member)
        shares = self._shares(tile)
        centre = self._centre(self._mean(tile, shares), deviation, shares)
        return clip(centre + errors, self.bounds)

    def _noise(self, tile: Tile, member: int) -> Array:
        """Noise of variance 1, with the scales of the changes between slices."""
        key = hashing.stream(self._settings.seed, member, "empty")
        stream = Stream(key, tile.slice.number, self._settings.persistence)
        noise = np.zeros(tile.core.shape, tile.data.dtype)
        for level, share in enumerate(self._reliability.scale_shares):
            # A spline's values are alike over twice the distance between its nodes.
            noise += math.sqrt(share) * smooth_noise(tile, level - 1, stream)
        return noise

    def _shares(self, tile: Tile) -> dict[int, Array]:
        """How likely each gap is to lie at each bound."""
        return self._censoring.shares(tile) if self._censoring else {}

    def _mean(self, tile: Tile, shares: dict[int, Array]) -> Array:
        """The estimate, which may lie beyond the bounds."""
        mean = tile.read_layer(PRIOR, tile.core)
        if self._inner is not None:
            mean = mean + self._inner.estimate(self._residuals(tile))
        low, high = self._reliability.plausible
        mean = clip(mean, (low, high))
        if not (shares and high > low):
            return mean
        span = high - low
        bounds = (self.bounds[0] - low) / span, (self.bounds[1] - low) / span
        return draw_to_bounds((mean - low) / span, shares, bounds) * span + low

    def _centre(self, mean: Array, deviation: Array, shares: dict[int, Array]) -> Array:
        """The centre of the distribution, before the bounds cut it."""
        if not shares:
            return mean
        return np.asarray(mean + deviation * shift_beyond_bounds(shares, self.tails))

    def _deviation(self, tile: Tile) -> Array:
        """The standard deviation of the distribution, before the bounds cut it."""
        error = self._observed_error(tile)
        return np.hypot(error, self._borrowed_error) if self._borrowed_error else error

    def _observed_error(self, tile: Tile) -> Array:
        """The error that the slice's own residuals show, with that of the prior."""
        of_prior = tile.read_layer(PRIOR_ERROR, tile.core)
        if self._inner is None:
            return of_prior
        error = self._inner.standard_error(self._residuals(tile))
        return np.asarray(np.hypot(self._error_factor * error, of_prior))

    def _residuals(self, tile: Tile) -> Tile:
        if "residuals" not in tile.memo:
            tile.memo["residuals"] = tile.data - tile.layers[PRIOR]
        return replace(tile, data=tile.memo["residuals"])
