"""The maps of a Dataset as the bands of one GeoTIFF."""

from __future__ import annotations

import contextlib
import json
import os
import threading
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning
from rasterio.transform import Affine

from xspin.grid.axes import is_latitude, is_longitude
from xspin.grid.field import Field
from xspin.models.tile import TILE, Array

_MAX_BANDS = 2**16 - 1


class Raster:
    """Results first, then inputs; a band for each slice of each, in one float type."""

    def __init__(self, ds: xr.Dataset, inputs: list[str]) -> None:
        results = [name for name, v in ds.data_vars.items() if "xspin_dims" in v.attrs]
        y, x = self._dims = tuple(json.loads(ds[results[-1]].attrs["xspin_dims"]))
        self.bands: dict[Hashable, range] = {}
        """The bands of each variable, counting from 0."""
        count = 0
        for name in dict.fromkeys([*results, *inputs]):
            if {y, x} <= set(ds[name].dims):
                slices = ds[name].size // (ds.sizes[y] * ds.sizes[x])
                self.bands[name], count = range(count, count + slices), count + slices
        if count > _MAX_BANDS:
            raise ValueError(
                f"{count} bands are too many for a GeoTIFF; write .zarr or .nc"
            )
        mapping = ds[results[0]].attrs.get("grid_mapping")
        source = (ds.set_coords(mapping) if mapping in ds else ds)[results[0]]
        self._profile = {"count": count, "height": ds.sizes[y], "width": ds.sizes[x]}
        self._profile |= _georeference(source, y, x)

    def write(self, ds: xr.Dataset, path: Path) -> None:
        maps = [
            ds[name]
            if "xspin_dims" in ds[name].attrs
            else Field.of(ds[name], dims=self._dims).decoded()
            for name in self.bands
        ]
        maps = [one.transpose(..., *self._dims) for one in maps]
        dtype = np.result_type(np.float32, *(one.dtype for one in maps))
        layout = {
            "tiled": True,
            "blockxsize": TILE,
            "blockysize": TILE,
            "interleave": "band",
        }
        packing = {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}
        options = self._profile | layout | packing | {"dtype": dtype, "nodata": np.nan}
        with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=64), _hushed():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path, "w", "GTiff", **options) as file:
                file.update_tags(history=ds.attrs["history"])
                targets: Any = []
                for one, (name, bands) in zip(maps, self.bands.items(), strict=True):
                    _describe(file, one, str(name), bands)
                    targets.append(_Bands(file, np.reshape(bands, one.shape[:-2]) + 1))
                dask.array.store(
                    [one.data for one in maps], targets, lock=threading.Lock()
                )


@dataclass(frozen=True, eq=False)
class _Bands:
    file: Any
    numbers: Array

    def __dask_tokenize__(self) -> tuple[str, bytes]:
        return self.file.name, self.numbers.tobytes()

    def __setitem__(self, place: tuple[slice, ...], block: Array) -> None:
        *slices, rows, columns = place
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        planes = block.reshape(-1, *block.shape[-2:]).astype(self.file.dtypes[0])
        self.file.write(planes, np.ravel(self.numbers[*slices]).tolist(), window=window)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Keep libtiff from printing the failures that GDAL raises as well."""
    with Path(os.devnull).open("w") as void, os.fdopen(os.dup(2)) as terminal:
        os.dup2(void.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), 2)


def _describe(file: Any, source: xr.DataArray, name: str, bands: range) -> None:
    kept = "long_name", "units", "flag_values", "flag_meanings", "unlabelled"
    tags = {
        key: " ".join(map(str, np.ravel(source.attrs[key])))
        for key in kept
        if key in source.attrs
    }
    for band, index in zip(bands, np.ndindex(source.shape[:-2]), strict=True):
        sizes = zip(source.dims, source.shape, index, strict=False)
        places = [f"{dim}={i}" for dim, size, i in sizes if size > 1]
        file.set_band_description(band + 1, " ".join([name, *places]))
        file.update_tags(band + 1, **tags)


def _georeference(da: xr.DataArray, y: Hashable, x: Hashable) -> dict[str, Any]:
    crs = da.rio.crs
    if y not in da.coords or x not in da.coords or min(da.sizes[y], da.sizes[x]) < 2:
        if crs is None and any(
            c.ndim == 2 and is_latitude(c) for c in da.coords.values()
        ):
            raise ValueError(
                "a GeoTIFF cannot hold a curvilinear grid; write .zarr or .nc"
            )
        mapping = da.coords.get(da.attrs.get("grid_mapping", ""), da)
        numbers = map(float, mapping.attrs.get("GeoTransform", "0 1 0 0 0 1").split())
        return {"crs": crs, "transform": Affine.from_gdal(*numbers)}
    if crs is None and is_latitude(da[y]) and is_longitude(da[x]):
        crs = "EPSG:4326"
    lines = []
    for dim in x, y:
        centres = da[dim].values.astype(float)
        if (
            da[dim].attrs.get("units") == "km"
            and getattr(crs, "linear_units", "") == "metre"
        ):
            centres *= 1000
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        if not np.allclose(np.diff(centres), step, rtol=0.05, atol=0):
            raise ValueError(
                f"a GeoTIFF needs even steps, and those of {dim!r} are not; "
                "write .zarr or .nc"
            )
        lines.append((step, centres[0] - step / 2))
    (dx, left), (dy, top) = lines
    return {"crs": crs, "transform": Affine(dx, 0, left, 0, dy, top)}
