"""The two passes of a model: survey and plan each slice, then solve its tiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.system import CPU_COUNT

from xspin.models.jobs import Classify, Job, Map, halo_depth
from xspin.models.protocol import SUMMARIES, Ballot
from xspin.models.scales.survey import Survey
from xspin.models.spins.energy import add_bonds
from xspin.models.tile import Array
from xspin.tiling.graph import Index, Lazy, boxed, fold
from xspin.tiling.halos import Block, map_halos
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels

_SPATIAL = -2, -1


class Solution:
    """The outputs of jobs that differ at most in their members.

    Attributes
    ----------
    data
        What the model read, in the blocks of ``layout``.
    maps
        The gridded outputs, with the jobs' joined along their leading axis.
    """

    def __init__(
        self, jobs: Sequence[Job], pixels: Pixels, thresholds: Lazy, depth: int = 0
    ) -> None:
        self._model = model = jobs[0].model
        outputs = jobs[0].maps(pixels.dtype).values()
        weight = sum(kind.itemsize * math.prod(lead) for kind, lead in outputs)
        depth = max(depth, halo_depth(model))
        self.layout = pixels.layout(depth, weight)
        self._thresholds = _cells(
            boxed,
            thresholds[(None,) * (len(self.layout.chunks) - 1)],
            name="table",
            ndim=len(self.layout.chunks),
            chunks=(1,) * len(self.layout.chunks),
        )
        self.data = pixels.read("survey", self.layout)
        surveys = self._survey(jobs[0])
        plans = [self._plan(surveys, job) for job in jobs]
        if pixels.stack.lazy:
            self.data = pixels.read("tiles", self.layout, after=plans[0])
        results = [self._solve(*pair) for pair in zip(jobs, plans, strict=True)]
        self._plans, self._results = plans[0], results[0]
        self.maps = {
            name: dask.array.concatenate(
                [
                    self._pick(cells, name, job.maps(pixels.dtype)[name])
                    for job, cells in zip(jobs, results, strict=True)
                ]
            )
            for name in jobs[0].maps(pixels.dtype)
        }

    def summaries(self) -> dict[str, Lazy]:
        """The model's energies and the like, as (*slices, level)."""
        levels = self._model.levels
        bonds = fold(_cells(_bonds, self._results, name="bonds"), _SPATIAL, _add_bonds)
        table = dask.array.map_blocks(
            partial(_summarize, levels),
            bonds,
            self._plans,
            chunks=(*bonds.chunks[:-2], (len(SUMMARIES),), (levels,)),
            meta=np.empty((0,) * bonds.ndim),
            token="summaries",
        )
        return {name: per_slice(table, row) for row, name in enumerate(SUMMARIES)}

    def _survey(self, job: Job) -> Lazy:
        task = partial(_survey, self.layout, job)
        cells = _cells(task, self.data, name="survey", chunks=self.layout.cells)
        return fold(cells, _SPATIAL, Survey.merge)

    def _plan(self, surveys: Lazy, job: Job) -> Lazy:
        task = partial(_plan, self.layout, job)
        return _cells(task, surveys, self._thresholds, name="plan")

    def _solve(self, job: Job, plans: Lazy) -> Lazy:
        over = partial(map_halos, layout=self.layout, depth=halo_depth(job.model))
        ballots = [
            over(partial(_vote, members), self.data, plans, name="vote")
            for members in (self._shares() if isinstance(job, Classify) else [])
        ]
        if ballots:
            ballots = [functools.reduce(partial(_cells, _join, name="tally"), ballots)]
        inputs = self.data, plans, self._thresholds, *ballots
        return over(partial(_solve, job), *inputs, name="solve")

    def _shares(self) -> list[range]:
        """Split an ensemble between the cores that the blocks would leave idle."""
        model, blocks = self._model, self.data.npartitions
        members = range(model.settings.members if model.draws_votes else 0)
        groups = math.ceil(len(members) / model.group)
        parts = min(groups, max(CPU_COUNT, 4) // blocks)
        if parts < 2:
            return []
        size = math.ceil(groups / parts) * model.group
        return [members[first : first + size] for first in members[::size]]

    def _pick(self, results: Lazy, name: str, output: Map) -> Lazy:
        chunks = *((size,) for size in output.lead), *self.layout.chunks
        picked: Lazy = results.map_blocks(
            partial(_pick, name),
            chunks=chunks,
            new_axis=range(len(output.lead)),
            meta=np.empty((0,) * len(chunks), output.dtype),
            token=name,
        )
        return picked


def per_slice(table: Lazy, row: int) -> Lazy:
    """``table[..., row, :]``, without a task being built for every slice."""
    axes = tuple(range(table.ndim))
    part: Lazy = dask.array.blockwise(
        partial(np.take, indices=row, axis=-2),
        (*axes[:-2], axes[-1]),
        table,
        axes,
        concatenate=True,
        meta=np.empty((0,) * (table.ndim - 1), table.dtype),
    )
    return part


def _cells(
    task: Callable[..., Array], *inputs: Lazy, name: str, **options: Any
) -> Lazy:
    meta = np.empty((0,) * inputs[0].ndim, object)
    cells: Lazy = dask.array.map_blocks(task, *inputs, meta=meta, token=name, **options)
    return cells


def _survey(layout: Layout, job: Job, data: Array, block_id: Index) -> Array:
    settings, box = job.model.settings, layout.box(block_id)
    categories = 0 if settings.ordered else settings.classes
    surveys = np.empty((*data.shape[:-2], 1, 1), object)
    for index in np.ndindex(data.shape[:-2]):
        rough = job.needs_spread and settings.ordered
        surveys[*index, 0, 0] = Survey.of(data[index], box, categories, rough)
    return surveys


def _plan(
    layout: Layout, job: Job, surveys: Array, thresholds: Array, block_id: Index
) -> Array:
    plans = np.empty(surveys.shape, object)
    for index, place in layout.slices(block_id):
        survey = surveys[index].item()
        if survey.windows:
            table = thresholds.item().ravel()
            plans[*index, 0, 0] = job.model.plan(survey, place, table, job.members)
    return plans


def _vote(members: range, block: Block, plans: Array) -> Array:
    ballots = block.cells()
    for index, tiles in block.slices():
        if plan := plans[index].item():
            ballots[*index, 0, 0] = [plan.vote(tile, members) for tile in tiles]
    return ballots


def _join(first: Array, second: Array) -> Array:
    both = np.empty(first.shape, object)
    for cell in np.ndindex(both.shape):
        if first[cell]:
            both[cell] = list(map(Ballot.join, first[cell], second[cell]))
    return both


def _solve(
    job: Job,
    block: Block,
    plans: Array,
    thresholds: Array,
    ballots: Array | None = None,
) -> Array:
    """One cell for the whole block, which holds its maps and each slice's bonds."""
    box, table = block.box, thresholds.item().ravel()
    shape = *block.data.shape[:-2], *box.shape
    outputs = job.maps(block.data.dtype).items()
    maps = {name: np.empty(lead + shape, kind) for name, (kind, lead) in outputs}
    bonds = block.cells()
    for index, tiles in block.slices():
        plan, counts = plans[index].item(), []
        cast = None if ballots is None else ballots[index].item()
        for number, tile in enumerate(tiles):
            place = ..., *index, *tile.core.within(box)
            out = {name: whole[place] for name, whole in maps.items()}
            counts.append(job.run(plan, tile, table, out, *(cast or [])[number:][:1]))
        bonds[*index, 0, 0] = _add_bonds(counts)
    return boxed(maps | {"bonds": bonds}, len(shape))


def _pick(name: str, results: Array) -> Array:
    picked: Array = results.item()[name]
    return picked


_bonds = partial(_pick, "bonds")


def _add_bonds(counts: list[Any]) -> Any:
    return None if counts[0] is None else functools.reduce(add_bonds, counts)


def _summarize(levels: int, bonds: Array, plans: Array) -> Array:
    table = np.full((*bonds.shape[:-2], len(SUMMARIES), levels), np.nan)
    for index in np.ndindex(bonds.shape[:-2]):
        if plan := plans[index].item():
            summary = plan.summarize(bonds[index].item())
            table[index] = [summary[name] for name in SUMMARIES]
    return table
