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
    errors, normal, student = _central_probabilities()
    return float(np.interp(probability, (1 - tails) * normal + tails * student, errors))


@functools.cache
def _central_probabilities() -> tuple[Array, Array, Array]:
    """Tabulate half widths, and the probability within them for both parts."""
    errors = np.sinh(np.linspace(0, 7, 2000))
    return errors, 2 * error_cdf(errors, 0.0) - 1, 2 * error_cdf(errors, 1.0) - 1
