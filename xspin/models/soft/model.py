"""Soft spins: continuous values with the energy ``sᵀ(L + κL²)s``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xspin.models.binning import bin_values
from xspin.models.compiled.hashing import stream
from xspin.models.compiled.jit import kernel
from xspin.models.compiled.lanes import dense
from xspin.models.protocol import Ballot, Settings
from xspin.models.scales.coarse import Cells
from xspin.models.scales.couplings import fit
from xspin.models.scales.guide import Guide
from xspin.models.scales.survey import CELL, Survey
from xspin.models.scales.variance import Variance
from xspin.models.soft.seams import Problem
from xspin.models.soft.solver import Noise, relax
from xspin.models.tile import TILE, Array, Box, Slice, Tile, is_gap, is_observed
from xspin.models.votes import vote_normal


class Soft:
    reads_values = needs_order = True
    draws_votes = per_threshold = False
    group = 4
    levels = 0

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> SoftPlan:
        return SoftPlan(self.settings, survey, slice, thresholds, members)


class SoftPlan:
    """The fitted couplings, and the coarse solution of the estimate and each member."""

    def __init__(
        self,
        settings: Settings,
        survey: Survey,
        slice: Slice,
        thresholds: Array,
        members: range,
    ) -> None:
        self._settings, self._thresholds = settings, thresholds
        cells = Cells(survey, slice)
        self._couplings = couplings = fit(survey, cells)
        window = survey.windows[0].data
        self._constant = window[is_observed(window)][0] if not couplings.scale else None
        self._guide = Guide(cells, couplings.j, couplings.scale or 1.0)
        self._variance = (
            Variance(cells, couplings) if settings.members > 1 or members else None
        )
        empty = cells.linked_sums[0] == 0
        seams = slice.periodic or max(slice.height, slice.width) > TILE
        deep = seams and bool(empty.any())
        self._estimate = Problem(
            couplings,
            cells.grid,
            self._coarse_estimate(cells) if deep else None,
            empty.astype(np.float32),
            self._guide.standardize,
            self._guide.across_land,
        )
        self._noises = {}
        for member in members:
            key = stream(settings.seed, slice.number, "soft", member)
            noise = Noise(stream(key, "coarse"), 0, 0, empty.shape[1])
            self._noises[member] = replace(
                self._estimate,
                coarse=self._coarse(cells, 0 * empty, noise) if deep else None,
                known=_zeros,
                stranded=_Offset(key, *couplings.bands(4)),
                key=key,
            )

    def estimate(self, tile: Tile) -> Array:
        return self._values(tile, self._field(tile), self._settings.bounds)

    def standard_error(self, tile: Tile) -> Array:
        assert self._variance is not None
        variance = self._variance.gain(tile, tile.core) * self._variance.unit(
            tile, tile.core
        )
        return np.multiply(
            np.sqrt(variance), self._couplings.scale, dtype=tile.data.dtype
        )

    def vote(self, tile: Tile, members: range) -> Ballot:
        if self._settings.members == 1:
            return Ballot(labels=bin_values(self.estimate(tile), self._thresholds))
        # What lies beyond a bound belongs to the class at that bound.
        (low, high), cuts = self._settings.bounds, self._thresholds
        cuts = np.where(cuts < low, -np.inf, np.where(cuts >= high, np.inf, cuts))
        mean = self._values(tile, self._field(tile), (-np.inf, np.inf))
        votes = np.zeros((self._settings.classes, *mean.shape), np.uint16)
        gaps = is_gap(tile.read(tile.core))
        vote_normal(mean, self.standard_error(tile), cuts, gaps, votes)
        return Ballot(votes=votes)

    def realize(self, tile: Tile, members: range) -> Array:
        assert self._variance is not None
        mean, warmth = (
            self._field(tile),
            np.sqrt(self._variance.temperature(tile, tile.core)),
        )
        fields = (
            mean + warmth * self._noises[member].solve(tile) for member in members
        )
        return np.stack(
            [self._values(tile, field, self._settings.bounds) for field in fields]
        )

    def summarize(self, bonds: Array) -> dict[str, Array]:
        return {}

    def _field(self, tile: Tile) -> Array:
        if self._constant is not None:
            return np.zeros(tile.core.shape, np.float32)
        return self._estimate.solve(tile)

    def _values(self, tile: Tile, field: Array, bounds: tuple[float, float]) -> Array:
        """A standardized field in the data's units and type."""
        centre = self._guide.centre if self._constant is None else self._constant
        values = np.empty(field.shape, tile.data.dtype)
        _restore(
            field,
            self._couplings.scale,
            float(centre),
            *_inwards(bounds, values.dtype),
            values,
        )
        return values

    def _coarse_estimate(self, cells: Cells) -> Array:
        counts, totals = cells.linked_sums
        means = (
            (totals - self._guide.centre * counts)
            / np.maximum(counts, 1)
            / self._guide.scale
        )
        field = self._coarse(cells, means)
        # The mean of a cell that is partly observed lies beside its centre.
        for _ in range(2):
            shift = sum(
                offset * np.nan_to_num(np.gradient(field, axis=axis))
                for axis, offset in enumerate(cells.centroids)
                if field.shape[axis] > 1
            )
            field = self._coarse(cells, means - shift * (counts > 0) * cells.grid.whole)
        return field

    def _coarse(self, cells: Cells, means: Array, noise: Noise | None = None) -> Array:
        grid, (j, kappa, _) = cells.grid, self._couplings
        pinned = grid.unroll(cells.linked_sums[0] > 0)
        pyramid = grid.pyramid(linked=True)
        return grid.roll(
            relax(pyramid, grid.unroll(means), pinned, j, kappa / CELL**2, noise)
        )


def _zeros(data: Array) -> Array:
    return np.zeros(data.shape, np.float32)


class _Offset:
    """A member's noise in water without observations: one draw for all of it."""

    def __init__(self, key: int, floor: float, bands: Array) -> None:
        deviation = np.sqrt(floor * np.prod(1 + bands, dtype=np.float64))
        self._value = float(np.random.default_rng(key).normal(0, deviation))

    def __call__(self, data: Array, box: Box) -> float:
        return self._value


def _inwards(
    bounds: tuple[float, float], dtype: np.dtype[np.floating]
) -> tuple[float, float]:
    """Round bounds to the type without passing them."""
    with np.errstate(over="ignore"):
        low, high = np.array(bounds).astype(dtype)
    low = np.nextafter(low, np.inf) if float(low) < bounds[0] else low
    high = np.nextafter(high, -np.inf) if float(high) > bounds[1] else high
    return float(low), float(high)


@kernel
def _restore(
    field: Array, scale: float, centre: float, low: float, high: float, values: Array
) -> None:
    for row in range(len(field)):
        line, out = dense(field[row]), dense(values[row])
        for column in range(len(line)):
            value = line[column] * scale + centre
            value = low if value < low else value
            out[column] = high if value > high else value
