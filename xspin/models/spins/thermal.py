"""Heat-bath sweeps, with one member in each lane of a vector.

An Ising bond costs ``J |a - b|``, the sum of its nested levels; a Potts bond costs
``J`` if its ends differ. A site draws its new class from the Boltzmann weights of
the classes on offer, given its four neighbours.
"""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.hashing import draw, scramble, uniform
from xspin.models.compiled.jit import inline, kernel, step
from xspin.models.compiled.lanes import (
    Vector,
    convert,
    count,
    full,
    highest,
    load,
    lowest,
    maximum,
    minimum,
    store,
    total,
    where,
)
from xspin.models.spins.lattice import (
    COAST,
    CORE,
    GAP,
    WIDE,
    Frame,
    Lattice,
    parity,
    position,
)
from xspin.models.tile import Array

GROUP = 16
"""Members that run together."""

SWEEPS = 4
COUNTED = 2
"""The last so many sweeps vote; the first still remember the start."""

_NONE = 2**15 - 1


class HeatBath:
    """The gaps of a lattice in checkerboard order, and the classes they may take."""

    def __init__(self, lattice: Lattice, classes: int, ordered: bool) -> None:
        self._lattice, self._classes, self._ordered = lattice, classes, ordered
        self._sites, self._salts = _list_sites(lattice.flags, lattice.frame)
        sites = self._sites[: 0 if ordered else None]
        self._offers = _list_offers(lattice.labels, lattice.flags, sites, lattice.frame)

    def run(
        self,
        state: Array,
        couplings: Array,
        key: int,
        votes: Array | None = None,
        shares: Array | None = None,
    ) -> None:
        """Sweep ``state``, as (site, lane), at each lane's coupling.

        Each lane adds its ``shares`` of ``votes``, split by its probabilities.
        """
        _sweep(
            state,
            self._lattice.flags,
            self._sites,
            self._salts,
            *self._offers,
            self._lattice.frame.stride,
            self._classes,
            self._ordered,
            couplings.astype(np.float32),
            key,
            np.zeros((0, 0), np.uint16) if votes is None else votes,
            np.zeros(0, np.float32) if shares is None else shares / np.float32(COUNTED),
        )


@kernel
def in_lanes(labels: Array) -> Array:
    """The same labels for every member of a group."""
    state = np.empty((len(labels), GROUP), labels.dtype)
    for site in range(len(labels)):
        store(state, site * GROUP, full(labels[site], GROUP))
    return state


@kernel
def _list_sites(flags: Array, frame: Frame) -> tuple[Array, Array]:
    sites = np.empty(frame.stop - frame.start + 1, np.int32)
    salts = np.empty(len(sites), np.uint32)
    n = 0
    for colour in range(2):
        for first in range(frame.start, frame.stop, frame.stride):
            begin = n
            skip = (first + parity(frame, colour)) & 1
            for site in range(first + skip, first + frame.stride, 2):
                sites[n] = site
                n += flags[site] & GAP
            origin = position(frame, first)
            column = origin % frame.slice_width
            for index in range(begin, n):
                along = sites[index] - first
                while column + along >= frame.slice_width:
                    along -= frame.slice_width
                salts[index] = draw(0, origin + along) & 0xFFFFFFFF
    return sites[:n], salts[:n]


@kernel
def _list_offers(
    labels: Array, flags: Array, sites: Array, frame: Frame
) -> tuple[Array, Array]:
    """List the classes observed within 5×5 of each site, one site after another."""
    ends = np.zeros(len(sites) + 1, np.int32)
    offers = np.empty(len(sites) * 24 + 1, np.int16)
    square = np.zeros(64, labels.dtype)
    n = 0
    for index, site in enumerate(sites):
        if not flags[site] & (WIDE | COAST):
            for row in range(5):
                line = load(labels, site + (row - 2) * frame.stride - 2, 8)
                store(square, 8 * row, where(load(_FIVE, 0, 8) != 0, line, 0))
            left = load(square, 0, 64)
            while count(left != 0):
                offers[n] = label = highest(left)
                left = where(left == label, 0, left)
                n += 1
        ends[index + 1] = n
    return offers[:n], ends


_FIVE = np.array([1, 1, 1, 1, 1, 0, 0, 0], np.uint8)


