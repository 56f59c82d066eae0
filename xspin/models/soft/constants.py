"""The fitted constants of the standard error.

``benchmarks/constants.py`` fits them on synthetic fields, and prints them. No real
field takes part. ``variance.py`` explains the terms.
"""

from __future__ import annotations

from typing import NamedTuple

DEPTHS = 0.6, 1.3, 2.6, 4.5
"""The depths at which the tuples below hold. Between them they are interpolated."""


class ErrorConstants(NamedTuple):
    """How the standard error follows from the madogram and the pattern of gaps."""

    level: tuple[float, ...] = (-0.88, -0.25, -0.24, -0.13)
    """The logarithm of the standard error over the madogram."""
    interpolation: tuple[float, ...] = (1.76, 0.48, 0.64, -0.15)
    """The weight of second differences in that madogram; first ones have the rest."""
    unevenness: tuple[float, ...] = (-0.1, 0.32, 0.34, 0.8)
    """What the logarithm gains for each unit of ``Differences.unevenness``."""
    local_share: tuple[float, ...] = (0.98, 1.05, 0.83, 0.66)
    """The share of the standard error that is in proportion to the local roughness."""
    octave: tuple[float, ...] = (-0.5, 0.07, 0.29, 0.94)
    """The madogram is read at the octave that is this much above the depth."""
    caution: tuple[float, ...] = (1.07,)
    """What the logarithm gains for each unit of the madogram's uncertainty."""
    reach: tuple[float, ...] = (-0.65, 1.13, 0.36)
    """The logarithm of what one observation counts for in ending the search: on level
    0, on level 1, and its change with each further level."""
    shrinkage: tuple[float, ...] = (-0.13, 0.7)
    """The logarithm of the pairs that the roughness of the next level counts for: on
    the finest level, and its change with each further level."""
    coast: tuple[float, ...] = (0.6, 6.96)
    """What the roughness gains, as a share, for each unit of nearness to the mask's
    edge: in a normal field, and for each unit of unevenness."""
    tails: tuple[float, ...] = (0.73, 0.75)
    """The errors' ``tails`` for a normal field, and their rise with the unevenness."""
    noise: tuple[float, ...] = (0.61, 1.69, 1.46)
    """For the variance of the solver's noise: its logarithm over ``model_variance``,
    the logarithm of the cutoff at depth 0, and the fall of that with each unit."""


FITTED = ErrorConstants()
