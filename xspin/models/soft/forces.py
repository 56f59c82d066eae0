"""The random numbers of a soft-spin member, which can persist from slice to slice."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xspin.compiler.hashing import draw, normal, stream
from xspin.compiler.jit import inline
from xspin.models.tile import Array

_PHASES = 2**20


class Stream(NamedTuple):
    """The random numbers of one member in one slice.

    Each number of a persistent stream is drawn anew whenever ``clock`` passes a phase
    of its own. If the clock advances by 1 - ρ from one slice to the next, the share ρ
    of the numbers stays the same. So the slices' noise has the correlation ρ, at no
    extra cost and with an unchanged distribution.
    """

    key: int
    clock: int
    """In units of 1 / ``_PHASES``, or -1 if the stream does not persist."""

    @classmethod
    def of(
        cls, seed: int, slice_number: int, member: int, persistence: float
    ) -> Stream:
        """Return a member's stream in a slice."""
        if persistence <= 0:
            return cls(stream(stream(seed, slice_number, "soft"), member), -1)
        clock = slice_number * round((1 - min(persistence, 1)) * _PHASES)
        return cls(stream(seed, "lasting", member), clock)

    def for_purpose(self, *purpose: int | str) -> Stream:
        """Return an independent stream that persists in the same way."""
        return Stream(stream(self.key, *purpose), self.clock)

    def normals(self, counters: Array) -> Array:
        """Return the normal numbers at an array of ``counters``."""
        return np.asarray(normal_at(self.key, self.clock, counters))


@inline
def normal_at(key: int, clock: int, counter: Any) -> Any:
    """Return the number of a ``Stream`` at ``counter``, with mean 0 and variance 1."""
    word = draw(key, counter)
    if clock >= 0:
        word = draw(word, (clock + word % _PHASES) // _PHASES)
    return normal(word)
