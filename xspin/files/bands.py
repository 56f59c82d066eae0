"""The names, units and tags of a GeoTIFF's bands."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xspin.files.attributes import as_tags
from xspin.files.rasters import BANDS
from xspin.grid import attributes as kinds
from xspin.grid.attributes import is_of, without
from xspin.grid.declared import LIMITS, NOT_PACKED, PACKING
from xspin.grid.georeference import is_grid_mapping, placing_attrs
from xspin.models.tile import Array

_STALE = kinds.STATISTICS, kinds.BAND_ORDER, kinds.REFERENCES, kinds.GAP_MARKERS
"""What is never true of a new GeoTIFF, which has its own nodata value."""

_OF_THE_FILE = "xspin_(arguments|dims|verb|version)|AREA_OR_POINT"
"""Attributes of variables that a GeoTIFF holds once, or not at all."""

_OWN_DOMAINS = "IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC"
"""Groups of tags that GDAL derives from the file itself."""


def describe(
    file: Any,
    ds: xr.Dataset,
    numbers: Mapping[Hashable, Array],
    dims: tuple[Hashable, Hashable],
    source: Any | None,
    as_stored: bool,
) -> None:
    """Name and tag the bands, whose ``numbers`` are given for each variable's slices.

    ``source`` is the input as rasterio has opened it, if it is one raster. The bands
    hold the input's own numbers if they are ``as_stored``, and otherwise floats.
    """
    shared = _file_tags(source) | ds.attrs
    # A file's tags count for all of its bands, but results differ in their meaning.
    of_input = () if as_stored else (kinds.QUANTITY, kinds.SCALING)
    file.update_tags(**_usable(without(shared, *_STALE, *of_input)))
    for name, grid in numbers.items():
        variable = ds[name]
        if "AREA_OR_POINT" in variable.attrs:
            file.update_tags(AREA_OR_POINT=variable.attrs["AREA_OR_POINT"])
        slice_dims = [dim for dim in variable.dims if dim not in dims]
        labels = _labels(ds, variable, slice_dims)
        for index, number in np.ndenumerate(grid):
            place = dict(zip(slice_dims, index, strict=True))
            tags = _attributes(variable, place.get("band"), source, as_stored)
            for key, label in labels.items():
                tags[key] = label.values[tuple(place[dim] for dim in label.dims)]
            words = [f"{dim}={i}" for dim, i in place.items() if ds.sizes[dim] > 1]
            file.set_band_description(int(number), " ".join([str(name), *words]))
            file.update_tags(int(number), **_usable(tags))
            if isinstance(tags.get("units"), str):
                file.set_band_unit(int(number), tags["units"])


def copy_metadata(source: Any, file: Any) -> None:
    """Give a new raster the band names, units, scales and tags of ``source``."""
    file.scales, file.offsets = source.scales, source.offsets
    for band in source.indexes:
        file.set_band_description(band, source.descriptions[band - 1] or "")
        file.set_band_unit(band, source.units[band - 1] or "")
    for band in 0, *source.indexes:
        for domain in None, *source.tag_namespaces(band):
            if domain not in _OWN_DOMAINS and not str(domain).startswith("xml:"):
                tags = without(source.tags(band, domain), kinds.STATISTICS)
                file.update_tags(band, domain, **_usable(tags))


def _usable(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Tags as keywords of ``update_tags``, two of whose own have to be avoided."""
    tags = as_tags(attrs)
    return {key.upper() if key in ("ns", "bidx") else key: tags[key] for key in tags}


def _file_tags(source: Any | None) -> dict[str, str]:
    """A raster's own tags, without those that GDAL copied from NetCDF's variables."""
    tags = source.tags() if source else {}
    named = {key.removeprefix("NC_GLOBAL#"): value for key, value in tags.items()}
    return {key: value for key, value in named.items() if "#" not in key}


def _attributes(
    variable: xr.DataArray, band: int | None, source: Any | None, as_stored: bool
) -> dict[str, Any]:
    """The attributes of a variable that hold for its slices in the input's ``band``."""
    # The file itself holds the place and the packing.
    held = {*placing_attrs(variable), *PACKING, "scales", "offsets"}
    attrs = {key: value for key, value in variable.attrs.items() if key not in held}
    if band is not None:
        # A raster's attributes list the names and units of all its bands.
        listed = [key for key in ("long_name", "units") if np.ndim(attrs.get(key, ""))]
        attrs |= {key: np.take(attrs[key], band, mode="clip") for key in listed}
    # Its other attributes are the tags of its first band.
    if source and band is not None and "xspin_verb" not in attrs:
        attrs = _of_kinds(attrs, "units") | _band_tags(source, band + 1, as_stored)
    elif source and band is not None and str(variable.name).endswith("_estimate"):
        tags = without(_band_tags(source, band + 1, as_stored), *LIMITS)
        attrs = tags | _of_kinds(attrs, "long_name", "units")
    if band is not None and not attrs.get("units"):
        attrs.pop("units", None)
    return without(attrs, *_STALE, _OF_THE_FILE)


def _band_tags(source: Any, number: int, as_stored: bool) -> dict[str, str]:
    """The tags that describe the values of one band of a raster."""
    inherited = _of_kinds(_file_tags(source), kinds.QUANTITY, kinds.SCALING)
    tags = inherited | source.tags(number)
    packing = source.scales[number - 1], source.offsets[number - 1]
    return tags if as_stored or packing == NOT_PACKED else without(tags, kinds.SCALING)


def _of_kinds(attrs: Mapping[Any, Any], *wanted: str) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if is_of(key, *wanted)}


def _labels(
    ds: xr.Dataset, variable: xr.DataArray, slice_dims: list[Hashable]
) -> dict[str, xr.Variable]:
    """The coordinates that tell the slices apart, such as their dates, as text."""
    labels = {}
    names = np.ravel(ds[BANDS].attrs.get("long_name", []) if BANDS in ds else [])
    if "band" in slice_dims and len(names):
        texts = [name or "" for name in np.resize(names, ds.sizes["band"])]
        labels["band_name"] = xr.Variable("band", texts)
    for name, coord in variable.coords.items():
        if set(coord.dims) <= set(slice_dims) and not is_grid_mapping(coord):
            texts = [_text(value) for value in np.ravel(_decoded(coord))]
            labels[str(name)] = xr.Variable(coord.dims, np.reshape(texts, coord.shape))
    return labels


def _decoded(coord: xr.DataArray) -> Array:
    """A coordinate's values; dates, if it is a time that can be decoded."""
    if "since" in str(coord.attrs.get("units")):
        coder = xr.coders.CFDatetimeCoder(use_cftime=True)
        alone = xr.Dataset({"time": ("n", np.ravel(coord), coord.attrs)})
        with contextlib.suppress(ValueError, OverflowError, TypeError):
            return xr.decode_cf(alone, decode_times=coder)["time"].values
        with contextlib.suppress(ValueError, OverflowError, TypeError):
            return xr.decode_cf(alone)["time"].values  # cftime has no nanoseconds.
    return coord.values


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value.isoformat() if hasattr(value, "isoformat") else value)
