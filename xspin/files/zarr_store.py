"""Write Zarr stores block by block: new ones, and amended copies of an input.

Writers keep nothing open, so the workers of a cluster can use them too.
"""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from xspin.files import attributes
from xspin.files.actual_range import widened
from xspin.files.blocks import ChunkShapes, Region
from xspin.files.packing import Packing
from xspin.models.tile import Array


def create(path: Path, template: xr.Dataset, chunk_shapes: ChunkShapes) -> None:
    """Start a new store. The variables in ``chunk_shapes`` are only defined so far."""
    shutil.rmtree(path, ignore_errors=True)
    # Format 2 is the one whose metadata can be consolidated without a warning.
    _define(path, template, chunk_shapes, mode="w-", zarr_format=2, consolidated=True)


def copy(source: Path, path: Path) -> None:
    """Copy a store, but not its permissions: the copy must be writable."""
    shutil.rmtree(path, ignore_errors=True)
    for folder, _, files in os.walk(source, followlinks=True):
        into = path / Path(folder).relative_to(source)
        into.mkdir()
        for name in files:
            shutil.copyfile(Path(folder, name), into / name)


def extend(
    path: Path, group: str | None, additions: xr.Dataset, chunk_shapes: ChunkShapes
) -> None:
    """Define more variables in a store, which keeps its format and all else."""
    for name in additions.variables:
        shutil.rmtree(path / _inner_path(group, name), ignore_errors=True)
    _consolidate(path)  # The list of arrays must not name those that were removed.
    before = _open_group(path, group).attrs.get("coordinates")
    _define(path, additions, chunk_shapes, mode="a", group=group, consolidated=False)
    if before:
        attrs = _open_group(path, group).attrs
        attrs["coordinates"] = attributes.all_words(
            before, attrs.get("coordinates", "")
        )
    _consolidate(path)


def widen_ranges(
    path: Path, group: str | None, packings: Mapping[Any, Packing]
) -> None:
    """Let the ``actual_range`` of filled arrays hold their new values."""
    for name, packing in packings.items():
        array = _open_group(path, group)[name]
        found = widened(array.attrs["actual_range"], array, packing)
        array.attrs["actual_range"] = np.asarray(found).tolist()
    if zarr.open_group(LocalStore(path), mode="r").metadata.consolidated_metadata:
        _consolidate(path)


def has_groups(path: Path) -> bool:
    return any(True for _ in zarr.open_group(LocalStore(path), mode="r").group_keys())


class ZarrWriter:
    """Writes the arrays ``names`` of an existing store.

    With ``packings``, blocks hold values for the gaps, and are NaN elsewhere.
    """

    def __init__(
        self,
        path: Path,
        names: Iterable[Hashable],
        group: str | None = None,
        packings: Mapping[Any, Packing] | None = None,
    ) -> None:
        self._path, self._group, self._packings = path, group, packings
        arrays = {name: self._open(name) for name in names}
        self.chunk_shapes: ChunkShapes = {
            name: array.shards or array.chunks for name, array in arrays.items()
        }

    def write(self, name: Hashable, region: Region, block: Array) -> None:
        if self._packings and np.isnan(block).all():
            return
        array = self._open(name)
        if self._packings:
            block = self._packings[name].fill_in(array[region], block)
        array[region] = block

    def close(self) -> None:
        """Remove the temporary files of chunks that a killed run was writing."""
        for name in self.chunk_shapes:
            for torn in (self._path / _inner_path(self._group, name)).rglob(
                "*.partial"
            ):
                torn.unlink()

    def _open(self, name: Hashable) -> Any:
        # Given as text, a path with "::" in it would be read as a chain of URLs.
        store = LocalStore(self._path)
        array = zarr.open_array(store, path=_inner_path(self._group, name), mode="r+")
        # Without a fill value, a chunk that is left out is undefined for other readers.
        return array.with_config({"write_empty_chunks": True})


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        # Zarr warns that consolidated metadata are not yet a part of format 3.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(LocalStore(path))


def _open_group(path: Path, group: str | None) -> Any:
    return zarr.open_group(
        LocalStore(path), mode="r+", path=group, use_consolidated=False
    )


def _inner_path(group: str | None, name: Hashable) -> str:
    return f"{group or ''}/{name}".strip("/")


def _define(
    path: Path, ds: xr.Dataset, chunk_shapes: ChunkShapes, **options: Any
) -> None:
    ds = attributes.portable(ds, attributes.for_zarr)
    for name, shape in chunk_shapes.items():
        ds.variables[name].encoding["chunks"] = shape
    store: Any = LocalStore(path)
    ds.to_zarr(store, compute=False, write_empty_chunks=True, **options)
