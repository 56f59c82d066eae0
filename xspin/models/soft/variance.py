"""How wrong a smooth fill is likely to be, without an ensemble.

The variance is a product over scales. A pixel whose neighbours are all known has
the model's conditional variance. Each coarser band of the spectrum multiplies that
by a gain, which observations within the band's reach push towards 1. A local
temperature then scales it: the bond energy nearby over that of the slice.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense, load, store
from xspin.models.pyramid.coarse import CoarseSums, in_halo
from xspin.models.pyramid.levels import (
    BILINEAR,
    WIDTH,
    Pyramid,
    Weights,
    geometry,
    inherited,
    laplacian,
    weights,
)
from xspin.models.soft.fitting import Couplings
from xspin.models.survey import LEVELS
from xspin.models.tile import Array, Box, Tile, is_observed, limits

_SCREENING = 8.0
"""What one observation within reach is worth, against the finer bands' variance."""

_SHRINKAGE = 2.0
"""The bonds that the next coarser temperature counts for; thrice as many per level."""


class Variance:
    """The error variance of a slice, in units of ``couplings.scale`` squared."""

    def __init__(self, cells: CoarseSums, couplings: Couplings) -> None:
        self._grid = grid = cells.grid
        pyramid = grid.pyramid(linked=False)
        self._floor, self.bands = couplings.bands(LEVELS + pyramid.depth + 1)
        # An isotropic blur would miss that a neighbour along the grain tells more.
        self._blur = weights((BILINEAR + 0.375 * couplings.j) / 2)
        bonds, energy = cells.roughness
        self._energy = cells.energy
        top = np.ones((1, 1), np.float32)
        counts = grid.unroll(cells.sums[0])
        self._gain = grid.roll(self._gains(pyramid, LEVELS, counts, top))
        heat = grid.unroll((energy / (self._energy or 1)).astype(np.float32))
        self._temperature = grid.roll(
            self._temperatures(pyramid, LEVELS, grid.unroll(bonds), heat, top)
        )

    def gain(self, tile: Tile, box: Box) -> Array:
        """The variance over that of a lone gap, from the pattern of gaps alone."""

        def solve(window: Box) -> Array:
            pyramid = Pyramid.open(window.shape, LEVELS)
            top = self._grid.over(self._gain, window, linked=False)
            return self._gains(pyramid, 0, is_observed(tile.read(window)), top)

        return in_halo(tile, box, solve)

    def unit(self, tile: Tile, box: Box) -> Array:
        """The variance of a lone gap at the local temperature."""
        return self.temperature(tile, box) * np.float32(self._floor)

    def temperature(self, tile: Tile, box: Box) -> Array:
        def solve(window: Box) -> Array:
            pyramid = Pyramid.open(window.shape, LEVELS)
            top = self._grid.over(self._temperature, window, linked=False)
            data = tile.read(window)
            bonds, heat = np.zeros((2, *data.shape), np.float32)
            _add_bonds(data, limits(data), 1 / self._energy, bonds, heat)
            return self._temperatures(pyramid, 0, bonds, heat, top)

        if not self._energy:
            return np.ones(box.shape, np.float32)
        return in_halo(tile, box, solve)

    def _gains(self, pyramid: Pyramid, base: int, counts: Array, top: Array) -> Array:
        factor = _blurred(pyramid, counts, self._blur)
        for level in range(pyramid.depth):
            seen, band = pyramid.view(factor, level), self.bands[base + level]
            seen[...] = 1 + band / (1 + band * np.float32(_SCREENING) * seen)
        return _hand_down(pyramid, top, pyramid.new(), factor)

    def _temperatures(
        self, pyramid: Pyramid, base: int, bonds: Array, heat: Array, top: Array
    ) -> Array:
        factor = _blurred(pyramid, bonds, BILINEAR)
        term = _blurred(pyramid, heat, BILINEAR)
        for level in range(pyramid.depth):
            seen, warmth = pyramid.view(factor, level), pyramid.view(term, level)
            if base + level == 0:
                seen[...], warmth[...] = 1, 0
            else:
                prior = np.float32(_SHRINKAGE * 3 ** (base + level - 1))
                warmth /= seen + prior
                seen[...] = prior / (seen + prior)
        return _hand_down(pyramid, top, term, factor)


def _blurred(pyramid: Pyramid, pixels: Array, couplings: Weights) -> Array:
    """The sums of every level, each blurred over its neighbouring cells."""
    blurred = pyramid.new()
    _blur_all(pyramid.layout, pyramid.links, pyramid.summed(pixels), couplings, blurred)
    return blurred


def _hand_down(pyramid: Pyramid, top: Array, term: Array, factor: Array) -> Array:
    """Level by level, ``term + factor * (the level above, interpolated)``."""
    pyramid.view(term, pyramid.depth)[...] = top
    _descend(pyramid.layout, pyramid.links, pyramid.member, term, factor, pyramid.new())
    return pyramid.view(term)


@kernel
def _blur_all(
    layout: Array, links: Array, sums: Array, couplings: Weights, blurred: Array
) -> None:
    for level in range(len(layout)):
        start, height, _, stride = geometry(layout, level)
        for i in range(start, start + height * stride, WIDTH):
            bent = laplacian(sums, links, i, stride, couplings)
            store(blurred, i, load(sums, i, WIDTH) - bent)


@kernel
def _descend(
    layout: Array, links: Array, member: Array, term: Array, factor: Array, spare: Array
) -> None:
    for level in range(len(layout) - 2, -1, -1):
        start, height, _, stride = geometry(layout, level)
        coarse, _, _, coarse_stride = geometry(layout, level + 1)
        for row in range(height):
            for column in range(0, stride, WIDTH):
                i = start + row * stride + column
                parent = coarse + row // 2 * coarse_stride + column // 2
                store(spare, i, inherited(term, member, i, parent, 0.0))
        for i in range(start, start + height * stride, WIDTH):
            above = load(spare, i, WIDTH) - laplacian(spare, links, i, stride, BILINEAR)
            store(term, i, load(term, i, WIDTH) + load(factor, i, WIDTH) * above)


@kernel
def _add_bonds(
    data: Array, limits: Array, scale: float, bonds: Array, heat: Array
) -> None:
    """Count each pixel's observed bonds east and south, and sum their energies."""
    low, high = limits[0], limits[1]
    for row in range(len(data)):
        counts, energies = dense(bonds[row]), dense(heat[row])
        for down in range(2 if row + 1 < len(data) else 1):
            line, other = dense(data[row]), dense(data[row + down, 1 - down :])
            for column in range(len(other)):
                a, b = line[column], other[column]
                seen = (a > low) & (a < high) & (b > low) & (b < high)
                change = np.float64(a) - np.float64(b)
                energy = np.float32(change * change * scale)
                counts[column] += np.float32(seen)
                energies[column] += energy if seen else np.float32(0)
