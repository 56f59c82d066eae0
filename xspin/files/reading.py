"""Open files lazily, with their values as stored, so that a copy keeps their bits."""

from __future__ import annotations

import glob
import math
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xspin.files.formats import format_of
from xspin.grid.axes import find_dims
from xspin.grid.field import Field
from xspin.grid.missing import LIMITS, PACKING, SENTINELS
from xspin.models.tile import TILE

_PIXELS = 2**21
"""Of a chunk, unless the file's own are larger. It is then also a model's block."""


def expand(patterns: Sequence[str]) -> list[Path]:
    """The paths, with any pattern that the shell has left replaced by its matches."""
    found = [[] if Path(one).exists() else sorted(glob.glob(one)) for one in patterns]  # noqa: PTH207
    return [
        Path(path)
        for one, paths in zip(patterns, found, strict=True)
        for path in paths or [one]
    ]


def open_one(path: Path, group: str | None = None, times: bool = False) -> xr.Dataset:
    kind = format_of(path)
    if group and kind == "geotiff":
        raise ValueError(f"{path} is a GeoTIFF, which has no group {group!r}")
    try:
        if kind == "geotiff":
            return _open_geotiff(path)
        options: dict[str, Any] = {"engine": "netcdf4"}
        if kind == "zarr":
            options = {"engine": "zarr", "consolidated": False}
        ds = xr.open_dataset(
            path.absolute(),
            group=group,
            mask_and_scale=False,
            decode_times=times,
            decode_timedelta=False,
            cache=False,
            **options,
        )
    except (OSError, ValueError, KeyError) as error:
        what = f"{path} has no group {group!r}, or" if group else path
        raise ValueError(f"{what} is truncated or damaged ({error})") from error
    if kind == "netcdf":
        _check_length(path)
    return ds


def choose(
    ds: xr.Dataset, given: Sequence[str], besides: str | None = None
) -> list[str]:
    """The variables to work on: as given, or the only one that is a grid."""
    aids = {besides}
    for variable in ds.variables.values():
        aids.update(str(variable.attrs.get("bounds", "")).split())
    grids = [
        str(name)
        for name, variable in ds.data_vars.items()
        if variable.ndim >= 2 and variable.dtype.kind in "biuf" and name not in aids
    ]
    for name in given:
        if name not in ds.data_vars:
            raise ValueError(
                f"--var {name} is not in the input, which has {list(ds.data_vars)}"
            )
    if not given and not grids:
        raise ValueError(
            f"the input has no grid among its variables {list(ds.data_vars)}; "
            "if they are in a group, name it with --group"
        )
    if not given and len(grids) > 1:
        raise ValueError(f"the input has the grids {grids}; choose with --var")
    return list(given) or grids


