"""The distribution of an estimate's error, in units of its standard error.

Real errors have heavier tails than a normal distribution. They are described by a
mixture: the share ``tails`` is Student's t with four degrees of freedom, and the
rest is normal. Both parts have mean 0 and variance 1, so the mixture has too.
Intervals, class probabilities and realizations all use this one distribution.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from xspin.models.tile import Array

_erf = np.vectorize(math.erf, otypes=[float])

_FARTHEST = 4.0
"""A normal number beyond this is mapped like this one, so that no draw is absurd."""


def error_cdf(errors: ArrayLike, tails: float) -> Array:
    """Return the probability that the error is at most each of ``errors``.

    This is meant for tables of some thousand numbers, not for whole fields.

    >>> print(error_cdf([0.0, 1.0], tails=0.0).round(3))
    [0.5   0.841]
    """
    errors = np.asarray(errors, float)
    normal = _erf(errors / math.sqrt(2))
    sine = errors / np.sqrt(2 + errors**2)
    student = sine * (3 - sine**2) / 2
    return np.asarray((1 + (1 - tails) * normal + tails * student) / 2)


def error_quantile(probability: float, tails: float) -> float:
    """Return how many standard errors a central interval spans on each side.

    The interval holds the truth with the given ``probability``.

    >>> round(error_quantile(0.95, tails=0.0), 2)
    1.96
    >>> round(error_quantile(0.5, tails=1.0), 2)
    0.52
    """
    return float(central_half_widths(probability, tails))


def central_half_widths(probabilities: ArrayLike, tails: float) -> Array:
    """Return :func:`error_quantile` for an array of probabilities."""
    errors, normal, student = _central_probabilities()
    mixture = (1 - tails) * normal + tails * student
    return np.asarray(np.interp(np.asarray(probabilities), mixture, errors))


def from_normal(normals: Array, tails: float) -> Array:
    """Map normal numbers to the errors that have the same rank."""
    errors, normal, _ = _central_probabilities()
    probabilities = np.interp(np.abs(normals).clip(max=_FARTHEST), errors, normal)
    return np.asarray(np.sign(normals) * central_half_widths(probabilities, tails))


def excess_deviations(thresholds: Array, tails: float) -> Array:
    """Return the root mean square of the part of an error beyond each threshold.

    Both signs count, so it is 1 for the threshold 0.
    """
    errors, normal, student = _central_probabilities()
    beyond = 1 - (1 - tails) * normal - tails * student
    # The mean square is twice the second integral of the probability of being beyond.
    for _ in range(2):
        areas = (beyond[1:] + beyond[:-1]) / 2 * np.diff(errors)
        beyond = np.append(np.cumsum(areas[::-1])[::-1], 0)
    return np.asarray(np.sqrt(np.interp(thresholds, errors, beyond / beyond[0])))


@functools.cache
def _central_probabilities() -> tuple[Array, Array, Array]:
    """Tabulate half widths, and the probability within them for both parts."""
    errors = np.sinh(np.linspace(0, 7, 2000))
    return errors, 2 * error_cdf(errors, 0.0) - 1, 2 * error_cdf(errors, 1.0) - 1
