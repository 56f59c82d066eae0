"""Add the results of a verb to the Dataset that its inputs came from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import xarray as xr

from xspin.grid.metadata import CONVENTIONS, RESULTS


def add_results(
    ds: xr.Dataset,
    names: Hashable | Sequence[Hashable],
    verb: Callable[..., xr.Dataset],
    **options: Any,
) -> xr.Dataset:
    """Call ``verb`` on each named variable, and add its results as ``<name>_...``.

    A coordinate such as ``class_lower`` is prefixed too, but only if the Dataset has
    another of that name.
    """
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"names={names!r} must list one variable or more, each once")
    for name in listed:
        _require(ds, "names", name)
    if isinstance(options.get("mask"), str):
        options["mask"] = _require(ds, "mask", options["mask"])
    for name in listed:
        _check_unused(ds, name, verb.__name__)
    sources = {name: ds[name] for name in listed}
    for name, source in sources.items():
        result = verb(source, **options)
        ds = _merge(ds, _prefixed(ds, result, source, f"{name}_"))
    return ds


def _require(ds: xr.Dataset, argument: str, name: Hashable) -> xr.DataArray:
    if name not in ds.variables:
        raise ValueError(
            f"{argument}={name!r} is not in the Dataset; "
            f"use one of {list(ds.data_vars)}"
        )
    return ds[name]


def _check_unused(ds: xr.Dataset, name: Hashable, verb: str) -> None:
    """Refuse to replace a variable; the ``status`` of another verb is shared."""
    taken = [f"{name}_{result}" for result in RESULTS[verb]]
    taken = [key for key in taken if key in ds.variables and not _is_status(ds, key)]
    if taken:
        raise ValueError(
            f"the Dataset has {taken} already, which {verb} of {name!r} would replace; "
            "remove them with drop_vars, or rename them"
        )


def _is_status(ds: xr.Dataset, name: str) -> bool:
    return name.endswith("_status") and "xspin_verb" in ds[name].attrs


def _prefixed(
    ds: xr.Dataset, result: xr.Dataset, source: xr.DataArray, prefix: str
) -> xr.Dataset:
    result = result.drop_vars(list(source.coords))
    clashing = {
        coord.dims
        for name, coord in result.coords.items()
        if (name in ds.variables or name in ds.dims) and not _same(ds[name], coord)
    }
    names = [name for name, coord in result.coords.items() if coord.dims in clashing]
    result = result.rename({name: f"{prefix}{name}" for name in [*result, *names]})
    for variable in result.data_vars.values():
        if others := variable.attrs.get("ancillary_variables"):
            renamed = [prefix + other for other in others.split()]
            variable.attrs["ancillary_variables"] = " ".join(renamed)
    return result


def _same(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Whether two coordinates are known to be the same without computing them."""
    lazy = ours.chunks is not None or theirs.chunks is not None
    return not lazy and ours.variable.identical(theirs.variable)


def _merge(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    new = {
        name: c.variable for name, c in result.coords.items() if name not in ds.coords
    }
    merged = ds.assign_coords(new).assign(
        {name: result[name].variable for name in result}
    )
    lines = [ds.attrs.get("history"), result.attrs["history"]]
    history = "\n".join(str(line) for line in lines if line)
    merged.attrs = {"Conventions": CONVENTIONS} | ds.attrs | {"history": history}
    return merged
