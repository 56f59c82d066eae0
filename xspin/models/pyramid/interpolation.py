"""The smooth field that coarse scales suggest for a tile's gaps."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.pyramid.coarse import CoarseSums, in_halo
from xspin.models.pyramid.levels import Pyramid
from xspin.models.pyramid.pull_push import PullPush
from xspin.models.survey import CELL, LEVELS
from xspin.models.tile import Array, Box, Tile, is_observed, is_outside, limits


class Interpolator:
    """Interpolates the values of a slice, or the share of each of its categories.

    Fields are relative to the slice's mean and in units of ``scale``, so that
    single precision will do. Water takes values from across land only if it has no
    observation of its own.
    """

    def __init__(
        self,
        cells: CoarseSums,
        couplings: Array,
        scale: float = 1.0,
        categories: bool = False,
    ) -> None:
        self.grid, self.couplings, self.scale = cells.grid, couplings, scale
        self.categories = categories
        totals = cells.sums.sum(axis=(1, 2), dtype=np.float64)
        self.centre = 0.0 if self.categories else totals[1] / totals[0]
        self.channels = np.flatnonzero(totals[1:]) if categories else np.arange(1)
        """The fields that are not zero everywhere, counting from 0."""
        self.blind = self._coarse(cells.sums, linked=False)
        self.linked = self.blind
        if self.grid.land:
            self.linked = self._coarse(cells.linked_sums, linked=True)

    def standardize(self, data: Array) -> Array:
        """The observations in the guide's units, and 0 elsewhere."""
        values = np.empty(data.shape, np.float32)
        _standardize(data, limits(data), self.centre, 1 / self.scale, values)
        return values

    def across_land(self, data: Array, window: Box) -> Array:
        """The first field in any window, as if there were no land."""
        return self._blind(data, window)[0]  # type: ignore[no-any-return]

    def _coarse(self, sums: Array, linked: bool) -> Array:
        grid = self.grid
        counts = grid.unroll(sums[0])
        cascade = PullPush(grid.pyramid(linked), counts, self.couplings, CELL**2)
        fields = (grid.unroll(sums[1 + channel]) for channel in self.channels)
        shifted = (
            (field - float(self.centre) * counts) / float(self.scale)
            for field in fields
        )
        return np.stack([grid.roll(cascade(field)) for field in shifted])

    def __call__(self, tile: Tile, box: Box) -> Array:
        """The fields, as (channel, row, column), on a box near the tile's core."""
        return in_halo(tile, box, lambda window: self._solve(tile.read(window), window))

    def likeliest(self, fields: Array) -> Array:
        """The label that fields of labels suggest, and any number on land."""
        if self.categories:
            return np.asarray((self.channels + 1)[fields.argmax(axis=0)])
        return np.asarray(np.nan_to_num(fields[0]) + np.float32(self.centre + 0.5))

    def _solve(self, data: Array, window: Box) -> Array:
        inside = ~is_outside(data)
        fields = self._descend(data, window, Pyramid.of(inside, LEVELS), linked=True)
        unknown = np.isnan(fields[0])
        if (unknown & inside).any():
            np.copyto(fields, self._blind(data, window), where=unknown)
        return fields

    def _blind(self, data: Array, window: Box) -> Array:
        return self._descend(data, window, Pyramid.open(window.shape, LEVELS), False)

    def _descend(self, data: Array, box: Box, pyramid: Pyramid, linked: bool) -> Array:
        cascade = PullPush(pyramid, is_observed(data), self.couplings)
        tops = self.linked if linked else self.blind
        fields = np.empty((len(tops), *box.shape), np.float32)
        for field, sums, top in zip(fields, self._sums(data), tops, strict=True):
            field[...] = cascade(sums, self.grid.over(top, box, linked))
        return fields

    def _sums(self, data: Array) -> Iterable[Array]:
        if self.categories:
            return (data == data.dtype.type(1 + channel) for channel in self.channels)
        return [self.standardize(data)]


@kernel
def _standardize(
    data: Array, limits: Array, centre: float, factor: float, values: Array
) -> None:
    low, high = limits[0], limits[1]
    for row in range(len(data)):
        line, out = dense(data[row]), dense(values[row])
        for column in range(len(line)):
            value = line[column]
            scaled = np.float32((value - centre) * factor)
            out[column] = scaled if (value > low) & (value < high) else np.float32(0)
