"""The paper's sequential Ising classifier (I-NN-MLC), with one bit for each spin.

Level ``q`` splits the spins into -1, up to class ``q``, and +1. Gaps that end the
level at -1 take class ``q`` and join the sample of the levels above.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw, stream
from xspin.compiler.jit import inline, kernel, step
from xspin.compiler.simd import (
    Vector,
    bits,
    count,
    first_bit,
    full,
    load,
    store,
    where,
)
from xspin.models.spins.cost import MAX_SWEEPS, lower_cost
from xspin.models.spins.ensemble import SpinModel
from xspin.models.spins.lattice import (
    BYTES,
    CORE,
    GAP,
    Lattice,
    RowLayout,
    coloured,
    position,
    ring,
)
from xspin.models.spins.planes import (
    add_bits,
    add_to,
    band,
    count_bonds,
    fill_plane,
    mend,
    new_planes,
    pack,
)
from xspin.models.tile import Array


class _Planes(NamedTuple):
    core: Array
    inside: Array
    free: Array
    """The gaps that have no class yet."""
    known: Array
    """The level's sample: all that is inside and not free."""
    up: Array
    """The spins at +1 in the sample."""
    spins: Array
    """The spins at +1, in the sample or not."""
    hinted: Array
    hinted_up: Array


class Ising(SpinModel):
    needs_order = True
    per_threshold = True
    max_coupling = 10.0

    def run(
        self,
        lattice: Lattice,
        hints: Array | None,
        order: Array | None,
        shares: Array,
        key: int,
    ) -> tuple[Array, Array]:
        frame, flags = lattice.frame, lattice.flags
        planes = _Planes(*new_planes(frame, len(_Planes._fields)))
        gaps = flags & GAP
        fill_plane(flags & CORE, 0, frame, planes.core)
        fill_plane(gaps, 0, frame, planes.free)
        fill_plane(lattice.labels, 0, frame, planes.known)
        np.bitwise_or(planes.free, planes.known, out=planes.inside)
        if hints is not None:
            fill_plane(hints, 0, frame, planes.hinted)
        labels = lattice.labels + gaps
        bonds = np.zeros((self.levels, 5), np.int64)
        cut = lattice.labels, lattice.labels[:0] if hints is None else hints
        rule = self.settings.max_stencil // 2, key, shares
        if order is None:
            _climb(planes, frame, *cut, *rule, bonds, labels)
            return labels, bonds
        for level, counts in enumerate(bonds, 1):
            excess = _start_level(planes, frame, *cut, *rule, bonds, level, 0)
            _lower_cost(planes, lattice, order, excess, stream(key, level), counts)
            _end_level(planes, frame, labels)
        return labels, bonds


def _lower_cost(
    planes: _Planes,
    lattice: Lattice,
    order: Array,
    excess: float,
    key: int,
    counts: Array,
) -> None:
    """Run the printed pseudo-code, on spins 1 and 2 that have a byte each."""
    frame = lattice.frame
    spins, known = lattice.new(np.uint8, 2)
    for sites, plane in (
        (spins, planes.inside),
        (spins, planes.spins),
        (known, planes.known),
    ):
        _unpack(sites, plane, frame)
    counts[4], change = lower_cost(
        spins, known, lattice.flags, order, frame, 2, excess, key
    )
    counts[0] += change
    fill_plane(spins, 1, frame, planes.spins)


@kernel
def _climb(
    planes: _Planes,
    frame: RowLayout,
    sample: Array,
    hints: Array,
    radius: int,
    key: int,
    shares: Array,
    bonds: Array,
    labels: Array,
) -> None:
    for level in range(1, len(bonds) + 1):
        _settle(
            planes, frame, sample, hints, radius, key, shares, bonds, level, MAX_SWEEPS
        )
        _retire(planes, frame, labels)


@step
def _settle(
    planes: _Planes,
    frame: RowLayout,
    sample: Array,
    hints: Array,
    radius: int,
    key: int,
    shares: Array,
    bonds: Array,
    level: int,
    max_sweeps: int,
) -> float:
    """Start a level and sweep it greedily; return its excess of unlike bonds.

    ``shares`` stand in for the sample's if that has no bonds. Labels that earlier
    levels gave to gaps do not change that.
    """
    counts, share = bonds[level - 1], shares[level - 1]
    pack(sample, level, frame, planes.up)
    if len(hints):
        pack(hints, level, frame, planes.hinted_up)
    if level == 1 or bonds[0, 3]:
        counts[2], counts[3] = count_bonds(planes.up, planes.known, planes.core, frame)
    # As a ratio of integers, so that equal energies compare equal.
    wanted, among = (counts[2], counts[3]) if counts[3] else (share, 1)
    _start(planes, frame, radius, draw(key, level))
    while True:
        counts[0], counts[1] = count_bonds(
            planes.spins, planes.inside, planes.core, frame
        )
        excess = (counts[0] * among - counts[1] * wanted) / among
        if excess <= 0 or counts[4] == max_sweeps:
            return excess  # type: ignore[no-any-return]
        counts[4] += 1
        if not _sweep(planes, frame):
            return excess  # type: ignore[no-any-return]


