"""Find the result to draw among the variables of a Dataset."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

MAP_VARIABLES = {
    "classify": ("label", "status", "uncertainty", "variogram", "sample_variogram"),
    "predict": ("estimate", "status", "standard_error", "lower", "upper"),
}
"""What is drawn of the verbs that return a Dataset. The first variable marks it."""

_ARRAY_SUFFIXES = {
    "simulate": "_realizations",
    "variogram": "_variogram",
    "discretize": "_label",
    "fill": "",
}
"""What ``ds.spin`` appends to a name, for the verbs that return a single array."""

VERBS = (*MAP_VARIABLES, *_ARRAY_SUFFIXES)
"""If a field has results of several verbs, the first of these is drawn."""

_COORDINATES = ("class_id", "class_lower", "class_upper", "direction", "lag")


def find_result(
    dataset: xr.Dataset, name: Hashable | None, verb: str | None
) -> tuple[str, str, xr.Dataset | xr.DataArray]:
    """The verb that made a result, the name of its field, and the result itself.

    The result has lost the prefix that ``ds.spin`` gave to its variables. A variable
    that is no result counts as one of ``fill``, but only if ``name`` asks for it.
    """
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            f"result is a {type(dataset).__name__}; pass the whole Dataset that "
            "classify, predict or validate returned"
        )
    if verb not in (None, *VERBS):
        raise ValueError(f"verb={verb!r} is unknown; use one of {list(VERBS)}")
    found: dict[str, tuple[str, str]] = {}
    for candidate in [verb] if verb else VERBS:
        for field, key in _results_of(dataset, candidate).items():
            found.setdefault(field, (candidate, key))
    if name not in found and name in dataset.data_vars and verb is None:
        return "fill", str(name), dataset[name]
    if not found:
        raise ValueError(
            f"the Dataset holds no result of {verb or 'xspin'} with its status and "
            f"attributes; to draw one of {list(dataset.data_vars)}, pass it as name="
        )
    if name is None and len(found) > 1:
        raise ValueError(f"there are results for {list(found)}; pick one with name=")
    if name is not None and name not in found:
        raise ValueError(
            f"name={name!r} has no result; there are results for {list(found)}"
        )
    field = next(iter(found)) if name is None else str(name)
    verb, key = found[field]
    prefix = f"{field}_" if field else ""
    if verb in MAP_VARIABLES:
        return verb, field, _without_prefix(dataset, prefix, MAP_VARIABLES[verb])
    array = dataset[key]
    prefixed = [coord for coord in _COORDINATES if prefix + coord in array.dims]
    return verb, field, array.rename({prefix + coord: coord for coord in prefixed})


def _results_of(dataset: xr.Dataset, verb: str) -> dict[str, str]:
    """The fields that have a result of this verb, each with its main variable."""
    results = {}
    for key, variable in dataset.data_vars.items():
        if not isinstance(key, str):
            continue
        if verb in MAP_VARIABLES:
            prefix = key.removesuffix(MAP_VARIABLES[verb][0])
            marked = prefix != key and "xspin_dims" in variable.attrs
            discretized = variable.attrs.get("xspin_verb") == "discretize"
            if marked and not discretized and f"{prefix}status" in dataset:
                results[prefix.removesuffix("_")] = key
        elif variable.attrs.get("xspin_verb") == verb:
            results[key.removesuffix(_ARRAY_SUFFIXES[verb])] = key
    return results


def _without_prefix(
    dataset: xr.Dataset, prefix: str, variables: tuple[str, ...]
) -> xr.Dataset:
    """The variables to draw, and the coordinates that describe their classes."""
    data = dataset[[prefix + name for name in variables if prefix + name in dataset]]
    for name in _COORDINATES:
        source = prefix + name if prefix + name in dataset.coords else name
        if source in dataset.coords:
            data = data.assign_coords({source: dataset[source].variable})
    if not prefix:
        return data
    names = [name for name in variables + _COORDINATES if prefix + name in data]
    data = data.drop_vars(names, errors="ignore")
    return data.rename({prefix + name: name for name in names})
