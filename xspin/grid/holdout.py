"""Choose the observed pixels that a validation hides."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from operator import xor

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xspin.models.compiled.hashing import draw
from xspin.tiling.reread import reread as reread_array

# A regular pattern, such as stripes, may land on itself and hide nothing.
_SHIFTS_TRIED = 16


def reread(pixels: xr.Variable, seed: str) -> xr.Variable:
    """The same pixels from tasks of their own.

    Two passes that share their input keep all of it in memory between them.
    """
    if pixels.chunks is None:
        return pixels
    return xr.Variable(pixels.dims, reread_array(pixels.data, seed))


def at_random(
    observed: xr.Variable, share: float, rng: np.random.Generator
) -> xr.Variable:
    """Hide each observed pixel with the chance ``share``.

    Every index along every dimension draws a key, and a pixel hashes its keys
    together, so the choice does not depend on the chunks.
    """
    keys = []
    for dim in sorted(observed.dims, key=str):
        key = xr.Variable([dim], rng.integers(2**62, size=observed.sizes[dim]))
        keys.append(_chunked_like(key, observed))
    hidden: xr.Variable = xr.apply_ufunc(
        _draw,
        observed,
        *keys,
        kwargs={"share": share},
        dask="parallelized",
        output_dtypes=[bool],
    )
    return hidden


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
        hidden: xr.Variable = observed & reread(gaps, "moved").roll(shifts)
        counts = hidden.sum(across).values
        if counts.any():
            band = _band(counts, limit, start=int(rng.integers(counts.size)))
            return hidden & _chunked_like(xr.Variable([along], band), observed)
    raise ValueError(
        "pattern='gaps' found no gaps that cover an observed pixel when moved; "
        "use pattern='random', or pass a mask of the pixels to hide"
    )


def _draw(
    observed: NDArray[np.bool_], *keys: NDArray[np.int64], share: float
) -> NDArray[np.bool_]:
    return np.asarray(observed & (draw(0, reduce(xor, keys)) < share * 2**63))


def _band(counts: NDArray[np.int64], limit: float, start: int) -> NDArray[np.bool_]:
    """Lines from ``start`` on, wrapping round, until their counts reach ``limit``."""
    counts = np.roll(counts, -start)
    return np.roll(np.cumsum(counts) - counts < limit, start)


def _chunked_like(line: xr.Variable, pixels: xr.Variable) -> xr.Variable:
    if pixels.chunks is None:
        return line
    return line.chunk({dim: pixels.chunksizes[dim] for dim in line.dims})
