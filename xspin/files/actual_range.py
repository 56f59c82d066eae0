"""Keep CF's attribute ``actual_range`` true of a copy whose gaps were filled."""

from __future__ import annotations

from typing import Any

import dask.array
import numpy as np

from xspin.files.packing import Packing
from xspin.models.tile import Array

_ROUNDING = 1e-6
"""The attribute may have been worked out in single precision."""


def widened(declared: Any, stored: Any, packing: Packing) -> Any:
    """The range that also holds all values of a NetCDF variable or Zarr array.

    Filled values may lie beyond the observed ones, though they seldom do.
    """
    given = np.ravel(declared)
    if given.size != 2 or given.dtype.kind not in "iuf":
        return declared
    blocks = dask.array.from_array(stored, name=False, meta=np.empty(0, stored.dtype))
    values = blocks.map_blocks(_valid, packing, dtype=float)
    extremes = dask.array.nanmin(values), dask.array.nanmax(values)
    found = np.array(dask.compute(*extremes, scheduler="synchronous"))
    # CF asks for unpacked values, but a range in integers can only be packed.
    step = 0.0
    if given.dtype.kind == "f":
        found = np.sort(found * packing.scale + packing.offset)
        step = abs(packing.scale) if packing.dtype.kind != "f" else 0
    slack = step / 2 + _ROUNDING * np.abs(given).max()
    beyond = found[0] < given.min() - slack, found[1] > given.max() + slack
    if not any(beyond):
        return declared
    return np.where(beyond, found, np.sort(given)).astype(given.dtype)


def _valid(block: Array, packing: Packing) -> Array:
    numbers, (low, high) = block.astype(packing.dtype), packing.limits
    gaps = np.isin(numbers, packing.missing) | (numbers < low) | (numbers > high)
    return np.where(gaps, np.nan, numbers)
