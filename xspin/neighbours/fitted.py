"""The prior of one slice, once it has been fitted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.tile import Array, Box
from xspin.neighbours import pyramid
from xspin.neighbours.predictors import EXPLAINED, PREDICTIONS, Weights, predict_scales
from xspin.neighbours.reliability import lost_variance
from xspin.neighbours.scales import FineScales, Levels, cells_under, padded

_STRIP = 2**15
"""Fine scales are predicted this many cells at a time, which stay in the cache."""


class ScaleFit(NamedTuple):
    """The regression of one scale on its predictions."""

    coefficients: Array
    variance: float
    explained: float
    """The share of the variance that kriging explains where the slice is observed."""

    def evaluate(self, predictions: Array, known: Array, out: Array) -> None:
        """Write the scale to ``out[0]``, and its added variance to any ``out[1]``."""
        np.multiply(predictions[0], self.coefficients[0], out=out[0])
        for index in range(1, PREDICTIONS):
            if self.coefficients[index]:
                out[0] += predictions[index] * self.coefficients[index]
        if len(out) > 1:
            explained = predictions[EXPLAINED]
            lost_variance(self.variance, self.explained, explained, known, out[1])


@dataclass(frozen=True)
class FittedPrior:
    """The prior is ``offset + unit * (base + the fine scales that it predicts)``.

    Attributes
    ----------
    base
        The sum of the base level's scales. If errors are wanted, a second plane has
        the variance that is added where the neighbours have gaps too.
    rows, target
        Which of the window's slices and the covariates the ``weights`` refer to, and
        which of those is the slice itself.
    """

    offset: float
    unit: float
    base: Array
    rows: list[int]
    target: int
    weights: Weights
    fits: list[ScaleFit]
    whole_slice: SlicePrior

    def on_block(
        self,
        blocks: Sequence[FineScales | None],
        extent: Box,
        box: Box,
        levels: Levels,
        dtype: np.dtype[Any],
    ) -> Array:
        """The prior on ``box``, and if errors are wanted its own standard error.

        ``blocks`` are the fine scales over ``extent`` of the slices and the covariates.
        """
        scales = []
        for level in range(levels.fine):
            height, width = cells_under(extent, level).shape
            flat = self._fine_scale(blocks, level, padded(height * width))
            scales.append(flat[:, : height * width].reshape(-1, height, width))
        scales.append(self._base_on(cells_under(extent, levels.fine), levels))
        result = np.empty((len(self.base), *box.shape), dtype)
        for plane, out in enumerate(result):
            total = pyramid.collapse([scale[plane] for scale in scales], wrap=False)
            out[...] = total[box.within(extent)]
        np.sqrt(result[1:], out=result[1:])
        result *= self.unit
        result[0] += self.offset
        return result

    def _fine_scale(
        self, blocks: Sequence[FineScales | None], level: int, size: int
    ) -> Array:
        scale = np.empty((len(self.base), size), np.float32)
        values = np.zeros((len(self.rows), min(size, _STRIP)), np.float32)
        known = np.zeros(values.shape, np.uint8)
        weights = self.weights.of_scale(level)
        for start in range(0, size, _STRIP):
            length = min(_STRIP, size - start)
            strip = slice(start, start + length)
            for row, index in enumerate(self.rows):
                if (block := blocks[index]) is not None:
                    values[row, :length] = block.values[level][strip]
                    known[row, :length] = block.known[level][strip]
            predictions = predict_scales(values, known, np.array([0, length]), weights)
            own = known[self.target, :length]
            self.fits[level].evaluate(predictions, own, scale[:, strip])
        return scale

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
