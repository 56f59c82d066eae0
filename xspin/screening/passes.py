"""Run the rounds of screening over the blocks of a stack, lazily.

The pixels are read once and summarised in cells. Each block of cells gets one halo,
which is wide enough for all rounds. A round then takes the blocks of the dates within
its reach from where they are, which for large slices is on disk.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xspin.job.job import Job
from xspin.models.tile import TILE, Array
from xspin.neighbours.record import when_fitted
from xspin.neighbours.seasons import without_seasons
from xspin.neighbours.window import Windows
from xspin.screening.cells import summarise
from xspin.screening.dates import FAR, NEAR, Dates, Planes
from xspin.screening.rounds import HALO, WITH_NEAR_DATES, Round, Rounds
from xspin.tiling.arrays import Chunks, DaskArray, Index, edges, map_blocks
from xspin.tiling.graphs import map_runs, rechunk
from xspin.tiling.halos import Block, map_with_halos
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels
from xspin.tiling.rejected import CELL, pack_errors
from xspin.tiling.scratch import Scratch, warn_of_room

MAX_HELD_BYTES = 2**26
"""The cells of the dates within reach are held on disk if they would take more."""

_HELD_BYTES, _WORKING_BYTES = 6, 24
"""For each pixel, what is held of those dates and what a task needs for its own."""

_BLOCK_CELLS = 2**20
"""The cells of one date in a block, over all bands. The halo must be a small part."""


def summary_of(job: Job, bands: Sequence[int]) -> DaskArray:
    """The cells of a job, over (plane, *axes), with all ``bands`` in each block.

    ``bands`` are axes of the job's stack.
    """
    stack = job.field.stack
    pixels = Pixels.values(stack)
    after = job.classes.awaited if job.classes else None
    if job.seasons:
        after = when_fitted(job.seasons, after)
    count = math.prod(stack.raw.shape[axis] for axis in bands)
    layout = pixels.layout(0, _WORKING_BYTES)
    *slices, rows, columns = layout.chunks
    cells = [tuple(-(-size // CELL) for size in sizes) for sizes in (rows, columns)]
    values = replace(pixels, after=after).read_first("screen", layout)
    if job.transform.name:
        values = map_blocks(
            "transform", job.transform.forward, values, dtype=values.dtype
        )
    if job.seasons and job.field.along:
        # The peak of a season would lie outside the span of the dates round it.
        values = without_seasons(job.seasons, values, job.field.along.positions)
    summary = map_blocks(
        "cells",
        summarise,
        values,
        chunks=((4,), *slices, *cells),
        dtype=np.float32,
    )
    for axis, sizes in enumerate(slices):
        if axis in bands:
            slices[axis] = (sum(sizes),)
        elif job.field.along and axis < len(slices) - 1:
            slices[axis] = (1,) * sum(sizes)
    side = max(math.isqrt(_BLOCK_CELLS // max(count, 4)), 2 * TILE // CELL)
    return rechunk(summary, ((4,), *slices, *(_joined(one, side) for one in cells)))


def find_rejected(
    job: Job, summary: DaskArray, bands: Sequence[int], rounds: Rounds
) -> DaskArray:
    """The bits of the rejected and the observed pixels, and the packed errors.

    These three come first, before the axes of the stack.
    """
    layout = Layout(summary.chunks, job.field.periodic)
    chunks, meta = ((3,), *summary.chunks[1:]), np.empty((0,) * summary.ndim, np.uint16)
    tasks = _Tasks(rounds, layout, tuple(bands), _scratch(job))
    mapped = partial(map_with_halos, "screen", data=summary, layout=layout, depth=HALO)
    if job.field.along is None:
        boxes = mapped(tasks.alone)
        return map_blocks("rejected", _unchanged, boxes, chunks=chunks, dtype=np.uint16)
    planes, positions = mapped(tasks.start), job.field.along.positions
    for step in WITH_NEAR_DATES:
        windows = Windows(*rounds.sides(NEAR), positions)
        task = partial(tasks.advance, step)
        planes = map_dates("screen", task, planes, windows, planes.chunks, planes._meta)
    windows = Windows(*rounds.sides(FAR), positions)
    return map_dates("rejected", tasks.finish, planes, windows, chunks, meta)


def map_dates(
    label: str,
    function: Callable[[Dates, Index], Any],
    planes: DaskArray,
    windows: Windows,
    chunks: Chunks,
    meta: Array,
) -> DaskArray:
    """Map ``function(dates, block_id)`` over an array whose blocks are ``Planes``."""
    sizes = planes.chunks[-3]
    runs = windows.runs(sizes)
    task = partial(_on_dates, function, windows, runs, edges(sizes))
    return map_runs(label, task, planes, runs, [], chunks, meta)


def _on_dates(
    function: Callable[[Dates, Index], Any],
    windows: Windows,
    runs: Sequence[range],
    starts: Sequence[int],
    block_id: Index,
    blocks: list[Planes],
) -> Any:
    assert windows.positions is not None
    run = runs[block_id[-3]]
    positions = windows.positions[starts[run.start] : starts[run.stop]]
    own = block_id[-3] - run.start
    dates = Dates(blocks, own, positions, windows.before, windows.after)
    return function(dates, block_id)


@dataclass(frozen=True)
class _Tasks:
    """What the rounds do to a block. They see it over (band, date, y, x)."""

    rounds: Rounds
    layout: Layout
    bands: tuple[int, ...]
    scratch: Scratch

    def alone(self, block: Block) -> Array:
        summary = self._by_band(block.data)
        dates = self.rounds.in_memory(summary, np.zeros(summary.shape[2]))
        return self.finish(dates, block.block_id)

    def start(self, block: Block) -> Planes:
        return self._held(self.rounds.start(self._by_band(block.data)))

    def advance(self, step: Round, dates: Dates, block_id: Index) -> Planes:
        own = dates.blocks[dates.own]
        kept = {name: own[name] for name in own if name not in step.used_up}
        return kept | self._held(self.rounds.advance(step, dates))

    def finish(self, dates: Dates, block_id: Index) -> Array:
        box, observed = self.layout.box(block_id), dates["observed"]
        core = box.within(self.layout.clip(box.grow(HALO)))
        rejected, error = self.rounds.finish(dates)
        planes = np.broadcast_arrays(rejected, observed, pack_errors(error))
        bits = np.stack([one[..., *core] for one in planes])
        sizes = [one[n] for one, n in zip(self.layout.chunks, block_id, strict=True)]
        arranged = bits.reshape(3, *(sizes[axis] for axis in self._order[1:]))
        return arranged.transpose(np.argsort(self._order))

    @property
    def _order(self) -> list[int]:
        """The axes of a summary, with those of the bands straight after the planes."""
        first = [0, *(axis + 1 for axis in self.bands)]
        return first + [n for n in range(len(self.layout.chunks)) if n not in first]

    def _by_band(self, summary: Array) -> Array:
        count = math.prod(summary.shape[axis + 1] for axis in self.bands)
        return summary.transpose(self._order).reshape(4, count, -1, *summary.shape[-2:])

    def _held(self, planes: Planes) -> Planes:
        return {name: self.scratch.hold_block(one) for name, one in planes.items()}


def _unchanged(block: Array) -> Array:
    return block


def _joined(sizes: tuple[int, ...], least: int) -> tuple[int, ...]:
    """Join chunks until each has ``least`` cells. A short rest joins the last."""
    joined = [0]
    for size in sizes:
        if joined[-1] >= least:
            joined.append(0)
        joined[-1] += size
    if joined[1:] and joined[-1] < least // 2:
        joined[-2:] = [sum(joined[-2:])]
    return tuple(joined)


def _scratch(job: Job) -> Scratch:
    stack = job.field.stack
    if not (stack.lazy and job.field.along):
        return Scratch(on_disk=False)
    dates = stack.raw.shape[-3]
    held = _HELD_BYTES * stack.raw.size // dates * min(dates, 2 * FAR + 1)
    if held > MAX_HELD_BYTES:
        warn_of_room(held)
    return Scratch(on_disk=held > MAX_HELD_BYTES)
