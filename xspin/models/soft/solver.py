"""Minimise the soft-spin energy in one window, by conjugate gradients."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from xspin.models.compiled.hashing import draw, normal
from xspin.models.compiled.jit import inline, kernel
from xspin.models.compiled.lanes import count, full, load, store, total, where
from xspin.models.scales.cascade import Cascade
from xspin.models.scales.pyramid import WIDTH, Pyramid, laplacian, weights
from xspin.models.soft.multigrid import Levels, cycle, free_vectors, levels_of, residual
from xspin.models.tile import Array

import os

TOLERANCE = float(os.environ.get("TOL", 1e-5))
"""The energy that the error may keep per gap; a realization has about 1."""
SW = int(os.environ.get("SW", 2))
MAX_ITERATIONS = 2000
LOG = []


class ConvergenceWarning(RuntimeWarning):
    """The solver stopped short of its tolerance."""


class Noise(NamedTuple):
    """A member's stream, and where a window lies in a slice ``width`` wide."""

    key: int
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
) -> Array:
    """The field of least ``sᵀ(L + κL²)s`` that has the ``pinned`` values.

    The other ``values`` must be 0. With ``noise`` the field is a draw from the
    Boltzmann distribution instead. Whatever no link joins to a pin becomes NaN.
    """
    cascade = Cascade(pyramid, pinned, j)
    field = cascade.flat(values, sweeps=SW)
    system = levels_of(pyramid, cascade.counts, j, kappa)
    work = pyramid.new(np.float32, 6)
    j = j.astype(np.float32)
    if noise is not None:
        _shake(pyramid.layout, pyramid.links, j, kappa, noise, work[0], work[1])
        work[1] = 0
    excess, its = _solve(system, j, field, work, TOLERANCE, MAX_ITERATIONS)
    LOG.append((values.shape, len(system.layout), its))
    if not excess <= 1:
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
    j: Array,
    kappa: float,
    noise: Noise,
    force: Array,
    sites: Array,
) -> None:
    """Forces with the covariance ``L + κL²``: one draw per bond and one per site."""
    start, height, width, stride = layout[0]
    offsets, roots = (1, stride, stride + 1, stride - 1), np.sqrt(j)
    for row in range(height):
        for column in range(width):
            i = start + row * stride + column
            x = (noise.left + column) % noise.width
            counter = 5 * ((noise.top + row) * noise.width + x)
            sites[i] = np.sqrt(kappa) * normal(draw(noise.key, counter + 4))
            for bond in range(4):
                if links[i] >> 2 * bond & 1:
                    pull = roots[bond] * normal(draw(noise.key, counter + bond))
                    force[i] += pull
                    force[i + offsets[bond]] -= pull
    couplings = weights(j)
    for i in range(start, start + height * stride, WIDTH):
        bent = laplacian(sites, links, i, stride, couplings)
        store(force, i, load(force, i, WIDTH) + bent)


@kernel
def _solve(
    system: Levels,
    couplings: Array,
    x: Array,
    work: Array,
    tolerance: float,
    limit: int,
) -> tuple[float, int]:
    """Improve ``x`` under the forces ``work[0]``; return the error over its bound."""
    r, z, p, q, spare, rest = work[0], work[1], work[2], work[3], work[4], work[5]
    j, free, level = weights(couplings), free_vectors(system, 0), len(r) * 0
    gaps = _release(system, free, x)
    residual(system, level, j, 0.0, r, x, spare, r)
    bound, error = tolerance * gaps + 1e-30, 1.0
    for iteration in range(limit):
        if len(system.layout) > 1:
            cycle(system, j, r, z, spare, rest)
        else:
            for i in free:
                store(z, i, load(r, i, WIDTH) * load(system.inverse, i, WIDTH) * 8)
        products = full(np.float32(0), WIDTH)
        for i in free:
            products += load(r, i, WIDTH) * load(z, i, WIDTH)
        last, error = error, np.float64(total(products))
        if not error > bound:
            break
        for i in free:
            store(p, i, load(z, i, WIDTH) + error / last * load(p, i, WIDTH))
        length = -error / residual(system, level, j, 0.0, r[:0], p, spare, q)
        for i in free:
            store(x, i, load(x, i, WIDTH) + length * load(p, i, WIDTH))
            store(r, i, load(r, i, WIDTH) + length * load(q, i, WIDTH))
    return error / bound, iteration


@inline
def _release(system: Levels, free: Array, x: Array) -> int:
    """Take the pixels that reach no pin out of the system, and count the others."""
    gaps = 0
    for i in free:
        known = load(x, i, WIDTH) == load(x, i, WIDTH)
        scale = where(known, load(system.inverse, i, WIDTH), 0)
        store(system.inverse, i, scale)
        gaps += count(scale > 0)
    return gaps
