"""The fitted constants of the standard error.

``benchmarks/constants.py`` fits them on synthetic fields, and prints them. No real
field takes part. ``variance.py`` explains the terms.
"""

from __future__ import annotations

from typing import NamedTuple

DEPTHS = 0.6, 1.3, 2.6, 4.5, 7.0
"""The depths at which the tuples below hold. They are interpolated between these, and
keep their last value beyond."""


class ErrorConstants(NamedTuple):
    """How the standard error follows from the madogram and the pattern of gaps."""

    level: tuple[float, ...] = (-1.22, -0.25, -0.37, -0.07, -0.11)
    """The logarithm of the standard error over the madogram."""
    interpolation: tuple[float, ...] = (3.1, 0.66, 0.92, 0.38)
    """The weight of second differences in that madogram; first ones have the rest."""
    noisiness: tuple[float, ...] = (-2.42, -0.51, -0.86)
    """What the logarithm gains as second differences exceed those of a random walk."""
    unevenness: tuple[float, ...] = (-0.28, 0.48, 0.38, 0.58)
    """What the logarithm gains for each unit of ``Differences.unevenness``."""
    octave: tuple[float, ...] = (-0.91, -0.59, 0.83, 0.6)
    """The madogram is read at the octave that is this much above the depth."""
    caution: tuple[float, ...] = (0.46,)
    """What the logarithm gains for each unit of the madogram's uncertainty."""
    reach: tuple[float, ...] = (-1.43, -0.11, 1.76)
    """The logarithm of what one observation counts for in ending the search: on level
    0, on level 1, and its change with each further level."""
    coast: tuple[float, ...] = (1.33, 5.62)
    """What the roughness gains for each unit of nearness to the mask's edge:
    in a normal field, and for each unit of unevenness."""
    tails: tuple[float, ...] = (0.74, 1.13)
    """The errors' ``tails`` for a normal field, and their rise with the unevenness."""
    noise: tuple[float, ...] = (0.27, 2.33, 1.72)
    """For the variance of the solver's noise: its logarithm over ``model_variance``,
    the logarithm of the cutoff at depth 0, and the fall of that with each unit."""


FITTED = ErrorConstants()
