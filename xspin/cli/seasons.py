"""Fit the seasons of a whole stack once, so that all its batches share them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from xspin.cli.batches import Batches
from xspin.cli.cluster import Scheduler
from xspin.job.job import Job
from xspin.job.period import Seasons
from xspin.neighbours.record import seasons_of
from xspin.tiling.progress import Bar


def with_seasons(
    job: Job, batches: Batches, scheduler: Scheduler, progress: bool | None
) -> Job:
    """The job with its seasons computed, if no batch has the whole record."""
    cuts_record = batches.dim == job.options.along and len(batches.parts) > 1
    seasons = seasons_of(job) if cuts_record else None
    if seasons is None:
        return job
    title = f"Fitting the seasons of {job.field.array.name}"
    with contextlib.closing(Bar(progress, title)) as bar:
        cycles, pixels = scheduler.persist([seasons.cycles, seasons.pixels], bar.show)
    return replace(job, seasons=Seasons(cycles, pixels))
