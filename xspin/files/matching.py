"""Check that files lie on one grid and hold the same quantity."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspin.files.layers import Repeated
from xspin.grid import declared, georeference
from xspin.grid.axes import find_dims, is_latitude, is_longitude
from xspin.grid.mask import align, same_positions
from xspin.grid.missing import Decoder, decode
from xspin.models.tile import Array

REGRIDDING = (
    "put them on one grid with gdalwarp, or load them onto one in Python with odc-stac "
    "or rio.reproject_match and call .spin.fill()"
)

_MAX_SHIFT = 0.05
"""How far a coarser grid's edges may lie from those of the pixels, in pixels."""

_UNIT_SPELLINGS = {
    r"(deg(ree)?s?_?)?(K|[kK]elvins?)": "K",
    r"(deg(ree)?s?_?|°)?(C|[cC]elsius)": "degC",
    r"m|met(er|re)s?": "m",
    r"km|kilomet(er|re)s?": "km",
    r"%|percent": "%",
    r"degrees?_?(N|north|E|east)?": "degree",
    r"1|none|unitless|dimensionless": "",
}


def grid_difference(
    first: xr.Dataset,
    other: xr.Dataset,
    name: str,
    joined: Sequence[Hashable],
    dims: Sequence[Hashable] | None,
) -> str | None:
    """How the grid of another file differs, on all but the ``joined`` dimensions."""
    ours, theirs = (other_sizes(ds.variables[name], joined) for ds in (first, other))
    if ours != theirs:
        return f"its grid has the sizes {theirs}, not {ours}"
    attrs = _crs_attrs(first, name), _crs_attrs(other, name)
    if found := _crs_difference(*attrs, first[name], dims):
        return found
    for key in dict.fromkeys([*placing(first, name), *placing(other, name)]):
        if key in joined:
            continue
        if key not in first.variables or key not in other.variables:
            return f"only one of the grids has the coordinate {key!r}"
        own = first[key].dims
        if own and set(joined).isdisjoint(own) and not _same(first[key], other[key]):
            return f"its grid has other values of {key!r}"
    return None


def quantity_difference(ours: xr.DataArray, theirs: xr.DataArray) -> str | None:
    """How the units or the categories of another file's variable differ."""
    if unit(ours) != unit(theirs):
        units = theirs.attrs.get("units"), ours.attrs.get("units")
        return f"its {ours.name!r} has the units {units[0]!r}, not {units[1]!r}"
    meanings = _meanings(ours), _meanings(theirs)
    if meanings[0] != meanings[1]:
        return f"its {ours.name!r} has the categories {meanings[1]}, not {meanings[0]}"
    return None


def lookups(
    da: xr.DataArray, other: xr.DataArray, spatial: Sequence[Hashable], name: str
) -> dict[Hashable, Array | Repeated]:
    """For each dimension, where ``other`` has the pixels of ``da``.

    Its grid may be coarser by a whole factor. Errors call it ``name``.
    """
    found: dict[Hashable, Array | Repeated] = {}
    for dim in other.dims:
        if dim in spatial and (repeated := _repeated(da[dim], other[dim])):
            if repeated != Repeated(range(da.sizes[dim]), 1):
                found[dim] = repeated
            continue
        coords = {dim: other[dim].variable} if dim in other.coords else {}
        indices = xr.DataArray(np.arange(other.sizes[dim]), coords, [dim])
        if (aligned := align(da, indices, name)).ndim:
            found[dim] = aligned.values
        elif dim in da.dims:
            found[dim] = np.zeros(da.sizes[dim], int)
    if georeference.known_to_differ(*map(georeference.crs_attrs, (da, other))):
        raise ValueError(
            f"{name} has another coordinate reference system than the data; "
            + REGRIDDING
        )
    return found


def other_sizes(variable: xr.Variable, joined: Sequence[Any]) -> dict[Hashable, int]:
    return {dim: size for dim, size in variable.sizes.items() if dim not in joined}


def unit(da: xr.DataArray | xr.Variable) -> str:
    """The units in one spelling, for the few that have many."""
    text = str(da.attrs.get("units", "")).strip()
    for pattern, usual in _UNIT_SPELLINGS.items():
        if re.fullmatch(pattern, text.replace(" ", "_")):
            return usual
    if " since " in text:
        return text.lower()
    # "mg/m^3" becomes "mg m-3".
    text = re.sub(r"\^|\*\*", "", text)
    return re.sub(r" ?/ ?([a-zA-Z]+)(\d?)", lambda m: f" {m[1]}-{m[2] or 1}", text)


