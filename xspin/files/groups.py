"""Give a group of a NetCDF file or Zarr store the coordinates that lie in others."""

from __future__ import annotations

import posixpath
from collections.abc import Hashable, Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from xspin.grid.axes import is_latitude, is_longitude

Groups = Mapping[str, xr.Dataset]
"""All the groups of a file by their paths, such as ``"/"`` and ``"/product"``."""


def with_coordinates(groups: Groups, group: str) -> xr.Dataset:
    """One group, with the coordinates and grid mappings that its variables refer to.

    The search follows section 2.7 of the CF conventions: a path leads to its variable,
    and a bare name is looked for in the parents and then in the other groups.
    """
    ds = groups[group].copy()
    own = set(ds.variables)
    for dim in ds.sizes.keys() - own:
        found = find(groups, group, str(dim))
        if found is not None and found.dims == (dim,):
            ds.coords[dim] = found
    for name in list(ds.variables):
        _follow(ds, name, "coordinates", groups, group)
        _follow(ds, name, "grid_mapping", groups, group)
    _add_geolocation(ds, groups, group)
    for name in list(ds.coords):
        _follow(ds, name, "bounds", groups, group)
    return ds


def inherited_attrs(groups: Groups, group: str) -> dict[Hashable, Any]:
    """The attributes of a group's parents."""
    return {
        key: value
        for parent in reversed(PurePosixPath(group).parents)
        for key, value in groups.get(str(parent), xr.Dataset()).attrs.items()
    }


def find(groups: Groups, group: str, reference: str) -> xr.Variable | None:
    """The variable that a name or path means in ``group``, if it fits that group."""
    folder, name = posixpath.split(reference)
    places = list(_nearest_first(groups, group))
    if folder:
        # Products also write paths from the root without the leading slash.
        paths = [posixpath.join(start, folder) for start in (group, "/")]
        places = [path for path in map(posixpath.normpath, paths) if path in groups]
    for place in places:
        variable = groups[place].variables.get(name)
        if variable is not None and _fits(variable, groups[group]):
            return variable
    return None


def _nearest_first(groups: Groups, group: str) -> Iterator[str]:
    line = [group, *map(str, PurePosixPath(group).parents)]
    yield from (path for path in line if path in groups)
    others = [path for path in groups if path not in line]
    yield from sorted(
        others, key=lambda path: -len(posixpath.commonpath([path, group]))
    )


def _fits(variable: xr.Variable, ds: xr.Dataset) -> bool:
    return all(ds.sizes.get(dim, size) == size for dim, size in variable.sizes.items())


def _follow(
    ds: xr.Dataset, name: Hashable, attribute: str, groups: Groups, group: str
) -> None:
    """Add the variables that an attribute names, and name them without their paths."""
    variable = ds.variables[name]
    holder = variable.attrs if attribute in variable.attrs else variable.encoding
    words = str(holder.get(attribute) or "").replace(",", " ").split()
    if not words:
        return
    # xarray writes `coordinates` by itself, from what the Dataset has.
    if attribute == "coordinates":
        del holder[attribute]
    else:
        holder[attribute] = " ".join(map(posixpath.basename, words))
    for word in words:
        reference = word.removesuffix(":")
        short = posixpath.basename(reference)
        found = ds.variables.get(short, find(groups, group, reference))
        if found is not None and attribute == "coordinates":
            ds.coords[short] = found
        elif found is not None and short not in ds.variables:
            ds[short] = found


def _add_geolocation(ds: xr.Dataset, groups: Groups, group: str) -> None:
    """Add the latitudes and longitudes that swath products keep in a sibling group."""
    if any(is_latitude(ds[name]) for name in ds.variables):
        return
    for place in _nearest_first(groups, group):
        other = groups[place]
        fitting = [
            other[name]
            for name, variable in other.variables.items()
            if variable.ndim and variable.sizes.items() <= ds.sizes.items()
        ]
        latitude, longitude = (
            max(filter(test, fitting), key=lambda one: one.size, default=None)
            for test in (is_latitude, is_longitude)
        )
        if latitude is not None and longitude is not None:
            ds.coords[latitude.name] = latitude.variable
            ds.coords[longitude.name] = longitude.variable
            return
