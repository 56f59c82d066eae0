"""The variogram along each spatial dimension."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import xarray as xr

from xspin.api import options
from xspin.grid.classes import Categories, Classes, holds_categories
from xspin.grid.field import Field
from xspin.grid.metadata import Metadata
from xspin.tiling import variograms
from xspin.tiling.pixels import Pixels


def variogram(
    da: xr.DataArray,
    max_lag: int = 16,
    *,
    categories: Categories | None = None,
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
) -> xr.DataArray:
    """Half the mean squared difference of the pixels that are a lag apart.

    For categories it is half the share of unlike pairs. Missing and unlabelled pixels
    are skipped, and on a periodic grid pairs reach across the date line.

    Parameters
    ----------
    da : xarray.DataArray
        Values or labels. A Dask-backed array gives a lazy result.
    max_lag : int
        The longest lag, in pixels.
    categories, dims, mask, periodic, nodata
        As for :func:`xspin.classify`.

    Returns
    -------
    xarray.DataArray
        With the dimensions ``(..., direction, lag)``, and NaN where there is no
        pair. The coordinate ``pairs`` counts them.

    Examples
    --------
    >>> da = xr.DataArray([[0, 1, 2], [0, 1, float("nan")]], dims=("y", "x"))
    >>> along_x = variogram(da, 2).sel(direction="x")
    >>> print(along_x.values, along_x.pairs.values)
    [0.5 2. ] [3 1]
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    max_lag = options.whole("max_lag", max_lag, 1, options.MAX_LAG)
    field.reserve(["direction", "lag", "pairs"])
    ordered = categories is None and not holds_categories(da)
    if ordered and "flag_values" not in da.attrs:
        pixels = Pixels.values(field.stack)
    else:
        pixels = Classes.of(field, categories=categories).pixels(field)

    depth = variograms.reach(field.stack.raw.shape, max_lag)
    layout = pixels.layout(depth, 0)
    data = pixels.read("variogram", layout)
    values, pairs = variograms.variogram(data, layout, max_lag, ordered)
    arrays = field.stack.deliver(
        {
            "values": field.stack.like_slices(values),
            "pairs": field.stack.like_slices(pairs),
        }
    )

    arguments = options.recorded(
        field, max_lag=max_lag, categories=categories, nodata=nodata
    )
    metadata = Metadata(field, "variogram", arguments)
    gamma, counts = (field.table(data, "direction", "lag") for data in arrays.values())
    counts.attrs = metadata.describe("pairs")
    flat = {
        name: c.variable
        for name, c in da.coords.items()
        if set(c.dims) <= set(field.slice_dims)
    }
    coords = flat | metadata.lags(max_lag) | {"pairs": counts}
    attrs = metadata.describe("value_variogram" if ordered else "variogram")
    attrs |= metadata.record(gridded=False)
    return xr.DataArray(gamma, coords, name="variogram", attrs=attrs)
