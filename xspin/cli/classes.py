"""Find the classes of a whole stack once, so that all its batches share them."""

from __future__ import annotations

import contextlib
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xspin.cli.batches import Batches, selected
from xspin.cli.cluster import Scheduler
from xspin.grid.classes import Classes
from xspin.grid.field import Field
from xspin.models.tile import Array
from xspin.tiling.progress import Bar, progress_bar
from xspin.tiling.reductions import from_range

_NAMING = "classes", "thresholds", "categories", "binning", "transform"


def find_categories(
    da: xr.DataArray, options: dict[str, Any], progress: bool | None
) -> Array:
    with progress_bar(progress, f"Finding the categories of {da.name}"):
        return _classes(_field(da, options, {}), options).codes


def find_thresholds(
    da: xr.DataArray,
    options: dict[str, Any],
    batches: Batches,
    scheduler: Scheduler,
    progress: bool | None,
) -> Array | None:
    """The thresholds between the classes, or None if they do not depend on the data."""
    parts = [
        {batches.dim: np.array(part)} if batches.dim else {} for part in batches.parts
    ]
    classes = _classes(_field(da, options, parts[0]), options)
    if not isinstance(classes.thresholds, dask.array.Array):
        return None
    with contextlib.closing(Bar(progress, f"Finding the classes of {da.name}")) as bar:
        if len(parts) == 1 or options.get("binning") == "quantile":
            # Quantiles come from a sample that is drawn by position in the whole array.
            lazy = _classes(_field(da, options, {}), options).thresholds
            return np.asarray(scheduler.compute([lazy], bar.show)[0])
        ranges: list[Array] = []
        for number, part in enumerate(parts):
            lazy = from_range(_field(da, options, part).stack, np.asarray, 2)
            ranges += scheduler.compute([lazy], bar.part(number, len(parts)))
    lows, highs = np.transpose(ranges)
    # Equally wide classes depend on nothing but the lowest and the highest value.
    extremes = xr.DataArray([[lows.min(), highs.max()]], dims=("y", "x"))
    naming = {"classes": classes.count, "transform": options.get("transform")}
    return np.asarray(_classes(Field.of(extremes), naming).thresholds)


def _field(da: xr.DataArray, options: dict[str, Any], part: dict[Any, Array]) -> Field:
    keys = "dims", "mask", "periodic", "nodata", "along"
    given = {key: selected(options.get(key), part) for key in keys}
    return Field.of(selected(da, part), **given)


def _classes(field: Field, options: dict[str, Any]) -> Classes:
    return Classes.of(field, **{key: options[key] for key in _NAMING if key in options})
