"""Turn the solver's noise into errors that agree with the standard error.

The solver's noise has the right texture, but the model's variance grows too slowly
with distance and its tails are normal. So the noise is scaled to the local roughness,
smooth noise makes up the variance that is still missing, and the sum is mapped to the
errors' distribution.
"""

from __future__ import annotations

import math

import numpy as np

from xspin.models.distribution import from_normal
from xspin.models.pyramid import splines
from xspin.models.soft.constants import FITTED, ErrorConstants
from xspin.models.soft.fitting import Couplings, model_variance
from xspin.models.soft.forces import Stream
from xspin.models.soft.variance import TABLE_DEPTHS, Variance, look_up
from xspin.models.tile import Array, Tile

_MIDDLE = TABLE_DEPTHS[len(TABLE_DEPTHS) // 2]
"""Added to a normal number, this makes it a position in a table of ``look_up``."""


class MemberErrors:
    """What all members share on one tile's core. Errors are in units of the scale."""

    def __init__(self, tile: Tile, variance: Variance, couplings: Couplings) -> None:
        self._tile = tile
        depth = variance.depth(tile, tile.core)
        roughness = variance.roughness(tile, tile.core)
        self.standard_error = look_up(variance.table, depth) * roughness
        noise = look_up(noise_deviations(couplings, TABLE_DEPTHS), depth)
        texture = roughness * np.float32(couplings.texture)
        self._solver_weight = np.minimum(texture / self.standard_error, 1 / noise)
        missing = (1 - (self._solver_weight * noise) ** 2).clip(0)
        # A gap's smooth noise comes from the two octaves nearest to its depth.
        self._octave_weights = {
            octave + 1: np.sqrt(missing * (1 - np.abs(depth - octave)).clip(0))
            for octave in range(int(depth.min()), math.ceil(depth.max()) + 1)
        }
        self._tails = from_normal(TABLE_DEPTHS - _MIDDLE, variance.tails)

    def draw(self, solver_noise: Array, stream: Stream) -> Array:
        """Return one member's errors, given its noise from the solver."""
        # The solver leaves NaN outside the mask, which is no position in a table.
        normal = np.nan_to_num(solver_noise) * self._solver_weight
        for octave, weight in self._octave_weights.items():
            normal += weight * _smooth_noise(self._tile, octave, stream)
        position = (normal + np.float32(_MIDDLE)).clip(0)
        return np.asarray(self.standard_error * look_up(self._tails, position))


def noise_deviations(
    couplings: Couplings, depths: Array, constants: ErrorConstants = FITTED
) -> Array:
    """Return the standard deviation of the solver's noise at these depths."""
    level, cutoff, fall = constants.noise
    nodes = np.arange(0, 16.5, 0.5)
    variances = model_variance(couplings, np.exp(cutoff) * 4.0 ** (-fall * nodes))
    return np.asarray(np.exp(np.interp(depths, nodes, level + np.log(variances)) / 2))


def _smooth_noise(tile: Tile, octave: int, stream: Stream) -> Array:
    """Return noise of variance 1 on the core, with nodes ``2**octave`` pixels apart."""
    top, bottom, left, right = tile.core
    spacing = 2.0**octave
    # A whole number of nodes spans the slice, so that a periodic one has no seam.
    across = max(round(tile.slice.width / spacing), 3)
    step = tile.slice.width / across if tile.slice.periodic else spacing
    rows = splines.taps_at((np.arange(top, bottom) + 0.5) / spacing + 1)
    columns = splines.taps_at((np.arange(left, right) + 0.5) / step + 1)
    y, x = (
        np.arange(taps.nodes.min(), taps.nodes.max() + 1) for taps in (rows, columns)
    )
    for taps, first in (rows, y[0]), (columns, x[0]):
        taps.nodes[...] -= first
        taps.weights[...] /= np.sqrt(np.square(taps.weights).sum(axis=0))
    counters = (y[:, None] << 32) + (x % across if tile.slice.periodic else x)
    values = stream.for_purpose("smooth", octave).normals(counters)
    return splines.evaluate(values, rows, columns)
