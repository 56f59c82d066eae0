"""The greedy and the thermal dynamics under an external field.

The energy of class k at a gap is ``J * bonds(k) - 3/4 * log p(k)``, where p is the
field's probability. The field and the bonds both know the observations nearby, so
each counts only in part: together they are as sure as the field alone.

A wide gap is instead drawn towards the label that its member started from, its
*anchor*, which carries that member's large-scale deviation from the field.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw, scramble, uniform
from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    Vector,
    convert,
    count,
    full,
    load,
    maximum,
    minimum,
    signed,
    store,
    total,
    where,
)
from xspin.models.spins.lattice import (
    CORE,
    GAP,
    LATTICE_HALO,
    WIDE,
    Lattice,
    RowLayout,
)
from xspin.models.spins.members import GROUP, neighbours_of
from xspin.models.spins.noise import renewed
from xspin.models.spins.thermal import SWEEPS, VOTING_SWEEPS
from xspin.models.tile import Array, Box

_MAX_GREEDY_SWEEPS = LATTICE_HALO // 2 - 2
"""A sweep carries news two pixels far, so after these tiles still agree at edges."""

_GREEDY = -1
"""In place of a key: take the likeliest class, and draw none."""

_MAX_ENERGY = 60.0
"""Beyond this, a Boltzmann weight would vanish in single precision."""

_MEMBER_KEYS = draw(np.array(0), np.arange(GROUP)).astype(np.uint32)


class Terms(NamedTuple):
    """The parts of the energy beside the field."""

    coupling: float
    pull: float
    """The energy of a step away from the anchor."""
    nested: bool
    """Whether a bond costs ``|a - b|``, as for Ising, rather than 1 if unlike."""
    ordered: bool
    """The same for the distance from the anchor."""


def descend(
    lattice: Lattice, state: Array, chances: Array, terms: Terms
) -> tuple[Array, int]:
    """Move each gap to its class of least energy, until none moves.

    Returns the first member's labels, and the number of sweeps.
    """
    anchors, sweeps, moved = state.copy(), 0, True
    while moved and sweeps < _MAX_GREEDY_SWEEPS:
        moved = _sweep_once(lattice, state, anchors, chances, terms, _GREEDY, 0.0)
        sweeps += 1
    return state[:, 0].copy(), sweeps


def heat(
    lattice: Lattice,
    state: Array,
    chances: Array,
    terms: Terms,
    key: int,
    age: float,
    votes: Array | None,
    shares: Array,
) -> None:
    """Run the heat bath. The arguments are as for ``HeatBath.run`` and ``renewed``."""
    anchors = state.copy()
    keys = draw(np.array(key), np.arange(SWEEPS)).tolist()
    for sweep, sweep_key in enumerate(keys):
        voting = votes if sweep >= SWEEPS - VOTING_SWEEPS else None
        _sweep_once(
            lattice, state, anchors, chances, terms, sweep_key, age, voting, shares
        )


def _sweep_once(
    lattice: Lattice,
    state: Array,
    anchors: Array,
    chances: Array,
    terms: Terms,
    key: int,
    age: float,
    votes: Array | None = None,
    shares: Array | None = None,
) -> bool:
    if votes is None or shares is None:
        votes, shares = np.zeros((0, 0), np.uint16), np.zeros(GROUP, np.float32)
    return _sweep(
        state.ravel(),
        anchors.ravel(),
        lattice.flags,
        lattice.layout,
        lattice.core_box,
        chances,
        terms,
        key,
        age,
        votes,
        shares / np.float32(VOTING_SWEEPS),
        np.empty(len(chances), np.int64),
        np.empty(len(chances) * GROUP, np.float32),
    )


@kernel
def _sweep(
    state: Array,
    anchors: Array,
    flags: Array,
    layout: RowLayout,
    core: Box,
    chances: Array,
    terms: Terms,
    key: int,
    age: float,
    votes: Array,
    shares: Array,
    offered: Array,
    weights: Array,
) -> bool:
    """Update every gap once, a colour at a time; tell whether any label changed."""
    changed, slice_width = False, layout.slice_width
    for colour in range(2):
        for row in range(chances.shape[1]):
            x = layout.left % slice_width - 1
            for column in range(chances.shape[2]):
                # The slice's own column, so that tiles agree at an odd date line too.
                x = x + 1 if x + 1 < slice_width else 0
                y, site = layout.top + row, layout.start + row * layout.stride + column
                if (y + x) & 1 != colour or not flags[site] & GAP:
                    continue
                wide = (flags[site] & WIDE) != 0
                n, whole = _weigh(
                    neighbours_of(state, site, layout.stride),
                    load(anchors, site * GROUP, GROUP),
                    wide and terms.pull > 0,
                    chances[:, row, column],
                    terms,
                    offered,
                    weights,
                )
                old = load(state, site * GROUP, GROUP)
                if key == _GREEDY:
                    new = _likeliest(old, n, offered, weights)
                else:
                    word = renewed(draw(key, y * slice_width + x), age)
                    new = _draw_class(old, word, whole, n, offered, weights)
                store(state, site * GROUP, new)
                changed |= count(new != old) > 0
                if len(votes) and flags[site] & CORE and not wide:
                    width = core.right - core.left
                    pixel = (row - core.top) * width + column - core.left
                    share = load(shares, 0, GROUP) / whole
                    _add_votes(votes[:, pixel], share, n, offered, weights)
    return changed


@inline
def _weigh(
    neighbours: tuple[Vector, ...],
    anchor: Vector,
    anchored: bool,
    chances: Array,
    terms: Terms,
    offered: Array,
    weights: Array,
) -> tuple[int, Vector]:
    """List the classes that the field allows, with their Boltzmann weights.

    Returns their number, and the sum of the weights.
    """
    n, least = 0, full(np.float32(np.inf), GROUP)
    anchor_chance = full(np.float32(0), GROUP)
    for index in range(len(chances)):
        if not chances[index]:
            continue
        label = index + 1
        bonds = full(np.float32(0), GROUP)
        for other in neighbours:
            bonds += where(other == 0, 0, _distance(other, label, terms.nested))
        energy = bonds * terms.coupling
        if anchored:
            energy += _distance(anchor, label, terms.ordered) * terms.pull
            anchor_chance = where(anchor == label, chances[index], anchor_chance)
        least = minimum(least, energy)
        store(weights, n * GROUP, energy)
        offered[n] = label
        n += 1
    whole = full(np.float32(0), GROUP)
    for k in range(n):
        weight = _exp_minus(load(weights, k * GROUP, GROUP) - least)
        chance = np.float32(chances[offered[k] - 1])
        if anchored:
            # The anchor was drawn from the field already. If a likelier class gained
            # by its probability again, the members would crowd round the likeliest.
            weight *= minimum(anchor_chance, chance)
        else:
            weight *= chance / np.sqrt(np.sqrt(chance))  # the power 3/4
        store(weights, k * GROUP, weight)
        whole += weight
    return n, whole


@inline
def _distance(labels: Vector, label: int, ordered: bool) -> Vector:
    steps = convert(maximum(labels, label) - minimum(labels, label), np.float32)
    return steps if ordered else minimum(steps, 1)


@inline
def _exp_minus(energy: Vector) -> Vector:
    """``exp(-energy)`` as the 64th power of a short series, the same on any machine."""
    x = minimum(energy, _MAX_ENERGY) / 64
    power = 1 / (1 + x + x * x * 0.5)
    for _ in range(6):
        power *= power
    return power


@inline
def _likeliest(label: Vector, n: int, offered: Array, weights: Array) -> Vector:
    best = full(np.float32(0), GROUP)
    for k in range(n):
        weight = load(weights, k * GROUP, GROUP)
        label, best = where(weight > best, offered[k], label), maximum(weight, best)
    return label


@inline
def _draw_class(
    label: Vector, word: int, whole: Vector, n: int, offered: Array, weights: Array
) -> Vector:
    rest = uniform(scramble(load(_MEMBER_KEYS, 0, GROUP) ^ word)) * whole
    for k in range(n):
        label = where(rest >= 0, offered[k], label)
        rest -= load(weights, k * GROUP, GROUP)
    return label


@inline
def _add_votes(
    votes: Array, share: Vector, n: int, offered: Array, weights: Array
) -> None:
    # Rounding the running sum, and not each term, keeps the total exact.
    running, given = np.float32(0.5), 0
    for k in range(n):
        running += total(load(weights, k * GROUP, GROUP) * share)
        votes[offered[k] - 1] += signed(running) - given
        given = signed(running)
