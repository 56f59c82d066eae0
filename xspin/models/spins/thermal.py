"""Heat-bath sweeps, with one member in each lane of a vector.

An Ising bond costs ``J |a - b|``, the sum of its nested levels; a Potts bond costs
``J`` if its ends differ. A site draws its new class from the Boltzmann weights of
the classes on offer, given its four neighbours. Weights are integers from a table.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw
from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    Vector,
    bits,
    convert,
    first_bit,
    full,
    highest,
    load,
    lookup,
    lowest,
    maximum,
    minimum,
    minus,
    plus,
    signed,
    store,
    total,
    where,
)
from xspin.models.spins.lattice import BORDER, GAP, LANES, WIDE, Lattice, RowLayout
from xspin.models.spins.members import GROUP, neighbours_of
from xspin.models.tile import Array, Box

SWEEPS = 4
VOTING_SWEEPS = 2
"""The last so many sweeps vote; the first still remember the start."""

_LANE_NUMBERS = np.arange(GROUP, dtype=np.uint16)
_WORD = 16
"""Classes in a word of offers."""


class _Weights(NamedTuple):
    table: Array
    """Low bytes, then high bytes, by cost; a row for every 16 classes on offer."""
    shift: int
    """The bits of a cost that the table leaves out."""
    margin: int
    """How far beyond all its neighbours an Ising class is still on offer."""
    classes: int


class HeatBath:
    """The gaps of a lattice, and the classes that they may take."""

    def __init__(self, lattice: Lattice, classes: int, ordered: bool) -> None:
        self._lattice, self._classes = lattice, classes
        self._offers = None if ordered else _offers(lattice, classes)

    def run(
        self,
        state: Array,
        coupling: float,
        key: int,
        votes: Array | None = None,
        shares: Array | None = None,
    ) -> None:
        """Sweep ``state``, as (site, lane).

        Each lane adds its ``shares`` of ``votes``, split by its probabilities.
        """
        lattice, classes = self._lattice, self._classes
        *_, left, right = lattice.box
        columns = np.arange(left, right) % lattice.layout.slice_width
        if votes is None or shares is None:
            votes, shares = np.zeros((0, 0), np.uint16), np.zeros(GROUP, np.float32)
        _sweep(
            state.ravel(),
            lattice.flags,
            self._offers,
            lattice.layout,
            columns,
            # By the slice's own columns, so that tiles agree at an odd date line too.
            np.pad(columns & 1, (0, LANES)).astype(np.uint8),
            lattice.core_box,
            _weights(coupling, classes, self._offers is None),
            key,
            votes,
            shares / np.float32(VOTING_SWEEPS),
            np.empty(classes + 1, state.dtype),
            np.empty((classes + 1) * GROUP, np.uint16),
        )


def _weights(coupling: float, classes: int, ordered: bool) -> _Weights:
    # A step away from the median of four neighbours costs Ising 2J or 4J.
    unit = coupling * (1 + ordered)
    shift = min(max(math.ceil(math.log2(0.4 / unit)), 0), 4) * ordered
    costs = (np.arange(16) << shift) + (2**shift - 1) / 2
    peaks = 4095 // np.arange(1, classes // 16 + 2)
    table = np.rint(np.outer(peaks, np.exp(-unit * costs))).astype(np.uint16)
    halves = np.stack([table & 255, table >> 8], axis=1).astype(np.uint8)
    return _Weights(halves.ravel(), shift, int(1 / coupling) + 1, classes)


def _offers(lattice: Lattice, classes: int) -> Array:
    """The classes observed in a 5×5 square less its corners, as (word, site) bits."""
    labels = lattice.labels.astype(np.uint16) - np.uint16(1)
    marks = (
        np.uint16(1) << labels - np.uint16(first) for first in range(0, classes, _WORD)
    )
    return np.stack(
        [lattice.dilate(word, 2, 1) | lattice.dilate(word, 1, 2) for word in marks]
    )


@kernel
def _sweep(
    state: Array,
    flags: Array,
    offers: Array | None,
    layout: RowLayout,
    columns: Array,
    odd: Array,
    core: Box,
    weights: _Weights,
    key: int,
    votes: Array,
    shares: Array,
    offered: Array,
    sums: Array,
) -> None:
    stride = layout.stride
    height = (layout.stop - layout.start) // stride
    # Each half sweep follows a row behind the last, while that is in the cache.
    for turn in range((height + 2 * SWEEPS) * 2 * SWEEPS):
        phase = turn % (2 * SWEEPS)
        row = turn // (2 * SWEEPS) - phase
        if not 0 <= row < height:
            continue
        first = layout.start + row * stride
        row_key = draw(draw(key, phase >> 1), layout.top + row)
        counted = len(votes) > 0 and phase >= 2 * (SWEEPS - VOTING_SWEEPS)
        voting = counted and core.top <= row < core.bottom
        pixels = (row - core.top) * (core.right - core.left) - core.left
        for part in range(0, len(columns), LANES):
            gaps = load(flags, first + part, LANES) & GAP != 0
            lanes = bits(
                gaps & (load(odd, part, LANES) == layout.top + row + phase & 1)
            )
            lanes &= (1 << min(len(columns) - part, LANES)) - 1
            while lanes:
                column = part + first_bit(lanes)
                lanes &= lanes - 1
                site = first + column
                if offers is None:
                    n = _weigh_ising(state, site, stride, weights, offered, sums)
                else:
                    guided = flags[site] & (WIDE | BORDER)
                    n = 0 if guided else _listed(offers, site, offered)
                    n = _weigh_potts(state, site, stride, weights, n, offered, sums)
                label = _choose(draw(row_key, columns[column]), n, offered, sums)
                store(state, site * GROUP, label)
                inside = core.left <= column < core.right
                if voting and inside and not flags[site] & WIDE:
                    _vote(n, offered, sums, shares, votes, pixels + column)


@inline
def _choose(word: int, n: int, offered: Array, sums: Array) -> Vector:
    """Draw from ``n`` classes, given the running ``sums`` of their weights."""
    # Each member's number is uniform, and all but independent of any other's.
    chance = convert(load(_LANE_NUMBERS, 0, GROUP) * (word >> 16) + word, np.uint32)
    whole = convert(load(sums, (n - 1) * GROUP, GROUP), np.uint32)
    drawn = convert(chance * whole >> 16, np.uint16)
    label = full(offered[0], GROUP)
    for k in range(1, n):
        label = where(load(sums, (k - 1) * GROUP, GROUP) <= drawn, offered[k], label)
    return label


@inline
def _vote(
    n: int, offered: Array, sums: Array, shares: Array, votes: Array, pixel: int
) -> None:
    whole = convert(load(sums, (n - 1) * GROUP, GROUP), np.float32)
    share, given = load(shares, 0, GROUP) / whole, 0
    for k in range(n):
        running = total(convert(load(sums, k * GROUP, GROUP), np.float32) * share)
        rounded = signed(running + np.float32(0.5))
        votes[offered[k] - 1, pixel] += rounded - given
        given = rounded


@inline
def _look_up(weights: _Weights, n: int, cost: Vector) -> Vector:
    row = (n >> 4) * 32
    low, high = load(weights.table, row, 16), load(weights.table, row + 16, 16)
    return lookup(low, high, convert(minimum(cost, 15), np.uint8))


@inline
def _weigh_ising(
    state: Array, site: int, stride: int, weights: _Weights, offered: Array, sums: Array
) -> int:
    a, b, c, d = neighbours_of(state, site, stride)
    least = lowest(minimum(minimum(a, b), minimum(c, d)))
    if not least:
        # A missing neighbour is replaced by the opposite one, or by any other.
        a, b = where(a == 0, b, a), where(b == 0, a, b)
        c, d = where(c == 0, d, c), where(d == 0, c, d)
        a, b = where(a == 0, c, a), where(b == 0, d, b)
        own = load(state, site * GROUP, GROUP)
        a, b = where(a == 0, own, a), where(b == 0, own, b)
        c, d = where(c == 0, a, c), where(d == 0, b, d)
        least = lowest(minimum(minimum(a, b), minimum(c, d)))
    a, b, c, d = minimum(a, b), maximum(a, b), minimum(c, d), maximum(c, d)
    a, c, b, d = minimum(a, c), maximum(a, c), minimum(b, d), maximum(b, d)
    b, c = minimum(b, c), maximum(b, c)
    first = max(signed(least) - weights.margin, 1)
    n = min(signed(highest(d)) + weights.margin, weights.classes) - first + 1
    running, label = full(np.uint16(0), GROUP), (a & 0) + first
    for k in range(n):
        # With the neighbours in order, this is half the excess over the least cost.
        cost = plus(
            plus(minus(a, label), minus(b, label)),
            plus(minus(label, c), minus(label, d)),
        )
        running += _look_up(weights, n, cost >> weights.shift)
        store(sums, k * GROUP, running)
        offered[k], label = first + k, label + 1
    return n


@inline
def _listed(offers: Array, site: int, offered: Array) -> int:
    n = 0
    for word in range(len(offers)):
        marks = signed(offers[word, site])
        while marks:
            offered[n] = word * _WORD + first_bit(marks) + 1
            n, marks = n + 1, marks & marks - 1
    return n


@inline
def _present(near: tuple[Vector, ...], own: Vector, offered: Array) -> int:
    """List the classes that any member has at the site or beside it."""
    a, b, c, d = near
    n = 0
    while True:
        label = highest(maximum(maximum(maximum(a, b), maximum(c, d)), own))
        if label == 0:
            return n
        a, b = where(a == label, 0, a), where(b == label, 0, b)
        c, d = where(c == label, 0, c), where(d == label, 0, d)
        own = where(own == label, 0, own)
        offered[n] = label
        n += 1


@inline
def _weigh_potts(
    state: Array,
    site: int,
    stride: int,
    weights: _Weights,
    observed: int,
    offered: Array,
    sums: Array,
) -> int:
    """Weigh the ``observed`` classes in ``offered``.

    Where there is none, each member has its own class and its neighbours' on offer.
    """
    near, own = neighbours_of(state, site, stride), load(state, site * GROUP, GROUP)
    n = observed or _present(near, own, offered)
    most = full(np.uint8(0), GROUP)
    for k in range(n):
        allies = full(np.uint8(0), GROUP)
        for side in range(4):
            allies = where(near[side] == offered[k], allies + 1, allies)
        most = maximum(most, allies)
        store(sums, k * GROUP, convert(allies, np.uint16))
    running = full(np.uint16(0), GROUP)
    for k in range(n):
        allies = convert(load(sums, k * GROUP, GROUP), np.uint8)
        weight = _look_up(weights, n, most - allies)
        if not observed:
            weight = where((allies > 0) | (own == offered[k]), weight, 0)
        running += weight
        store(sums, k * GROUP, running)
    return n
