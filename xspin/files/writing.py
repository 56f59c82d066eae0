"""Write a lazy Dataset into a stage, with every block computed once."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xspin.files.staging import Stage
from xspin.models.tile import TILE, Array
from xspin.tiling.graph import DaskArray, Index, edges

Run = Callable[[list[Any]], Any]
"""Computes some Dask collections together."""

_CHECKED = 2**28
"""Bytes of an input that one task takes the checksum of."""

_MEANINGFUL = "units", "calendar", "grid_mapping", "coordinates"
"""The parts of an encoding that do not belong to the input's format."""


def plain(ds: xr.Dataset) -> xr.Dataset:
    """Forget how the inputs were laid out, and add no fill value to what had none."""
    ds = ds.copy()
    ds.encoding = {}
    for variable in ds.variables.values():
        encoding = {
            key: variable.encoding[key]
            for key in _MEANINGFUL
            if key in variable.encoding
        }
        if not {"_FillValue", "xspin_verb"} & set(variable.attrs):
            encoding["_FillValue"] = None
        variable.encoding = encoding
    return ds


def write_netcdf(ds: xr.Dataset, stage: Stage) -> None:
    for name, variable in ds.variables.items():
        # From CF 1.12 on, labels along a dimension must be arrays of characters.
        if (
            name in ds.dims
            and variable.dtype.kind == "O"
            and isinstance(variable.values[0], str)
        ):
            variable.encoding["dtype"] = "S1"
        if variable.chunks and variable.size:
            sizes = tuple(min(max(along), TILE) for along in variable.chunks)
            variable.encoding |= {"zlib": True, "complevel": 1, "chunksizes": sizes}
    ds.to_netcdf(stage.draft, engine="netcdf4")


def spill(ds: xr.Dataset, stage: Stage, run: Run) -> xr.Dataset:
    """Compute the new variables into plain files, and give a Dataset that reads those.

    A worker that died while it wrote to NetCDF or GeoTIFF would ruin the whole file.
    """
    ds, saves = ds.copy(), []
    for number, variable in enumerate(ds.variables.values()):
        if variable.chunks is None:
            continue
        stem, lazy = stage.folder / f"spill{number}", variable.data
        if "xspin_verb" in variable.attrs or variable.ndim < 2:
            saves.append(_for_blocks("spill", partial(_save, stem), lazy))
            variable.data = dask.array.map_blocks(
                partial(_load, stem),
                chunks=lazy.chunks,
                dtype=lazy.dtype,
                meta=lazy._meta,
            )
    run(saves)
    return ds


def write_zarr(
    ds: xr.Dataset,
    stage: Stage,
    run: Run,
    inputs: Sequence[Path],
    arguments: dict[str, Any],
) -> None:
    """Write the chunks that an earlier run of the same job has not marked as done."""
    job = {
        "arguments": json.dumps(arguments, sort_keys=True),
        "data": _checksums(inputs, run),
    }
    record, done = stage.folder / "job.json", stage.folder / "done"
    if record.exists():
        before = json.loads(record.read_text())
        for part in job:
            if before[part] != job[part]:
                raise ValueError(
                    f"--resume is refused, since the interrupted run had other {part}; "
                    "repeat it as it was, or leave out --resume to start again"
                )
    else:
        # Format 2 is the one whose metadata can be consolidated without a warning.
        _blank(ds).to_zarr(
            stage.draft, mode="w", compute=False, zarr_format=2, consolidated=True
        )
        done.mkdir(exist_ok=True)
        record.with_suffix(".new").write_text(json.dumps(job))
        record.with_suffix(".new").replace(record)
    writes, finished = [], set(done.iterdir())
    for name, variable in ds.variables.items():
        if variable.chunks is not None:
            mark, spans = done / str(name), list(map(edges, variable.chunks))
            task = partial(_store, stage.draft, str(name), spans, mark)
            stored = _for_blocks("store", task, variable.data)
            todo = [
                i for i in np.ndindex(stored.shape) if _file(mark, i) not in finished
            ]
            if len(todo) == stored.size:
                writes.append(stored)
            elif todo:
                writes.append(stored.vindex[*np.transpose(todo)])
    run(writes)
    for torn in stage.draft.rglob("*.partial") if finished else ():
        torn.unlink()


def _blank(ds: xr.Dataset) -> xr.Dataset:
    """The same layout without the tasks, all of which xarray would build."""
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is not None:
            variable.data = dask.array.zeros_like(variable.data)
    return ds


def _for_blocks(name: str, action: Callable[..., None], array: DaskArray) -> Any:
    """Call ``action(index, block)`` for each block."""
    return array.map_blocks(
        partial(_act, action),
        token=name,
        chunks=(1,) * array.ndim,
        meta=np.empty((0,) * array.ndim, bool),
    )


def _act(action: Callable[..., None], block: Array, block_id: Index = ()) -> Array:
    action(block_id, block)
    return np.ones((1,) * block.ndim, bool)


def _file(stem: Path, index: Index) -> Path:
    return stem.with_name("_".join([stem.name, *map(str, index)]))


def _save(stem: Path, index: Index, block: Array) -> Any:
    with _file(stem, index).open("wb") as file:
        np.save(file, block)


def _load(stem: Path, block_id: Index) -> Array:
    return np.asarray(np.load(_file(stem, block_id)))


def _store(
    store: Path,
    name: str,
    spans: list[list[int]],
    mark: Path,
    index: Index,
    block: Array,
) -> Any:
    import zarr

    place = (slice(*span[i : i + 2]) for span, i in zip(spans, index, strict=True))
    zarr.open_array(store, path=name, mode="r+", zarr_format=2)[tuple(place)] = block
    _file(mark, index).touch()


def _checksums(inputs: Sequence[Path], run: Run) -> int:
    """One number for the content of files and stores, wherever they have been moved."""
    files = [file for path in inputs for file in (sorted(path.rglob("*")) or [path])]
    parts = [
        (file.absolute(), start)
        for file in files
        if file.is_file()
        for start in range(0, file.stat().st_size, _CHECKED)
    ]
    step = max(len(parts) // 1000, 1)
    sums = [
        dask.delayed(partial(_checksum, parts[first : first + step]))()
        for first in range(0, len(parts), step)
    ]
    return zlib.crc32(str(list(run(sums))).encode())


def _checksum(parts: list[tuple[Path, int]]) -> int:
    total = 0
    for path, start in parts:
        with path.open("rb") as file:
            file.seek(start)
            while file.tell() < start + _CHECKED and (piece := file.read(2**22)):
                total = zlib.crc32(piece, total)
    return total
