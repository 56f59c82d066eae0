"""What a model is told of a slice's prior, besides the layers of its tiles."""

from __future__ import annotations

from typing import NamedTuple

from xspin.models.survey import UNBOUNDED, Survey


class SlicePrior(NamedTuple):
    """The part of a prior that holds for a whole slice. The default says nothing."""

    fills_empty: bool = False
    """Whether the slice can be filled even if it has no observation."""
    own_share: float = 1.0
    """How far the slice's own observations can tell its errors, from 0 to 1."""
    error: float = 0.0
    """The standard error that holds for the rest, in the data's units."""
    scale_shares: tuple[float, ...] = ()
    """How the variance of that error is divided between the scales."""
    persistence: float = 0.0
    """The correlation of the errors with those of the slice before."""
    plausible: tuple[float, float] = UNBOUNDED
    """The range within which estimates are kept."""
    from_slices: bool = False
    """Whether other slices have a part in the prior, and not only covariates."""
    at_bounds: Survey | None = None
    """``Survey.at_bounds`` of the observations, which their residuals do not show."""
    stand_in: Survey | None = None
    """A survey of the likeliest labels, which replaces that of an empty slice."""


NO_PRIOR = SlicePrior()
"""That of a slice which is filled alone."""
