"""Find what places an array on the Earth, in any of the usual conventions."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from xspin.grid import declared
from xspin.models.tile import Array

CRS_ATTRS = (
    *("crs_wkt", "spatial_ref", "crs", "_crs", "wkt", "esri_pe_string", "pyproj_srs"),
    *("proj4", "proj4string", "proj4_string", "proj4_params", "proj4text", "proj4str"),
    *("proj", "proj_string", "projection", "srs", "srid", "epsg", "epsg_code"),
    *("proj:wkt2", "proj:projjson", "proj:code", "proj:epsg"),
)
"""The attributes in which libraries spell out a coordinate reference system (CRS).

They are in lower case, and stand for any case. ``named_crs`` finds them.
"""

_PLACING_ATTRS = (
    *("transform", "GeoTransform", "res", "resolution"),
    *("gcps", "rpcs", "AREA_OR_POINT"),
)

_MAPPING_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform", "gcps"}


def is_grid_mapping(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether a variable has the attributes of a grid mapping."""
    return not _MAPPING_MARKS.isdisjoint(variable.attrs)


def grid_mapping(da: xr.DataArray) -> str | None:
    """The ``grid_mapping`` attribute, or else the coordinate that looks like one."""
    declared = da.attrs.get("grid_mapping") or da.encoding.get("grid_mapping")
    found = [name for name, c in da.coords.items() if is_grid_mapping(c)]
    return declared or (str(found[0]) if found else None)


def mapping_names(da: xr.DataArray) -> list[str]:
    """The variables that ``grid_mapping`` names, also in CF's form ``"crs: x y"``."""
    text = grid_mapping(da) or ""
    return re.findall(r"(\S+?)\s*:", text) or text.split()


def placing_attrs(da: xr.DataArray) -> dict[str, Any]:
    """The attributes that every map on the grid of ``da`` needs to keep its place."""
    attrs = {
        str(name): value
        for name, value in da.attrs.items()
        if name in _PLACING_ATTRS or str(name).startswith(("proj:", "spatial:"))
    } | named_crs(da.attrs)
    if mapping := grid_mapping(da):
        attrs["grid_mapping"] = mapping
    return attrs


def crs_attrs(da: xr.DataArray) -> dict[Any, Any]:
    """The attributes of the grid mapping, or else those of ``da`` that name a CRS."""
    for name in mapping_names(da):
        if name in da.coords:
            return dict(da.coords[name].attrs)
    return named_crs(da.attrs)


def named_crs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Those of the attributes that spell out a CRS, in the order of ``CRS_ATTRS``."""
    found = {str(name): attrs[name] for name in attrs if str(name).lower() in CRS_ATTRS}
    return dict(sorted(found.items(), key=lambda one: CRS_ATTRS.index(one[0].lower())))


def is_geographic(attrs: Mapping[Any, Any]) -> bool:
    """Whether the attributes describe a CRS whose x and y are degrees."""
    if "grid_mapping_name" in attrs:
        return str(attrs["grid_mapping_name"]).endswith("latitude_longitude")
    pattern = r"^GEOGC|^(\+init=)?(epsg:)?4326\b|CRS84|proj=(longlat|latlong)"
    return any(re.search(pattern, text, re.IGNORECASE) for text in _spellings(attrs))


def parse_crs(attrs: Mapping[Any, Any]) -> Any | None:
    """The ``pyproj.CRS`` of the attributes, if they give one and pyproj is there."""
    if not attrs or not find_spec("pyproj"):
        return None
    import pyproj

    # Parameters may be missing or wrong in one form, and right in the next.
    unreadable = contextlib.suppress(RuntimeError, KeyError, TypeError, ValueError)
    with unreadable:
        return pyproj.CRS.from_cf(dict(attrs))
    for text in _spellings(attrs):
        with unreadable:
            return pyproj.CRS.from_user_input(text)
    return None


def declared_transform(attrs: Mapping[Any, Any]) -> Array | None:
    """The affine transform in the attributes, unless it is absent or incomplete.

    The rows are map x and map y. The columns are a step along x, a step along y, and
    the corner.
    """
    for name in "GeoTransform", "transform", "proj:transform", "spatial:transform":
        try:
            numbers = declared.numbers(attrs, name).astype(float)
        except ValueError:
            continue
        if numbers.size in (6, 9) and np.isfinite(numbers).all():
            # GDAL lists each corner before its steps, and all others after them.
            shift = -1 if name == "GeoTransform" else 0
            matrix = np.roll(numbers[:6].reshape(2, 3), shift, axis=1)
            if np.linalg.det(matrix[:, :2]):
                return matrix
    return None


def known_to_differ(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> bool:
    """Whether two sets of attributes both give a CRS, and not the same one."""
    if not ours or not theirs or _crs_text(ours) == _crs_text(theirs):
        return False
    first, second = parse_crs(ours), parse_crs(theirs)
    if first is None or second is None:
        return False
    # Datums of longitude and latitude agree to within metres, and CF often names none.
    if all(crs.is_geographic and not crs.is_derived for crs in (first, second)):
        return False
    return not first.equals(second, ignore_axis_order=True) and (
        _projection(first) != _projection(second)
    )


def _spellings(attrs: Mapping[Any, Any]) -> list[str]:
    """Each CRS in the attributes, as text that PROJ may understand."""
    texts = []
    for value in named_crs(attrs).values():
        with contextlib.suppress(TypeError, ValueError):
            value = json.loads(value)  # NetCDF and GeoTIFF hold a mapping as text.
        if isinstance(value, Mapping):
            # GDAL's Zarr driver keeps several forms side by side.
            forms = [value[key] for key in ("wkt", "projjson", "url") if key in value]
            value = [*forms, value][0]
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        text = json.dumps(value, default=str) if isinstance(value, dict) else str(value)
        # PROJ would take words such as "Mercator" for any CRS with a similar name.
        if re.search(r"[:=\[]|^\d+(\.0)?$|^WGS ?84$", text):
            texts.append(text.strip().removesuffix(".0"))
    return texts


def _crs_text(attrs: Mapping[Any, Any]) -> dict[Any, str]:
    return {name: str(value) for name, value in attrs.items() if name != "GeoTransform"}


def _projection(crs: Any) -> Any:
    """The method and parameters of a projection, which its spellings have in common."""
    crs = crs.source_crs if crs.is_bound else crs
    operation = crs.coordinate_operation
    if operation is None:
        return None
    numbers = {one.name: round(one.value, 6) for one in operation.params}
    return operation.method_name, numbers
