"""Find the thresholds of a whole stack once, so that all its batches share them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import xarray as xr

from xspin.cli.batches import Batches
from xspin.cli.cluster import Scheduler
from xspin.grid.classes import Classes
from xspin.grid.field import Field
from xspin.job.job import Job
from xspin.models.tile import Array
from xspin.tiling.progress import Bar
from xspin.tiling.reductions import from_range


def with_thresholds(
    job: Job, batches: Batches, scheduler: Scheduler, progress: bool | None
) -> Job:
    """The job with its thresholds computed, if they depend on the data."""
    classes, dim, parts = job.classes, batches.dim, batches.parts
    if classes is None or classes.awaited is None:
        return job
    title = f"Finding the classes of {job.field.array.name}"
    with contextlib.closing(Bar(progress, title)) as bar:
        if len(parts) == 1 or job.options.binning == "quantile":
            # Quantiles come from a sample that is drawn by position in the whole array.
            (thresholds,) = scheduler.compute([classes.awaited], bar.show)
        else:
            ranges: list[Array] = []
            for number, part in enumerate(parts):
                stack = job.field.for_slices(dim, np.array(part)).stack
                lazy = from_range(stack, np.asarray, 2)
                ranges += scheduler.compute([lazy], bar.part(number, len(parts)))
            thresholds = _equal_widths(ranges, classes.count, job.options.transform)
    return replace(job, classes=replace(classes, thresholds=np.asarray(thresholds)))


def _equal_widths(ranges: list[Array], count: int, transform: str | None) -> Array:
    """Such thresholds depend on nothing but the lowest and the highest value."""
    lows, highs = np.transpose(ranges)
    extremes = Field.of(xr.DataArray([[lows.min(), highs.max()]], dims=("y", "x")))
    return np.asarray(Classes.of(extremes, count, transform=transform).thresholds)