@step
def _retire(planes: _Planes, frame: RowLayout, labels: Array) -> None:
    """Gaps at -1 keep their label and join the sample; the others move up one."""
    mend(planes.spins, frame, frame.start)
    for i in range(0, len(planes.free), BYTES):
        free = load(planes.free, i, BYTES) & load(planes.spins, i, BYTES)
        store(planes.free, i, free)
        store(planes.known, i, load(planes.inside, i, BYTES) ^ free)
    add_to(labels, planes.free, frame)


_start_level, _end_level, _unpack = kernel(_settle), kernel(_retire), kernel(add_to)


@inline
def _leaning(up: Array, known: Array, i: int) -> tuple[Vector, Vector]:
    """Two bits that add up to 0 for a spin at -1, to 1 for none and to 2 for +1."""
    plus = load(up, i, BYTES)
    return plus, load(known, i, BYTES) ^ 255 | plus


@inline
def _ring_majority(
    up: Array, known: Array, i: int, radius: int, stride: int
) -> tuple[Vector, Vector]:
    """Where a ring of the sample leans to +1, and where it is tied."""
    # A counter in planes, which starts so that a tie brings it to 128.
    zero, first = full(np.uint8(0), BYTES), 16 - radius
    c1 = c2 = c4 = c128 = zero
    c8, c16 = zero - (first & 1), zero - (first >> 1 & 1)
    c32, c64 = zero - (first >> 2 & 1), zero - (first >> 3 & 1)
    for index in range(0, 4 * radius, 2):
        one, two = ring(radius, index, stride), ring(radius, index + 1, stride)
        c1, a = add_bits(c1, *_leaning(up, known, i + one))
        c1, b = add_bits(c1, *_leaning(up, known, i - one))
        c2, fours = add_bits(c2, a, b)
        c1, a = add_bits(c1, *_leaning(up, known, i + two))
        c1, b = add_bits(c1, *_leaning(up, known, i - two))
        c2, more = add_bits(c2, a, b)
        c4, carry = add_bits(c4, fours, more)
        c8, carry = c8 ^ carry, c8 & carry
        c16, carry = c16 ^ carry, c16 & carry
        c32, carry = c32 ^ carry, c32 & carry
        c64, c128 = c64 ^ carry, c128 | c64 & carry
    beyond = c1 | c2 | c4 | c8 | c16 | c32 | c64
    return c128 & beyond, c128 & (beyond ^ 255)


@step
def _start(planes: _Planes, frame: RowLayout, radius: int, key: int) -> None:
    """Give each free spin the majority of the smallest stencil that has one."""
    size = band(frame)
    for i in range(frame.start, frame.start + size, BYTES):
        free = load(planes.free, i, BYTES)
        spins = load(planes.up, i, BYTES) | free & load(planes.hinted_up, i, BYTES)
        tied = free & (load(planes.hinted, i, BYTES) ^ 255)
        # The smaller stencil was tied, so the next ring alone decides.
        for reach in range(1, radius + 1):
            if count(tied != 0):
                plus, even = _ring_majority(
                    planes.up, planes.known, i, reach, frame.stride
                )
                spins, tied = spins | tied & plus, tied & even
        store(planes.spins, i, spins)
        for bit in range(8 if count(tied != 0) else 0):
            lanes = bits(tied & 1 << bit != 0)
            while lanes:
                at = i + first_bit(lanes)
                coin = draw(key, position(frame, at + bit * size)) & 1
                planes.spins[at] |= coin << bit
                lanes &= lanes - 1
    mend(planes.spins, frame, frame.stride)


@step
def _sweep(planes: _Planes, frame: RowLayout) -> bool:
    """Flip each free spin that most neighbours oppose, one colour at a time."""
    spins, inside, stride = planes.spins, planes.inside, frame.stride
    flipped = full(np.uint8(0), BYTES)
    for colour in range(2):
        for i in range(frame.start, frame.start + band(frame), BYTES):
            here = load(spins, i, BYTES)
            # At least one, two and three that oppose; at least one and two that agree.
            o1 = o2 = o3 = a1 = a2 = full(np.uint8(0), BYTES)
            for turn in range(4):
                at = i + (stride if turn & 2 else 1) * (1 if turn & 1 else -1)
                opposes = (here ^ load(spins, at, BYTES)) & load(inside, at, BYTES)
                agrees = opposes ^ load(inside, at, BYTES)
                o1, o2, o3 = o1 | opposes, o2 | o1 & opposes, o3 | o2 & opposes
                a1, a2 = a1 | agrees, a2 | a1 & agrees
            outvoted = o3 | o2 & (a2 ^ 255) | o1 & (a1 ^ 255)
            free = where(coloured(frame, colour), load(planes.free, i, BYTES), 0)
            flip = outvoted & free
            if count(flip != 0):
                store(spins, i, here ^ flip)
                flipped |= flip
        mend(spins, frame, stride)
    return bool(count(flipped != 0))
