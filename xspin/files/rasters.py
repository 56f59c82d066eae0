"""Open a GeoTIFF with rioxarray, and add what GDAL knows but rioxarray leaves out."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xspin.grid.declared import LIMITS
from xspin.grid.missing import decode, decode_bands, has_band_packing
from xspin.grid.sampling import AUXILIARY_BANDS
from xspin.models.tile import Array

BANDS = "band_data"
"""The variable that holds a raster's bands."""

VALID = "band_mask"
"""The variable that is false where a mask band or an alpha band marks a gap."""

_BLOCK = 2048
"""The side of the parts in which a mask band is read."""


def open_raster(path: Path) -> xr.Dataset:
    """The bands as stored, with any mask band, palette and polynomial coefficients."""
    import rioxarray
    from rasterio.enums import ColorInterp, MaskFlags

    with _opened(path) as file, warnings.catch_warnings():
        # Such bands are decoded one by one.
        warnings.filterwarnings("ignore", "(Scales|Offsets) differ across bands")
        raster: Any = rioxarray.open_rasterio(
            path.absolute(), cache=False, lock=False, decode_times=False
        )
        masked = any(MaskFlags.per_dataset in flags for flags in file.mask_flag_enums)
        if file.colorinterp[0] == ColorInterp.palette:
            raster.encoding["palette"] = file.colormap(1)
        if ColorInterp.alpha in file.colorinterp:
            alpha = file.colorinterp.index(ColorInterp.alpha) + 1
            raster.encoding[AUXILIARY_BANDS] = [alpha]
        if file.rpcs:
            mapping = raster.coords[raster.rio.grid_mapping]
            mapping.attrs["rpcs"] = json.dumps(file.rpcs.to_dict())
        tags = [file.tags() | file.tags(band) for band in file.indexes]
    limits = [{key: band.get(key) for key in LIMITS} for band in tags]
    if any(band != limits[0] for band in limits):
        raster.encoding["band_limits"] = limits
    _tidy(raster.attrs)
    ds: xr.Dataset = raster.to_dataset(name=BANDS)
    if masked:
        masks = _MaskBands(path.absolute(), raster.shape)
        meta = np.empty((0, 0, 0), bool)
        chunks = 1, _BLOCK, _BLOCK
        ds[VALID] = raster.dims, dask.array.from_array(masks, chunks, meta=meta)
        ds[VALID].attrs["long_name"] = "where the bands are valid"
    ds.set_close(raster.close)
    return ds


def needs_decoding(ds: xr.Dataset, name: str) -> bool:
    """Whether a variable's attributes do not tell the verbs enough to decode it."""
    differing = has_band_packing(ds[name]) or "band_limits" in ds[name].encoding
    return differing or (name == BANDS and VALID in ds)


def decoded(ds: xr.Dataset, name: str, nodata: float | None) -> xr.DataArray:
    """A variable of any opened file as floats, with NaN in all of its gaps."""
    da = ds[name]
    if "band_limits" in da.encoding and "band" in da.dims:
        values = decode_bands(da, da.encoding["band_limits"], nodata)
    else:
        values = decode(da, nodata)
    if name == BANDS and VALID in ds:
        kept = values.variable.where(ds[VALID].variable)
        values = values.copy(deep=False, data=kept.data)
    return values


@dataclass(frozen=True)
class _MaskBands:
    """GDAL's mask of each band, as an array that Dask can read parts of."""

    path: Path
    shape: tuple[int, int, int]
    dtype = np.dtype(bool)
    ndim = 3

    def __getitem__(self, place: tuple[slice, slice, slice]) -> Array:
        bands, rows, columns = (
            range(size)[part] for size, part in zip(self.shape, place, strict=True)
        )
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with _opened(self.path, quiet=False) as file:
            masks = file.read_masks([band + 1 for band in bands], window=window)
        return np.asarray(masks > 0)


@contextlib.contextmanager
def _opened(path: Path, quiet: bool = True) -> Iterator[Any]:
    """The file in rasterio. Only the main thread may ask for ``quiet``."""
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    with warnings.catch_warnings() if quiet else contextlib.nullcontext():
        if quiet:
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(path.absolute()) as file:
            yield file


def _tidy(attrs: dict[str, Any]) -> None:
    """Drop a packing that does nothing, and give bands that agree a single unit."""
    for name, neutral in ("scale_factor", 1), ("add_offset", 0):
        if attrs.get(name) == neutral:
            del attrs[name]
    if isinstance(attrs.get("units"), tuple) and len(set(attrs["units"])) == 1:
        attrs["units"] = attrs["units"][0]
