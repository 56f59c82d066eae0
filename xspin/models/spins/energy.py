"""Correlation energies, kept as counts of unlike bonds so that tiles add up exactly.

The paper's C is ``1 - 2 * share`` for an Ising level and ``1 - share`` for Potts,
where ``share`` is that of unlike bonds among all.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import (
    convert,
    count,
    full,
    load,
    maximum,
    minimum,
    signed,
    store,
    where,
)
from xspin.models.spins import planes
from xspin.models.spins.lattice import BYTES, CORE, Lattice, RowLayout
from xspin.models.spins.thermal import GROUP
from xspin.models.tile import Array, Box, is_observed

UNLIKE, BONDS, SAMPLE_UNLIKE, SAMPLE_BONDS, SWEEPS = range(5)
"""The last axis of a ballot's ``bonds``."""

LONGEST_LAG = 16

_BATCH = 250 * BYTES
"""Bonds of all members, such that a lane's count of them fits a byte."""


def add_bonds(first: Array, second: Array) -> Array:
    """The counts of two tiles together; the slower one gives the sweeps."""
    both: Array = first + second
    both[..., SWEEPS] = np.maximum(first[..., SWEEPS], second[..., SWEEPS])
    return both


def summarize(bonds: Array, estimate: Array, span: int) -> dict[str, Array]:
    """Average C, C_s, U and the sweeps over members; C is ``1 - span * share``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        energy = 1 - span * bonds[..., UNLIKE] / bonds[..., BONDS]
        share = bonds[..., SAMPLE_UNLIKE] / bonds[..., SAMPLE_BONDS]
        sample = 1 - span * np.where(bonds[..., SAMPLE_BONDS] > 0, share, estimate)
        cost = np.where(sample == 0, energy, 1 - energy / sample) ** 2
    return {
        "energy": energy.mean(axis=0),
        "sample_energy": sample.mean(axis=0),
        "cost": cost.mean(axis=0),
        "sweeps": bonds[..., SWEEPS].mean(axis=0),
    }


def unlike_shares(labels: Array, classes: int, nested: bool) -> Array:
    """The sample's share of unlike bonds, per level if they are ``nested``.

    Without adjacent pairs it follows a power law through the two shortest lags that
    exist, and without those it is that of any two observations.
    """
    found = []
    for lag in range(1, LONGEST_LAG + 1):
        changes, unlike, pairs = _pairs_at(labels, lag, classes)
        if pairs:
            counts = np.cumsum(changes)[1:-1] if nested else np.array([unlike])
            found.append((lag, counts / pairs))
        if pairs and lag == 1:
            return np.asarray(found[0][1])
        if len(found) == 2:
            break
    if not found:
        sample = labels[is_observed(labels)]
        shares = np.bincount(sample, minlength=classes + 1)[1:] / len(sample)
        low = np.cumsum(shares)[:-1]
        return np.asarray(2 * low * (1 - low) if nested else [1 - shares @ shares])
    (near, shares), (far, wider) = found[0], found[-1]
    power = 1.0
    if far > near and shares.any() and wider.any():
        power = np.clip(np.log(wider.sum() / shares.sum()) / np.log(far / near), 0, 1)
    return np.asarray(shares / near**power)


def _pairs_at(labels: Array, lag: int, classes: int) -> tuple[Array, int, int]:
    """Count pairs; summed up to a level, ``changes`` gives those that straddle it."""
    ends = (labels[lag:], labels[:-lag]), (labels[:, lag:], labels[:, :-lag])
    low, high = (
        np.concatenate([pick(*pair).ravel() for pair in ends])
        for pick in (np.minimum, np.maximum)
    )
    paired = (low > 0) & (high <= classes)
    unlike = np.flatnonzero(paired & (low != high))
    starts, stops = (
        np.bincount(end[unlike], minlength=classes + 1) for end in (low, high)
    )
    return starts - stops, len(unlike), int(np.count_nonzero(paired))


@kernel
def count_unlike(labels: Array, flags: Array, frame: RowLayout) -> tuple[int, int]:
    """Count the unlike and all bonds that lead east or south from the core."""
    unlike = bonds = 0
    for i in range(frame.start, frame.stop, BYTES):
        here = load(labels, i, BYTES)
        counted = (load(flags, i, BYTES) & CORE != 0) & (here != 0)
        east, south = load(labels, i + 1, BYTES), load(labels, i + frame.stride, BYTES)
        to_east, to_south = counted & (east != 0), counted & (south != 0)
        bonds += count(to_east) + count(to_south)
        unlike += count(to_east & (east != here)) + count(to_south & (south != here))
    return unlike, bonds


def count_sample(lattice: Lattice, levels: int, nested: bool) -> Array:
    """The observations' unlike and all bonds, as (level, 2)."""
    labels, frame = lattice.labels, lattice.frame
    if not nested:
        return np.array([count_unlike(labels, lattice.flags, frame)])
    spins, known, core = planes.new_planes(frame, 3)
    planes.fill_plane(labels, 0, frame, known)
    planes.fill_plane(lattice.flags & CORE, 0, frame, core)
    counts = np.empty((levels, 2), np.int64)
    for level in range(levels):
        planes.fill_plane(labels, level + 1, frame, spins)
        counts[level] = _count_plane(spins, known, core, frame)
    return counts


_count_plane = kernel(planes.count_bonds)


def count_members(state: Array, lattice: Lattice, levels: int, nested: bool) -> Array:
    """The unlike and all bonds of each member of a group, as (member, level, 2)."""
    sums = np.zeros((levels, BYTES // GROUP, GROUP), np.int32)
    ends = np.empty((2, _BATCH + BYTES), state.dtype)
    counts = np.empty((GROUP, levels, 2), np.int64)
    place = lattice.frame, lattice.inner
    counts[..., 1] = _count_lanes(state.ravel(), *place, nested, *ends, sums.ravel())
    counts[..., 0] = sums.sum(axis=1).T
    return counts


@kernel
def _count_lanes(
    state: Array,
    frame: RowLayout,
    core: Box,
    nested: bool,
    low: Array,
    span: Array,
    sums: Array,
) -> int:
    bonds = 0
    for row in range(core.top, core.bottom):
        stop = frame.start + row * frame.stride + core.right
        for first in range(stop - core.right + core.left, stop, _BATCH // GROUP // 2):
            # List the bonds that are unlike in any member; then count level by level.
            n = 0
            for site in range(first, min(first + _BATCH // GROUP // 2, stop)):
                here = load(state, site * GROUP, GROUP)
                for down in range(2):
                    at = (site + (frame.stride if down else 1)) * GROUP
                    other = load(state, at, GROUP)
                    bonded = (state[site * GROUP] != 0) & (state[at] != 0)
                    store(low, n, minimum(here, other))
                    store(span, n, maximum(here, other) - minimum(here, other))
                    bonds += bonded
                    n += GROUP * (bonded & (count(here != other) > 0))
            store(span, n, load(span, n, GROUP) & 0)
            for level in range(len(sums) // BYTES):
                straddle = full(np.uint8(0), BYTES)
                for i in range(0, n, BYTES):
                    above = (level + 1 - load(low, i, BYTES)) & -signed(nested)
                    straddle = where(
                        above < load(span, i, BYTES), straddle + 1, straddle
                    )
                at = level * BYTES
                store(sums, at, load(sums, at, BYTES) + convert(straddle, np.int32))
    return bonds
