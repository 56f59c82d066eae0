"""The paper's sequential Ising classifier (I-NN-MLC).

Level ``q`` splits the spins into -1, up to class ``q``, and +1. Gaps that end the
level at -1 take class ``q`` and join the sample of the levels above.
"""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.hashing import draw
from xspin.models.compiled.jit import inline, kernel, step
from xspin.models.compiled.lanes import (
    Vector,
    bits,
    count,
    first_bit,
    full,
    load,
    store,
    where,
)
from xspin.models.spins import energy
from xspin.models.spins.cost import MAX_SWEEPS, lower_cost
from xspin.models.spins.ensemble import SpinModel
from xspin.models.spins.lattice import (
    BYTES,
    CHECKER,
    GAP,
    Frame,
    Lattice,
    parity,
    position,
    ring,
)
from xspin.models.tile import Array


class Ising(SpinModel):
    needs_order = True
    per_threshold = True
    max_coupling = 10.0

    def run(
        self, lattice: Lattice, hints: Array, order: Array, shares: Array, key: int
    ) -> tuple[Array, Array]:
        labels = lattice.labels.copy()
        radius = self.settings.max_stencil // 2
        place = lattice.flags, lattice.frame
        return labels, _classify(labels, *place, hints, order, shares, radius, key)


@kernel
def _classify(
    labels: Array,
    flags: Array,
    frame: Frame,
    hints: Array,
    order: Array,
    shares: Array,
    radius: int,
    key: int,
) -> Array:
    bonds = np.zeros((len(shares), 5), np.int64)
    sample, spins = np.zeros(len(labels), np.int8), np.zeros(len(labels), np.int8)
    # The vectors that still hold a gap without a class.
    busy = np.empty((frame.stop - frame.start) // BYTES + 1, np.int64)
    paired = True
    for level in range(1, len(shares) + 1):
        n = _split(labels, flags, frame, level, sample, spins, busy)
        counts = bonds[level - 1]
        if paired:
            counts[2], counts[3] = energy.count_bonds(sample, flags, frame)
            paired = counts[3] > 0
        # As a ratio of integers, so that equal energies compare equal.
        sample_unlike = counts[2] if paired else shares[level - 1]
        sample_bonds = max(counts[3], 1)
        ties = draw(key, level)
        _start(sample, spins, flags, frame, busy[:n], hints, level, radius, ties)
        unlike, total = energy.count_bonds(spins, flags, frame)
        if len(order):
            excess = unlike - total * sample_unlike / sample_bonds
            counts[4] = lower_cost(spins, sample, flags, order, frame, 0, excess, ties)
            unlike, _ = energy.count_bonds(spins, flags, frame)
        else:
            while (
                unlike * sample_bonds > total * sample_unlike and counts[4] < MAX_SWEEPS
            ):
                counts[4] += 1
                if not _sweep(sample, spins, frame, busy[:n]):
                    break
                unlike, _ = energy.count_bonds(spins, flags, frame)
        counts[0], counts[1] = unlike, total
    _split(labels, flags, frame, len(shares) + 1, sample, spins, busy)
    for i in range(frame.start, frame.stop, BYTES):
        label = load(labels, i, BYTES)
        left = (label == 0) & (load(flags, i, BYTES) & GAP != 0)
        store(labels, i, where(left, len(shares) + 1, label))
    return bonds


@step
def _split(
    labels: Array,
    flags: Array,
    frame: Frame,
    level: int,
    sample: Array,
    spins: Array,
    busy: Array,
) -> int:
    """Keep the last level's -1 spins as labels, and make this level's sample."""
    up = full(np.int8(1), BYTES)
    n = 0
    for i in range(frame.start, frame.stop, BYTES):
        label = load(labels, i, BYTES)
        label = where((label == 0) & (load(spins, i, BYTES) < 0), level - 1, label)
        spin = where(label == 0, 0, where(label > level, up, -1))
        store(labels, i, label)
        store(sample, i, spin)
        store(spins, i, spin)
        busy[n] = i
        n += count((label == 0) & (load(flags, i, BYTES) & GAP != 0)) > 0
    return n


@inline
def _ring_sum(sample: Array, i: int, radius: int, stride: int) -> Vector:
    total = full(np.int8(0), BYTES)
    for index in range(4 * radius):
        offset = ring(radius, index, stride)
        total += load(sample, i + offset, BYTES) + load(sample, i - offset, BYTES)
    return total


@step
def _start(
    sample: Array,
    spins: Array,
    flags: Array,
    frame: Frame,
    busy: Array,
    hints: Array,
    level: int,
    radius: int,
    key: int,
) -> None:
    """Give each gap the majority of the smallest stencil that has one."""
    up = full(np.int8(1), BYTES)
    for i in busy:
        spin = load(sample, i, BYTES)
        tied = (spin == 0) & (load(flags, i, BYTES) & GAP != 0)
        if len(hints):
            hint = load(hints, i, BYTES)
            spin = where(tied & (hint != 0), where(hint > level, up, -1), spin)
            tied &= hint == 0
        # The smaller stencil was tied, so the next ring alone decides.
        for size in range(1, radius + 1):
            if not count(tied):
                break
            if size == 1:
                votes = _ring_sum(sample, i, 1, frame.stride)
            elif size == 2:
                votes = _ring_sum(sample, i, 2, frame.stride)
            else:
                votes = _ring_sum(sample, i, size, frame.stride)
            spin = where(tied & (votes != 0), where(votes > 0, up, -1), spin)
            tied &= votes == 0
        store(spins, i, spin)
        lanes = bits(tied)
        while lanes:
            site = i + first_bit(lanes)
            spins[site] = 1 - 2 * (draw(key, position(frame, site)) & 1)
            lanes &= lanes - 1


@step
def _sweep(sample: Array, spins: Array, frame: Frame, busy: Array) -> bool:
    """Flip each free spin that most neighbours oppose, one colour at a time."""
    changed = False
    for colour in range(2):
        chosen = load(CHECKER, parity(frame, colour), BYTES) == 0
        for i in busy:
            spin = load(spins, i, BYTES)
            field = load(spins, i - 1, BYTES) + load(spins, i + 1, BYTES)
            field += load(spins, i - frame.stride, BYTES)
            field += load(spins, i + frame.stride, BYTES)
            opposed = (spin > 0) & (field < 0) | (spin < 0) & (field > 0)
            flip = opposed & chosen & (load(sample, i, BYTES) == 0)
            if count(flip):
                store(spins, i, where(flip, 0 - spin, spin))
                changed = True
    return changed
