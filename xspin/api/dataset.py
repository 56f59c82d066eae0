"""Run a verb on variables of a Dataset, and put the results back into it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import xarray as xr

from xspin.grid.metadata import CONVENTIONS, RESULTS
from xspin.keywords import Names

Verb = Callable[..., Any]

_ARRAY_RESULTS = {
    "discretize": ["label"],
    "simulate": ["realizations"],
    "variogram": ["variogram", "variogram_pairs"],
}
"""The variables that stand for the result of a verb that returns one array."""


def add_results(
    ds: xr.Dataset, names: Names | None, verb: Verb, **options: Any
) -> xr.Dataset:
    """Call ``verb`` on each named variable, and add its results as ``<name>_...``.

    A coordinate such as ``class_lower`` gets the prefix too, but only if the Dataset
    has another of that name.
    """
    sources, options = _resolve(ds, names, options)
    results = (RESULTS | _ARRAY_RESULTS)[verb.__name__]
    if options.get("interval") is not None:
        results = [*results, "lower", "upper"]
    for name in sources:
        _check_unused(ds, name, verb.__name__, results)
    for name, source in sources.items():
        result = _as_dataset(verb(source, **options), verb.__name__)
        ds = _merge(ds, _prefixed(ds, result, source, f"{name}_"))
    return ds


def replace_variables(
    ds: xr.Dataset, names: Names | None, verb: Verb, **options: Any
) -> xr.Dataset:
    """Replace each named variable by the array that ``verb`` makes of it."""
    sources, options = _resolve(ds, names, options)
    arrays = {name: verb(source, **options) for name, source in sources.items()}
    replaced = ds.assign({name: array.variable for name, array in arrays.items()})
    return _with_history(replaced, [_history_of(array) for array in arrays.values()])


def gather_results(
    ds: xr.Dataset, names: Names | None, verb: Verb, **options: Any
) -> xr.Dataset:
    """A new Dataset of the arrays that ``verb`` makes of the named variables."""
    sources, options = _resolve(ds, names, options)
    arrays = {name: verb(source, **options) for name, source in sources.items()}
    return xr.Dataset(arrays, attrs=ds.attrs)


def apply_to_one(
    ds: xr.Dataset,
    name: Hashable | None,
    verb: Callable[..., xr.Dataset],
    **options: Any,
) -> xr.Dataset:
    """The result of ``verb`` for a single variable."""
    sources, options = _resolve(ds, name, options)
    if len(sources) > 1:
        raise ValueError(f"name={name!r} must be one variable; call once for each")
    (source,) = sources.values()
    return verb(source, **options)


def _resolve(
    ds: xr.Dataset, names: Names | None, options: dict[str, Any]
) -> tuple[dict[Hashable, xr.DataArray], dict[str, Any]]:
    """Look up the variables that ``names``, ``mask`` and ``covariates`` name."""
    options = dict(options)
    if isinstance(options.get("mask"), str):
        options["mask"] = _variable(ds, "mask", options["mask"])
    covariates = options.get("covariates")
    if isinstance(covariates, str | list | tuple):
        options["covariates"] = covariates = [
            _variable(ds, "covariates", one) if isinstance(one, str) else one
            for one in ([covariates] if isinstance(covariates, str) else covariates)
        ]
    if names is None:
        others = covariates if isinstance(covariates, list) else [covariates]
        names = _only_grid(ds, [options.get("mask"), *others])
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"names={names!r} must list one variable or more, each once")
    return {name: _variable(ds, "names", name) for name in listed}, options


def _only_grid(ds: xr.Dataset, used: list[Any]) -> Hashable:
    """The one variable that is a grid, and is not ``used`` for something else."""
    taken = {getattr(array, "name", None) for array in used}
    for variable in ds.variables.values():
        taken |= {variable.attrs.get("bounds"), variable.encoding.get("bounds")}
    grids = [name for name in ds.data_vars if ds[name].ndim >= 2 and name not in taken]
    if len(grids) != 1:
        raise ValueError(
            f"the Dataset has the grids {grids}; name the variable to work on as the "
            "first argument"
        )
    return grids[0]


def _variable(ds: xr.Dataset, argument: str, name: Hashable) -> xr.DataArray:
    if name not in ds.variables:
        raise ValueError(
            f"{argument}={name!r} is not in the Dataset; "
            f"use one of {list(ds.data_vars)}"
        )
    return ds[name]


def _check_unused(
    ds: xr.Dataset, name: Hashable, verb: str, results: list[str]
) -> None:
    """Refuse to replace a variable, except the ``status`` of an earlier verb."""
    taken = [f"{name}_{result}" for result in results]
    taken = [key for key in taken if key in ds.variables and not _is_status(ds, key)]
    if taken:
        raise ValueError(
            f"the Dataset has {taken} already, which {verb} of {name!r} would replace; "
            "remove them with drop_vars, or rename them"
        )


def _is_status(ds: xr.Dataset, name: str) -> bool:
    return name.endswith("_status") and "xspin_verb" in ds[name].attrs


def _as_dataset(result: xr.Dataset | xr.DataArray, verb: str) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    dataset = result.to_dataset(name=_ARRAY_RESULTS[verb][0])
    if verb == "variogram":
        dataset = dataset.reset_coords("pairs").rename(pairs="variogram_pairs")
    return dataset.assign_attrs(history=_history_of(result))


def _history_of(result: xr.DataArray) -> str:
    return "xspin {xspin_version} {xspin_verb} {xspin_arguments}".format(**result.attrs)


def _prefixed(
    ds: xr.Dataset, result: xr.Dataset, source: xr.DataArray, prefix: str
) -> xr.Dataset:
    result = result.drop_vars(list(source.coords), errors="ignore")
    clashing_dims = {
        coord.dims
        for name, coord in result.coords.items()
        if (name in ds.variables or name in ds.dims) and not _same(ds[name], coord)
    }
    coords = [name for name, one in result.coords.items() if one.dims in clashing_dims]
    result = result.rename({name: f"{prefix}{name}" for name in [*result, *coords]})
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
    coords = {
        name: coord.variable
        for name, coord in result.coords.items()
        if name not in ds.coords
    }
    variables = {name: result[name].variable for name in result}
    merged = ds.assign_coords(coords).assign(variables)
    return _with_history(merged, [result.attrs["history"]])


def _with_history(ds: xr.Dataset, lines: list[str]) -> xr.Dataset:
    history = "\n".join(str(line) for line in [ds.attrs.get("history"), *lines] if line)
    ds.attrs = {"Conventions": CONVENTIONS} | ds.attrs | {"history": history}
    return ds
