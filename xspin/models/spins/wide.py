"""What the pyramid says of the gaps that no stencil can serve."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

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
from xspin.models.protocol import QUORUM, Settings
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.interpolation import Interpolator
from xspin.models.soft.fitting import DEFAULT_J
from xspin.models.soft.surface import Surface
from xspin.models.spins.lattice import COAST, REACH, WIDE, Lattice, RowLayout
from xspin.models.spins.noise import octave
from xspin.models.spins.thermal import GROUP
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice
from xspin.models.votes import by_pixel, vote_bell

_STEPS = 1, 4
"""Of the solver, for a single run, which is meant to be quick, and for an ensemble."""

_PATCH = 8.0
"""Side of the patches in which a member draws one category."""


class WideGaps(Protocol):
    """The distribution of classes in the wide and coastal gaps of one lattice."""

    hints: Array
    """The likeliest label of each such gap, and 0 elsewhere."""

    def scatter(self, state: Array, key: int) -> None:
        """Draw the wide gaps of a group's ``state``, each member its own."""

    def vote(self, votes: Array) -> None:
        """Put the distribution itself into ``votes``.

        That is the limit of ever more members, without their sampling noise.
        """


Scales = Callable[[Lattice], WideGaps]


def scales_of(survey: Survey, slice: Slice, settings: Settings, bits: int) -> Scales:
    """Solve a slice's coarse scales, for the wide gaps of all its lattices."""
    if settings.ordered:
        ensemble = settings.members > 1
        surface = Surface(survey, slice, ensemble, steps=_STEPS[ensemble])
        return partial(_OrderedGaps, surface, settings.classes, bits)
    return partial(
        _CategoryGaps,
        Interpolator(CoarseSums(survey, slice), DEFAULT_J, categories=True),
    )


class _OrderedGaps:
    """Soft spins on the labels with their fractions; class ``q`` spans q to q + 1."""

    def __init__(
        self, surface: Surface, classes: int, bits: int, lattice: Lattice
    ) -> None:
        self._lattice, self._classes = lattice, classes
        self._variance, self._tails = surface.variance, surface.couplings.tails
        tile, box, step = lattice.tile, lattice.box, 2.0**-bits
        self._mean = surface.estimate(tile, REACH) * np.float32(surface.scale * step)
        self._mean += np.float32((surface.centre + 0.5) * step)
        # Land is NaN, and gets no hint.
        with np.errstate(invalid="ignore"):
            self.hints = _hints(lattice, self._mean.clip(1, classes))
        if self._variance is not None:
            self._gain = self._variance.gain(tile, box)
            scale = np.float32((surface.scale * step) ** 2)
            self._unit = self._variance.unit(tile, box) * scale

    def scatter(self, state: Array, key: int) -> None:
        if self._variance is not None:
            spread = self._gain, self._unit, self._variance.bands
            _draw_classes(
                *_place(self._lattice, state, key), self._mean, *spread, self._classes
            )

    def vote(self, votes: Array) -> None:
        core, wide = _wide_core(self._lattice)
        deviation = np.sqrt(self._gain[core] * self._unit[core])
        limits = np.arange(2.0, len(votes) + 1)
        vote_bell(self._mean[core], deviation, self._tails, limits, wide, votes)


class _CategoryGaps:
    """The share of each category, interpolated through the pyramid."""

    def __init__(self, guide: Interpolator, lattice: Lattice) -> None:
        self._lattice, self._channels = lattice, guide.channels
        self._shares = guide(lattice.tile, lattice.box)
        self.hints = _hints(lattice, guide.likeliest(self._shares))

    def scatter(self, state: Array, key: int) -> None:
        _draw_categories(
            *_place(self._lattice, state, key), self._shares, self._channels
        )

    def vote(self, votes: Array) -> None:
        core, wide = _wide_core(self._lattice)
        grid = by_pixel(votes, wide.shape)
        for channel, share in zip(self._channels, self._shares[:, *core], strict=True):
            grid[channel][wide] = share[wide].clip(0, 1) * QUORUM + 0.5


def _hints(lattice: Lattice, best: Array) -> Array:
    hints = lattice.new(lattice.labels.dtype)
    lattice.view(hints)[...] = best
    hints *= (lattice.flags & (WIDE | COAST) != 0).view(np.uint8)
    return hints


def _wide_core(lattice: Lattice) -> tuple[tuple[slice, slice], Array]:
    wide = lattice.core(lattice.flags) & WIDE != 0
    return lattice.tile.core.within(lattice.box), wide


def _place(lattice: Lattice, state: Array, key: int) -> tuple[Any, ...]:
    """The arguments that both ways of drawing start with."""
    keys = draw(np.array(key), np.arange(3 * GROUP)).astype(np.uint32)
    return lattice.view(lattice.flags), lattice.frame, state.ravel(), keys


@kernel
def _draw_classes(
    flags: Array,
    frame: RowLayout,
    state: Array,
    keys: Array,
    mean: Array,
    gain: Array,
    unit: Array,
    bands: Array,
    classes: int,
) -> None:
    members, width = load(keys, 0, GROUP), frame.slice_width
    for row in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            if not flags[row, column] & WIDE:
                continue
            y, x = frame.top + row, (frame.left + column) % width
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
            site = frame.start + row * frame.stride + column
            store(state, site * GROUP, convert(label, state.dtype))


@kernel
def _draw_categories(
    flags: Array,
    frame: RowLayout,
    state: Array,
    keys: Array,
    shares: Array,
    channels: Array,
) -> None:
    members, width = load(keys, 0, GROUP), frame.slice_width
    down, right = load(keys, GROUP, GROUP), load(keys, 2 * GROUP, GROUP)
    patches = max(int(width / _PATCH + 0.5), 1)
    for row in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            if not flags[row, column] & WIDE:
                continue
            y, x = frame.top + row, (frame.left + column) % width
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
            site = frame.start + row * frame.stride + column
            store(state, site * GROUP, convert(label, state.dtype))


@inline
def _warp(keys: Vector, y: int, x: int, width: int) -> Vector:
    """A displacement, in patches, that bends their edges at two scales."""
    coarse = octave(keys, y, x, width, 2 * _PATCH)
    return coarse * 0.6 + octave(keys, y, x, width, _PATCH / 2) * 0.2
