"""Write GeoTIFFs block by block: maps as bands, or an input with its gaps filled."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import sys
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags, OverviewResampling, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterBlockError
from rasterio.windows import Window

from xspin.files import bands, georeference, rasters
from xspin.files.blocks import ChunkShapes, Region, Writer
from xspin.files.packing import FAST_LEVEL, Packing, is_noisy
from xspin.files.staging import sidecar
from xspin.grid import declared
from xspin.grid.attributes import STATISTICS, is_of
from xspin.models.tile import TILE, Array

_MAX_BANDS = 2**16 - 1
"""TIFF counts the bands in 16 bits."""

_CACHE_BYTES = 2**25
"""GDAL's default, a twentieth of the memory, would fill up with finished tiles."""

_MAX_ROW_PIXELS = 2**26
"""An input's strips or interleaved tiles are kept while a block of them is smaller."""

_TILE_STEP = 16
"""The sides of a TIFF's tiles must be multiples of this."""

_DEFLATED = {"compress": "deflate", "zlevel": FAST_LEVEL}
_UNCOMPRESSED = {"compress": "none", "predictor": 1}
_LOSSY = "jpeg", "webp", "jxl"


def create(
    path: Path,
    template: xr.Dataset,
    names: Sequence[Hashable],
    dims: tuple[Hashable, Hashable],
    original: Path | None,
    packing: Packing | None = None,
) -> Writer:
    """Start a GeoTIFF with a band for each slice of each of the variables ``names``.

    ``original`` is the input, if that is a GeoTIFF too. The bands are floats with NaN
    for gaps, unless they are stored with a ``packing``.
    """
    y, x = dims
    numbers, count = {}, 0
    for name in names:
        shape = [size for dim, size in template[name].sizes.items() if dim not in dims]
        numbers[name] = count + 1 + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        count += numbers[name].size
    if count > _MAX_BANDS:
        raise ValueError(
            f"{count} bands are too many for a GeoTIFF; write .zarr or .nc"
        )
    profile = (
        _tiled(template.sizes[y], template.sizes[x]) | _DEFLATED | {"count": count}
    )
    profile |= {"height": template.sizes[y], "width": template.sizes[x]}
    if packing:
        dtype = np.result_type(
            packing.dtype, "f4" if packing.dtype.kind == "f" else "?"
        )
        profile["dtype"] = np.dtype("u1") if dtype.kind == "b" else dtype
        profile["nodata"] = packing.nodata
    else:
        dtypes = [template[name].dtype for name in names]
        profile |= {"dtype": np.result_type(np.float32, *dtypes), "nodata": np.nan}
    with _opened(original) if original else contextlib.nullcontext() as source:
        if source:
            profile |= georeference.of_geotiff(source)
        else:
            profile |= georeference.of_dataset(template, names[-1], y, x)
        file = _opened(path, "w", driver="GTiff", bigtiff="if_safer", **profile)
        if packing:
            template = template.copy()
            for name in names:
                attrs = template.variables[name].attrs
                template.variables[name].attrs = packing.with_own_limits(attrs)
        bands.describe(file, template, numbers, dims, source, as_stored=bool(packing))
        if packing:
            file.scales, file.offsets = (
                [packing.scale] * count,
                [packing.offset] * count,
            )
        if packing and source and count == 1:
            _copy_colours(source, file)
    return _MapWriter(file, template, numbers, dims, packing)


def fill_copy(
    source: Path,
    path: Path,
    name: Hashable,
    packing: Packing,
    categories: bool,
    alpha: int | None = None,
    quality: Sequence[int] = (),
) -> Writer:
    """Copy any raster with values in its gaps. Blocks are NaN elsewhere.

    ``alpha`` and ``quality`` are the indices of the bands that hold no data.
    """
    return _GapWriter(source, path, name, packing, categories, alpha, quality)


def has_further_images(path: Path) -> bool:
    with _opened(path) as file:
        return bool(file.subdatasets)


@contextlib.contextmanager
def quiet_libtiff() -> Iterator[None]:
    """Keep libtiff from printing the failures that GDAL raises as well.

    It prints straight to file descriptor 2, so Python's own messages get a copy of it.
    """
    with contextlib.ExitStack() as stack:
        terminal = stack.enter_context(os.fdopen(os.dup(2), "w", buffering=1))
        void = stack.enter_context(Path(os.devnull).open("w"))
        if sys.stderr is sys.__stderr__:
            stack.enter_context(contextlib.redirect_stderr(terminal))
        os.dup2(void.fileno(), 2)
        stack.callback(os.dup2, terminal.fileno(), 2)
        yield


def _opened(path: Path, mode: str = "r", **profile: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path.absolute(), mode, **profile)


