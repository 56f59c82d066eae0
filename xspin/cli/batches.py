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
from xspin.cli.source import Source
from xspin.grid.batch import SLICE_NUMBERS, THRESHOLDS
from xspin.grid.field import Field
from xspin.keywords import DEFAULT_WINDOW
from xspin.models.tile import Array

MIN_CHUNKS = 128
"""The chunks of a batch. Cores idle as a batch ends, so it must not be much smaller."""

_CHUNKS_PER_THREAD = 16
"""The same for large machines and clusters."""

_WINDOWS_PER_BATCH = 6
"""The slices that two batches share are read by both, so they must be a small part."""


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
        length = min(count * step, max_slices or size)
        others = [options.get("mask"), *options.get("covariates", ())]
        if not all(_can_be_cut_alike(da, other, dim) for other in others):
            length = size  # The verb lines them up, or says why it cannot.
        starts = range(0, size, length)
        return cls(dim, [range(start, min(start + length, size)) for start in starts])


class BatchedVerb:
    """The results of ``verb`` for the variables of a source, a batch at a time.

    Attributes
    ----------
    thresholds, categories
        For each variable that needed it, what a pass over the whole array has found.
    """

    def __init__(
        self,
        verb: Callable[..., xr.Dataset],
        source: Source,
        options: dict[str, Any],
        alone: bool,
    ) -> None:
        """Results that stand ``alone`` may have the names of the input's variables."""
        ds, names, self._as_read = source.ds, source.names, source.unconditional
        ds = ds[names] if alone else ds
        self._verb, self._ds, self._names, self._options = verb, ds, names, options
        self.along: Hashable | None = options.get("along")
        self.thresholds: dict[str, Array] = {}
        self.categories: dict[str, Array] = {}
        place = {key: options.get(key) for key in ("dims", "along")}
        self._numbers = {
            name: Field.of(ds[name], **place).slice_numbers for name in names
        }

    def results(self, dim: Hashable | None, part: range) -> xr.Dataset:
        """The new variables for these slices, and the fields before ``--where``."""
        whole = dim is None or len(part) == self._ds.sizes[dim]
        needed = {} if whole else {dim: self._needed(dim, part)}
        ds = self._ds.isel(_as_slices(needed))
        for name in self._names:
            options = {key: selected(one, needed) for key, one in self._options.items()}
            field = ds.variables[name].copy(deep=False)
            if name in self.categories:
                options["categories"] = self.categories[name]
            if name in self.thresholds:
                field.encoding[THRESHOLDS] = self.thresholds[name]
            if not whole:
                field.encoding[SLICE_NUMBERS] = self._numbers[name].isel(needed).values
            ds = add_results(ds.assign({name: field}), name, self._verb, **options)
            ds[name] = self._as_read.variables[name].isel(_as_slices(needed))
        # A status is the one variable of the input that a verb may replace.
        kept = {*self._names, *(f"{name}_status" for name in self._names)}
        ds = ds.drop_vars(set(self._ds.variables) - kept)
        if whole:
            return ds
        first = int(np.searchsorted(needed[dim], part.start))
        return ds.isel({dim: slice(first, first + len(part))})

    def _needed(self, dim: Hashable, part: range) -> Array:
        """The slices of the batch and of their windows, in the order of the input."""
        own = np.arange(part.start, part.stop)
        if dim != self.along:
            return own
        # Slices are numbered in the order of their dates, in which windows count too.
        numbers = self._numbers[self._names[0]]
        line = numbers.isel({other: 0 for other in numbers.dims if other != dim})
        by_date = np.argsort(line.values)
        before, after = _window(self._options)
        ranks = np.argsort(by_date)[own]
        near = np.unique(ranks[:, None] + np.arange(-before, after + 1))
        return np.sort(by_date[near[(near >= 0) & (near < len(by_date))]])


def _can_be_cut_alike(da: xr.DataArray, other: Any, dim: Hashable) -> bool:
    """Whether the same indices pick the same slices of a mask or a covariate."""
    if not isinstance(other, xr.DataArray) or other.sizes.get(dim, 1) == 1:
        return True
    unlabelled = dim not in da.coords or dim not in other.coords
    same_size = other.sizes[dim] == da.sizes[dim]
    return same_size and (unlabelled or other[dim].variable.equals(da[dim].variable))


def _window(options: dict[str, Any]) -> tuple[int, int]:
    window = options.get("window", DEFAULT_WINDOW)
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
        # A single slice serves all.
        own = {dim: one for dim, one in needed.items() if option.sizes.get(dim, 1) > 1}
        return option.isel(_as_slices(own))
    if isinstance(option, list):
        return [selected(item, needed) for item in option]
    return option
