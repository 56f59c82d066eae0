"""The paper's simultaneous Potts classifier (P-NN-MLC): all classes at once."""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.hashing import below, draw
from xspin.models.compiled.jit import inline, kernel, step
from xspin.models.compiled.lanes import (
    Vector,
    bits,
    count,
    first_bit,
    full,
    highest,
    load,
    lowest,
    maximum,
    minimum,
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


class Potts(SpinModel):
    needs_order = False
    per_threshold = False
    max_coupling = 5.0

    def run(
        self, lattice: Lattice, hints: Array, order: Array, shares: Array, key: int
    ) -> tuple[Array, Array]:
        return _classify(
            lattice.labels,
            lattice.flags,
            lattice.frame,
            hints,
            order,
            float(shares[0]),
            self.settings.classes,
            self.settings.max_stencil // 2,
            key,
        )


@kernel
def _classify(
    sample: Array,
    flags: Array,
    frame: Frame,
    hints: Array,
    order: Array,
    share: float,
    classes: int,
    radius: int,
    key: int,
) -> tuple[Array, Array]:
    bonds = np.zeros((1, 5), np.int64)
    counts = bonds[0]
    counts[2], counts[3] = energy.count_bonds(sample, flags, frame)
    labels = sample.copy()
    _start(sample, labels, flags, frame, hints, classes, radius, draw(key, 0))
    if len(order) and classes > 1:
        unlike, total = energy.count_bonds(labels, flags, frame)
        excess = unlike - (
            total * counts[2] / counts[3] if counts[3] else total * share
        )
        counts[4] = lower_cost(
            labels, sample, flags, order, frame, classes, excess, key
        )
    else:
        while counts[4] < MAX_SWEEPS:
            counts[4] += 1
            if not _sweep(labels, flags, frame, draw(key, counts[4])):
                break
    counts[0], counts[1] = energy.count_bonds(labels, flags, frame)
    return labels, bonds


@step
def _start(
    sample: Array,
    labels: Array,
    flags: Array,
    frame: Frame,
    hints: Array,
    classes: int,
    radius: int,
    key: int,
) -> None:
    """Give each gap the clear majority of the smallest stencil that has one."""
    votes = np.zeros((classes + 1, BYTES), np.uint8)
    near = np.zeros((8 * radius, BYTES), sample.dtype)
    for i in range(frame.start, frame.stop, BYTES):
        label = load(sample, i, BYTES)
        tied = load(flags, i, BYTES) & GAP != 0
        if len(hints):
            label = maximum(label, load(hints, i, BYTES))
            tied &= label == 0
        first, last = classes + 1, 0
        for size in range(1, radius + 1):
            if not count(tied):
                break
            low, high = _read_ring(sample, i, size, frame.stride, tied, near)
            first, last = min(first, low), max(last, high)
            best, second = full(np.uint8(0), BYTES), full(np.uint8(0), BYTES)
            winner = label
            for k in range(first, last + 1):
                tally = load(votes, k * BYTES, BYTES)
                for at in range(0, 8 * size * BYTES if low <= k <= high else 0, BYTES):
                    tally = where(load(near, at, BYTES) == k, tally + 1, tally)
                store(votes, k * BYTES, tally)
                winner = where(tally > best, k, winner)
                second = maximum(second, minimum(tally, best))
                best = maximum(best, tally)
            label = where(tied & (best > second), winner, label)
            tied &= best == second
        store(labels, i, label)
        lanes = bits(tied)
        while lanes:
            lane = first_bit(lanes)
            word = draw(key, position(frame, i + lane))
            labels[i + lane] = _break_tie(votes, lane, first, last, word)
            lanes &= lanes - 1
        for k in range(first, last + 1):
            store(votes, k * BYTES, full(np.uint8(0), BYTES))


@inline
def _read_ring(
    sample: Array, i: int, size: int, stride: int, wanted: Vector, near: Array
) -> tuple[int, int]:
    """Copy a ring to ``near``; return the range of classes that wanted lanes see."""
    high = load(sample, i, BYTES) & 0
    # One less, so that a gap's 0 wraps round to the largest number.
    low = high - 1
    for index in range(4 * size):
        offset = ring(size, index, stride)
        one, two = load(sample, i + offset, BYTES), load(sample, i - offset, BYTES)
        store(near, 2 * index * BYTES, one)
        store(near, (2 * index + 1) * BYTES, two)
        high = maximum(high, maximum(one, two))
        low = minimum(low, minimum(one - 1, two - 1))
    return np.int64(lowest(where(wanted, low, -1))) + 1, np.int64(
        highest(where(wanted, high, 0))
    )


@inline
def _break_tie(votes: Array, lane: int, first: int, last: int, word: int) -> int:
    """Draw among the most frequent classes, or among all if the stencil is empty."""
    most = rivals = 0
    for k in range(first, last + 1):
        if votes[k, lane] > most:
            most, rivals = votes[k, lane], 0
        rivals += votes[k, lane] == most
    if most == 0:
        return 1 + below(word, len(votes) - 1)
    chosen = below(word, rivals)
    for k in range(first, last + 1):
        chosen -= votes[k, lane] == most
        if chosen < 0:
            break
    return k


@inline
def _alike(label: Vector, near: tuple[Vector, ...]) -> Vector:
    """With how many of its neighbours a site of this label would agree."""
    alike = full(np.uint8(0), BYTES)
    for other in near:
        alike = where(label == other, alike + 1, alike)
    return where(label != 0, alike, 0)


@step
def _sweep(labels: Array, flags: Array, frame: Frame, key: int) -> bool:
    """Move each gap to the class that most neighbours have, if that is more."""
    changed, stride = False, frame.stride
    words = np.zeros(BYTES, np.uint8)
    for colour in range(2):
        chosen = load(CHECKER, parity(frame, colour), BYTES) == 0
        for i in range(frame.start, frame.stop, BYTES):
            free = chosen & (load(flags, i, BYTES) & GAP != 0)
            if not count(free):
                continue
            west, east = load(labels, i - 1, BYTES), load(labels, i + 1, BYTES)
            north, south = (
                load(labels, i - stride, BYTES),
                load(labels, i + stride, BYTES),
            )
            near, label = (west, east, north, south), load(labels, i, BYTES)
            alike = (
                _alike(west, near),
                _alike(east, near),
                _alike(north, near),
                _alike(south, near),
            )
            most = maximum(maximum(alike[0], alike[1]), maximum(alike[2], alike[3]))
            moving = free & (most > _alike(label, near))
            lanes = bits(moving)
            if not lanes:
                continue
            while lanes:
                lane = first_bit(lanes)
                words[lane] = draw(key, position(frame, i + lane)) & 3
                lanes &= lanes - 1
            # Among equals the last wins, counting from a random neighbour.
            for turn in range(8):
                side = turn & 3
                take = (
                    moving & (alike[side] == most) & (load(words, 0, BYTES) + 4 > turn)
                )
                label = where(take, near[side], label)
            store(labels, i, label)
            changed = True
    return changed