def _tiled(height: int, width: int) -> dict[str, Any]:
    """Tiles of one band each, and no larger than a small raster needs."""
    rows, columns = (
        min(math.ceil(size / _TILE_STEP) * _TILE_STEP, TILE) for size in (height, width)
    )
    tiles = {"tiled": True, "blockysize": rows, "blockxsize": columns}
    return tiles | {"interleave": "band"}


def _settings() -> Any:
    return rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True)


def _check_whole(path: Path) -> None:
    """GDAL raises no error when it fails to write the last blocks on closing."""
    size = path.stat().st_size
    with _opened(path) as file:
        for band in file.indexes:
            for (row, column), _ in file.block_windows(band):
                offset = file.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", band)
                try:
                    whole = int(offset or size) + file.block_size(band, row, column)
                except RasterBlockError:
                    whole = size + 1
                if whole > size:
                    raise OSError(f"GDAL could not write all of band {band}")


class _MapWriter:
    def __init__(
        self,
        file: Any,
        template: xr.Dataset,
        numbers: Mapping[Hashable, Array],
        dims: tuple[Hashable, Hashable],
        packing: Packing | None,
    ) -> None:
        self._file, self._numbers, self._lock = file, numbers, threading.Lock()
        # GDAL knows one nodata value. Flags keep their codes, which the tags explain.
        self._other_markers = {
            name: np.setdiff1d(packing.missing[1:], declared.flags(template[name]))
            for name in numbers
            if packing
        }
        self._axes = {name: template[name].get_axis_num(dims) for name in numbers}
        self.chunk_shapes: ChunkShapes = {
            name: tuple(TILE if dim in dims else 1 for dim in template[name].dims)
            for name in numbers
        }

    def write(self, name: Hashable, region: Region, block: Array) -> None:
        axes = self._axes[name]
        window = Window.from_slices(*(region[axis] for axis in axes))
        slices = tuple(part for axis, part in enumerate(region) if axis not in axes)
        planes = np.moveaxis(block, axes, (-2, -1)).astype(self._file.dtypes[0])
        if name in self._other_markers and self._file.nodata is not None:
            gaps = np.isin(planes, self._other_markers[name]) | np.isnan(planes)
            planes[gaps] = self._file.nodata
        numbers = np.ravel(self._numbers[name][slices]).tolist()
        with self._lock, _settings():
            self._file.write(planes.reshape(-1, *planes.shape[-2:]), numbers, window)

    def close(self) -> None:
        if not self._file.closed:
            with _settings():
                self._file.close()
            _check_whole(Path(self._file.name))


class _GapWriter:
    """Writes a new file, since changing a compressed TIFF in place doubles its size."""

    def __init__(
        self,
        source: Path,
        path: Path,
        name: Hashable,
        packing: Packing,
        categories: bool,
        alpha: int | None,
        quality: Sequence[int],
    ) -> None:
        self._paths, self._lock = (source, path), threading.Lock()
        self._source = original = _opened(source)
        self._resampling = _resampling(original, categories)
        self._profile = profile = _profile_like(original)
        if original.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
            # GDAL can only make this layout as a copy of a finished file.
            path, profile = sidecar(path, ".plain"), profile | _UNCOMPRESSED
        self._file = file = _opened(path, "w", **profile)
        _copy_colours(original, file)
        bands.copy_metadata(original, file)
        self._packings = [
            _band_packing(original, band, packing) for band in original.indexes
        ]
        flags = original.mask_flag_enums[0]
        self._has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        self._alpha = None if alpha is None else alpha + 1
        self._flags = {self._alpha, *(index + 1 for index in quality)}
        # All bands come together if they share their tiles, or a mask.
        together = self._has_mask or self._alpha or file.profile["interleave"] != "band"
        depth = file.count if together else 1
        self.chunk_shapes: ChunkShapes = {name: (depth, *file.block_shapes[0])}

    def write(self, name: Hashable, region: Region, block: Array) -> None:
        numbers = list(range(region[0].start + 1, region[0].stop + 1))
        window = Window.from_slices(*region[1:])
        with self._lock, _settings():
            planes = rasters.read_bands(self._source, numbers, window)
        for plane, number, values in zip(planes, numbers, block, strict=True):
            if number not in self._flags:
                plane[:] = self._packings[number - 1].fill_in(plane, values)
        colours = [number not in self._flags for number in numbers]
        filled = ~np.isnan(block[colours]).any(axis=0)
        if self._alpha in numbers:
            planes[numbers.index(self._alpha)][filled] = _opaque(planes.dtype)
        with self._lock, _settings():
            self._file.write(planes, numbers, window)
            if self._has_mask and numbers[0] == 1:
                valid = self._source.read_masks(1, window=window) > 0
                self._file.write_mask(valid | filled, window)

    def close(self) -> None:
        if self._file.closed:
            return
        source, path = self._paths
        with _settings(), self._source, self._file:
            if self._source.driver == "GTiff" and (
                factors := self._source.overviews(1)
            ):
                self._file.build_overviews(factors, self._resampling)
        written = Path(self._file.name)
        _check_whole(written)
        if written.name != path.name:
            _convert_to_cog(written, path, self._profile)
            _check_whole(path)
        _copy_sidecars(source, path)


