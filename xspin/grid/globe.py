"""Tell from its coordinates whether a grid goes all the way round the Earth."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xspin.grid import declared, georeference
from xspin.grid.axes import ANGLE_NAMES, find_dims, is_longitude, text_of
from xspin.models.tile import Array

_TURN = 360.0

_SAME_MERIDIAN = 0.05
"""Longitudes that differ by less than this share of a step are the same meridian."""

_MIN_PROJECTED_WIDTH = 2e7
"""Half the equator in metres. No narrower projected grid is worth a closer look."""


def spans_globe(da: xr.DataArray, y: Hashable, x: Hashable) -> bool:
    """Whether one more step along x leads from the last longitude to the first."""
    return columns_per_turn(da, y, x) == da.sizes[x]


def columns_per_turn(da: xr.DataArray, y: Hashable, x: Hashable) -> int | None:
    """How many columns go once round the Earth, or None if the grid does not.

    They are fewer than the grid has if its last columns repeat its first ones, as
    with longitudes from 0 to 360 inclusive.
    """
    if da.sizes[x] <= 2:
        return None
    for longitudes in _longitudes(da, y, x):
        if period := _period(longitudes):
            return period
    return _projected_period(da, y, x)


def is_eastward(da: xr.DataArray, dim: Hashable) -> bool:
    """Whether the coordinate of a dimension holds longitudes in degrees."""
    if dim not in da.coords or da[dim].dtype.kind not in "fiu":
        return False
    is_x = da.ndim > 1 and dim == find_dims(da)[1]
    units = text_of(da[dim], "units")
    return is_longitude(da[dim]) or (is_x and _x_is_in_degrees(da, units))


def nearest_meridians(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """For each of our longitudes, the index of their nearest and how far east it is.

    >>> nearest_meridians(np.array([0, 120, 240]), np.array([-120, 1, 120]))
    (array([1, 2, 0]), array([1., 0., 0.]))
    """
    ours, theirs = ours.astype(float), theirs.astype(float)
    order = np.argsort(theirs % _TURN)
    after = np.searchsorted(theirs[order] % _TURN, ours % _TURN)
    sides = order.take([after - 1, after], mode="wrap")
    west, east = abs(_shortest(theirs[sides] - ours))
    nearest = np.where(west < east, sides[0], sides[1])
    return nearest, _shortest(theirs[nearest] - ours)


def _period(longitudes: Array) -> int | None:
    if not np.isfinite(longitudes).all():
        return None
    tolerance = _SAME_MERIDIAN * abs(_shortest(longitudes[1] - longitudes[0]))
    returns = np.flatnonzero(abs(_shortest(longitudes - longitudes[0])) < tolerance)
    period = int(returns[1]) if returns.size > 1 else longitudes.size
    once, again = longitudes[:period], longitudes[period:]
    if period <= 2 or again.size > period:
        return None
    if (abs(_shortest(again - once[: again.size])) > tolerance).any():
        return None
    steps = _shortest(np.diff(once, append=once[0]))
    usual = (steps[0] + steps[-2]) / 2
    closes = abs(steps[-1] - usual) < abs(usual) / 2
    return period if closes and np.isclose(abs(steps.sum()), _TURN) else None


def _shortest(degrees: Array) -> Array:
    """Differences of longitude, taken the short way round."""
    return (degrees + _TURN / 2) % _TURN - _TURN / 2


def _longitudes(da: xr.DataArray, y: Hashable, x: Hashable) -> Iterator[Array]:
    """The degrees east along one row, by each coordinate that may give them."""
    for name, coord in da.coords.items():
        if x not in coord.dims or coord.dtype.kind not in "fiu":
            continue
        units, standard_name = text_of(coord, "units"), text_of(coord, "standard_name")
        named = standard_name in ("longitude", "grid_longitude") or re.fullmatch(
            ANGLE_NAMES["x"], str(name).lower()
        )
        if named and units.startswith("rad"):
            yield np.degrees(_row(coord, y, x))
        elif is_longitude(coord) or (name == x and _x_is_in_degrees(da, units)):
            yield _row(coord, y, x)


def _x_is_in_degrees(da: xr.DataArray, units: str) -> bool:
    if units:
        return units.startswith("deg")
    return georeference.is_geographic(georeference.crs_attrs(da))


def _row(coord: xr.DataArray, y: Hashable, x: Hashable) -> Array:
    # Rows near a pole may do anything on a curvilinear grid, so one further in is used.
    place = {dim: coord.sizes[y] // 3 if dim == y else 0 for dim in coord.dims}
    del place[x]
    # A lazy coordinate is read now, as xarray does with an index: the graph depends
    # on the answer, and must agree with that for the array in memory.
    row = coord.variable.to_base_variable().isel(place).compute(scheduler="synchronous")
    scale, offset = declared.packing(coord.attrs)
    return np.asarray(row.values.astype(float) * scale + offset)


def _projected_period(da: xr.DataArray, y: Hashable, x: Hashable) -> int | None:
    """The period of a grid in a cylindrical projection, such as Mercator's."""
    if any(dim not in da.coords or da[dim].dtype.kind not in "fiu" for dim in (y, x)):
        return None
    metres = 1000.0 if re.match("km|kilom", text_of(da[x], "units")) else 1.0
    eastings, northings = da[x].values * metres, da[y].values * metres
    if not np.ptp(eastings) > _MIN_PROJECTED_WIDTH:
        return None
    crs = georeference.parse_crs(georeference.crs_attrs(da))
    if crs is None or not crs.is_projected:
        return None
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    # In other projections only some rows, such as the equator, go round.
    periods = {
        _period(to_degrees.transform(eastings, np.full_like(eastings, northing))[0])
        for northing in northings[[0, len(northings) // 2, -1]]
    }
    return periods.pop() if len(periods) == 1 else None
