"""Smooth interpolation in one pass down the pyramid.

Each level starts from the one above, is drawn towards the means of its observed
pixels and relaxes for a few sweeps. That reaches less far than the halo, so tiles
agree where they meet.
"""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.jit import kernel, step
from xspin.models.compiled.lanes import count, load, maximum, store, where
from xspin.models.scales.pyramid import (
    BILINEAR,
    EAST,
    NORTH,
    SOUTH,
    WEST,
    WIDTH,
    Pyramid,
    inherited,
    laplacian,
    weights,
)
from xspin.models.tile import Array

SWEEPS = 4
"""Pairs of sweeps on each level."""

_DOUBT = 2.0
"""So many observed pixels pull a cell that is nearly empty half way to their mean."""


class Cascade:
    """Interpolates any number of fields that are observed at the same pixels.

    ``counts`` is the number of observations in each cell of level 0, and ``unit``
    the number that fills one.
    """

    def __init__(
        self, pyramid: Pyramid, counts: Array, couplings: Array, unit: int = 1
    ) -> None:
        self._pyramid = pyramid
        self.counts = pyramid.summed(counts)
        self._unit = float(unit)
        # L's eigenvalues stay below 4, and a step under 1/2 is stable.
        self._steps = (0.4 * couplings / couplings.sum()).astype(np.float32)

    def __call__(self, sums: Array, top: Array | None = None) -> Array:
        """Fill in the field with these sums of observations, below a solved ``top``.

        What no link joins to an observation or to the top comes back as NaN.
        """
        return self._pyramid.view(self.flat(sums, top))

    def flat(
        self, sums: Array, top: Array | None = None, sweeps: int = SWEEPS
    ) -> Array:
        """The same, as an array of the pyramid."""
        pyramid = self._pyramid
        field = pyramid.new()
        pyramid.view(field, pyramid.depth)[...] = np.nan if top is None else top
        _descend(
            pyramid.layout,
            pyramid.links,
            pyramid.member,
            pyramid.area,
            self.counts,
            pyramid.summed(sums),
            field,
            pyramid.new(),
            pyramid.new(),
            self._steps,
            self._unit,
            sweeps,
        )
        return field


@kernel
def _descend(
    layout: Array,
    links: Array,
    member: Array,
    area: Array,
    counts: Array,
    means: Array,
    field: Array,
    spare: Array,
    pull: Array,
    steps: Array,
    unit: float,
    sweeps: int,
) -> None:
    top = len(layout) - 1
    for level in range(top, -1, -1):
        start, height, _, stride = layout[level]
        stop = start + height * stride
        coarse, _, _, coarse_stride = layout[min(level + 1, top)]
        unknown = 0
        for row in range(height):
            for column in range(0, stride, WIDTH):
                i = start + row * stride + column
                value = load(field, i, WIDTH)
                if level < top:
                    parent = coarse + row // 2 * coarse_stride + column // 2
                    value = inherited(field, member, i, parent, np.nan)
                seen, size = load(counts, i, WIDTH), load(area, i, WIDTH) * unit
                mean = load(means, i, WIDTH) / maximum(seen, 1)
                doubt = _DOUBT * maximum(1 - seen / maximum(size, 1), 0)
                value = where((value != value) & (seen > 0), mean, value)
                unknown += count((value != value) & (size > 0))
                store(means, i, mean)
                store(pull, i, seen / (seen + doubt))
                store(field, i, value)
        if unknown:
            _flood(field, links, start, stop, stride)
        for sweep in range(2 * sweeps if level < top else 0):
            source, target = (spare, field) if sweep % 2 else (field, spare)
            couplings = weights(steps) if sweep else weights(BILINEAR)
            for i in range(start, stop, WIDTH):
                value = load(source, i, WIDTH)
                value -= laplacian(source, links, i, stride, couplings)
                value += load(pull, i, WIDTH) * (load(means, i, WIDTH) - value)
                store(target, i, value)


@step
def _flood(field: Array, links: Array, start: int, stop: int, stride: int) -> None:
    """Give each unknown cell the value of the nearest known one along the links."""
    ways = (EAST, 1), (WEST, -1), (SOUTH, stride), (NORTH, -stride)
    queue = np.empty(stop - start, np.int32)
    last = 0
    for i in range(start, stop):
        if links[i] and not np.isnan(field[i]):
            queue[last] = i
            last += 1
    first = 0
    while first < last:
        i = queue[first]
        first += 1
        for bit, by in ways:
            if links[i] & bit and np.isnan(field[i + by]):
                field[i + by] = field[i]
                queue[last] = i + by
                last += 1
