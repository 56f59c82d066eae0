"""Correlation energies, kept as counts of unlike bonds so that tiles add up exactly.

The paper's C is ``1 - 2 * share`` for an Ising level and ``1 - share`` for Potts,
where ``share`` is that of unlike bonds among all.
"""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.jit import kernel, step
from xspin.models.compiled.lanes import (
    convert,
    count,
    doubled,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from xspin.models.spins.lattice import BYTES, CORE, Frame
from xspin.models.spins.thermal import GROUP
from xspin.models.tile import Array, is_observed

UNLIKE, BONDS, SAMPLE_UNLIKE, SAMPLE_BONDS, SWEEPS = range(5)
"""The last axis of a ballot's ``bonds``."""

LONGEST_LAG = 16

_SITES = BYTES // GROUP
_BATCH = 120
"""Vectors of bonds whose count fits a byte."""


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


@kernel
def _pairs_at(labels: Array, lag: int, classes: int) -> tuple[Array, int, int]:
    """Count pairs; summed up to a level, ``changes`` gives those that straddle it."""
    height, width = labels.shape
    changes = np.zeros(classes + 1, np.int64)
    unlike = pairs = 0
    for down, right in (0, lag), (lag, 0):
        for row in range(height - down):
            for column in range(width - right):
                a, b = labels[row, column], labels[row + down, column + right]
                paired = (min(a, b) > 0) & (max(a, b) <= classes)
                pairs += paired
                if paired & (a != b):
                    unlike += 1
                    changes[min(a, b)] += 1
                    changes[max(a, b)] -= 1
    return changes, unlike, pairs


@step
def count_bonds(spins: Array, flags: Array, frame: Frame) -> tuple[int, int]:
    """Count the unlike and all bonds that lead east or south from the core."""
    unlike = bonds = 0
    for i in range(frame.start, frame.stop, BYTES):
        here = load(spins, i, BYTES)
        counted = (load(flags, i, BYTES) & CORE != 0) & (here != 0)
        east, south = load(spins, i + 1, BYTES), load(spins, i + frame.stride, BYTES)
        to_east, to_south = counted & (east != 0), counted & (south != 0)
        bonds += count(to_east) + count(to_south)
        unlike += count(to_east & (east != here)) + count(to_south & (south != here))
    return unlike, bonds


@kernel
def count_levels(
    labels: Array, flags: Array, frame: Frame, levels: int, nested: bool
) -> Array:
    """:func:`count_bonds` as (level, 2), with labels cut at each level if nested."""
    counts = np.empty((levels, 2), np.int64)
    spins = labels.copy()
    for level in range(levels):
        for i in range(frame.start, frame.stop if nested else 0, BYTES):
            label = load(labels, i, BYTES)
            store(spins, i, where(label > level + 1, 2, minimum(label, 1)))
        counts[level, 0], counts[level, 1] = count_bonds(spins, flags, frame)
    return counts


@kernel
def count_lanes(
    state: Array, flags: Array, frame: Frame, levels: int, nested: bool
) -> Array:
    """:func:`count_levels` for each member of a group, as (member, level, 2)."""
    sums = np.zeros((levels, BYTES), np.int32)
    low = np.zeros(2 * _BATCH * BYTES, state.dtype)
    high = np.zeros_like(low)
    bonds = 0
    for first in range(frame.start, frame.stop, _BATCH * _SITES):
        n = 0
        for site in range(first, min(first + _BATCH * _SITES, frame.stop), _SITES):
            here = load(state, site * GROUP, BYTES)
            core = doubled(doubled(doubled(doubled(load(flags, site, _SITES) & CORE))))
            for by in 1, frame.stride:
                other = load(state, (site + by) * GROUP, BYTES)
                bonded = (core != 0) & (here != 0) & (other != 0)
                bonds += count(bonded)
                unlike = bonded & (here != other)
                if count(unlike):
                    store(low, n, minimum(here, other))
                    store(high, n, where(unlike, maximum(here, other), 0))
                    n += BYTES
        for level in range(1, levels + 1):
            straddle = full(np.uint8(0), BYTES)
            for i in range(0, n, BYTES):
                cut = load(high, i, BYTES) > level
                if nested:
                    cut &= load(low, i, BYTES) <= level
                straddle = where(cut, straddle + 1, straddle)
            at = (level - 1) * BYTES
            store(sums, at, load(sums, at, BYTES) + convert(straddle, np.int32))
    counts = np.zeros((GROUP, levels, 2), np.int64)
    for level in range(levels):
        for lane in range(BYTES):
            counts[lane % GROUP, level, 0] += sums[level, lane]
            counts[lane % GROUP, level, 1] = bonds // GROUP
    return counts
