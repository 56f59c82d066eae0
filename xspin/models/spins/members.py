"""A group of members side by side, with one member in each lane of a vector.

Their *state* is an array of labels as (site, member).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import Vector, full, load, store
from xspin.models.tile import Array

GROUP = 16
"""How many members run together."""


class Tally(NamedTuple):
    """Where a group's votes go. Each of its first ``members`` casts ``share`` votes.

    The lanes beyond the last member are swept too, but cast no votes.
    """

    votes: Array
    members: int
    share: float

    def shares(self) -> Array:
        """The votes of each lane."""
        return np.asarray(np.float32(self.share) * (np.arange(GROUP) < self.members))


NO_TALLY = Tally(np.zeros((0, 0), np.uint16), 0, 0.0)


def in_groups(members: range) -> list[range]:
    """Split members into groups.

    >>> in_groups(range(16, 40))
    [range(16, 32), range(32, 40)]
    """
    return [members[first : first + GROUP] for first in range(0, len(members), GROUP)]


def repeat_for_group(labels: Array, state: Array | None = None) -> Array:
    """Give every member the same labels, in a new ``state`` or over an old one."""
    if state is None:
        state = np.empty((len(labels), GROUP), labels.dtype)
    _repeat(labels, state.ravel())
    return state


@kernel
def _repeat(labels: Array, state: Array) -> None:
    for site in range(len(labels)):
        store(state, site * GROUP, full(labels[site], GROUP))


@inline
def neighbours_of(state: Array, site: int, stride: int) -> tuple[Vector, ...]:
    """The members' labels to the west, east, north and south, from a flat state."""
    return (
        load(state, (site - 1) * GROUP, GROUP),
        load(state, (site + 1) * GROUP, GROUP),
        load(state, (site - stride) * GROUP, GROUP),
        load(state, (site + stride) * GROUP, GROUP),
    )
