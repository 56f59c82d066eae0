"""Put new nodes between those of a grid, and work out where they are."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspin.grid.axes import is_latitude, is_longitude

# Nearer to a pole than this, lines between nodes are far from straight in degrees.
_POLAR = 80.0

# Attributes that describe the old spacing or extent.
_STALE = ("actual_range", "bounds", "res", "transform")


@dataclass(frozen=True)
class Axis:
    """A spatial dimension whose old node ``i`` becomes node ``i * factor``."""

    dim: Hashable
    size: int
    factor: int
    wraps: bool

    def nodes(self) -> tuple[xr.Variable, xr.Variable]:
        """For each fine node: the old node before it, and the way on to the next."""
        count = self.size * self.factor - (0 if self.wraps else self.factor - 1)
        before, steps = np.divmod(np.arange(count), self.factor)
        return xr.Variable([self.dim], before), xr.Variable(
            [self.dim], steps / self.factor
        )

    def spread(self, values: xr.Variable) -> xr.Variable:
        """The values on the old nodes and NaN on the new ones."""
        before, way = self.nodes()
        spread: xr.Variable = values.isel({self.dim: before}).where(way == 0)
        return spread

    def nearest(self, values: xr.Variable) -> xr.Variable:
        before, way = self.nodes()
        return values.isel({self.dim: (before + (way > 0.5)) % self.size})

    def interpolate(self, values: xr.Variable, *, turn: float = 0) -> xr.Variable:
        """Linear values; angles go the short way round a full ``turn``."""
        before, way = self.nodes()
        start = values.isel({self.dim: before})
        step = values.isel({self.dim: (before + 1) % self.size}) - start
        if self.wraps and values.ndim == 1:
            step = step.where(before < self.size - 1, values[-1] - values[-2])
        if turn:
            step = step - turn * (step / turn).round()
        # An old node keeps its place even if its neighbour has none.
        fine: xr.Variable = start.where(way == 0, start + step * way)
        return fine


def fine_coordinates(da: xr.DataArray, y: Axis, x: Axis) -> dict[Hashable, xr.Variable]:
    """All the coordinates of ``da`` on the fine grid, its georeferencing included."""
    coords = {name: _coordinate(coord, y, x) for name, coord in da.coords.items()}
    maps = [c for c in da.coords.values() if {y.dim, x.dim} <= set(c.dims)]
    lats, lons = filter(is_latitude, maps), filter(is_longitude, maps)
    for lat, lon in zip(lats, lons, strict=False):
        flat = coords[lat.name], coords[lon.name]
        coords[lat.name], coords[lon.name] = _near_poles(lat, lon, *flat, y, x)
    for name, coord in coords.items():
        if "GeoTransform" in coord.attrs:
            coords[name] = coord = coord.copy(deep=False)
            transform = _transform(coord.attrs["GeoTransform"], da, y, x)
            coord.attrs = coord.attrs | {"GeoTransform": transform}
    return coords


def fine_mask(mask: xr.Variable, y: Axis, x: Axis) -> xr.Variable:
    """A new node is inside where most of what surrounds it is, so barriers hold."""
    inside = mask.astype(float)
    for axis in (y, x):
        if axis.dim in mask.dims:
            inside = axis.interpolate(inside)
    return inside > 0.5


def current_attrs(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The attributes that still hold on a finer grid."""
    return {name: value for name, value in attrs.items() if name not in _STALE}


def _coordinate(coord: xr.DataArray, y: Axis, x: Axis) -> xr.Variable:
    axes = [axis for axis in (y, x) if axis.dim in coord.dims]
    if not axes:
        return coord.variable
    fine = coord.variable.to_base_variable()
    continuous = fine.dtype.kind in "fiumM" and "flag_values" not in coord.attrs
    if not continuous and coord.name in coord.dims:
        raise TypeError(
            f"coordinate {coord.name!r} holds {coord.dtype} labels with nothing "
            f"between them; remove it with drop_vars({coord.name!r}) first"
        )
    if continuous and fine.dtype.kind in "fiu":
        fine = fine.astype(float)
    turn = 360 if is_longitude(coord) else 0
    for axis in axes:
        fine = axis.interpolate(fine, turn=turn) if continuous else axis.nearest(fine)
    return xr.Variable(fine.dims, fine.data, current_attrs(coord.attrs))


def _near_poles(
    lat: xr.DataArray,
    lon: xr.DataArray,
    flat_lat: xr.Variable,
    flat_lon: xr.Variable,
    y: Axis,
    x: Axis,
) -> tuple[xr.Variable, xr.Variable]:
    """Move the new nodes near a pole onto the great circles between the old ones."""
    phi, lam = (c.variable.astype(float) * (np.pi / 180) for c in (lat, lon))
    unit: list[Any] = [
        np.cos(phi) * np.cos(lam),
        np.cos(phi) * np.sin(lam),
        np.sin(phi),
    ]
    u, v, w = (x.interpolate(y.interpolate(part)) for part in unit)
    round_lat: Any = np.degrees(np.arctan2(w, np.hypot(u, v)))
    east: Any = np.degrees(np.arctan2(v, u))
    round_lon = flat_lon + (east - flat_lon + 180) % 360 - 180
    stay = (abs(flat_lat) < _POLAR) | (y.nodes()[1] + x.nodes()[1] == 0)
    return (
        flat_lat.copy(data=flat_lat.where(stay, round_lat).data),
        flat_lon.copy(data=flat_lon.where(stay, round_lon).data),
    )


def _transform(text: str, da: xr.DataArray, y: Axis, x: Axis) -> str:
    """GDAL's six numbers for smaller cells, with the old centres among the new."""
    # Rows: map x and y. Columns: the corner, a step along x, a step along y.
    old = np.array(text.split(), float).reshape(2, 3)
    if old[0, 2] == old[1, 1] == 0:
        # Slicing leaves the attribute behind, so the coordinates know better.
        for row, axis in enumerate((x, y)):
            if axis.dim in da.coords and axis.size > 1:
                first, last = da[axis.dim].values[[0, -1]].astype(float)
                step = (last - first) / (axis.size - 1)
                old[row, 0], old[row, row + 1] = first - step / 2, step
    steps = old[:, 1:] / [x.factor, y.factor]
    corner = old[:, 0] + (old[:, 1:] - steps).sum(axis=1) / 2
    return " ".join(map(str, np.column_stack([corner, steps]).ravel().tolist()))
