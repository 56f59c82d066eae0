"""Draw each realization's start in the wide gaps, from correlated noise.

The kernels go through the *runs* of wide gaps in each row. Their scratch arrays hold
one run, flat as (pixel, member).
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import draw, scramble
from xspin.compiler.jit import inline, kernel, step
from xspin.compiler.simd import (
    bits,
    convert,
    dense,
    first_bit,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from xspin.models.spins.history import NO_HISTORY, History, normal_cdf, uniform_noise
from xspin.models.spins.lattice import LANES, WIDE, Lattice, RowLayout, has_flag
from xspin.models.spins.members import GROUP
from xspin.models.spins.noise import PixelRun, add_octave
from xspin.models.tile import Array

_PATCH = 8
"""The side of the patches in which a member draws one category, in pixels."""

_BENDS = (2 * _PATCH, 0.36), (_PATCH // 2, 0.04)
"""The octaves that bend the patches' edges: spacing, and variance in square patches.
With these the patches look like parcels of land cover, and no grid shows."""

_PATCH_OFFSET = 8
"""More patches than any bend reaches, so that positions stay positive."""

_SMOOTH_OCTAVES = tuple((spacing, spacing / 62) for spacing in (2, 4, 8, 16, 32))
"""Spacing and variance of the noise for ordered classes under a prior. The
variance grows with the spacing, as for Brownian motion, and adds up to 1."""


def draw_classes(
    lattice: Lattice,
    state: Array,
    key: int,
    mean: Array,
    gain: Array,
    unit: Array,
    octave_gains: Array,
    classes: int,
) -> None:
    """Give each wide gap the class of its ``mean`` plus noise.

    The noise has the variance ``gain * unit``. Its first ``n`` octaves hold at most
    ``unit * octave_gains[n - 1]``, so a pixel deep in a gap gets coarser noise too.
    The maps cover the lattice's box, and class ``q`` spans ``q`` to ``q + 1``.
    """
    width = lattice.box.shape[1]
    _draw_classes(
        state.ravel(),
        lattice.flags,
        lattice.layout,
        _member_keys(key),
        mean,
        gain,
        unit,
        octave_gains,
        classes,
        np.empty(width * GROUP, np.float32),
        np.empty(width, np.float32),
    )


def draw_by_chance(
    lattice: Lattice,
    state: Array,
    key: int,
    history: History,
    chances: Array,
    labels: Array,
    ordered: bool,
) -> None:
    """Give each wide gap one of ``labels``, by ``chances`` as (label, row, column).

    Neighbouring pixels get similar random numbers: smooth ones if the classes are
    ``ordered``, and else the same within a patch.
    """
    width = lattice.box.shape[1]
    _draw_by_chance(
        state.ravel(),
        lattice.flags,
        lattice.layout,
        _member_keys(key),
        history,
        chances,
        labels,
        ordered,
        *np.empty((2, width * GROUP), np.float32),
        np.empty(width, np.float32),
    )


def _member_keys(key: int) -> Array:
    """Three streams for each member of a group."""
    return np.asarray(draw(np.array(key), np.arange(3 * GROUP)).astype(np.uint32))


@inline
def _next_run(flags: Array, site: int, layout: RowLayout) -> tuple[int, PixelRun]:
    """Find the first run from ``site`` on. Its length is 0 if there is none."""
    while site < layout.stop and not bits(has_flag(flags, site, WIDE)):
        site += LANES
    length = 0
    if site < layout.stop:
        site += first_bit(bits(has_flag(flags, site, WIDE)))
        # The margin after each row ends its last run.
        while flags[site + length] & WIDE:
            length += 1
    row = (site - layout.start) // layout.stride
    column = site - layout.start - row * layout.stride
    return site, PixelRun(
        layout.top + row, layout.left + column, length, layout.slice_width
    )


@inline
def _clear(noise: Array, run: PixelRun) -> None:
    for pixel in range(run.length):
        store(noise, pixel * GROUP, full(np.float32(0), GROUP))


@kernel
def _draw_classes(
    state: Array,
    flags: Array,
    layout: RowLayout,
    keys: Array,
    mean: Array,
    gain: Array,
    unit: Array,
    capacities: Array,
    classes: int,
    noise: Array,
    variances: Array,
) -> None:
    site, length = layout.start, 0
    while True:
        site, run = _next_run(flags, site + length, layout)
        row, left, length = run.row - layout.top, run.column - layout.left, run.length
        if not length:
            return
        _clear(noise, run)
        gains, units = dense(gain[row, left:]), dense(unit[row, left:])
        used = np.float32(0)
        for octave in range(len(capacities)):
            needed, capacity = False, capacities[octave]
            for pixel in range(length):
                wanted = gains[pixel]
                share = capacity if capacity < wanted else wanted
                variances[pixel] = (share - used) * (wanted > used) * units[pixel]
                needed |= wanted > used
            if not needed:
                break
            add_octave(
                noise, load(keys, 0, GROUP), NO_HISTORY, run, 2 << octave, variances
            )
            used = capacity
        for pixel in range(length):
            value = load(noise, pixel * GROUP, GROUP) + mean[row, left + pixel]
            label = convert(minimum(maximum(value, 1), classes), np.int32)
            store(state, (site + pixel) * GROUP, convert(label, state.dtype))


@kernel
def _draw_by_chance(
    state: Array,
    flags: Array,
    layout: RowLayout,
    keys: Array,
    history: History,
    chances: Array,
    labels: Array,
    ordered: bool,
    numbers: Array,
    spare: Array,
    variances: Array,
) -> None:
    site, length = layout.start, 0
    while True:
        site, run = _next_run(flags, site + length, layout)
        row, left, length = run.row - layout.top, run.column - layout.left, run.length
        if not length:
            return
        if ordered:
            _smooth_numbers(numbers, keys, history, run, variances)
        else:
            _patchy_numbers(numbers, spare, keys, history, run, variances)
        for pixel in range(length):
            whole = np.float32(0)
            for index in range(len(labels)):
                whole += chances[index, row, left + pixel]
            rest = load(numbers, pixel * GROUP, GROUP) * whole
            label = load(state, (site + pixel) * GROUP, GROUP)
            for index in range(len(labels)):
                chance = chances[index, row, left + pixel]
                if chance > 0:
                    label = where(rest >= 0, labels[index], label)
                    rest -= chance
            store(state, (site + pixel) * GROUP, label)


@step
def _sum_octaves(
    noise: Array,
    keys: Array,
    history: History,
    run: PixelRun,
    octaves: tuple[tuple[int, float], ...],
    variances: Array,
) -> None:
    _clear(noise, run)
    for spacing, variance in octaves:
        for pixel in range(run.length):
            variances[pixel] = variance
        add_octave(noise, load(keys, 0, GROUP), history, run, spacing, variances)


@inline
def _smooth_numbers(
    numbers: Array, keys: Array, history: History, run: PixelRun, variances: Array
) -> None:
    """Uniform numbers from 0 to 1 that change smoothly from pixel to pixel."""
    _sum_octaves(numbers, keys, history, run, _SMOOTH_OCTAVES, variances)
    for pixel in range(run.length):
        normal = load(numbers, pixel * GROUP, GROUP)
        store(numbers, pixel * GROUP, normal_cdf(normal))


@inline
def _patchy_numbers(
    numbers: Array,
    spare: Array,
    keys: Array,
    history: History,
    run: PixelRun,
    variances: Array,
) -> None:
    """Uniform numbers from 0 to 1 that are the same within irregular patches."""
    width = run.slice_width
    patches = max(int(width / _PATCH + 0.5), 1)
    # The patches keep their shapes from slice to slice; only their numbers change.
    _sum_octaves(numbers, keys[GROUP:], NO_HISTORY, run, _BENDS, variances)
    _sum_octaves(spare, keys[2 * GROUP :], NO_HISTORY, run, _BENDS, variances)
    for pixel in range(run.length):
        column = (run.column + pixel) % width
        y = load(numbers, pixel * GROUP, GROUP) + (run.row / _PATCH + _PATCH_OFFSET)
        x = load(spare, pixel * GROUP, GROUP) + column * patches / width
        x += _PATCH_OFFSET * patches
        # The patches repeat after the slice's width.
        x -= convert(convert(x / patches, np.int32) * patches, np.float32)
        down = convert(convert(y, np.int32), np.uint32)
        right = convert(convert(x, np.int32), np.uint32)
        patch = scramble(scramble(load(keys, 0, GROUP) ^ down) ^ right)
        store(numbers, pixel * GROUP, uniform_noise(patch, history))
