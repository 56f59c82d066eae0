"""Call a verb on a long stack part by part, with the results of a single call.

Dask's graph, and the memory that it takes, then do not grow with the stack's length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspin.api.dataset import add_results
from xspin.models.tile import Array

MIN_CHUNKS = 128
"""The chunks of a batch. Cores idle as a batch ends, so it must not be much smaller."""

_CHUNKS_PER_THREAD = 16
"""The same for large machines and clusters."""

_WINDOWS_PER_BATCH = 6
"""The slices that two batches share are read by both, so they must be a small part."""

_DEFAULT_WINDOW = 8


@dataclass(frozen=True)
class Batches:
    """The parts of a stack along ``dim``, which is None if there is only one slice."""

    dim: Hashable | None
    parts: list[range]

    @classmethod
    def of(
        cls,
        da: xr.DataArray,
        dims: Sequence[Hashable],
        options: dict[str, Any],
        threads: int,
        max_slices: int | None = None,
    ) -> Batches:
        """Cut the longest of ``dims``, at the edges of the array's chunks."""
        if not dims:
            return cls(None, [range(1)])
        dim = max(dims, key=lambda dim: len(da.chunksizes[dim]))
        chunks_across = da.data.npartitions // len(da.chunksizes[dim])
        wanted = max(MIN_CHUNKS, _CHUNKS_PER_THREAD * threads)
        step, size = da.chunksizes[dim][0], da.sizes[dim]
        count = math.ceil(wanted / chunks_across)
        if dim == options.get("along"):
            shared = sum(_window(options))
            count = max(count, math.ceil(_WINDOWS_PER_BATCH * shared / step))
        length = size if count else min(count * step, max_slices or size)
        starts = range(0, size, length)
        return cls(dim, [range(start, min(start + length, size)) for start in starts])


class BatchedVerb:
    """The results of ``verb`` for the variables ``names``, a batch at a time.

    ``classes`` holds, for each name, what was found in the whole array to name its
    classes: its "thresholds" or its "categories".
    """

    def __init__(
        self,
        verb: Callable[..., xr.Dataset],
        ds: xr.Dataset,
        names: Sequence[str],
        spatial: Sequence[Hashable],
        options: dict[str, Any],
        classes: dict[str, dict[str, Array]],
    ) -> None:
        self._verb, self._ds, self._names = verb, ds, names
        self._spatial, self._options, self._classes = spatial, options, classes

    def results(self, dim: Hashable | None, part: range) -> xr.Dataset:
        """The fields and their new variables for these slices, lazily."""
        whole = dim is None or len(part) == self._ds.sizes[dim]
        needed = {} if whole else {dim: self._needed(dim, part)}
        ds = self._ds.isel(_as_slices(needed))
        options = {key: selected(one, needed) for key, one in self._options.items()}
        for name in self._names:
            found = self._classes.get(name, {})
            field = ds[name].variable.copy(deep=False)
            if "thresholds" in found:
                field.encoding["xspin_thresholds"] = found["thresholds"]
            if not whole:
                field.encoding["xspin_slice_numbers"] = self._numbers(name, needed)
            own = {"categories": found["categories"]} if "categories" in found else {}
            ds = add_results(
                ds.assign({name: field}), name, self._verb, **options | own
            )
        # A status is the one variable of the input that a verb may replace.
        replaced = {f"{name}_status" for name in self._names}
        ds = ds.drop_vars(set(self._ds.variables) - replaced - set(self._names))
        if whole:
            return ds
        first = int(np.searchsorted(needed[dim], part.start))
        return ds.isel({dim: slice(first, first + len(part))})

    def _needed(self, dim: Hashable, part: range) -> Array:
        """The slices of the batch and of their windows, in the order of the input."""
        own = np.arange(part.start, part.stop)
        if dim != self._options.get("along"):
            return own
        before, after = _window(self._options)
        values = self._ds[dim].values
        sortable = values.dtype.kind in "iufMm"
        order = (
            np.argsort(values, kind="stable") if sortable else np.arange(len(values))
        )
        ranks = np.argsort(order)[own]
        near = np.unique(ranks[:, None] + np.arange(-before, after + 1))
        return np.sort(order[near[(near >= 0) & (near < len(order))]])

    def _numbers(self, name: str, needed: dict[Any, Array]) -> Array:
        """The slices' places in the whole array, which seed their random numbers."""
        sizes = self._ds[name].sizes
        dims = [dim for dim in sizes if dim not in self._spatial]
        lines = [needed.get(dim, np.arange(sizes[dim])) for dim in dims]
        shape = [sizes[dim] for dim in dims]
        return np.asarray(np.ravel_multi_index(np.ix_(*lines), shape))


def _window(options: dict[str, Any]) -> tuple[int, int]:
    window = options.get("window", _DEFAULT_WINDOW)
    before, after = window if isinstance(window, tuple) else (window, window)
    return before, after


def as_slice(indices: Array) -> Array | slice:
    """A slice for indices that follow each other: it keeps the edges of the chunks."""
    consecutive = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if consecutive else indices


def _as_slices(needed: dict[Any, Array]) -> dict[Any, Array | slice]:
    return {dim: as_slice(indices) for dim, indices in needed.items()}


def selected(option: Any, needed: dict[Any, Array]) -> Any:
    """The part of an array, or of each in a list, that a batch needs."""
    if isinstance(option, xr.DataArray):
        return option.isel(_as_slices(needed), missing_dims="ignore")
    if isinstance(option, list):
        return [selected(item, needed) for item in option]
    return option
