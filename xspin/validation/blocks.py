"""Dask operations on xarray Variables that the steps of a validation share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import dask.array
import xarray as xr

from xspin.models.tile import Array
from xspin.tiling.arrays import Chunks, DaskArray, Index, block_region, map_blocks
from xspin.tiling.graphs import rechunk, reread


def read_again(pixels: xr.Variable, after: xr.Variable | None = None) -> xr.Variable:
    """The same pixels from tasks of their own, which wait for the blocks of ``after``.

    Two passes that shared their input would keep all of it in memory between them.
    """
    if pixels.chunks is None:
        return pixels
    awaited = None
    if after is not None and after.chunks is not None:
        awaited = after.transpose(*pixels.dims).data
    return xr.Variable(pixels.dims, reread(pixels.data, "again", awaited))


def chunks_of(variable: xr.Variable) -> Chunks:
    """The chunks of a lazy variable, or a single one for a variable in memory."""
    return variable.chunks or tuple((size,) for size in variable.shape)


def in_chunks(variable: xr.Variable, chunks: Chunks) -> DaskArray:
    """The data of any variable as a Dask array with these chunks."""
    if variable.chunks is not None:
        return rechunk(variable.data, chunks)
    lazy: DaskArray = dask.array.from_array(variable.data, chunks, name=False)
    return lazy


def select(
    function: Callable[..., Array],
    pixels: xr.Variable,
    vectors: Mapping[Hashable, Array],
) -> xr.Variable:
    """The truth values ``function(pixels, *vectors)``, each vector along its dimension.

    The vectors go into the tasks as they are. If they were Dask arrays, every block
    would wait for the same few tasks, and the scheduler would start all at once.
    """
    by_axis = {pixels.dims.index(dim): vector for dim, vector in vectors.items()}
    task = partial(_select_in_block, function, chunks_of(pixels), by_axis)
    if pixels.chunks is None:
        return xr.Variable(pixels.dims, task(pixels.data, (0,) * pixels.ndim))
    return xr.Variable(pixels.dims, map_blocks("hidden", task, pixels.data, dtype=bool))


def _select_in_block(
    function: Callable[..., Array],
    chunks: Chunks,
    vectors: dict[int, Array],
    block: Array,
    block_id: Index,
) -> Array:
    region, parts = block_region(chunks, block_id), []
    for axis, vector in vectors.items():
        later_axes = block.ndim - axis - 1
        parts.append(vector[region[axis]].reshape(-1, *[1] * later_axes))
    return function(block, *parts)
