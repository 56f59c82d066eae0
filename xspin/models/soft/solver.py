"""Minimise the soft-spin energy in one window, by conjugate gradients."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import count, full, load, store, total, where
from xspin.exceptions import ConvergenceWarning
from xspin.models.pyramid.levels import (
    WIDTH,
    Pyramid,
    Weights,
    geometry,
    laplacian,
    weights,
)
from xspin.models.pyramid.pull_push import PullPush
from xspin.models.soft.forces import normal_at
from xspin.models.soft.multigrid import Levels, cycle, free, levels_of, residual
from xspin.models.tile import Array

TOLERANCE = 1e-5
"""The energy that the error may keep per gap; a realization has about 1."""

MAX_ITERATIONS = 2000


class Noise(NamedTuple):
    """A member's stream, and where a window lies in a slice ``width`` wide."""

    key: int
    clock: int
    top: int
    left: int
    width: int


def relax(
    pyramid: Pyramid,
    values: Array,
    pinned: Array,
    j: Array,
    kappa: float,
    noise: Noise | None = None,
    steps: int | None = None,
) -> Array:
    """The field of least ``sᵀ(L + κL²)s`` that has the ``pinned`` values.

    The other ``values`` must be 0. With ``noise`` the field is a draw from the
    Boltzmann distribution instead. Whatever no link joins to a pin becomes NaN.
    A caller that needs only a sketch can limit the ``steps``.
    """
    cascade = PullPush(pyramid, pinned, j)
    field = cascade.flat(values, sweeps=1)
    system = levels_of(pyramid, cascade.counts, weights(j), kappa, steps == 1)
    del cascade  # for a slice's coarse grid, its arrays would set the peak of memory
    work = pyramid.new(np.float32, 5)
    if noise is not None:
        _shake(pyramid.layout, pyramid.links, weights(j), kappa, noise, *work[:2])
        work[1] = 0
    excess = _solve(
        system, weights(j), field, *work, TOLERANCE, steps or MAX_ITERATIONS
    )
    if not (steps or excess <= 1):
        warnings.warn(
            f"the soft-spin solver stopped {excess:.2g} times above its tolerance, so "
            "some filled values may be rough; look for outliers or an undeclared "
            "fill value, and pass that as nodata=",
            ConvergenceWarning,
            stacklevel=2,
        )
    return pyramid.view(field)


@kernel
def _shake(
    layout: Array,
    links: Array,
    j: Weights,
    kappa: float,
    noise: Noise,
    force: Array,
    sites: Array,
) -> None:
    """Forces with the covariance ``L + κL²``: one draw per bond and one per site."""
    start, height, width, stride = geometry(layout, 0)
    offsets = 1, stride, stride + 1, stride - 1
    roots = np.sqrt(j[0]), np.sqrt(j[1]), np.sqrt(j[2]), np.sqrt(j[3])
    for row in range(height):
        for column in range(width):
            i = start + row * stride + column
            x = (noise.left + column) % noise.width
            counter = 5 * ((noise.top + row) * noise.width + x)
            sites[i] = np.sqrt(kappa) * normal_at(noise.key, noise.clock, counter + 4)
            for bond in range(4):
                if links[i] >> 2 * bond & 1:
                    pull = roots[bond] * normal_at(
                        noise.key, noise.clock, counter + bond
                    )
                    force[i] += pull
                    force[i + offsets[bond]] -= pull
    for i in range(start, start + height * stride, WIDTH):
        bent = laplacian(sites, links, i, stride, j)
        store(force, i, load(force, i, WIDTH) + bent)


@kernel
def _solve(
    system: Levels,
    j: Weights,
    x: Array,
    r: Array,
    z: Array,
    p: Array,
    q: Array,
    spare: Array,
    tolerance: float,
    limit: int,
) -> float:
    """Improve ``x`` under the forces ``r``; return the error over its bound."""
    vectors, level = system.visits[free(system, 0)], 0
    gaps = _release(system, vectors, x)
    residual(system, level, j, 0.0, r, x, spare, r)
    bound, error = tolerance * gaps + 1e-30, 1.0
    for iteration in range(limit):
        if len(system.layout) > 1:
            cycle(system, j, r, z, spare, q)
        else:
            for i in vectors:
                store(z, i, load(r, i, WIDTH) * load(system.inverse, i, WIDTH) * 8)
        products = full(np.float32(0), WIDTH)
        for i in vectors:
            products += load(r, i, WIDTH) * load(z, i, WIDTH)
        last, error = error, np.float64(total(products))
        if iteration == 0:
            # Deep in a hole all slopes are slight, and a slight error would show.
            bound = max(min(bound, 10 * tolerance * error), 1e-5 * bound)
        if not error > bound:
            break
        for i in vectors:
            store(p, i, load(z, i, WIDTH) + error / last * load(p, i, WIDTH))
        length = -error / residual(system, level, j, 0.0, r[:0], p, spare, q)
        for i in vectors:
            store(x, i, load(x, i, WIDTH) + length * load(p, i, WIDTH))
            store(r, i, load(r, i, WIDTH) + length * load(q, i, WIDTH))
    return error / bound


@inline
def _release(system: Levels, vectors: Array, x: Array) -> int:
    """Take the pixels that reach no pin out of the system, and count the others."""
    gaps = 0
    for i in vectors:
        known = load(x, i, WIDTH) == load(x, i, WIDTH)
        scale = where(known, load(system.inverse, i, WIDTH), 0)
        store(system.inverse, i, scale)
        gaps += count(scale > 0)
    return gaps
