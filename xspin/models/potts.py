"""The paper's simultaneous Potts classifier (P-NN-MLC): all classes at once.

Vectors settle the common cases, and the few sites that they leave go one by one.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import below, draw, stream
from xspin.compiler.jit import inline, kernel, step
from xspin.compiler.simd import (
    Vector,
    bits,
    convert,
    first_bit,
    full,
    highest,
    load,
    maximum,
    minimum,
    signed,
    store,
    total,
    where,
)
from xspin.models.spins.cost import MAX_SWEEPS, lower_cost
from xspin.models.spins.energy import count_unlike
from xspin.models.spins.ensemble import SpinModel
from xspin.models.spins.lattice import (
    BYTES,
    GAP,
    Lattice,
    RowLayout,
    coloured,
    position,
)
from xspin.models.tile import Array

_COLUMNS = np.arange(16, dtype=np.uint8)


class Potts(SpinModel):
    max_coupling = 5.0

    def run(
        self,
        lattice: Lattice,
        hints: Array | None,
        order: Array | None,
        shares: Array,
        key: int,
    ) -> tuple[Array, Array]:
        sample, flags, frame = lattice.labels, lattice.flags, lattice.frame
        classes, radius = self.settings.classes, self.settings.max_stencil // 2
        labels = sample.copy() if hints is None else sample | hints
        _start(sample, labels, flags, frame, radius, classes, stream(key, 0))
        wanted, among = count_unlike(sample, flags, frame)
        sweeps = 0
        if order is None:
            moved = True
            while moved and sweeps < MAX_SWEEPS:
                sweeps += 1
                moved = _sweep(labels, flags, frame, stream(key, sweeps))
        elif classes > 1:
            unlike, bonds = count_unlike(labels, flags, frame)
            due = bonds * wanted / among if among else bonds * float(shares[0])
            sweeps, _ = lower_cost(
                labels, sample, flags, order, frame, classes, unlike - due, key
            )
        counts = *count_unlike(labels, flags, frame), wanted, among, sweeps
        return labels, np.array([counts])


@kernel
def _start(
    sample: Array,
    labels: Array,
    flags: Array,
    frame: RowLayout,
    radius: int,
    classes: int,
    key: int,
) -> None:
    """Give each gap the clear majority of the smallest stencil that has one."""
    stride = frame.stride
    for i in range(frame.start, frame.stop, BYTES):
        label = load(labels, i, BYTES)
        open_ = (label == 0) & (load(flags, i, BYTES) & GAP != 0)
        if not bits(open_):
            continue
        best = second = full(np.uint8(0), BYTES)
        winner = label
        a, b = load(sample, i - 1, BYTES), load(sample, i + 1, BYTES)
        c, d, e = _three(sample, i - stride)
        f, g, h = _three(sample, i + stride)
        for _ in range(8):
            # Each leaves the queue, so only the first of a class gets its full count.
            candidate, a, b, c, d, e, f, g, h = a, b, c, d, e, f, g, h, h & 0
            tally = _alike(a, b, candidate) + _alike(c, d, candidate)
            tally += _alike(e, f, candidate) + _alike(g, candidate, candidate)
            tally = where(candidate == 0, 0, tally)
            winner = where(tally > best, candidate, winner)
            best, second = maximum(best, tally), maximum(second, minimum(tally, best))
        store(labels, i, where(open_, winner, label))
        lanes = bits(open_ & (best == second))
        while lanes:
            site = i + first_bit(lanes)
            labels[site] = _break_tie(sample, site, frame, radius, classes, key)
            lanes &= lanes - 1


@inline
def _three(sample: Array, i: int) -> tuple[Vector, Vector, Vector]:
    return (
        load(sample, i - 1, BYTES),
        load(sample, i, BYTES),
        load(sample, i + 1, BYTES),
    )


@inline
def _alike(a: Vector, b: Vector, label: Vector) -> Vector:
    return convert(a == label, np.uint8) + convert(b == label, np.uint8)


@inline
def _break_tie(
    sample: Array, site: int, frame: RowLayout, radius: int, classes: int, key: int
) -> int:
    """Widen the stencil; then draw among its commonest classes, or among all."""
    stride = frame.stride
    for reach in range(min(2, radius), radius + 1):
        word = draw(key, position(frame, site)) if reach == radius else 0
        winner = 1 + below(word, classes)
        # A row of the stencil fits one vector. Classes come from the highest down.
        corner = site - reach * stride - reach
        inside = load(_COLUMNS, 0, 16) <= 2 * reach
        label, best, second = classes + 1, 0, 0
        while label:
            tally, lower = full(np.uint8(0), 16), load(sample, 0, 16)
            for row in range(2 * reach + 1):
                line = load(sample, corner + row * stride, 16)
                tally = where(line == label, tally + 1, tally)
                lower = maximum(lower, where(line < label, line, 0))
            votes = signed(total(where(inside, tally, 0)))
            # Each class draws a lot, which ranks it among equals.
            score = votes << 32 | draw(word, label) & 0xFFFFFFFF if votes else 0
            winner = label if score > best else winner
            best, second = max(best, score), max(second, min(best, score))
            label = signed(highest(where(inside, lower, 0)))
        if best >> 32 > second >> 32:
            break
    return winner


@kernel
def _sweep(labels: Array, flags: Array, frame: RowLayout, key: int) -> bool:
    """Move each gap to the class that most neighbours have, if that is more."""
    changed, stride = False, frame.stride
    for colour in range(2):
        for i in range(frame.start, frame.stop, BYTES):
            here = load(labels, i, BYTES)
            a, b = load(labels, i - 1, BYTES), load(labels, i + 1, BYTES)
            c, d = load(labels, i - stride, BYTES), load(labels, i + stride, BYTES)
            # With two allies no class can offer more; with one it takes a pair.
            ab, cd = (here == a) | (here == b), (here == c) | (here == d)
            safe = (here == a) & (here == b) | (here == c) & (here == d) | ab & cd
            pair = (a == b) | (a == c) | (a == d) | (b == c) | (b == d) | (c == d)
            free = coloured(frame, colour) & (load(flags, i, BYTES) & GAP != 0)
            lanes = bits(free) & ~bits(safe) & (bits(pair) | ~bits(ab | cd))
            while lanes:
                changed |= _move(labels, i + first_bit(lanes), frame, key)
                lanes &= lanes - 1
    return changed


@inline
def _allies(label: int, near: tuple[int, ...]) -> int:
    return (
        (label == near[0])
        + (label == near[1])
        + (label == near[2])
        + (label == near[3])
    )


@step
def _move(labels: Array, site: int, frame: RowLayout, key: int) -> bool:
    """Take the best neighbour's class; among equals the first, from a random side."""
    stride, old = frame.stride, labels[site]
    near = (
        labels[site - 1],
        labels[site + 1],
        labels[site - stride],
        labels[site + stride],
    )
    most, first = _allies(old, near), draw(key, position(frame, site))
    for turn in range(4):
        label = near[first + turn & 3]
        if label and _allies(label, near) > most:
            labels[site], most = label, _allies(label, near)
    return labels[site] != old  # type: ignore[no-any-return]
