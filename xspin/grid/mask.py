"""Line a mask up with the array it belongs to."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xspin.grid.missing import Decoder
from xspin.models.tile import UNWRITTEN


def align_mask(da: xr.DataArray, mask: Any, name: str = "mask") -> xr.Variable:
    """The mask as truth values on some of the dimensions of ``da``, in their order.

    Zero and missing values are false. A plain array must have the last dimensions.
    """
    if isinstance(mask, xr.Variable):
        mask = xr.DataArray(mask)
    if not isinstance(mask, xr.DataArray):
        mask = _named(da, mask, name)
    if mask.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} holds {mask.dtype} values; pass truth values, such as sea == 1"
        )
    for dim in mask.dims:
        mask = _along(da, mask, dim, name)
    variable = mask.variable.to_base_variable()
    if mask.dtype.kind != "b":
        decode = Decoder.of(mask, None)
        values = xr.apply_ufunc(
            decode, variable, dask="parallelized", output_dtypes=[decode.dtype]
        )
        variable = (abs(values) > 0) & (values != UNWRITTEN)
    variable = xr.Variable(variable.dims, variable.data)
    return variable.transpose(*(dim for dim in da.dims if dim in mask.dims))


def _named(da: xr.DataArray, mask: Any, name: str) -> xr.DataArray:
    shape = getattr(mask, "shape", None)
    if not shape or shape != da.shape[-len(shape) :]:
        what = f"has the shape {shape}" if shape else f"is {mask!r:.60}"
        raise ValueError(
            f"{name} {what}, which does not fit the array's {dict(da.sizes)}; pass a "
            "DataArray on the array's dimensions"
        )
    return xr.DataArray(mask, dims=da.dims[-len(shape) :])


def _along(
    da: xr.DataArray, mask: xr.DataArray, dim: Hashable, name: str
) -> xr.DataArray:
    if dim not in da.dims and mask.sizes[dim] == 1:
        return mask.isel({dim: 0}, drop=True)
    if da.sizes.get(dim) != mask.sizes[dim]:
        raise ValueError(
            f"{name} has the sizes {dict(mask.sizes)}, which do not align with the "
            f"array's {dict(da.sizes)} on {dim!r}; rename, select or regrid it first"
        )
    if dim not in da.coords or dim not in mask.coords:
        return mask
    ours, theirs = da[dim].values, mask[dim].values
    if _same(ours, theirs):
        return mask
    if _same(ours, theirs[::-1]):
        return mask.isel({dim: slice(None, None, -1)})
    raise ValueError(
        f"{name} does not align with the array: its {dim!r} runs from {theirs[0]} to "
        f"{theirs[-1]}, the array's from {ours[0]} to {ours[-1]}; regrid it first, for "
        "example with reindex_like(da, method='nearest')"
    )


def _same(ours: Any, theirs: Any) -> bool:
    if ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu" or len(ours) < 2:
        return bool(np.array_equal(ours, theirs))
    # Files round their coordinates differently.
    step = np.abs(np.diff(ours.astype(float))).min()
    return bool(np.allclose(ours, theirs, rtol=2e-7, atol=step / 100))
