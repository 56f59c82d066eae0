"""One array whose slices lie in many files, each of which is read on its own terms.

It is a single layer of Dask's graph, however many files there are. One task reads a
block, decodes it if the files are not stored alike, and applies the quality flags.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array
import numpy as np

from xspin.grid.field import as_slice
from xspin.models.tile import Array

Convert = Callable[[Array], Array]
Region = Mapping[Hashable, slice]

ABSENT = -1
"""Stands for an index where there is nothing to point to."""


@dataclass(frozen=True)
class Repeated:
    """The indices of a coarse grid's cells, for the ``pixels`` of a finer one."""

    pixels: range
    factor: int

    def __getitem__(self, part: slice) -> Array:
        own = self.pixels[part]
        return np.arange(own.start, own.stop, own.step) // self.factor


@dataclass(frozen=True)
class Layer:
    """One variable of one file.

    Attributes
    ----------
    array
        Reads the stored values when it is indexed.
    dims
        Its dimensions in the file's order, with the names that they have in the join.
    time, band
        Those of ``dims`` along which its slices are picked, or None.
    converts
        What is done to the stored values of each band. The others stay as stored.
    valid
        Reads the file's mask band, if it has one and it is to be applied.
    lookups
        For a dimension in which its grid is coarser or runs the other way, its own
        index for each index of the join.
    """

    array: Any
    dims: tuple[Hashable, ...]
    time: Hashable | None = None
    band: Hashable | None = None
    converts: Mapping[int, Convert] = field(default_factory=dict)
    valid: Any = None
    lookups: Mapping[Hashable, Array | Repeated] = field(default_factory=dict)

    def slices(self, picks: Array, region: Region, blank: Any) -> Iterator[Array]:
        """The slices at these pairs of time and band, all from one read.

        Each has the dimensions of ``region``, with length 1 on those the file lacks.
        """
        times, time_of = np.unique(picks[:, 0], return_inverse=True)
        bands, band_of = np.unique(picks[:, 1], return_inverse=True)
        values = self._read(self.array, times, bands, region)
        valid = self.valid and self._read(self.valid, times, bands, region)
        for time, band in zip(time_of, band_of, strict=True):
            place = time % values.shape[0], band % values.shape[1], ...
            one = values[place]
            if convert := self.converts.get(int(bands[band])):
                one = convert(one)
            yield one if valid is None else np.where(valid[place], one, blank)

    def _read(self, array: Any, times: Array, bands: Array, region: Region) -> Array:
        """Part of an array, on the axes of time, of band and of the region."""
        key: dict[Hashable | None, Any] = {
            dim: region.get(dim, slice(1)) for dim in self.dims
        }
        wanted = {dim: own[region[dim]] for dim, own in self.lookups.items()}
        key |= {dim: slice(own.min(), own.max() + 1) for dim, own in wanted.items()}
        key |= {self.time: as_slice(times), self.band: as_slice(bands)}
        block = np.asarray(array[tuple(key[dim] for dim in self.dims)])
        for dim, own in wanted.items():
            block = block.take(own - own.min(), self.dims.index(dim))
        order = [self.time, self.band, *region]
        axes = [self.dims.index(dim) for dim in order if dim in self.dims]
        shape = [
            block.shape[self.dims.index(d)] if d in self.dims else 1 for d in order
        ]
        return np.moveaxis(block, axes, range(len(axes))).reshape(shape)


@dataclass(frozen=True)
class JoinedArray:
    """The slices of several layers as one array.

    Attributes
    ----------
    sizes
        The dimensions in their order, with their lengths.
    keys
        The dimensions along which the files are joined.
    cells
        For each index along ``keys``, three numbers: that of the layer, and the time
        and the band within it. The layer may be ``ABSENT``.
    blank
        The value of absent slices, of masked pixels, and of those that fail one of
        the ``conditions``. These are arrays of truth values with the same sizes.
    """

    sizes: Mapping[Hashable, int]
    dtype: np.dtype[Any]
    keys: tuple[Hashable, ...]
    cells: Array
    layers: Sequence[Layer]
    blank: Any = 0
    conditions: Sequence[JoinedArray] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def ndim(self) -> int:
        return len(self.sizes)

    def lazily(self, chunks: Mapping[Hashable, int]) -> dask.array.Array:
        array: dask.array.Array = dask.array.from_array(
            self,
            tuple(chunks.get(dim, -1) for dim in self.sizes),
            name=f"open-{uuid.uuid4().hex}",
            getitem=_read_block,
            meta=np.empty((0,) * self.ndim, self.dtype),
        )
        return array

    def __getitem__(self, place: tuple[slice, ...]) -> Array:
        """The block at one slice for each dimension."""
        region = dict(zip(self.sizes, place, strict=True))
        cells = self.cells[tuple(region.pop(dim) for dim in self.keys)]
        shape = [len(range(self.sizes[dim])[part]) for dim, part in region.items()]
        listed = cells.reshape(-1, 3)
        block = np.empty((len(listed), *shape), self.dtype)
        for number in np.unique(listed[:, 0]):
            own = np.flatnonzero(listed[:, 0] == number)
            if number == ABSENT:
                block[own] = self.blank
                continue
            slices = self.layers[number].slices(listed[own, 1:], region, self.blank)
            for index, values in zip(own, slices, strict=True):
                block[index, ...] = values
        dims = [*self.keys, *region]
        block = block.reshape(*cells.shape[:-1], *shape)
        block = block.transpose([dims.index(dim) for dim in self.sizes])
        for condition in self.conditions:
            np.copyto(block, self.blank, "unsafe", where=~condition[place])
        return np.ascontiguousarray(block)


def _read_block(array: JoinedArray, place: tuple[slice, ...]) -> Array:
    # Dask merges later indexing into its own getters, but leaves this one alone.
    return array[place]
