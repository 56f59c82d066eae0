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

    level: tuple[float, ...] = (-1.1, -0.28, -0.51, -0.0, -0.1)
    """The logarithm of the standard error over the madogram."""
    interpolation: tuple[float, ...] = (2.57, 0.57, 0.93, 0.03)
    """The weight of second differences in that madogram; first ones have the rest."""
    unevenness: tuple[float, ...] = (-0.17, 0.5, 0.36, 0.57)
    """What the logarithm gains for each unit of ``Differences.unevenness``."""
    octave: tuple[float, ...] = (-0.83, -0.39, 1.02, 0.68)
    """The madogram is read at the octave that is this much above the depth."""
    caution: tuple[float, ...] = (0.61,)
    """What the logarithm gains for each unit of the madogram's uncertainty."""
    reach: tuple[float, ...] = (-1.25, 0.14, 1.41)
    """The logarithm of what one observation counts for in ending the search: on level
    0, on level 1, and its change with each further level."""
    coast: tuple[float, ...] = (1.22, 5.79)
    """What the roughness gains for each unit of nearness to the mask's edge:
    in a normal field, and for each unit of unevenness."""
    tails: tuple[float, ...] = (0.8, 1.05)
    """The errors' ``tails`` for a normal field, and their rise with the unevenness."""
    noise: tuple[float, ...] = (0.43, 2.28, 1.69)
    """For the variance of the solver's noise: its logarithm over ``model_variance``,
    the logarithm of the cutoff at depth 0, and the fall of that with each unit."""


FITTED = ErrorConstants()
