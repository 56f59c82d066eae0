"""The variogram along each spatial dimension."""

from __future__ import annotations

import xarray as xr

from xspin.api import options
from xspin.api.call import Call
from xspin.grid.classes import Classes, holds_categories
from xspin.grid.meridian import merging_repeated_columns
from xspin.keywords import (
    Categories,
    Dims,
    documented,
)
from xspin.tiling import variograms
from xspin.tiling.pixels import Pixels


@merging_repeated_columns
@documented
def variogram(
    da: xr.DataArray,
    max_lag: int = 16,
    *,
    categories: Categories | None = None,
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Compute half the mean squared difference of the pixels that are a lag apart.

    For categories it is half the share of unlike pairs. Missing and unlabelled pixels
    are skipped, and on a periodic grid pairs reach across the date line.

    {parameters}

    Returns
    -------
    xarray.DataArray
        It has the dimensions ``(..., direction, lag)``, and is NaN where there is no
        pair. The coordinate ``pairs`` counts the pairs.

    Examples
    --------
    >>> da = xr.DataArray([[0, 1, 2], [0, 1, float("nan")]], dims=("y", "x"))
    >>> along_x = variogram(da, 2).sel(direction="x")
    >>> print(along_x.values, along_x.pairs.values)
    [0.5 2. ] [3 1]
    """
    call = Call("variogram", **locals())
    field, stack = call.field, call.field.stack
    max_lag = options.whole("max_lag", max_lag, 1, options.MAX_LAG)
    field.reserve(["direction", "lag", "pairs"])
    ordered = categories is None and not holds_categories(field.array)
    if ordered and "flag_values" not in field.array.attrs:
        pixels = Pixels.values(stack)
    else:
        pixels = Classes.of(field, categories=categories).pixels(field)

    layout = pixels.layout(variograms.halo_depth(stack.raw.shape, max_lag), 0)
    data = pixels.read("variogram", layout)
    values, pairs = variograms.variogram(data, layout, max_lag, ordered)
    arrays = call.deliver(
        {"values": stack.like_slices(values), "pairs": stack.like_slices(pairs)}
    )

    metadata = call.metadata(max_lag=max_lag, categories=categories)
    counts = field.table(arrays["pairs"], "direction", "lag")
    counts.attrs = metadata.describe("pairs")
    slice_coords = {
        name: coord.variable
        for name, coord in da.coords.items()
        if set(coord.dims) <= set(field.slice_dims)
    }
    coords = slice_coords | metadata.lags(max_lag) | {"pairs": counts}
    attrs = metadata.describe("value_variogram" if ordered else "variogram")
    attrs |= metadata.record(gridded=False)
    variable = field.table(arrays["values"], "direction", "lag")
    return xr.DataArray(variable, coords, name="variogram", attrs=attrs)
