"""Choose the observed pixels that a validation hides."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from operator import xor

import numpy as np
import xarray as xr
from dask.graph_manipulation import clone
from numpy.typing import NDArray

# A regular pattern, such as stripes, may land on itself and hide nothing.
_SHIFTS_TRIED = 16


def reread(pixels: xr.Variable) -> xr.Variable:
    """The same pixels from tasks of their own.

    Two passes that share their input keep all of it in memory between them.
    """
    return pixels if pixels.chunks is None else pixels.copy(data=clone(pixels.data))


def at_random(
    observed: xr.Variable, share: float, rng: np.random.Generator
) -> xr.Variable:
    """Hide each observed pixel with the chance ``share``.

    Every index along every dimension draws a key, and a pixel hashes its keys
    together, so the choice does not depend on the chunks.
    """
    keys = []
    for dim in sorted(observed.dims, key=str):
        key = xr.Variable(
            dim, rng.integers(2**64, size=observed.sizes[dim], dtype="u8")
        )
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
    limit = share * int(reread(observed).sum())
    for _ in range(_SHIFTS_TRIED):
        shifts = {dim: round(rng.uniform(0.2, 0.8) * gaps.sizes[dim]) for dim in dims}
        hidden = observed & reread(gaps).roll(shifts)
        counts = hidden.sum(across).values
        if counts.any():
            band = _band(counts, limit, start=int(rng.integers(counts.size)))
            return hidden & _chunked_like(xr.Variable(along, band), observed)
    raise ValueError(
        "pattern='gaps' found no gaps that cover an observed pixel when moved; "
        "use pattern='random', or pass a mask of the pixels to hide"
    )


def _draw(
    observed: NDArray[np.bool_], *keys: NDArray[np.uint64], share: float
) -> NDArray[np.bool_]:
    bits = reduce(xor, keys)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
        bits ^= bits >> np.uint64(29)
        bits *= np.uint64(multiplier)
    return observed & (bits < np.uint64(share * 2**64))


def _band(counts: NDArray[np.int64], limit: float, start: int) -> NDArray[np.bool_]:
    """Lines from ``start`` on, wrapping round, until their counts reach ``limit``."""
    counts = np.roll(counts, -start)
    return np.roll(np.cumsum(counts) - counts < limit, start)


def _chunked_like(line: xr.Variable, pixels: xr.Variable) -> xr.Variable:
    if pixels.chunks is None:
        return line
    return line.chunk({dim: pixels.chunksizes[dim] for dim in line.dims})
