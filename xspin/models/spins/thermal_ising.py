"""One heat-bath sweep of the Ising model, with all its levels at once.

Let a gap's neighbours be ``a <= b <= c <= d``. Its bonds cost least, and the same,
for every class from ``b`` to ``c``: the *plateau*. Each step below ``b`` costs 2J
more, and 4J once it has passed ``a``; above ``c`` and ``d`` it is the same. So a gap
first chooses between the plateau and its two *tails*, and then a class within that.
The work does not grow with the number of classes.

The tails ignore where the classes end. A draw beyond them is rejected and the gap
keeps its label, which leaves the Boltzmann distribution as it is.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw
from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    Vector,
    bits,
    convert,
    full_like,
    load,
    lookup,
    maximum,
    minimum,
    store,
    where,
)
from xspin.models.spins.boltzmann import (
    TABLE_LENGTH,
    look_up,
    peak_bits,
    random_fractions,
    scale_fractions,
    weight_table,
)
from xspin.models.spins.gaps import GapList
from xspin.models.spins.members import GROUP, neighbours_of
from xspin.models.tile import Array

MAX_ENERGY = 6.0
"""A class with more energy above the plateau, a weight below 0.25%, is left out."""


class _Tails(NamedTuple):
    """Tables of a tail, by its *spread*: ``b - a`` below, or ``d - c`` above."""

    masses: Array
    """The summed weight of a tail, as from ``weight_table``."""
    deeper: Array
    """The chance in 256 that a draw from it is more than 1, 2, ... classes deep."""
    spread_shift: int
    """The low bits of a spread that the tables leave out, if J is small."""
    peak_bits: int
    """The log2 of the weight of one class on the plateau."""


def tail_length(coupling: float, classes: int) -> int:
    """How many classes beyond the plateau can have a weight; at least one."""
    return max(min(int(MAX_ENERGY / (2 * coupling)), classes - 1), 1)


def sweep(
    state: Array, gaps: GapList, stride: int, classes: int, coupling: float, key: int
) -> None:
    """Update each gap of a flat ``state`` once."""
    tails = _tails(coupling, classes)
    _sweep(state, gaps.sites, gaps.numbers, stride, classes, *tails, key)


@functools.lru_cache(maxsize=8)
def _tails(coupling: float, classes: int) -> _Tails:
    length = tail_length(coupling, classes)
    # The outer half of a tail has a twentieth of its weight, so it needs no entries.
    shift = max(math.ceil(math.log2(length / 2 / (TABLE_LENGTH - 1))), 0)
    # Each entry stands for the middle of the spreads that share it.
    spreads = (np.arange(TABLE_LENGTH) << shift) + (2**shift - 1) / 2
    depths = np.arange(1, length + 1)[:, None]
    weights = np.exp(-2 * coupling * (depths + np.maximum(depths - spreads, 0)))
    masses = weights.sum(axis=0)
    deeper = 1 - np.cumsum(weights, axis=0)[:-1] / masses
    peak = peak_bits(classes + math.ceil(2 * masses.max()))
    return _Tails(
        masses=weight_table(masses * 2**peak),
        deeper=np.rint(256 * deeper).clip(0, 255).astype(np.uint8).ravel(),
        spread_shift=shift,
        peak_bits=peak,
    )


@kernel
def _sweep(
    state: Array,
    sites: Array,
    numbers: Array,
    stride: int,
    classes: int,
    masses: Array,
    deeper: Array,
    spread_shift: int,
    peak_bits: int,
    key: int,
) -> None:
    for gap in range(len(sites)):
        site = sites[gap]
        a, b, c, d = sorted_neighbours(state, site, stride)
        lower_spread, upper_spread = b - a, d - c
        if spread_shift:
            lower_spread >>= spread_shift
            upper_spread >>= spread_shift
        plateau = convert(c - b + 1, np.uint16) << peak_bits
        up_to_lower = plateau + look_up(masses, lower_spread)
        whole = up_to_lower + look_up(masses, upper_spread)
        fractions = random_fractions(draw(key, numbers[gap]))
        drawn = scale_fractions(fractions, whole)
        upwards = drawn >= up_to_lower
        # The fractions' low bytes hardly affect the side, so they choose the depth.
        spread = where(upwards, upper_spread, lower_spread)
        depth = _draw_depth(deeper, spread, convert(fractions, np.uint8))
        room = where(upwards, classes - c, b - 1)
        label = where(upwards, c + depth, b - depth)
        label = where(depth <= room, label, load(state, site * GROUP, GROUP))
        on_plateau = b + convert(drawn >> peak_bits, state.dtype)
        store(state, site * GROUP, where(drawn < plateau, on_plateau, label))


@inline
def _draw_depth(deeper: Array, spread: Vector, chance: Vector) -> Vector:
    index = convert(minimum(spread, TABLE_LENGTH - 1), np.uint8)
    depth = full_like(spread, 1)
    for row in range(0, len(deeper), TABLE_LENGTH):
        limits = lookup(load(deeper, row, TABLE_LENGTH), index)
        depth = where(chance < limits, depth + 1, depth)
    return depth


@inline
def sorted_neighbours(state: Array, site: int, stride: int) -> tuple[Vector, ...]:
    """Each member's four neighbours of a site, from the lowest label to the highest."""
    a, b, c, d = neighbours_of(state, site, stride)
    if bits(minimum(minimum(a, b), minimum(c, d)) == 0):
        # A missing neighbour is replaced by the opposite one, or else by any other.
        a, b = where(a == 0, b, a), where(b == 0, a, b)
        c, d = where(c == 0, d, c), where(d == 0, c, d)
        a, b = where(a == 0, c, a), where(b == 0, d, b)
        own = load(state, site * GROUP, GROUP)
        a, b = where(a == 0, own, a), where(b == 0, own, b)
        c, d = where(c == 0, a, c), where(d == 0, b, d)
    a, b, c, d = minimum(a, b), maximum(a, b), minimum(c, d), maximum(c, d)
    a, c, b, d = minimum(a, c), maximum(a, c), minimum(b, d), maximum(b, d)
    return a, minimum(b, c), maximum(b, c), d