def _resampling(source: Any, categories: bool) -> Resampling:
    """How to make overviews: as the tags of ``source`` say that its own were made."""
    tags = source.tags(ns="IMAGE_STRUCTURE") | source.tags(ns="rio_overview")
    tags |= source.tags()
    for key in "OVERVIEW_RESAMPLING", "OVR_RESAMPLING_ALG", "resampling":
        if (name := tags.get(key, "").lower()) in OverviewResampling.__members__:
            return Resampling[name]
    return Resampling.nearest if categories else Resampling.average


def _convert_to_cog(plain: Path, path: Path, profile: Mapping[str, Any]) -> None:
    """Turn a GeoTIFF into a cloud-optimised one, with the overviews that it has."""
    options = {key: profile[key] for key in ("predictor", "nbits") if key in profile}
    options |= {"compress": profile.get("compress", "none"), "bigtiff": "if_safer"}
    if "zlevel" in profile:
        options["level"] = profile["zlevel"]
    options["blocksize"] = profile["blockxsize"]
    with _settings(), _opened(plain) as file:
        # Asked for the tags of all domains, GDAL leaves out the bands' ordinary ones.
        options["copy_src_mdd"] = "auto" if any(map(file.tags, file.indexes)) else "yes"
        options["overviews"] = "force_use_existing" if file.overviews(1) else "none"
        rasterio.shutil.copy(file, path.absolute(), driver="COG", **options)
    rasterio.shutil.delete(plain)


def _copy_sidecars(source: Path, path: Path) -> None:
    """These may hold the names of categories, which rasterio cannot read."""
    if sidecar(source, ".vat.dbf").is_file():
        shutil.copyfile(sidecar(source, ".vat.dbf"), sidecar(path, ".vat.dbf"))
    try:
        notes = ElementTree.parse(sidecar(source, ".aux.xml"))
    except (OSError, ElementTree.ParseError):
        return
    for parent in list(notes.iter()):
        for child in list(parent):
            if child.tag == "Histograms" or is_of(child.get("key"), STATISTICS):
                parent.remove(child)
    notes.write(sidecar(path, ".aux.xml"), "utf-8")


def _opaque(dtype: np.dtype[Any]) -> int:
    """The value of an alpha band at a valid pixel, as gdalwarp writes it."""
    return (
        int(np.iinfo(dtype).max) if dtype.name in ("uint16", "int16", "int8") else 255
    )


def _profile_like(source: Any) -> dict[str, Any]:
    if source.driver != "GTiff":
        profile = {key: source.profile[key] for key in ("count", "height", "width")}
        profile |= {"dtype": np.result_type(*source.dtypes), "nodata": source.nodata}
        profile |= {"driver": "GTiff", "bigtiff": "if_safer"} | _DEFLATED
        profile |= _tiled(source.height, source.width)
        return profile | georeference.of_geotiff(source)
    profile = dict(source.profile) | {"bigtiff": "if_safer"}
    del profile["transform"]
    structure = source.tags(ns="IMAGE_STRUCTURE") | source.tags(1, "IMAGE_STRUCTURE")
    for key in "PREDICTOR", "NBITS":
        if key in structure:
            profile[key.lower()] = structure[key]
    plain_bytes = (
        source.count * math.prod(source.shape) * np.dtype(source.dtypes[0]).itemsize
    )
    if profile.get("compress") == "deflate" and is_noisy(
        Path(source.name).stat().st_size, plain_bytes
    ):
        profile |= _DEFLATED
    if profile.get("compress") in _LOSSY:
        # Compressing again with such a method would change the observations.
        profile |= _DEFLATED
        profile.pop("photometric", None)
    depth = source.count if profile["interleave"] == "pixel" else 1
    rows, columns = (max(size, TILE) for size in source.block_shapes[0])
    if depth * min(rows, source.height) * min(columns, source.width) > _MAX_ROW_PIXELS:
        profile |= _tiled(source.height, source.width)
    return profile | georeference.of_geotiff(source)


def _copy_colours(source: Any, file: Any) -> None:
    if source.colorinterp[0] == ColorInterp.palette:
        file.write_colormap(1, source.colormap(1))
    if file.colorinterp != source.colorinterp:
        file.colorinterp = source.colorinterp


def _band_packing(source: Any, band: int, shared: Packing) -> Packing:
    scale, offset = source.scales[band - 1], source.offsets[band - 1]
    low, high = shared.limits
    bits = source.tags(band, "IMAGE_STRUCTURE").get("NBITS")
    if bits and shared.dtype.kind == "u":
        high = min(high, 2 ** int(bits) - 1)
    return replace(shared, scale=scale, offset=offset, limits=(low, high))
