"""The random numbers of a soft-spin member, which can persist from slice to slice."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xspin.compiler.hashing import draw, normal, stream
from xspin.compiler.jit import inline
from xspin.models.tile import Array

_MAX_TERMS = 16
_SMALLEST_WEIGHT = 0.1
"""Ending the average there lowers a correlation of up to 0.9 by 0.01 at most."""


class Stream(NamedTuple):
    """The random numbers of one member in one slice.

    They are a moving average of independent numbers that belong to this slice and to
    those before it, with the weights 1, p, p² and so on, for the ``persistence`` p. So
    their correlation with the slice before is about p, even if its own p differs.
    """

    key: int
    slice_number: int
    persistence: float = 0.0

    def for_purpose(self, *purpose: int | str) -> Stream:
        """Return an independent stream that persists in the same way."""
        return self._replace(key=stream(self.key, *purpose))

    def terms(self) -> tuple[Array, Array]:
        """Return the keys and the weights of the average, for :func:`normal_at`."""
        weights = float(self.persistence) ** np.arange(_MAX_TERMS)
        weights = weights[weights >= _SMALLEST_WEIGHT]
        numbers = self.slice_number + _MAX_TERMS - np.arange(len(weights))
        keys = np.array([stream(self.key, number) for number in numbers.tolist()])
        return keys, weights / np.sqrt(np.square(weights).sum())

    def normals(self, counters: Array) -> Array:
        """Return the normal numbers at an array of ``counters``."""
        return np.asarray(normal_at(*self.terms(), counters))


@inline
def normal_at(keys: Array, weights: Array, counter: Any) -> Any:
    """Return the number of a ``Stream`` at ``counter``, with mean 0 and variance 1."""
    number = 0.0
    for term in range(len(keys)):
        number = number + weights[term] * normal(draw(keys[term], counter))
    return number
