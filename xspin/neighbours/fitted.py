"""The prior of one slice once it has been fitted, and its values on a block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.tile import Array, Box
from xspin.neighbours import pyramid
from xspin.neighbours.pixelwise import Pixelwise
from xspin.neighbours.predictors import Cells, Kriging, predict
from xspin.neighbours.reliability import lost_variance
from xspin.neighbours.ridge import add_weighted
from xspin.neighbours.scales import (
    QUANTUM,
    FineScales,
    Levels,
    cells_under,
    dequantize,
    padded,
)
from xspin.neighbours.sources import Rows

_STRIP = 2**20
"""Blocks are predicted this many values at a time. More would not stay in the cache,
and with fewer, threads would spend their time waiting for Python's lock."""

Blocks = Sequence[FineScales | None]
"""One block of each slice of a window and of each covariate."""


class ScaleFit(NamedTuple):
    """The regression of one scale on its predictions."""

    coefficients: Array
    variance: float
    explained: float
    """The share of the variance that kriging explains where the slice is observed."""


class ScalesPrior(NamedTuple):
    """A prior that is the sum of the predictions of all scales."""

    base: Array
    """The sum of the base level's scales. If errors are wanted, a second plane has the
    variance that is added where the neighbours have gaps too."""
    rows: Rows
    kriging: Kriging
    fits: list[ScaleFit]
    weights: Array
    """With these, the other slices are added to the predictions in every scale."""

    def on_extent(self, blocks: Blocks, extent: Box, levels: Levels) -> list[Array]:
        """The planes of ``base``, with the fine scales added."""
        scales = []
        for level in range(levels.fine):
            height, width = cells_under(extent, level).shape
            flat = self._fine_scale(blocks, level, padded(height * width))
            scales.append(flat[:, : height * width].reshape(-1, height, width))
        scales.append(self._base_on(cells_under(extent, levels.fine), levels))
        return [
            pyramid.collapse(plane, wrap=False) for plane in zip(*scales, strict=True)
        ]

    def _fine_scale(self, blocks: Blocks, level: int, size: int) -> Array:
        planes = np.zeros((len(self.base), size), np.float32)
        rows, kriging, fit = self.rows, self.kriging.of_scale(level), self.fits[level]
        arrays = [one and (one.values[level], one.known[level]) for one in blocks]
        for strip, values, known in _strips(arrays, rows, size):
            rows.tame(values, known)
            explained = np.empty(values.shape[1], np.float32)
            starts = np.array([0, len(explained)])
            predictions = predict(
                Cells(values, known, starts, rows, kriging, explained)
            )
            add_weighted(predictions, fit.coefficients, planes[0, strip])
            add_weighted(values, self.weights, planes[0, strip])
            if len(planes) > 1:
                lost_variance(
                    fit.variance,
                    fit.explained,
                    explained,
                    known[rows.target],
                    planes[1, strip],
                )
        return planes

    def _base_on(self, cells: Box, levels: Levels) -> Array:
        """The base level on some cells, which may lie across the date line."""
        rows, count = self.base[:, cells.top : cells.bottom], self.base.shape[-1]
        if cells.left >= 0 and cells.right <= count:
            return rows[..., cells.left : cells.right]
        # Beyond the date line the cells need not line up with the slice's own.
        period = levels.shape[1] / math.pow(2, levels.fine)
        places = np.arange(cells.left, cells.right) % period
        west = places.astype(int)
        fraction = ((places - west) / (np.minimum(west + 1, period) - west)).astype(
            "f4"
        )
        blend = (
            rows[..., west] * (1 - fraction) + rows[..., (west + 1) % count] * fraction
        )
        return np.ascontiguousarray(blend)


class FittedPrior(NamedTuple):
    """The prior is ``pixelwise`` if there is one, and otherwise ``by_scales``.

    Both are in ``unit``, and are counted from ``offset``.
    """

    offset: float
    unit: float
    errors: bool
    by_scales: ScalesPrior | None
    pixelwise: Pixelwise | None
    on_pixels: Array | None
    """What ``pixelwise`` gives for a slice that is too small to have fine scales."""
    whole_slice: SlicePrior

    def on_block(
        self,
        blocks: Blocks,
        extent: Box,
        box: Box,
        levels: Levels,
        dtype: np.dtype[Any],
    ) -> Array:
        """The prior on ``box``, and if errors are wanted its own standard error.

        The ``blocks`` cover ``extent``.
        """
        core = box.within(extent)
        result = np.zeros((2 if self.errors else 1, *box.shape), dtype)
        if self.by_scales:
            for out, plane in zip(
                result, self.by_scales.on_extent(blocks, extent, levels), strict=True
            ):
                out[...] = plane[core]
        if self.pixelwise:
            result[0] = self._pixelwise_on(self.pixelwise, blocks, extent, levels)[core]
        np.sqrt(result[1:], out=result[1:])
        result *= self.unit
        result[0] += self.offset
        return result

    def _pixelwise_on(
        self, fitted: Pixelwise, blocks: Blocks, extent: Box, levels: Levels
    ) -> Array:
        if self.on_pixels is not None:
            whole = self.on_pixels[: math.prod(levels.shape)].reshape(levels.shape)
            return whole[extent.top : extent.bottom, extent.left : extent.right]
        flat = np.empty(padded(math.prod(extent.shape)), np.float32)
        arrays = [one and (one.pixels, one.known[0]) for one in blocks]
        for strip, values, known in _strips(arrays, fitted.rows, len(flat)):
            flat[strip] = fitted.predict(values, known)
        return flat[: math.prod(extent.shape)].reshape(extent.shape)


def _strips(
    arrays: Sequence[tuple[Array, Array] | None], rows: Rows, size: int
) -> Iterator[tuple[slice, Array, Array]]:
    """Go through flat arrays of values and known shares, as tables of (row, cell)."""
    gains = rows.gains * np.float32(QUANTUM)
    length = padded(_STRIP // len(gains))
    for start in range(0, size, length):
        strip = slice(start, min(start + length, size))
        values = np.empty((len(gains), strip.stop - start), np.float32)
        known = np.empty(values.shape, np.uint8)
        for row, index in enumerate(rows.indices):
            if pair := arrays[index]:
                dequantize(np.asarray(pair[0][strip]), gains[row], values[row])
                known[row] = pair[1][strip]
            else:
                values[row] = known[row] = 0
        yield strip, values, known
