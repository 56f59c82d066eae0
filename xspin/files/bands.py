"""The names, units and tags of a GeoTIFF's bands."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xspin.files.attributes import as_tags
from xspin.models.tile import Array

_NOT_TAGS = {
    # How the input stored its values, which GDAL would apply to the new ones.
    *("_FillValue", "missing_value", "nodata", "_Unsigned"),
    *("scale_factor", "add_offset", "scales", "offsets"),
    # References to variables, and what the georeference or the file's tags hold.
    *("ancillary_variables", "coordinates", "grid_mapping", "AREA_OR_POINT"),
    *("xspin_arguments", "xspin_dims", "xspin_verb", "xspin_version"),
}
"""Attributes that would be wrong or useless as the tags of a band."""

_OWN_DOMAINS = "IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC"
"""Groups of tags that GDAL derives from the file itself."""


def describe(
    file: Any,
    ds: xr.Dataset,
    numbers: Mapping[Hashable, Array],
    dims: tuple[Hashable, Hashable],
    source: Any | None,
) -> None:
    """Name and tag the bands, whose ``numbers`` are given for each variable's slices.

    ``source`` is the input as rasterio has opened it, if it is a GeoTIFF.
    """
    file.update_tags(**_usable(source.tags() if source else {}) | _usable(ds.attrs))
    for name, grid in numbers.items():
        variable = ds[name]
        slice_dims = [dim for dim in variable.dims if dim not in dims]
        labels = _labels(ds, variable, slice_dims)
        for index, number in np.ndenumerate(grid):
            place = dict(zip(slice_dims, index, strict=True))
            tags = _attributes(variable, place, source)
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
                file.update_tags(band, domain, **_usable(source.tags(band, domain)))


def _usable(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Tags as keywords of ``update_tags``, two of whose own have to be avoided."""
    tags = as_tags(attrs)
    return {key.upper() if key in ("ns", "bidx") else key: tags[key] for key in tags}


def _attributes(
    variable: xr.DataArray, place: Mapping[Hashable, int], source: Any | None
) -> dict[str, Any]:
    """The attributes of a variable that hold for one of its slices."""
    attrs = dict(variable.attrs)
    if source and "band" in place:
        band = place["band"] + 1
        # The attributes list these for all bands, and hold the first band's tags.
        attrs = {key: one for key, one in attrs.items() if not isinstance(one, tuple)}
        if "xspin_verb" not in attrs:
            attrs = source.tags(band)
        if description := source.descriptions[band - 1]:
            attrs["band_name"] = description
        in_input_units = not isinstance(variable.attrs.get("units"), str)
        if source.units[band - 1] and in_input_units and "flag_values" not in attrs:
            attrs["units"] = source.units[band - 1]
    return {key: value for key, value in attrs.items() if key not in _NOT_TAGS}


def _labels(
    ds: xr.Dataset, variable: xr.DataArray, slice_dims: list[Hashable]
) -> dict[str, xr.Variable]:
    """The coordinates that tell the slices apart, such as their dates, as text."""
    labels = {}
    for name, coord in variable.coords.items():
        is_mapping = {"crs_wkt", "grid_mapping_name", "GeoTransform"} & set(coord.attrs)
        if set(coord.dims) <= set(slice_dims) and not is_mapping:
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