def placing(ds: xr.Dataset, name: str) -> list[Hashable]:
    """The variables that say where the pixels of ``ds[name]`` lie."""
    da = ds[name]
    located = [
        key
        for key, variable in ds.variables.items()
        if variable.ndim and set(variable.dims) <= set(da.dims) and key != name
        if is_latitude(ds[key]) or is_longitude(ds[key])
    ]
    mappings = georeference.mapping_names(da)
    return [key for key in (*da.dims, *located, *mappings) if key in ds.variables]


def _repeated(ours: xr.DataArray, theirs: xr.DataArray) -> Repeated | None:
    """How cells of a whole number of pixels cover an axis, if they do."""
    if ours.name not in ours.coords or ours.name not in theirs.coords:
        factor, rest = divmod(ours.size, theirs.size)
        return None if rest else Repeated(range(ours.size), factor)
    if any(one.size < 2 or one.dtype.kind not in "iuf" for one in (ours, theirs)):
        return None
    pixels, cells = ours.values.astype(float), theirs.values.astype(float)
    steps = [(one[-1] - one[0]) / (one.size - 1) for one in (pixels, cells)]
    if not (np.isfinite(steps).all() and all(steps)):
        return None
    factor = round(abs(steps[1] / steps[0]))
    # Each pixel's number, counted from the edge of the first cell.
    exact = ((pixels - cells[0]) / steps[1] + 0.5) * factor - 0.5
    start, step = round(exact[0]), int(np.sign(steps[0] * steps[1]))
    numbers = range(start, start + step * ours.size, step)
    inside = min(numbers) >= 0 and max(numbers) < factor * theirs.size
    # A grid as fine as ours must also be as large, or it is probably another place.
    if not inside or (factor == 1 and ours.size != theirs.size):
        return None
    fits = abs(exact - np.array(numbers)).max() < _MAX_SHIFT
    return Repeated(numbers, factor) if fits else None


def _meanings(da: xr.DataArray) -> dict[Any, str]:
    attrs = declared.with_plain_flags(da).attrs
    codes = np.ravel(attrs.get("flag_values", [])).tolist()
    words = str(attrs.get("flag_meanings", "")).split()
    return dict(zip(codes, words + [""] * len(codes), strict=False))


def _same(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Whether two coordinates are the same, but for rounding and packing."""
    units = unit(ours), unit(theirs)
    if ours.sizes != theirs.sizes or (all(units) and units[0] != units[1]):
        return False
    numeric = all(one.dtype.kind in "iuf" for one in (ours, theirs))
    if numeric and Decoder.of(ours, None) != Decoder.of(theirs, None):
        ours, theirs = decode(ours), decode(theirs)
    values = ours.values, theirs.variable.compute().transpose(*ours.dims).values
    return np.array_equal(*values) or same_positions(*values)


def _crs_attrs(ds: xr.Dataset, name: str) -> dict[Any, Any]:
    """All that a file says in attributes about the place of ``ds[name]``."""
    da = ds[name]
    attrs = georeference.named_crs(ds.attrs)
    attrs |= georeference.placing_attrs(da)
    for key in georeference.mapping_names(da)[:1]:
        attrs |= ds[key].attrs if key in ds.variables else {}
    attrs.pop("grid_mapping", None)
    return attrs


def _crs_difference(
    ours: dict[Any, Any],
    theirs: dict[Any, Any],
    da: xr.DataArray,
    dims: Sequence[Hashable] | None,
) -> str | None:
    names = [
        (str(georeference.named_crs(one)), one.get("grid_mapping_name"))
        for one in (ours, theirs)
    ]
    if names[0] != names[1] or georeference.known_to_differ(ours, theirs):
        understood = all(georeference.parse_crs(one) for one in (ours, theirs))
        if not understood or georeference.known_to_differ(ours, theirs):
            return "its grid has another coordinate reference system (CRS)"
    keys = ["gcps", "rpcs"]
    if not all(dim in da.coords for dim in find_dims(da, dims)):
        keys += ["GeoTransform", "transform"]
    for key in keys:
        if str(ours.get(key)) != str(theirs.get(key)):
            return f"its grid lies elsewhere, according to its {key}"
    return None
