"""A slice as a smooth surface: its couplings, its coarse solution and its errors.

Soft spins return this surface. Ising and Potts start their wide gaps from it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xspin.compiler.hashing import stream
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.interpolation import Interpolator
from xspin.models.soft.fitting import fit
from xspin.models.soft.seams import Problem
from xspin.models.soft.solver import Noise, relax
from xspin.models.soft.variance import Variance
from xspin.models.survey import CELL, Survey
from xspin.models.tile import TILE, Array, Box, Slice, Tile, is_observed


class Surface:
    """Fields are standardized: a value is ``centre + scale * field``.

    ``keys`` are the streams of the members whose noise will be asked for, and
    ``steps`` limit the solver where a sketch will do.
    """

    def __init__(
        self,
        survey: Survey,
        slice: Slice,
        errors: bool,
        keys: tuple[int, ...] = (),
        steps: int | None = None,
    ) -> None:
        cells = CoarseSums(survey, slice)
        self.couplings = couplings = fit(survey, cells)
        guide = Interpolator(cells, couplings.j, couplings.scale or 1.0)
        window = survey.sample_patches[0].data
        self.scale = float(couplings.scale)
        # A constant slice gets its very value, and not a rounded mean.
        self.centre = float(
            guide.centre if self.scale else window[is_observed(window)][0]
        )
        self.variance = Variance(cells, couplings) if errors else None
        empty = (cells.linked_sums[0] == 0).astype(np.float32)
        seams = slice.periodic or max(slice.height, slice.width) > TILE
        deep = seams and bool(empty.any())
        coarse = self._coarse_estimate(cells, guide) if deep else None
        known = guide.standardize, guide.across_land
        self._estimate = Problem(
            couplings, cells.grid, coarse, empty, *known, steps=steps
        )
        self._noises = {}
        for key in keys:
            noise = Noise(stream(key, "coarse"), 0, 0, empty.shape[1])
            self._noises[key] = replace(
                self._estimate,
                coarse=self._coarse(cells, 0 * empty, noise) if deep else None,
                known=_zeros,
                stranded=_Offset(key, *couplings.bands(4)),
                key=key,
            )

    def estimate(self, tile: Tile, reach: int = 0) -> Array:
        if not self.scale:
            return np.zeros(tile.around(reach).shape, np.float32)
        return self._estimate.solve(tile, reach)

    def noise(self, tile: Tile, key: int) -> Array:
        """What a member adds to the estimate, at the slice's mean temperature."""
        return self._noises[key].solve(tile)

    def _coarse_estimate(self, cells: CoarseSums, guide: Interpolator) -> Array:
        counts, totals = cells.linked_sums
        centre, scale = float(guide.centre), float(guide.scale)
        means = (totals / np.maximum(counts, 1) - centre) / scale
        means = (means * (counts > 0)).astype(np.float32)
        field = self._coarse(cells, means)
        # The mean of a cell that is partly observed lies beside its centre.
        for _ in range(2 if cells.moments.any() else 0):
            shift = sum(
                moment * np.nan_to_num(np.gradient(field, axis=axis))
                for axis, moment in enumerate(cells.moments)
                if field.shape[axis] > 1
            )
            shift *= cells.grid.whole / np.maximum(CELL * counts, 1).astype(np.float32)
            field = self._coarse(cells, means - shift * (counts > 0))
        return field

    def _coarse(
        self, cells: CoarseSums, means: Array, noise: Noise | None = None
    ) -> Array:
        grid, (j, kappa, *_) = cells.grid, self.couplings
        pinned = grid.unroll(cells.linked_sums[0] > 0)
        system = grid.pyramid(linked=True), grid.unroll(means), pinned
        return grid.roll(relax(*system, j, kappa / CELL**2, noise))


def _zeros(data: Array) -> Array:
    return np.zeros(data.shape, np.float32)


class _Offset:
    """A member's noise in water without observations: one draw for all of it."""

    def __init__(self, key: int, floor: float, bands: Array) -> None:
        deviation = np.sqrt(floor * np.prod(1 + bands, dtype=np.float64))
        self._value = float(np.random.default_rng(key).normal(0, deviation))

    def __call__(self, data: Array, box: Box) -> float:
        return self._value
