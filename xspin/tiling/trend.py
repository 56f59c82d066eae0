"""The passes that give each slice its linear trend on the covariates.

The trend guides the first fill of a slice, and with it the scales that are finer than
the spacing of the observations, as after ``refine``.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from xspin.external import trend
from xspin.models.tile import Array, Box
from xspin.tiling.arrays import DaskArray, Index, map_blocks, map_slices, merge_blocks
from xspin.tiling.layout import Layout
from xspin.tiling.window import join_lists, once_per_slice


def trend_slopes(
    values: DaskArray, regressors: list[DaskArray], layout: Layout
) -> DaskArray:
    """A per-slice array of the slopes on the ``regressors``, which have no gaps."""
    task, chunks = partial(_block_moments, layout), layout.per_slice_chunks
    moments = map_blocks("survey-trend", task, values, *regressors, chunks=chunks)
    return map_slices("plan-trend", _slopes, merge_blocks("trend", moments, join_lists))


def trend_values(
    slopes: DaskArray, regressors: list[DaskArray], layout: Layout, dtype: np.dtype[Any]
) -> DaskArray:
    """The trend itself, without an intercept."""
    task, arrays = partial(_block_trend, dtype), [once_per_slice(slopes), *regressors]
    return map_blocks("trend", task, *arrays, chunks=layout.chunks, dtype=dtype)


def _block_moments(layout: Layout, *arrays: Array, block_id: Index) -> Array:
    values, *regressors = np.broadcast_arrays(*map(np.asarray, arrays))
    box, moments = layout.box(block_id), np.empty((*values.shape[:-2], 1, 1), object)
    for index in np.ndindex(values.shape[:-2]):
        moments[*index, 0, 0] = by_tile = []
        for core in layout.tiles(block_id):
            region = *index, *core.within(box)
            parts = [regressor[region] for regressor in regressors]
            by_tile.append((core, trend.local_moments(values[region], parts)))
    return moments


def _slopes(by_tile: list[tuple[Box, trend.Moments]]) -> Array:
    in_order = [moments for _, moments in sorted(by_tile, key=lambda entry: entry[0])]
    totals = (np.sum(parts, axis=0) for parts in zip(*in_order, strict=True))
    return trend.slopes(trend.Moments(*totals))


def _block_trend(dtype: Any, slopes: Array, *regressors: Array) -> Array:
    shape = *slopes.shape[:-2], *regressors[0].shape[-2:]
    total = np.zeros(shape, dtype)
    for index in np.ndindex(shape[:-2]):
        for slope, regressor in zip(slopes[*index, 0, 0], regressors, strict=True):
            if slope:
                values = np.broadcast_to(regressor, shape)[index]
                total[index] += np.where(np.isfinite(values), slope * values, 0)
    return total
