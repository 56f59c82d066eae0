"""Sort hidden pixels by their distance from the nearest observation that is left."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xspin.models.tile import Array
from xspin.operations.distance import within
from xspin.tiling.graphs import rechunk

EDGES = np.array([1, 2, 4, 8, 16, 32, 64, np.inf])
"""The upper edges of the bins, in pixels. Errors grow with about their logarithm."""

_DEPTH = int(EDGES[-2])
_OBSERVED, _HIDDEN = 1, 2


def distance_bins(
    observed: xr.Variable,
    hidden: xr.Variable,
    dims: tuple[Hashable, Hashable],
    periodic: bool,
) -> xr.Variable:
    """The bin of each hidden pixel, counting from 1, and 0 for all other pixels.

    Distances are measured within a slice, in a straight line.
    """
    states = (observed.astype(np.uint8) + hidden).transpose(..., *dims)
    bins: Any
    if states.chunks is None:
        bins = _bin_block(states.data, periodic)
    else:
        height, width = states.shape[-2:]
        y, x = states.ndim - 2, states.ndim - 1
        rows_of_blocks, columns_of_blocks = states.data.numblocks[-2:]
        depth = {
            y: min(_DEPTH, height) if rows_of_blocks > 1 else 0,
            x: min(_DEPTH, width) if columns_of_blocks > 1 else 0,
        }
        bins = dask.array.map_overlap(
            _bin_block,
            states.data,
            depth=depth,
            boundary={x: "periodic" if periodic else "none"},
            meta=np.empty((0,) * states.ndim, np.uint8),
            wraps=periodic and not depth[x],
        )
        bins = rechunk(bins, states.chunks)
    return xr.Variable(states.dims, bins).transpose(*observed.dims)


def _bin_block(states: Array, wraps: bool) -> Array:
    bins = np.zeros(states.shape, np.uint8)
    margin, width = _DEPTH if wraps else 0, states.shape[-1]
    for index in np.ndindex(states.shape[:-2]):
        observed = np.pad(
            states[index] == _OBSERVED, [(0, 0), (margin, margin)], "wrap"
        )
        observed = np.ascontiguousarray(observed)
        farther = states[index] == _HIDDEN
        for edge in EDGES:
            bins[index] += farther
            if edge == np.inf or not farther.any():
                break
            farther &= ~within(observed, edge)[:, margin : margin + width]
    return bins
