"""The input with values in its gaps."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xspin.api import options
from xspin.api.call import Call
from xspin.api.predict import value_maps
from xspin.api.review import reviewed
from xspin.keywords import (
    Bounds,
    Covariates,
    Dims,
    TransformName,
    Window,
    documented,
)
from xspin.operations.predict import Fill


@reviewed("values")
@documented
def fill(
    da: xr.DataArray,
    *,
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    members: int = 16,
    seed: int = 0,
    max_gap: float | None = None,
    along: Hashable | None = None,
    window: Window = 8,
    covariates: Covariates | None = None,
    transform: TransformName | None = None,
    model: str | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Fill each gap with its likeliest value.

    {parameters}

    Returns
    -------
    xarray.DataArray
        It has the input's name, attributes and precision, and its observations bit
        for bit. Integers become floats. Pixels that stay unfilled or lie outside the
        mask are NaN.

    Examples
    --------
    >>> da = xr.DataArray([[1, 2, 3], [1, float("nan"), 3], [1, 2, 3]])
    >>> print(fill(da).values.round(2))
    [[1. 2. 3.]
     [1. 2. 3.]
     [1. 2. 3.]]
    """
    call = Call("fill", **locals())
    kind = options.value_model(call.field, model, "fill")
    estimate = value_maps(call, Fill(call.model(kind, None, errors=False)))["estimate"]
    record = call.metadata(model=model).record(gridded=True)
    return call.field.like(estimate, call.field.value_attrs() | record, da.name)
