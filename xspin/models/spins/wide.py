"""What the pyramid says of the gaps that no stencil can serve."""

from __future__ import annotations

import numpy as np

from xspin.models.compiled.hashing import draw, scramble, uniform
from xspin.models.compiled.jit import inline, kernel
from xspin.models.compiled.lanes import (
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
from xspin.models.scales.coarse import Cells
from xspin.models.scales.couplings import DEFAULT_J, fit
from xspin.models.scales.guide import Guide
from xspin.models.scales.noise import octave
from xspin.models.scales.survey import Survey
from xspin.models.scales.variance import Variance
from xspin.models.spins.lattice import COAST, WIDE, Frame, Lattice
from xspin.models.spins.thermal import GROUP
from xspin.models.tile import Array, Slice
from xspin.models.votes import vote_normal

_PATCH = 8.0
"""Side of the patches in which a member draws one category."""


class Scales:
    """A slice's coarse scales: a mean class and its variance, or class shares."""

    def __init__(self, survey: Survey, slice: Slice, settings: Settings) -> None:
        cells = Cells(survey, slice)
        self.settings, self.variance = settings, None
        if not settings.ordered:
            self.guide = Guide(cells, DEFAULT_J, categories=True)
            return
        self.couplings = fit(survey, cells)
        self.guide = Guide(cells, self.couplings.j)
        if settings.members > 1:
            self.variance = Variance(cells, self.couplings)


class WideGaps:
    """The distribution of classes in the wide and coastal gaps of one lattice."""

    def __init__(self, scales: Scales, lattice: Lattice) -> None:
        self._scales, self._lattice = scales, lattice
        tile, box, guide = lattice.tile, lattice.box, scales.guide
        self._fields = guide(tile, box)
        self._flags = lattice.view(lattice.flags)
        self.hints = lattice.new(lattice.labels.dtype)
        """The likeliest label of each such gap, and 0 elsewhere."""
        best = guide.likeliest(self._fields, scales.settings.classes)
        self._fields += np.float32(guide.centre)
        guided = self._flags & (WIDE | COAST) != 0
        lattice.view(self.hints)[...] = best.astype(self.hints.dtype) * guided
        if scales.variance is not None:
            self._gain = scales.variance.gain(tile, box)
            self._unit = scales.variance.unit(tile, box) * scales.couplings.scale**2

    def scatter(self, state: Array, key: int) -> None:
        """Draw the wide gaps of a group's ``state``, each member its own."""
        scales, lattice = self._scales, self._lattice
        keys = np.empty(GROUP, np.uint32)
        place = self._flags, lattice.frame, state, key, keys
        if scales.guide.categories:
            _draw_categories(*place, self._fields, scales.guide.channels)
        elif scales.variance is not None:
            bands, classes = scales.variance.bands, scales.settings.classes
            _draw_classes(
                *place, self._fields[0], self._gain, self._unit, bands, classes
            )

    def vote(self, votes: Array) -> None:
        """Put the distribution itself into ``votes``, as (class, row, column).

        That is the limit of ever more members, without their sampling noise.
        """
        guide = self._scales.guide
        core = self._lattice.tile.core.within(self._lattice.box)
        wide = self._flags[core] & WIDE != 0
        fields = self._fields[:, *core]
        if guide.categories:
            for channel, share in zip(guide.channels, fields, strict=True):
                votes[channel][wide] = share[wide].clip(0, 1) * QUORUM + 0.5
        else:
            deviation = np.sqrt(self._gain[core] * self._unit[core], dtype=np.float32)
            vote_normal(fields[0], deviation, np.arange(1.5, len(votes)), wide, votes)


@inline
def _member_keys(keys: Array, key: int, purpose: int) -> Vector:
    for lane in range(GROUP):
        keys[lane] = draw(key, purpose * GROUP + lane) & 0xFFFFFFFF
    return load(keys, 0, GROUP)


@kernel
def _draw_classes(
    flags: Array,
    frame: Frame,
    state: Array,
    key: int,
    keys: Array,
    mean: Array,
    gain: Array,
    unit: Array,
    bands: Array,
    classes: int,
) -> None:
    members, width = _member_keys(keys, key, 0), frame.slice_width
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
            value = noise * np.sqrt(unit[row, column]) + (mean[row, column] + 0.5)
            label = convert(minimum(maximum(value, 1), classes), np.int32)
            site = frame.start + row * frame.stride + column
            store(state, site * GROUP, convert(label, state.dtype))


@kernel
def _draw_categories(
    flags: Array,
    frame: Frame,
    state: Array,
    key: int,
    keys: Array,
    shares: Array,
    channels: Array,
) -> None:
    members, width = _member_keys(keys, key, 0), frame.slice_width
    down, right = _member_keys(keys, key, 1), _member_keys(keys, key, 2)
    patches = max(int(width / _PATCH + 0.5), 1)
    for row in range(flags.shape[0]):
        for column in range(flags.shape[1]):
            if not flags[row, column] & WIDE:
                continue
            y, x = frame.top + row, (frame.left + column) % width
            v = convert(_warp(down, y, x, width) + (y / _PATCH + 8), np.int32)
            u = _warp(right, y, x, width) + (x * patches / width + 8 * patches)
            u = convert(
                u - convert(convert(u / patches, np.int32) * patches, np.float32),
                np.int32,
            )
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
