"""Choose the observed pixels that a validation hides."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial, reduce
from operator import xor

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xspin.compiler.hashing import draw
from xspin.models.tile import Array
from xspin.tiling.graph import Chunks, Index, edges
from xspin.tiling.reread import reread as reread_array

# A regular pattern, such as stripes, may land on itself and hide nothing.
_SHIFTS_TRIED = 16


def reread(pixels: xr.Variable, after: xr.Variable | None = None) -> xr.Variable:
    """The same pixels from tasks of their own, each block once ``after`` has it.

    Two passes that share their input keep all of it in memory between them.
    """
    if pixels.chunks is None:
        return pixels
    gates = None if after is None else after.transpose(*pixels.dims).data
    return xr.Variable(pixels.dims, reread_array(pixels.data, "again", gates))


def at_random(
    observed: xr.Variable, share: float, rng: np.random.Generator
) -> xr.Variable:
    """Hide each observed pixel with the chance ``share``.

    Every index along every dimension draws a key, and a pixel hashes its keys
    together, so the choice does not depend on the chunks.
    """
    keys = {
        dim: rng.integers(2**62, size=observed.sizes[dim])
        for dim in sorted(observed.dims, key=str)
    }
    return _with_lines(partial(_draw, share), observed, keys)


def under_moved_gaps(
    observed: xr.Variable,
    gaps: xr.Variable,
    dims: tuple[Hashable, Hashable],
    share: float,
    rng: np.random.Generator,
) -> xr.Variable:
    """Hide what the gaps cover once they are shifted round the grid.

    Where that is more than ``share`` of the observations, only a band across the
    grid is hidden, which leaves all but a few shapes whole.
    """
    along = max(dims, key=lambda dim: observed.sizes[dim])
    across = [dim for dim in observed.dims if dim != along]
    limit = share * int(observed.sum())
    for _ in range(_SHIFTS_TRIED):
        shifts = {dim: round(rng.uniform(0.2, 0.8) * gaps.sizes[dim]) for dim in dims}
        hidden: xr.Variable = observed & reread(gaps).roll(shifts)
        counts = hidden.sum(across).values
        if counts.any():
            band = _band(counts, limit, start=int(rng.integers(counts.size)))
            return _with_lines(np.logical_and, hidden, {along: band})
    raise ValueError(
        "pattern='gaps' found no gaps that cover an observed pixel when moved; "
        "use pattern='random', or pass a mask of the pixels to hide"
    )


def _draw(share: float, observed: Array, *keys: Array) -> Array:
    return np.asarray(observed & (draw(0, reduce(xor, keys)) < share * 2**63))


def _band(counts: NDArray[np.int64], limit: float, start: int) -> NDArray[np.bool_]:
    """Lines from ``start`` on, wrapping round, until their counts reach ``limit``."""
    counts = np.roll(counts, -start)
    return np.roll(np.cumsum(counts) - counts < limit, start)


def _with_lines(
    function: Callable[..., Array], pixels: xr.Variable, lines: dict[Hashable, Array]
) -> xr.Variable:
    """``function(pixels, *lines)``, for lines that lie along some of the dimensions.

    They are no Dask arrays: all blocks would wait for the tasks that shape those.
    """
    along = {pixels.dims.index(dim): line for dim, line in lines.items()}
    chunks = pixels.chunks or tuple((size,) for size in pixels.shape)
    task = partial(_on_block, function, chunks, along)
    if pixels.chunks is None:
        return xr.Variable(pixels.dims, task(pixels.data, (0,) * pixels.ndim))
    meta = np.empty((0,) * pixels.ndim, bool)
    return xr.Variable(pixels.dims, pixels.data.map_blocks(task, meta=meta))


def _on_block(
    function: Callable[..., Array],
    chunks: Chunks,
    lines: dict[int, Array],
    block: Array,
    block_id: Index,
) -> Array:
    parts = []
    for axis, line in lines.items():
        start, stop = edges(chunks[axis])[block_id[axis] :][:2]
        parts.append(line[start:stop].reshape(-1, *[1] * (block.ndim - axis - 1)))
    return function(block, *parts)
