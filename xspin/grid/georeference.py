"""Find what places an array on the Earth, in any of the usual conventions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import xarray as xr

CRS_ATTRS = "crs_wkt", "spatial_ref", "crs", "esri_pe_string", "pyproj_srs", "proj4"
"""The attributes in which libraries spell out a coordinate reference system."""

_PLACING_ATTRS = (
    *CRS_ATTRS,
    *("epsg", "transform", "GeoTransform", "res", "resolution"),
    *("gcps", "rpcs", "AREA_OR_POINT"),
)

_MAPPING_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform", "gcps"}


def grid_mapping(da: xr.DataArray) -> str | None:
    """The ``grid_mapping`` attribute, or else the coordinate that looks like one."""
    declared = da.attrs.get("grid_mapping") or da.encoding.get("grid_mapping")
    found = [name for name, c in da.coords.items() if _MAPPING_MARKS & set(c.attrs)]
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
        if name in _PLACING_ATTRS or str(name).startswith("proj:")
    }
    if mapping := grid_mapping(da):
        attrs["grid_mapping"] = mapping
    return attrs


def crs_attrs(da: xr.DataArray) -> dict[Any, Any]:
    """The attributes of the grid mapping, or else those of ``da`` that name a CRS."""
    for name in mapping_names(da):
        if name in da.coords:
            return dict(da.coords[name].attrs)
    return {name: da.attrs[name] for name in CRS_ATTRS if name in da.attrs}


def is_geographic(attrs: Mapping[Any, Any]) -> bool:
    """Whether the attributes describe a CRS whose x and y are degrees."""
    if "grid_mapping_name" in attrs:
        return str(attrs["grid_mapping_name"]).endswith("latitude_longitude")
    text = " ".join(str(attrs[name]) for name in CRS_ATTRS if name in attrs)
    pattern = r"^GEOGC|^(\+init=)?(epsg:)?4326\b|CRS84|proj=(longlat|latlong)"
    return re.search(pattern, text, re.IGNORECASE) is not None


def parse_crs(attrs: Mapping[Any, Any]) -> Any | None:
    """The ``pyproj.CRS`` of the attributes, if they give one and pyproj is there."""
    if not attrs or not find_spec("pyproj"):
        return None
    import pyproj

    spelled = [attrs[name] for name in CRS_ATTRS if name in attrs]
    try:
        if spelled:
            return pyproj.CRS.from_user_input(spelled[0])
        return pyproj.CRS.from_cf(dict(attrs))
    except (pyproj.exceptions.CRSError, KeyError):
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
