"""Put several files in a row along time, once it is sure that they belong together."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xspin.exceptions import InputWarning
from xspin.files import rasters
from xspin.files.dates import with_dates
from xspin.files.reading import has_repeated_dims
from xspin.grid import declared, georeference
from xspin.grid.axes import find_dims, is_latitude, is_longitude
from xspin.grid.mask import same_positions
from xspin.grid.missing import Decoder, decode, has_band_packing
from xspin.warn import warn

_MAX_COMPARED_IN_MEMORY = 2**21
"""Larger variables are compared chunk by chunk, which is slower to set up."""

_UNIT_SPELLINGS = {
    r"(deg(ree)?s?_?)?(K|[kK]elvins?)": "K",
    r"(deg(ree)?s?_?|°)?(C|[cC]elsius)": "degC",
    r"m|met(er|re)s?": "m",
    r"km|kilomet(er|re)s?": "km",
    r"%|percent": "%",
    r"degrees?_?(N|north|E|east)?": "degree",
    r"1|none|unitless|dimensionless": "",
}


class Series:
    """Files in the order of their dates.

    Attributes
    ----------
    dim
        The dimension along which they are joined.
    positions
        For each file, where its slices end up along ``dim``. It is a plain number for
        a file whose variables lack that dimension.
    """

    def __init__(
        self,
        parts: Sequence[xr.Dataset],
        paths: Sequence[Path],
        names: Sequence[str],
        dims: Sequence[Hashable] | None,
    ) -> None:
        """Check that the variables ``names`` mean the same in all ``parts``."""
        self._paths, self._names = paths, names
        for part, path in zip(parts, paths, strict=True):
            if absent := [name for name in names if name not in part.data_vars]:
                raise ValueError(
                    f"{path} has no variable {absent[0]!r}, unlike {paths[0]}; leave "
                    "that file out"
                )
        self._parts, self.dim, clock = with_dates(parts, paths, names[0])
        for part, path in zip(self._parts[1:], paths[1:], strict=True):
            for name in names:
                if found := _difference(self._parts[0], part, name, self.dim, dims):
                    raise ValueError(
                        f"{path} cannot be joined to {paths[0]}: {found}; convert them "
                        "to one grid and one unit, or fill each file by itself"
                    )
        self._counts = [part.sizes.get(self.dim, 1) for part in self._parts]
        self._order = np.arange(sum(self._counts))
        if clock is not None:
            times = [np.ravel(part[clock].values) for part in self._parts]
            self._order = np.argsort(np.concatenate(times), kind="stable")
        places = np.split(np.argsort(self._order), np.cumsum(self._counts)[:-1])
        self.positions: list[Any] = [
            place.tolist() if self.dim in part[names[0]].dims else int(place[0])
            for part, place in zip(self._parts, places, strict=True)
        ]

    def joined(self, nodata: float | None) -> xr.Dataset:
        """All files as one Dataset.

        A variable that is the same in all of them is kept once. One that they pack
        differently is decoded, with ``nodata`` if it is to be filled.
        """
        first, variables, left_out = self._parts[0], {}, []
        for key in dict.fromkeys(key for part in self._parts for key in part.variables):
            arrays = [part[key] for part in self._parts if key in part.variables]
            if key == rasters.VALID and len(arrays) < len(self._parts):
                arrays = [_valid_or_all(part) for part in self._parts]
            if len(arrays) < len(self._parts) or not self._can_join(arrays):
                left_out.append(key)
            elif self._is_static(arrays):
                variables[key] = arrays[0].variable
            elif has_repeated_dims(arrays[0].variable):
                left_out.append(key)
            else:
                if not stored_alike(arrays):
                    own = nodata if key in self._names else None
                    arrays = [decode(array, own) for array in arrays]
                variables[key] = self.concat(arrays)
        if left_out:
            warn(
                f"the variables {left_out} are left out, since the files do not all "
                "have them in the same shape and units",
                InputWarning,
            )
        ds = xr.Dataset(variables, attrs=self._attrs())
        return ds.set_coords([key for key in first.coords if key in variables])

    def concat(self, arrays: Sequence[xr.DataArray]) -> xr.Variable:
        """One array from each file, all stored alike, as one in the order of time."""
        pieces: list[xr.Variable] = []
        for array, count in zip(arrays, self._counts, strict=True):
            piece = array.variable.to_base_variable()
            if self.dim not in piece.dims:
                piece = piece.set_dims({self.dim: count, **piece.sizes})
            pieces.append(piece.transpose(*(pieces[0] if pieces else piece).dims))
        joined = xr.Variable.concat(pieces, str(self.dim))
        if (np.diff(self._order) < 0).any():
            joined = joined.isel({self.dim: self._order})
        attrs = dict(arrays[0].attrs)
        for key in filter(_is_about_one_file, arrays[0].attrs):
            if len({str(array.attrs.get(key)) for array in arrays}) > 1:
                del attrs[key]
        return xr.Variable(joined.dims, joined.data, attrs, arrays[0].encoding)

    def _can_join(self, arrays: Sequence[xr.DataArray]) -> bool:
        first = arrays[0]
        return all(
            _sizes(array, self.dim) == _sizes(first, self.dim)
            and _unit(array) == _unit(first)
            for array in arrays
        )

    def _is_static(self, arrays: Sequence[xr.DataArray]) -> bool:
        """Whether a variable is the same in all files, and is not to be filled."""
        first, key = arrays[0], arrays[0].name
        timed = key == self.dim or any(self.dim in array.dims for array in arrays)
        if timed or key in self._names or key == rasters.VALID:
            return False
        # These were compared already, with a tolerance for rounding.
        if any(key in _placing(self._parts[0], name) for name in self._names):
            return True
        if not stored_alike(arrays):
            return False
        # The comparison is part of opening the files, and no work for a cluster.
        with dask.config.set(scheduler="synchronous"):
            if first.size > _MAX_COMPARED_IN_MEMORY:
                return all(first.variable.equals(one.variable) for one in arrays[1:])
            loaded = first.variable.compute()
            return all(loaded.equals(one.variable.compute()) for one in arrays[1:])

    def _attrs(self) -> dict[Any, Any]:
        """The attributes of the earliest file, with the last one's end of coverage."""
        owners = np.repeat(np.arange(len(self._parts)), self._counts)[self._order]
        earliest, latest = self._parts[owners[0]].attrs, self._parts[owners[-1]].attrs
        attrs = dict(earliest)
        if "time_coverage_end" in latest:
            attrs["time_coverage_end"] = latest["time_coverage_end"]
        return attrs


