"""Put a field on a finer grid whose new nodes are gaps."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import xarray as xr

from xspin.grid.field import Field
from xspin.grid.mask import align_mask
from xspin.grid.refinement import Axis, current_attrs, fine_coordinates, fine_mask


def refine(
    da: xr.DataArray,
    factor: int | tuple[int, int],
    *,
    dims: tuple[Hashable, Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
) -> xr.DataArray:
    """Insert gaps between the pixels, ready for ``classify`` or ``fill``.

    Every observation stays at its own coordinate, so ``n`` nodes become
    ``(n - 1) * factor + 1``, or ``n * factor`` along a periodic dimension.

    Parameters
    ----------
    da : xarray.DataArray
        The field. A Dask-backed one gives a lazy result.
    factor : int or (int, int)
        How many times finer the grid becomes; a pair is for y and x.
    mask : xarray.DataArray, optional
        True where the field exists. It is refined too, and returned as the
        coordinate ``mask``.
    dims, periodic, nodata
        As for :func:`xspin.classify`.

    Returns
    -------
    xarray.DataArray
        Floats, with NaN on the new nodes and for every kind of missing value.
        Categories keep their ``flag_values``; a ``GeoTransform`` is rewritten.

    Examples
    --------
    >>> da = xr.DataArray([[1, 2], [3, 4]], coords={"y": [10, 0], "x": [0, 1]})
    >>> fine = refine(da, 2)
    >>> print(fine.values)
    [[ 1. nan  2.]
     [nan nan nan]
     [ 3. nan  4.]]
    >>> print(fine.y.values)
    [10.  5.  0.]
    """
    along_y, along_x = _factors(factor)
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    rows, columns = da.sizes[field.y], da.sizes[field.x]
    y = Axis(field.y, rows, along_y, wraps=False)
    x = Axis(field.x, columns, along_x, wraps=field.periodic and columns > 1)

    coarse = field.decoded()
    coords = fine_coordinates(da, y, x)
    if mask is not None:
        coords["mask"] = fine_mask(align_mask(da, mask), y, x)
    values = y.spread(x.spread(coarse.variable))
    attrs = current_attrs(coarse.attrs)
    if "flag_values" in attrs:  # CF wants them in the variable's own type
        attrs["flag_values"] = np.asarray(attrs["flag_values"], values.dtype)
    fine = xr.DataArray(values.data, coords, values.dims, da.name, attrs)
    if "grid_mapping" in da.encoding:
        fine.encoding["grid_mapping"] = da.encoding["grid_mapping"]
    return fine


def _factors(factor: int | tuple[int, int]) -> tuple[int, int]:
    pair = tuple(factor) if isinstance(factor, tuple | list) else (factor, factor)
    if len(pair) != 2 or not all(isinstance(f, Integral) and f >= 1 for f in pair):
        raise ValueError(
            f"factor={factor!r} is not a refinement; pass a whole number of at least "
            "1, or a pair of them for y and x"
        )
    return int(pair[0]), int(pair[1])
