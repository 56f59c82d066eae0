"""Draw each member's start in the wide gaps, from correlated noise."""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import draw, scramble, uniform
from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import (
    Vector,
    convert,
    full,
    load,
    maximum,
    minimum,
    store,
    where,
)
from xspin.models.spins.lattice import WIDE, Lattice, RowLayout
from xspin.models.spins.members import GROUP
from xspin.models.spins.noise import octave
from xspin.models.tile import Array

_PATCH = 8.0
"""Side of the patches in which a member draws one category."""


def draw_classes(
    lattice: Lattice,
    state: Array,
    key: int,
    mean: Array,
    gain: Array,
    unit: Array,
    bands: Array,
    classes: int,
) -> None:
    """Give each wide gap the class of its ``mean`` plus noise."""
    flags, keys = lattice.view(lattice.flags), _member_keys(key)
    _draw_classes(
        flags, lattice.layout, state.ravel(), keys, mean, gain, unit, bands, classes
    )


def draw_categories(
    lattice: Lattice, state: Array, key: int, shares: Array, channels: Array
) -> None:
    """Give each wide gap a category by its ``shares``, with one draw for a patch."""
    flags, keys = lattice.view(lattice.flags), _member_keys(key)
    _draw_categories(flags, lattice.layout, state.ravel(), keys, shares, channels)


def _member_keys(key: int) -> Array:
    """Three streams for each member of a group."""
    return np.asarray(draw(np.array(key), np.arange(3 * GROUP)).astype(np.uint32))


@kernel
def _draw_classes(
    flags: Array,
    layout: RowLayout,
    state: Array,
    keys: Array,
    mean: Array,
    gain: Array,
    unit: Array,
    bands: Array,
    classes: int,
) -> None:
    members, width = load(keys, 0, GROUP), layout.slice_width
    for row in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            if not flags[row, column] & WIDE:
                continue
            y, x = layout.top + row, (layout.left + column) % width
            # Fine octaves come first; the deeper the pixel, the more of them fit in.
            noise, used, reach, size = full(np.float32(0), GROUP), 0.0, 1.0, 1.0
            for band in bands:
                size *= 2
                reach = min(reach * (1 + band), gain[row, column])
                noise += octave(members, y, x, width, size) * np.sqrt(reach - used)
                used = reach
                if used >= gain[row, column]:
                    break
            value = noise * np.sqrt(unit[row, column]) + mean[row, column]
            label = convert(minimum(maximum(value, 1), classes), np.int32)
            site = layout.start + row * layout.stride + column
            store(state, site * GROUP, convert(label, state.dtype))


@kernel
def _draw_categories(
    flags: Array,
    layout: RowLayout,
    state: Array,
    keys: Array,
    shares: Array,
    channels: Array,
) -> None:
    members, width = load(keys, 0, GROUP), layout.slice_width
    down, right = load(keys, GROUP, GROUP), load(keys, 2 * GROUP, GROUP)
    patches = max(int(width / _PATCH + 0.5), 1)
    for row in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            if not flags[row, column] & WIDE:
                continue
            y, x = layout.top + row, (layout.left + column) % width
            v = convert(_warp(down, y, x, width) + (y / _PATCH + 8), np.int32)
            u = _warp(right, y, x, width) + (x * patches / width + 8 * patches)
            turns = convert(u / patches, np.int32)
            u = convert(u - convert(turns * patches, np.float32), np.int32)
            patch = scramble(members ^ convert(v, np.uint32)) ^ convert(u, np.uint32)
            rest = uniform(scramble(patch))
            label = full(np.int32(0), GROUP)
            for index, channel in enumerate(channels):
                if shares[index, row, column] > 0:
                    label = where(rest >= 0, channel + 1, label)
                    rest -= shares[index, row, column]
            site = layout.start + row * layout.stride + column
            store(state, site * GROUP, convert(label, state.dtype))


@inline
def _warp(keys: Vector, y: int, x: int, width: int) -> Vector:
    """A displacement, in patches, that bends their edges at two scales."""
    coarse = octave(keys, y, x, width, 2 * _PATCH)
    return coarse * 0.6 + octave(keys, y, x, width, _PATCH / 2) * 0.2
