"""The input with values in its gaps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import xarray as xr

from xspin.api import options
from xspin.api.predict import estimates
from xspin.grid.field import Field
from xspin.grid.metadata import Metadata


def fill(
    da: xr.DataArray,
    *,
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: options.Bounds | None = None,
    members: int = 16,
    seed: int = 0,
) -> xr.DataArray:
    """Fill the gaps with the soft-spin model's estimate.

    The parameters are those of :func:`xspin.predict`.

    Returns
    -------
    xarray.DataArray
        With the input's name, attributes and precision, and its observations bit for
        bit. Integers become floats. What stays open or is outside the mask is NaN.

    Examples
    --------
    >>> da = xr.DataArray([[1, 2, 3], [1, float("nan"), 3], [1, 2, 3]])
    >>> print(fill(da).values.round(2))
    [[1. 2. 3.]
     [1. 2. 3.]
     [1. 2. 3.]]
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    settings = options.settings(
        field, members=members, bounds=bounds, max_distance=max_distance, seed=seed
    )
    estimate = estimates(field, settings, "fill")["estimate"]
    arguments = options.recorded(
        field, bounds=bounds, max_distance=max_distance, nodata=nodata
    )
    record = Metadata(field, "fill", arguments).record(gridded=True)
    return field.like(estimate, field.value_attrs() | record, da.name)