def good_chunks(
    da: xr.DataArray, dims: Sequence[Hashable] | None
) -> dict[Hashable, int]:
    """Whole tiles, and as many slices as the file keeps together or as are small."""
    y, x = find_dims(da, dims)
    stored = da.encoding.get("preferred_chunks", {})
    chunks = {
        dim: max(min(stored.get(dim, 1), size), 1) for dim, size in da.sizes.items()
    }
    deep = math.prod(size for dim, size in chunks.items() if dim not in (y, x))
    tiles = max(_PIXELS // (deep * TILE**2), 1)
    across = min(tiles, 8, math.ceil(max(da.sizes[x], 1) / TILE))
    chunks[x], chunks[y] = across * TILE, tiles // across * TILE
    room = (
        _PIXELS // 4 // max(math.prod(min(chunks[d], da.sizes[d]) for d in da.dims), 1)
    )
    for dim in reversed([dim for dim in da.dims if dim not in (y, x)]):
        factor = max(min(room, math.ceil(da.sizes[dim] / chunks[dim])), 1)
        chunks[dim], room = chunks[dim] * factor, room // factor
    return chunks


def chunked(ds: xr.Dataset, chunks: dict[Hashable, int]) -> xr.Dataset:
    """The variables that are large as Dask arrays, and all others in memory."""
    ds = ds.copy()
    for name, variable in list(ds.variables.items()):
        if name in ds.indexes:
            continue
        # Two-dimensional longitudes must be at hand, to tell whether they wrap.
        small = variable.size < (4 * _PIXELS if name in ds.coords else 2**12)
        if (
            small and (variable.ndim < 2 or name in ds.coords)
        ) or variable.dtype.kind not in "biuf":
            variable.load()
        else:
            sizes = {
                dim: chunks.get(dim, 1 if variable.size > _PIXELS else -1)
                for dim in variable.dims
            }
            variable.data = variable.chunk(sizes).data
    return ds


def join(parts: list[xr.Dataset], names: list[str]) -> xr.Dataset:
    """Put the Datasets of several files in a row along time."""
    first = parts[0]
    if any(_packing(part) != _packing(first) for part in parts):
        parts = [_unpacked(part) for part in parts]
    clocks = [
        name
        for name, coord in first.coords.items()
        if coord.ndim < 2 and ("calendar" in coord.encoding or coord.dtype.kind == "M")
    ]
    clocks += [
        name for name in (*first.dims, *first.coords) if str(name).lower() == "time"
    ]
    dim = next((name for name in clocks if name in first.dims), [*clocks, "time"][0])
    if dim in first.coords:
        parts = sorted(parts, key=lambda part: np.ravel(part[dim].values)[0])
    moving = [
        name for name in first.data_vars if dim in first[name].dims or name in names
    ]
    try:
        return xr.concat(
            parts,
            dim,
            data_vars=moving,
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs="override",
        )
    except ValueError as error:
        raise ValueError(f"the files are not on one grid ({error})") from error


def _packing(ds: xr.Dataset) -> list[str]:
    keys = PACKING + SENTINELS + LIMITS
    return sorted(
        str([name, v.dtype, *map(v.attrs.get, keys)])
        for name, v in ds.data_vars.items()
    )


def _unpacked(ds: xr.Dataset) -> xr.Dataset:
    """Decode the grids, for files that do not store them alike."""
    grids = [
        name
        for name, v in ds.data_vars.items()
        if v.ndim >= 2 and v.dtype.kind in "iuf"
    ]
    return ds.assign({name: Field.of(ds[name]).decoded().variable for name in grids})


def _open_geotiff(path: Path) -> xr.Dataset:
    import rioxarray
    from rasterio.errors import NotGeoreferencedWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        raster: Any = rioxarray.open_rasterio(path.absolute(), cache=False, lock=False)
    for name, neutral in ("scale_factor", 1), ("add_offset", 0):
        if raster.attrs.get(name) == neutral:
            del raster.attrs[name]
    ds: xr.Dataset = raster.to_dataset(name="band_data")
    ds.set_close(raster.close)
    return ds


def _check_length(path: Path) -> None:
    """Refuse a truncated classic file, in which the library would read zeros."""
    import netCDF4

    def padded(count: int) -> int:
        return -(-count // 4) * 4

    def described(thing: Any) -> int:
        """At least so many bytes of the header hold a thing's attributes."""
        values = {name: np.asarray(thing.getncattr(name)) for name in thing.ncattrs()}
        return 8 + sum(
            12
            + padded(len(name))
            + padded(value.nbytes // (4 if value.dtype.kind == "U" else 1))
            for name, value in values.items()
            if value.size and value.nbytes > 4
        )

    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    with netCDF4.Dataset(path) as nc:
        needed = (
            24 + described(nc) + sum(8 + padded(len(name)) for name in nc.dimensions)
        )
        for name, variable in nc.variables.items():
            needed += 20 + padded(len(name)) + 4 * variable.ndim + described(variable)
            needed += variable.size * variable.dtype.itemsize
    if path.stat().st_size < needed:
        raise ValueError(
            f"{path} is truncated: it has {path.stat().st_size} of {needed} bytes"
        )
