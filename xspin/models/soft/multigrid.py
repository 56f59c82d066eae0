"""One V-cycle for ``L + κL²`` with pinned pixels: the solver's preconditioner.

Coarse levels keep the couplings and quarter κ. They have no pins but a *mass*, which
draws a cell to zero as hard as the pins beneath it would. Only vectors that hold a
free cell are visited, so the cost follows the gaps rather than the tile.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import inline, kernel, step
from xspin.compiler.simd import count, full, load, store, total, where
from xspin.models.pyramid.levels import (
    BILINEAR,
    WIDTH,
    Pyramid,
    Weights,
    children_sum,
    geometry,
    inherited,
    laplacian,
)
from xspin.models.tile import Array

_PIN = 0.3
"""The mass of a pin, as a share of the operator's largest eigenvalue."""

_SATURATION = 2.0
"""The most that a cell's mass can be, in the same unit."""

_SWEEPS = np.array([2, 3, 4])
"""On the finest levels; coarser ones take the last. ``κL²`` needs them to grow."""


class Levels(NamedTuple):
    """What the kernels need of a system, on the flat arrays of a pyramid."""

    layout: Array
    links: Array
    member: Array
    inverse: Array
    """Of the smoother's diagonal; 0 where nothing is free."""
    mass: Array
    visits: Array
    """Vectors with a free cell, then those beside them too, level after level."""
    ends: Array
    kappas: Array
    dampings: Array
    """The smoother's steps on each level, padded with zeros."""


