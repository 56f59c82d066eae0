"""Find the two spatial dimensions, and whether one of them wraps."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

_STANDARD_NAMES = {
    "y": {"latitude", "grid_latitude", "projection_y_coordinate"},
    "x": {"longitude", "grid_longitude", "projection_x_coordinate"},
}
_UNITS = {"y": r"degrees?[_ ]?n(orth)?", "x": r"degrees?[_ ]?e(ast)?"}
_DEGREES = {
    "y": r"(nav_|x|r)?lat(itude)?s?(_\w+|\d+)?",
    "x": r"(nav_|x|r)?lon(g|gitude)?s?(_\w+|\d+)?",
}
_NAMES = {
    "y": _DEGREES["y"]
    + r"|n?[yj]c?|y_?dim|nlat|rows?|lines?|northing|south_north|eta_\w+",
    "x": _DEGREES["x"]
    + r"|n?[xi]c?|x_?dim|nlon|col(umn)?s?|pixels?|easting|west_east|xi_\w+",
}
_OTHERS = r"(valid_|ocean_)?time(_counter)?|t|bands?|depth|z|z?lev(el)?|realization"

_TURN = 360.0


def find_dims(
    da: xr.DataArray, dims: Sequence[Hashable] | None = None
) -> tuple[Hashable, Hashable]:
    """The dimensions y and x: as given, by CF attributes, by name, or the last two."""
    if da.ndim < 2:
        raise ValueError(
            f"the array has the dimensions {da.dims}, but a grid needs two; "
            "add one with expand_dims if this is a single row"
        )
    found = _by_attributes(da)
    for axis, pattern in _NAMES.items():
        named = [dim for dim in da.dims if re.fullmatch(pattern, str(dim).lower())]
        named = [dim for dim in named if dim not in found.values()]
        if named:
            found.setdefault(axis, named[-1])
    if dims is not None:
        first, second = _checked(da, dims)
    else:
        # A dimension that is known to be something else comes last of all.
        ranked = sorted(da.dims, key=lambda d: (d in found.values(), not _other(da, d)))
        first, second = (dim for dim in da.dims if dim in ranked[-2:])
    swapped = first == found.get("x") or second == found.get("y")
    return (second, first) if swapped else (first, second)


def is_latitude(coord: xr.DataArray) -> bool:
    return _in_degrees(coord, "y")


def is_longitude(coord: xr.DataArray) -> bool:
    return _in_degrees(coord, "x")


def spans_globe(da: xr.DataArray, y: Hashable, x: Hashable) -> bool:
    """Whether one more step along x leads from the last longitude to the first."""
    for coord in da.coords.values():
        usable = x in coord.dims and set(coord.dims) <= {y, x}
        if not (usable and da.sizes[x] > 2 and is_longitude(coord)):
            continue
        # Rows near a pole may do anything on a curvilinear grid.
        row = coord.isel({y: da.sizes[y] // 3}, missing_dims="ignore")
        # A lazy coordinate is read now, as xarray does with an index: the graph
        # depends on the answer, and must agree with that for the array in memory.
        line = (
            row.variable.to_base_variable()
            .compute(scheduler="synchronous")
            .values.astype(float)
        )
        steps = (np.diff(line, append=line[0]) + _TURN / 2) % _TURN - _TURN / 2
        ends = (steps[0] + steps[-2]) / 2
        if (
            np.isclose(abs(steps.sum()), _TURN)
            and abs(steps[-1] - ends) < abs(ends) / 2
        ):
            return True
    return False


def _checked(da: xr.DataArray, dims: Sequence[Hashable]) -> tuple[Hashable, Hashable]:
    pair = tuple(dims) if isinstance(dims, list | tuple) else ()
    if len(pair) != 2 or pair[0] == pair[1] or not all(dim in da.dims for dim in pair):
        raise ValueError(
            f"dims={dims!r} must name two different dimensions of {da.dims}"
        )
    return pair


def _by_attributes(da: xr.DataArray) -> dict[str, Hashable]:
    found: dict[str, Hashable] = {}
    for axis in "yx":
        for coord in da.coords.values():
            marked = (
                _text(coord, "axis") == axis
                or _text(coord, "standard_name") in _STANDARD_NAMES[axis]
                or re.fullmatch(_UNITS[axis], _text(coord, "units"))
            )
            if marked and coord.ndim == 1 and coord.dims[0] not in found.values():
                found.setdefault(axis, coord.dims[0])
    for coord in da.coords.values():
        if not found and coord.ndim == 2 and is_latitude(coord):
            names = [str(dim).lower() for dim in coord.dims]
            order = "xy" if re.fullmatch(_NAMES["x"], names[0]) else "yx"
            found = dict(zip(order, coord.dims, strict=True))
    return found


def _other(da: xr.DataArray, dim: Hashable) -> bool:
    """Whether a dimension is known to be time, depth, a band or the like."""
    coord = da[dim]
    return (
        re.fullmatch(_OTHERS, str(dim).lower()) is not None
        or coord.dtype.kind in "Mm"
        or _text(coord, "axis") in ("t", "z")
    )


def _in_degrees(coord: xr.DataArray, axis: str) -> bool:
    units = _text(coord, "units")
    named = re.fullmatch(_DEGREES[axis], str(coord.name).lower()) is not None
    return coord.dtype.kind in "fiu" and (
        re.fullmatch(_UNITS[axis], units) is not None
        or _text(coord, "standard_name") == {"y": "latitude", "x": "longitude"}[axis]
        or (named and (not units or units.startswith("deg")))
    )


def _text(coord: xr.DataArray, attribute: str) -> str:
    return str(coord.attrs.get(attribute, "")).strip().lower()
