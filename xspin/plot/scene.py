"""Find a result in a Dataset, and load as much of it as a picture needs."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

#: Pixels along the longer side of a map, beyond which it is thinned.
MAX_SIDE = 1200

#: The variables that are drawn from each verb's result; the first marks it.
VARIABLES = {
    "classify": ("label", "status", "uncertainty", "variogram", "sample_variogram"),
    "predict": ("estimate", "status", "standard_error"),
}
_COORDINATES = ("class_id", "class_lower", "class_upper", "direction", "lag")


@dataclass(frozen=True)
class Scene:
    """One field's result in memory, thinned, and under the verb's own names."""

    data: xr.Dataset
    verb: str
    title: str
    y: Hashable
    x: Hashable
    stride: int

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        name: str | None,
        verb: str | None,
        *,
        max_slices: int = 1,
        max_side: int = MAX_SIDE,
    ) -> Scene:
        """Everything is checked first, then computed in one go."""
        if max_side < 1:
            raise ValueError(f"max_side={max_side!r} must be at least 1 pixel")
        verb, prefix = _find(result, name, verb)
        data = _unprefixed(result, prefix, VARIABLES[verb])
        main = data[VARIABLES[verb][0]]
        y, x = json.loads(main.attrs["xspin_dims"])
        _check_slices(main, y, x, max_slices)
        if verb == "classify":
            data = data.assign(_class_counts(data, y, x))
        stride = math.ceil(max(main.sizes[y], main.sizes[x]) / max_side)
        data = data.isel(dict.fromkeys((y, x), slice(None, None, stride)))
        return cls(data.compute(), verb, prefix.removesuffix("_"), y, x, stride)

    def slices(self) -> Iterator[Scene]:
        """Each slice alone, titled by its place among the others."""
        sizes = _slice_sizes(self.data["status"], self.y, self.x)
        for index in np.ndindex(*sizes.values()):
            places = dict(zip(sizes, index, strict=True))
            words = [
                f"{dim} = {_place(self.data[dim][i])}"
                for dim, i in places.items()
                if sizes[dim] > 1
            ]
            yield replace(self, data=self.data.isel(places), title=", ".join(words))

    def map(self, variable: str) -> NDArray[Any]:
        """A variable of a single slice as rows and columns."""
        self.require(variable)
        return self.data[variable].transpose(self.y, self.x).values

    def require(self, variable: str) -> None:
        if variable not in self.data:
            raise ValueError(
                f"the result has no {variable!r} to draw; classify leaves out the "
                "uncertainty with members=1, and the variograms with max_lag=0"
            )


def single(result: xr.Dataset, name: str | None, verb: str | None) -> Scene:
    """The only slice of a result."""
    return next(Scene.of(result, name, verb).slices())


def _find(result: xr.Dataset, name: str | None, verb: str | None) -> tuple[str, str]:
    """The verb that made the result, and the prefix of its variables."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"result is a {type(result).__name__}; pass the whole Dataset that "
            "classify, predict or validate returned"
        )
    if verb not in (None, *VARIABLES):
        raise ValueError(f"verb={verb!r} is unknown; use 'classify' or 'predict'")
    found: dict[str, str] = {}
    for maker in [verb] if verb else VARIABLES:
        mark = VARIABLES[maker][0]
        for key, variable in result.data_vars.items():
            prefix = str(key).removesuffix(mark)
            marked = prefix != key and "xspin_dims" in variable.attrs
            if marked and f"{prefix}status" in result:
                found.setdefault(prefix, maker)
    names = [prefix.removesuffix("_") for prefix in found]
    if not found:
        raise ValueError(
            f"the Dataset holds no result of {verb or 'classify or predict'} with its "
            f"status and attributes; its variables are {list(result.data_vars)}"
        )
    if name is None and len(found) > 1:
        raise ValueError(f"there are results for {names}; pick one with name=")
    if name is not None and name not in names:
        raise ValueError(f"name={name!r} has no result; there are results for {names}")
    prefix = list(found)[0 if name is None else names.index(name)]
    return found[prefix], prefix


def _unprefixed(
    result: xr.Dataset, prefix: str, variables: tuple[str, ...]
) -> xr.Dataset:
    """The variables to draw, with no coordinate that would be read for nothing."""
    data = result[[prefix + name for name in variables if prefix + name in result]]
    for name in _COORDINATES:
        source = prefix + name if prefix + name in result.coords else name
        if source in result.coords:
            data = data.assign_coords({source: result[source].variable})
    names = [n for n in variables + _COORDINATES if prefix and prefix + n in data]
    data = data.drop_vars(names, errors="ignore")
    return data.rename({prefix + name: name for name in names})


def _slice_sizes(main: xr.DataArray, y: Hashable, x: Hashable) -> dict[Hashable, int]:
    return {dim: size for dim, size in main.sizes.items() if dim not in (y, x)}


def _check_slices(main: xr.DataArray, y: Hashable, x: Hashable, limit: int) -> None:
    if y not in main.dims or x not in main.dims or not main.size:
        raise ValueError(
            f"a map needs pixels along {y!r} and {x!r}, but the result has the sizes "
            f"{dict(main.sizes)}"
        )
    sizes = _slice_sizes(main, y, x)
    if (count := math.prod(sizes.values())) > limit:
        first = ", ".join(f"{dim}=0" for dim, size in sizes.items() if size > 1)
        raise ValueError(
            f"the result has {count} slices and this picture takes at most {limit}; "
            f"pick some first, as in result.isel({first})"
        )


def _class_counts(data: xr.Dataset, y: Hashable, x: Hashable) -> dict[str, xr.Variable]:
    """Histograms of all pixels, because thinning can hit only gaps or miss them."""
    codes = np.atleast_1d(data["label"].attrs["flag_values"])
    label, status = (
        data[name].variable.transpose(..., y, x) for name in ("label", "status")
    )
    counts = {}
    for value, name in enumerate(("observed_counts", "filled_counts")):
        if label.chunks is None:
            blocks = _count(label.data, status.data, codes=codes, wanted=value)
        else:
            blocks = label.data.map_blocks(
                _count,
                status.chunk(label.chunksizes).data,
                codes=codes,
                wanted=value,
                chunks=(*label.chunks[:-2], 1, 1, codes.size),
                new_axis=label.ndim,
                meta=np.empty((0,) * (label.ndim + 1), int),
            )
        counts[name] = xr.Variable((*label.dims, "counted_class"), blocks).sum([y, x])
    return counts


def _count(
    label: NDArray[Any], status: NDArray[Any], codes: NDArray[Any], wanted: int
) -> NDArray[np.int64]:
    counts = np.empty((*label.shape[:-2], 1, 1, codes.size), np.int64)
    for index in np.ndindex(label.shape[:-2]):
        chosen = label[index][status[index] == wanted]
        counts[index] = [np.count_nonzero(chosen == code) for code in codes]
    return counts


def _place(coordinate: xr.DataArray) -> str:
    value = coordinate.values[()]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:g}" if isinstance(value, np.floating) else str(value)
