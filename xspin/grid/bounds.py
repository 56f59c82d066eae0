"""Find the variables that hold the edges of a coordinate's cells."""

from __future__ import annotations

import xarray as xr

BOUNDS_ATTRS = "bounds", "climatology"
"""The attributes in which CF names them. The second is for climatological times."""


def bounds_names(data: xr.Dataset | xr.DataArray | xr.Variable) -> set[str]:
    """The names of the bounds of one array, or of all variables of a Dataset."""
    arrays = data.variables.values() if isinstance(data, xr.Dataset) else [data]
    # With decode_coords="all", xarray moves these attributes to the encoding.
    names = [(one.encoding | one.attrs).get(k) for one in arrays for k in BOUNDS_ATTRS]
    return {name.strip() for name in names if isinstance(name, str)}