def levels_of(
    pyramid: Pyramid, pins: Array, j: Weights, kappa: float, hasty: bool
) -> Levels:
    """The system for ``pins``, which are counted on every level of the pyramid.

    A ``hasty`` cycle smooths the pixels less; it converges more slowly.
    """
    depth = pyramid.depth if _has_holes(pyramid, pins) else 0
    kappas, peaks, dampings = _smoother(j, kappa, depth, hasty)
    inverse, mass = pyramid.new(), pyramid.scratch()
    layout = pyramid.layout[: depth + 1]
    visits = np.empty(2 * pyramid.size // WIDTH, np.int32)
    ends = np.zeros(2 * len(layout) + 1, np.int64)
    cells = pyramid.member, pyramid.area, pins
    _prepare(layout, *cells, peaks, inverse, mass, visits, ends)
    place = layout, pyramid.links, pyramid.member
    return Levels(*place, inverse, mass, visits, ends, kappas, dampings)


@functools.lru_cache(maxsize=32)
def _smoother(
    j: Weights, kappa: float, depth: int, hasty: bool
) -> tuple[Array, Array, Array]:
    """For each level: κ, a bound on the operator's eigenvalues, and the dampings."""
    kappas = kappa / 4.0 ** np.arange(depth + 1)
    largest = 4.4 * max(j[0] + j[1], 1 - j[0], 1 - j[1])
    peaks = largest * (1 + kappas * largest)
    # The reciprocal roots of the Chebyshev polynomial over the modes that are too
    # rough for the next level: those whose L is above a quarter of its largest.
    lowest = largest / 4 * (1 + kappas * largest / 4) / peaks
    degrees = _SWEEPS.take(range(depth + 1), mode="clip")[:, None]
    degrees[0] -= hasty
    turns = np.arange(_SWEEPS.max())
    roots = 1 + (lowest[:, None] - 1) * np.sin(np.pi / 2 * (turns + 0.5) / degrees) ** 2
    dampings = np.where(turns < degrees, 1 / roots, 0)
    return kappas.astype(np.float32), peaks, dampings.astype(np.float32)


def _has_holes(pyramid: Pyramid, pins: Array) -> bool:
    """Whether any 8×8 cell is nearly empty; if none is, coarse levels gain nothing."""
    level = min(3, pyramid.depth)
    seen, area = pyramid.view(pins, level), pyramid.view(pyramid.area, level)
    return bool((seen * 64 < area * 3)[area > 24].any())


@kernel
def _prepare(
    layout: Array,
    member: Array,
    area: Array,
    pins: Array,
    peaks: Array,
    inverse: Array,
    mass: Array,
    visits: Array,
    ends: Array,
) -> None:
    n = 0
    for level in range(len(layout)):
        start, height, _, stride = geometry(layout, level)
        fine, _, _, fine_stride = geometry(layout, max(level - 1, 0))
        for row in range(height):
            for column in range(0, stride, WIDTH):
                i = start + row * stride + column
                seen = load(pins, i, WIDTH)
                weight = seen * (_PIN * peaks[0])
                if level:
                    child = fine + 2 * (row * fine_stride + column)
                    weight = children_sum(mass, member, child, fine_stride)
                    # In series with the level's own stiffness.
                    weight /= 1 + weight * (1 / (_SATURATION * peaks[level]))
                open_ = seen < load(area, i, WIDTH)
                store(mass, i, weight)
                store(inverse, i, where(open_, 1 / (weight + peaks[level]), 0))
                visits[n] = i
                n += count(open_) > 0
        ends[2 * level + 1] = n
        for i in range(start, start + height * stride, WIDTH):
            beside = full(np.float32(0), WIDTH)
            for at in range(i - stride, i + 2 * stride, stride):
                beside += load(inverse, at - 1, WIDTH) + load(inverse, at + 1, WIDTH)
            visits[n] = i
            n += count(beside > 0) > 0
        ends[2 * level + 2] = n


@inline
def free(system: Levels, level: int) -> slice:
    """Where ``visits`` lists the vectors of a level that have a free cell."""
    return slice(system.ends[2 * level], system.ends[2 * level + 1])


@inline
def _near(system: Levels, level: int) -> slice:
    return slice(system.ends[2 * level + 1], system.ends[2 * level + 2])


@step
def _filter(
    system: Levels, level: int, j: Weights, keep: float, x: Array, out: Array
) -> None:
    """``out = keep * x - L x``, as far as any free cell can feel it."""
    links, stride = system.links, system.layout[level, 3]
    for i in system.visits[_near(system, level)]:
        store(out, i, keep * load(x, i, WIDTH) - laplacian(x, links, i, stride, j))


@step
def residual(
    system: Levels,
    level: int,
    j: Weights,
    damping: float,
    b: Array,
    x: Array,
    spare: Array,
    out: Array,
) -> float:
    """``out = b - A x`` on the free cells, or with a ``damping`` a step along it.

    An empty ``b`` is zero. Returns the product of ``x`` and the residual.
    """
    _filter(system, level, j, 0.0, x, spare)
    links, stride = system.links, system.layout[level, 3]
    kappa, inverse, mass = system.kappas[level], system.inverse, system.mass
    product = full(np.float32(0), WIDTH)
    for i in system.visits[free(system, level)]:
        here, scale = load(x, i, WIDTH), load(inverse, i, WIDTH)
        rest = load(spare, i, WIDTH) + kappa * laplacian(spare, links, i, stride, j)
        if len(b):
            rest += load(b, i, WIDTH)
        if level:
            rest -= load(mass, i, WIDTH) * here
        if damping:
            rest = here + damping * scale * rest
        else:
            rest = where(scale > 0, rest, 0)
            product += here * rest
        store(out, i, rest)
    return np.float64(total(product))


@step
def cycle(
    system: Levels, j: Weights, b: Array, x: Array, spare: Array, rest: Array
) -> None:
    """Approximate ``x = A⁻¹ b`` on level 0, by a map that is symmetric and positive."""
    top = len(system.layout) - 1
    for turn in range(2 * top + 2):
        down = turn <= top
        level = turn if down else 2 * top + 1 - turn
        if down and level:
            _restrict(system, level, spare, b)
        elif not down and level < top:
            _prolong(system, level, x, spare)
        for sweep in range(system.dampings.shape[1]):
            damping = system.dampings[level, sweep]
            if down and sweep == 0:
                for i in system.visits[free(system, level)]:
                    scale = damping * load(system.inverse, i, WIDTH)
                    store(x, i, scale * load(b, i, WIDTH))
            elif damping:
                residual(system, level, j, np.float64(damping), b, x, spare, x)
        if down and level < top:
            residual(system, level, j, 0.0, b, x, spare, rest)
            _filter(system, level, BILINEAR, 1.0, rest, spare)


@inline
def _restrict(system: Levels, level: int, blurred: Array, b: Array) -> None:
    start, _, _, stride = geometry(system.layout, level)
    fine, _, _, fine_stride = geometry(system.layout, level - 1)
    row = 0
    for i in system.visits[free(system, level)]:
        while i >= start + (row + 1) * stride:
            row += 1
        child = fine + 2 * (i - start + row * (fine_stride - stride))
        store(b, i, children_sum(blurred, system.member, child, fine_stride))


@inline
def _prolong(system: Levels, level: int, x: Array, spare: Array) -> None:
    start, _, _, stride = geometry(system.layout, level)
    coarse, _, _, coarse_stride = geometry(system.layout, level + 1)
    row = 0
    for i in system.visits[_near(system, level)]:
        while i >= start + (row + 1) * stride:
            row += 1
        parent = coarse + (row >> 1) * coarse_stride + (i - start - row * stride >> 1)
        store(spare, i, inherited(x, system.member, i, parent, 0.0))
    for i in system.visits[free(system, level)]:
        bent = laplacian(spare, system.links, i, stride, BILINEAR)
        above, open_ = load(spare, i, WIDTH) - bent, load(system.inverse, i, WIDTH) > 0
        store(x, i, load(x, i, WIDTH) + where(open_, above, 0))
