"""The classes of wide gaps, which lie too far from observations for any stencil.

They come from coarser scales: from soft spins for ordered classes, and from a smooth
interpolation of each category's share for categories.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from xspin.models.protocol import QUORUM, Settings
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.interpolation import Interpolator
from xspin.models.soft.gauss_newton import DEFAULT_J
from xspin.models.soft.surface import Surface
from xspin.models.spins.draws import draw_by_chance, draw_classes
from xspin.models.spins.history import NO_HISTORY
from xspin.models.spins.lattice import BORDER, LATTICE_HALO, WIDE, Lattice
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice
from xspin.models.votes import by_pixel, vote_bell

_SINGLE_RUN_STEPS, _ENSEMBLE_STEPS = 1, 4
"""The most iterations of the soft-spin solver. A single run is meant to be quick."""

_LARGE_SLICE = 2**25
"""A slice with more pixels has its coarse scales solved at once, so that its workers
share them. For a smaller one they are solved only when a tile has a wide gap."""


class WideGaps(Protocol):
    """The distribution of classes in the gaps of a lattice that need the pyramid."""

    hints: Array
    """The likeliest label of each such site, and 0 elsewhere."""

    def draw(self, state: Array, key: int) -> None:
        """Draw the wide gaps of a group's ``state``, each member its own."""

    def vote(self, votes: Array) -> None:
        """Put the distribution itself into the ``votes`` of the wide gaps.

        That is the limit of ever more members, without their sampling noise.
        """


class CoarseScales:
    """A slice's coarse scales, solved once for the wide gaps of all its tiles."""

    def __init__(
        self, survey: Survey, slice: Slice, settings: Settings, fraction_bits: int
    ) -> None:
        self._slice, self._settings, self._bits = slice, settings, fraction_bits
        self._scales: Survey | Surface | Interpolator = survey
        if settings.multiscale and slice.height * slice.width > _LARGE_SLICE:
            self._scales = self._solve(survey)

    def wide_gaps(self, lattice: Lattice) -> WideGaps:
        scales = self._scales
        if isinstance(scales, Survey):
            self._scales = scales = self._solve(scales)
        if isinstance(scales, Surface):
            return _OrderedGaps(scales, self._settings.classes, self._bits, lattice)
        return _CategoryGaps(scales, lattice)

    def _solve(self, survey: Survey) -> Surface | Interpolator:
        if not self._settings.ordered:
            return category_interpolator(survey, self._slice)
        ensemble = self._settings.members > 1
        steps = _ENSEMBLE_STEPS if ensemble else _SINGLE_RUN_STEPS
        return Surface(survey, self._slice, ensemble, steps=steps)


def category_interpolator(survey: Survey, slice: Slice) -> Interpolator:
    """Interpolates the share of each category that the slice has."""
    return Interpolator(CoarseSums(survey, slice), DEFAULT_J, categories=True)


class _OrderedGaps:
    """Soft spins on the labels with their fractions; class ``q`` spans q to q + 1."""

    def __init__(
        self, surface: Surface, classes: int, bits: int, lattice: Lattice
    ) -> None:
        self._lattice, self._classes = lattice, classes
        self._variance = surface.variance
        tile, box, step = lattice.tile, lattice.box, 2.0**-bits
        self._mean = surface.estimate(tile, LATTICE_HALO) * np.float32(
            surface.scale * step
        )
        self._mean += np.float32((surface.centre + 0.5) * step)
        # Pixels outside the mask are NaN, and get no hint.
        with np.errstate(invalid="ignore"):
            self.hints = _hints(lattice, self._mean.clip(1, classes))
        if self._variance is not None:
            self._tails = self._variance.tails
            self._gain, self._unit = self._variance.gain_and_unit(tile, box)
            self._unit *= np.float32((surface.scale * step) ** 2)

    def draw(self, state: Array, key: int) -> None:
        if self._variance is not None:
            spread = self._gain, self._unit, self._variance.octave_gains
            draw_classes(self._lattice, state, key, self._mean, *spread, self._classes)

    def vote(self, votes: Array) -> None:
        core, wide = _wide_core(self._lattice)
        deviation = self._gain[core] * self._unit[core]
        np.sqrt(deviation, out=deviation)
        limits = np.arange(2.0, len(votes) + 1)
        vote_bell(self._mean[core], deviation, self._tails, limits, wide, votes)


class _CategoryGaps:
    """The share of each category, interpolated through the pyramid."""

    def __init__(self, interpolator: Interpolator, lattice: Lattice) -> None:
        self._lattice, self._channels = lattice, interpolator.channels
        self._shares = interpolator(lattice.tile, lattice.box)
        self.hints = _hints(lattice, interpolator.likeliest(self._shares))

    def draw(self, state: Array, key: int) -> None:
        shares, labels = self._shares, self._channels + 1
        draw_by_chance(
            self._lattice, state, key, NO_HISTORY, shares, labels, ordered=False
        )

    def vote(self, votes: Array) -> None:
        core, wide = _wide_core(self._lattice)
        grid = by_pixel(votes, wide.shape)
        for channel, share in zip(self._channels, self._shares[:, *core], strict=True):
            grid[channel][wide] = share[wide].clip(0, 1) * QUORUM + 0.5


def _hints(lattice: Lattice, best: Array) -> Array:
    """Keep the ``best`` labels of the gaps that need the pyramid, as a flat array."""
    hints = lattice.zeros(lattice.labels.dtype)
    lattice.view(hints)[...] = best
    hints *= ((lattice.flags & (WIDE | BORDER)) != 0).view(np.uint8)
    return hints


def _wide_core(lattice: Lattice) -> tuple[tuple[slice, slice], Array]:
    """Index the core in the lattice's box, and tell which of its pixels are wide."""
    wide = (lattice.core(lattice.flags) & WIDE) != 0
    return lattice.tile.core.within(lattice.box), wide