def stored_alike(arrays: Sequence[xr.DataArray]) -> bool:
    """Whether the attributes of the first array would decode all of them rightly."""
    if any(array.dtype.kind not in "iuf" for array in arrays):
        return True
    return all(_storage(array) == _storage(arrays[0]) for array in arrays)


def _is_about_one_file(attribute: Hashable) -> bool:
    """Whether an attribute would be wrong for the other files if they differ in it."""
    pattern = r"valid_(range|min|max)|actual_range|time_coverage_.*|STATISTICS_.*"
    return re.fullmatch(pattern, str(attribute)) is not None


def _storage(da: xr.DataArray) -> Any:
    by_band = [str(da.attrs.get(key)) for key in ("scales", "offsets")]
    return da.dtype, Decoder.of(da, None), by_band if has_band_packing(da) else None


def _valid_or_all(ds: xr.Dataset) -> xr.DataArray:
    return ds.get(rasters.VALID, xr.ones_like(ds[rasters.BANDS], bool))


def _sizes(da: xr.DataArray, time: Hashable) -> dict[Hashable, int]:
    return {dim: size for dim, size in da.sizes.items() if dim != time}


def _unit(da: xr.DataArray) -> str:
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


def _placing(ds: xr.Dataset, name: str) -> list[Hashable]:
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


def _difference(
    first: xr.Dataset,
    other: xr.Dataset,
    name: str,
    time: Hashable,
    dims: Sequence[Hashable] | None,
) -> str | None:
    """How the variable ``name`` of another file does not match that of the first."""
    ours, theirs = first[name], other[name]
    if _sizes(ours, time) != _sizes(theirs, time):
        return (
            f"its grid has the sizes {_sizes(theirs, time)}, not {_sizes(ours, time)}"
        )
    if _unit(ours) != _unit(theirs):
        units = theirs.attrs.get("units"), ours.attrs.get("units")
        return f"its {name!r} has the units {units[0]!r}, not {units[1]!r}"
    bands = [
        np.ravel(one.attrs.get("long_name", "")).tolist() for one in (ours, theirs)
    ]
    if bands[0] != bands[1] and set(bands[0]) == set(bands[1]):
        return f"its bands are in the order {bands[1]}, not {bands[0]}"
    meanings = _meanings(ours), _meanings(theirs)
    if meanings[0] != meanings[1]:
        return f"its {name!r} has the categories {meanings[1]}, not {meanings[0]}"
    if found := _crs_difference(
        _crs_attrs(first, name), _crs_attrs(other, name), ours, dims
    ):
        return found
    for key in dict.fromkeys([*_placing(first, name), *_placing(other, name)]):
        if key == time:
            continue
        if key not in first.variables or key not in other.variables:
            return f"only one of the grids has the coordinate {key!r}"
        if first[key].ndim and not _same_coordinate(first[key], other[key], time):
            return f"its grid has other values of {key!r}"
    return None


def _meanings(da: xr.DataArray) -> dict[Any, str]:
    attrs = declared.with_plain_flags(da).attrs
    codes = np.ravel(attrs.get("flag_values", [])).tolist()
    words = str(attrs.get("flag_meanings", "")).split()
    return dict(zip(codes, words + [""] * len(codes), strict=False))


def _same_coordinate(ours: xr.DataArray, theirs: xr.DataArray, time: Hashable) -> bool:
    if time in ours.dims:  # Each slice keeps its own.
        return True
    if ours.sizes != theirs.sizes or (
        _unit(ours) and _unit(theirs) and _unit(ours) != _unit(theirs)
    ):
        return False
    if not stored_alike([ours, theirs]):
        ours, theirs = decode(ours), decode(theirs)
    return same_positions(ours.values, theirs.transpose(*ours.dims).values)


def _crs_attrs(ds: xr.Dataset, name: str) -> dict[Any, Any]:
    """All that a file says in attributes about the place of ``ds[name]``."""
    da = ds[name]
    attrs = {key: ds.attrs[key] for key in georeference.CRS_ATTRS if key in ds.attrs}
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
    naming = (*georeference.CRS_ATTRS, "grid_mapping_name", "epsg")
    names = [
        {key: str(one[key]) for key in naming if key in one} for one in (ours, theirs)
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