@kernel
def _sweep(
    state: Array,
    flags: Array,
    sites: Array,
    salts: Array,
    offers: Array,
    ends: Array,
    stride: int,
    classes: int,
    ordered: bool,
    couplings: Array,
    key: int,
    votes: Array,
    shares: Array,
) -> None:
    offered = np.empty(classes + 1, np.int16)
    weights = np.empty((classes + 1, GROUP), np.float32)
    keys = np.empty(GROUP, np.uint32)
    halvings = load(couplings, 0, GROUP) * (1 / np.log(2))
    # Farther from every neighbour, an Ising class weighs less than e⁻⁴ of them.
    margin = int(1 / couplings.min()) + 1
    for sweep in range(SWEEPS):
        for lane in range(GROUP):
            keys[lane] = draw(key, sweep * GROUP + lane) & 0xFFFFFFFF
        voting = len(shares) > 0 and sweep >= SWEEPS - COUNTED
        for index in range(len(sites)):
            site = sites[index]
            near = (
                _members(state, site - 1),
                _members(state, site + 1),
                _members(state, site - stride),
                _members(state, site + stride),
            )
            if ordered:
                n = _weigh_ising(near, halvings, margin, classes, offered, weights)
            else:
                n = ends[index + 1] - ends[index]
                for k in range(n):
                    offered[k] = offers[ends[index] + k]
                n = _weigh_potts(
                    near, _members(state, site), halvings, n, offered, weights
                )
            if n == 0:
                if voting and not flags[site] & WIDE:
                    weight = total(load(shares, 0, GROUP))
                    votes[state[site, 0] - 1, site] += np.uint16(weight + 0.5)
                continue
            whole = load(weights, 0, GROUP)
            for k in range(1, n):
                whole += load(weights, k * GROUP, GROUP)
            rest = whole * uniform(scramble(load(keys, 0, GROUP) ^ salts[index]))
            label = full(offered[0], GROUP)
            for k in range(1, n):
                rest -= load(weights, (k - 1) * GROUP, GROUP)
                taken = (rest >= 0) & (load(weights, k * GROUP, GROUP) > 0)
                label = where(taken, offered[k], label)
            store(state, site * GROUP, convert(label, state.dtype))
            if voting and flags[site] & (CORE | WIDE) == CORE:
                share = load(shares, 0, GROUP) / whole
                for k in range(n):
                    weight = total(load(weights, k * GROUP, GROUP) * share)
                    votes[offered[k] - 1, site] += np.uint16(weight + np.float32(0.5))


@inline
def _members(state: Array, site: int) -> Vector:
    return convert(load(state, site * GROUP, GROUP), np.int16)


@inline
def _boltzmann(cost: Vector, halvings: Vector) -> Vector:
    """``2 ** (-cost * halvings)`` within 0.3%, the same on every processor."""
    power = minimum(convert(cost, np.float32) * halvings, 30)
    whole = convert(power, np.int32)
    part = power - convert(whole, np.float32)
    scale = convert(full(np.int32(2**30), GROUP) >> whole, np.float32)
    return scale * (1 + part * (part * 0.1716 - 0.6716))


@inline
def _distance(near: tuple[Vector, ...], label: Vector) -> Vector:
    """Sum ``|label - neighbour|`` over the neighbours that exist, and a constant."""
    a, b, c, d = near
    above = (
        maximum(a, label) + maximum(b, label) + maximum(c, label) + maximum(d, label)
    )
    return above + above


@inline
def _weigh_ising(
    near: tuple[Vector, ...],
    halvings: Vector,
    margin: int,
    classes: int,
    offered: Array,
    weights: Array,
) -> int:
    a, b, c, d = near
    one, two = maximum(a, b), maximum(c, d)
    largest = maximum(one, two)
    high = highest(largest)
    if high == 0:
        return 0
    # A missing neighbour is 0, and wraps round to the largest number here.
    low = minimum(minimum(a - 1 & _NONE, b - 1 & _NONE), c - 1 & _NONE)
    first = max(lowest(minimum(low, d - 1 & _NONE)) + 1 - margin, 1)
    n = min(high + margin, classes) - first + 1
    # |k - a| is 2 max(k, a) - k - a, and k too much where a is missing.
    slope = full(np.int16(4), GROUP)
    for neighbour in near:
        slope = where(neighbour == 0, slope + 1, slope)
    second = maximum(minimum(one, two), maximum(minimum(a, b), minimum(c, d)))
    median = where(second > 0, second, largest)
    least = _distance(near, median) - slope * median
    for k in range(n):
        label = full(np.int16(first + k), GROUP)
        cost = _distance(near, label) - slope * label - least
        offered[k] = first + k
        store(weights, k * GROUP, _boltzmann(cost, halvings))
    return n  # type: ignore[no-any-return]


@inline
def _offer_present(near: tuple[Vector, ...], own: Vector, offered: Array) -> int:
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
    near: tuple[Vector, ...],
    own: Vector,
    halvings: Vector,
    observed: int,
    offered: Array,
    weights: Array,
) -> int:
    """Weigh the ``observed`` classes in ``offered``.

    Where there is none, each member has its own class and its neighbours' on offer.
    """
    n = observed or _offer_present(near, own, offered)
    for k in range(n):
        cost = full(np.int16(4), GROUP)
        for neighbour in near:
            cost = where(neighbour == offered[k], cost - 1, cost)
        weight = _boltzmann(cost, halvings)
        if not observed:
            weight = where((cost < 4) | (own == offered[k]), weight, 0)
        store(weights, k * GROUP, weight)
    return n
