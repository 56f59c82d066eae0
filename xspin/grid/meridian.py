"""Handle global grids whose last columns repeat their first ones.

With longitudes from 0 to 360 inclusive, one meridian has two columns. Ocean models
repeat two or more. A verb works on a single turn round the globe, which wraps like any
other, and its results are then copied to the repeated columns.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from xspin.exceptions import GeometryWarning
from xspin.grid.axes import find_dims
from xspin.grid.globe import columns_per_turn
from xspin.grid.mask import align_along, align_mask, mask_or_carried
from xspin.grid.missing import decode
from xspin.models.tile import Array
from xspin.operations.status import FILLED, OBSERVED, OUTSIDE
from xspin.warn import WarnOnce

Verb = TypeVar("Verb", bound=Callable[..., Any])

_VALUES = "estimate", "lower", "upper"
"""The result variables that equal the input wherever that is observed."""

_ROUNDING = 1e-4
"""Copies of a meridian agree if they differ by this share of their size, or less."""


def merging_repeated_columns(verb: Verb) -> Verb:
    """Let a verb treat a meridian that has two columns as one place."""

    @functools.wraps(verb)
    def call(da: Any, *args: Any, **options: Any) -> Any:
        overlap = _Overlap.find(da, options)
        if overlap is None:
            return verb(da, *args, **options)
        result = verb(overlap.merged(), *args, **overlap.cut_options(options))
        return overlap.restore(result)

    return cast(Verb, call)


@dataclass(frozen=True)
class _Overlap:
    """An array whose columns from ``period`` on repeat those from 0 on."""

    da: xr.DataArray
    x: Hashable
    period: int
    inside: xr.Variable | None
    nodata: float | None

    @classmethod
    def find(cls, da: Any, options: dict[str, Any]) -> _Overlap | None:
        usable = isinstance(da, xr.DataArray) and da.size and da.dtype.kind in "biuf"
        if not usable or options.get("periodic") not in (None, True):
            return None
        y, x = find_dims(da, options.get("dims"))
        period = columns_per_turn(da, y, x)
        if period is None or period == da.sizes[x]:
            return None
        mask = mask_or_carried(da, options.get("mask"))
        inside = None if mask is None else align_mask(da, mask)
        return cls(da, x, period, inside, options.get("nodata"))

    @property
    def first(self) -> dict[Hashable, slice]:
        """The columns that are repeated."""
        return {self.x: slice(0, self.da.sizes[self.x] - self.period)}

    @property
    def middle(self) -> dict[Hashable, slice]:
        return {self.x: slice(self.first[self.x].stop, self.period)}

    @property
    def last(self) -> dict[Hashable, slice]:
        """The columns that repeat them."""
        return {self.x: slice(self.period, None)}

    def merged(self) -> xr.DataArray:
        """One turn, as stored, with the observations of both copies of a column."""
        stored = self.da.variable.to_base_variable()
        only_in_last = xr.apply_ufunc(
            functools.partial(_only_in_last, WarnOnce()),
            self._observations(self.first),
            self._observations(self.last),
            dask="parallelized",
            output_dtypes=[bool],
        )
        edge = stored[self.first].where(~only_in_last, stored[self.last])
        data = self._joined(edge, stored[self.middle]).data
        return self._cut(self.da).copy(deep=False, data=data)  # type: ignore[no-any-return]

    def cut_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """The verb's keywords, with the arrays among them cut to one turn."""
        cut = options | {
            name: self._cut(self._aligned(name, options[name]))
            for name in ("covariates", "pattern")
            if name in options
        }
        if self.inside is not None and self.x not in self.inside.dims:
            cut["mask"] = self.inside
        elif self.inside is not None:
            edge = self.inside[self.first] | self.inside[self.last]
            cut["mask"] = self._joined(edge, self.inside[self.middle])
        return cut

    def restore(self, result: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
        """Give the maps of a result all the columns that the input has."""
        if self.x not in result.dims:
            return result
        coords = {name: coord.variable for name, coord in result.coords.items()}
        for name, coord in self.da.coords.items():
            if self.x in coord.dims:
                coords[name] = coord.variable
        if isinstance(result, xr.Dataset):
            maps = {name: self._widened(name, result[name].variable) for name in result}
            return xr.Dataset(maps, coords, result.attrs)
        name = "label" if "unlabelled" in result.attrs else "estimate"
        wide = self._widened(name, result.variable)
        widened = xr.DataArray(wide, coords, attrs=result.attrs)
        widened.name = result.name  # The constructor would take a Dask array's name.
        return widened

    def _aligned(self, name: str, value: Any) -> Any:
        """An argument whose columns are in the order of the array's."""
        if isinstance(value, list | tuple):
            return [self._aligned(name, one) for one in value]
        if name == "pattern" and not isinstance(value, str):
            return align_mask(self.da, value, name)
        if isinstance(value, xr.DataArray | xr.Dataset) and self.x in value.dims:
            return align_along(self.da, value, self.x, name)
        return value

    def _cut(self, value: Any) -> Any:
        width = self.da.sizes[self.x]
        if isinstance(value, list | tuple):
            return type(value)(map(self._cut, value))
        labelled = isinstance(value, xr.DataArray | xr.Dataset | xr.Variable)
        if labelled and value.sizes.get(self.x) == width:
            return value.isel({self.x: slice(0, self.period)})
        return value

    def _joined(self, *parts: xr.Variable) -> xr.Variable:
        """The parts side by side, in the input's chunks along x if they are lazy."""
        joined: xr.Variable = xr.Variable.concat(parts, str(self.x))
        if joined.chunks is not None:
            sizes = self.da.chunksizes.get(self.x, (self.da.sizes[self.x],))
            ends = np.unique(np.minimum(np.cumsum(sizes), joined.sizes[self.x]))
            joined = joined.chunk({self.x: tuple(np.diff(ends, prepend=0).tolist())})
        return joined

    def _inside(self, columns: dict[Hashable, slice]) -> xr.Variable:
        if self.inside is None:
            return xr.Variable((), True)
        return self.inside.isel(columns, missing_dims="ignore")

    def _observations(self, columns: dict[Hashable, slice]) -> xr.Variable:
        values = decode(self.da.isel(columns), self.nodata).variable
        kept: xr.Variable = values.where(np.isfinite(values) & self._inside(columns))
        return kept

    def _widened(self, name: Hashable, result: xr.Variable) -> xr.Variable:
        if self.x not in result.dims:
            return result
        first, last = (
            self._for_columns(name, result[self.first], columns)
            for columns in (self.first, self.last)
        )
        wide = self._joined(first, result[self.middle], last)
        return xr.Variable(wide.dims, wide.data, result.attrs)

    def _for_columns(
        self, name: Hashable, shared: xr.Variable, columns: dict[Hashable, slice]
    ) -> xr.Variable:
        """The result for one copy of the columns, with its own data and mask."""
        own, result = self._observations(columns), shared
        outside: Any = shared.attrs.get("unlabelled", np.nan)
        if name in _VALUES:
            result = shared.where(own.isnull(), own)
        elif name == "status":
            result = shared.where(own.notnull() | (shared != OBSERVED), FILLED)
            outside = OUTSIDE
        result = result.where(self._inside(columns), outside)
        return cast(xr.Variable, result.astype(shared.dtype).transpose(*shared.dims))


def _only_in_last(warn: WarnOnce, first: Array, last: Array) -> Array:
    """Where only the last copy is observed. It warns if the two copies disagree."""
    size = np.fmax.reduce(abs(first), axis=None, initial=1)
    if (abs(first - last) > _ROUNDING * size).any():
        warn(
            "the last columns have the same longitudes as the first ones but other "
            "values; gaps, and the labels of both, follow the first; if the longitudes "
            "are wrong, correct them or pass periodic=False",
            GeometryWarning,
        )
    return np.asarray(np.isnan(first) & ~np.isnan(last))
