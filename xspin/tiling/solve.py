"""The two passes of a model: survey and plan each slice, then solve its tiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.system import CPU_COUNT

from xspin.models.protocol import SUMMARIES, Ballot
from xspin.models.spins.energy import add_bonds
from xspin.models.survey import Survey
from xspin.models.tile import Array
from xspin.operations.jobs import Classify, Job, Map, halo_depth
from xspin.tiling.graph import DaskArray, Index, each_block, fold, per_slice
from xspin.tiling.halos import Block, Halos
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels
from xspin.tiling.turns import after, by_slice

_SPATIAL = -2, -1


class Solution:
    """The outputs of jobs that differ at most in their members.

    Attributes
    ----------
    layout
        The blocks of the maps.
    maps
        The gridded outputs, with the jobs' joined along their leading axis.
    """

    def __init__(
        self, jobs: Sequence[Job], pixels: Pixels, thresholds: DaskArray, depth: int = 0
    ) -> None:
        self._model = model = jobs[0].model
        outputs = jobs[0].maps(pixels.dtype).values()
        weight = sum(kind.itemsize * math.prod(lead) for kind, lead in outputs)
        depth = max(depth, halo_depth(model))
        self.layout = pixels.layout(depth, weight)
        self._thresholds = thresholds
        self._data = pixels.read("survey", self.layout, by_slice)
        surveys = self._survey(jobs[0])
        plans = [self._plan(surveys, job) for job in jobs]
        if pixels.stack.lazy:
            self._data = pixels.read("tiles", self.layout, after(plans[0]))
        self._halos = Halos(self._data, self.layout, halo_depth(model))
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

    def summaries(self) -> dict[str, DaskArray]:
        """The model's energies and the like, as (*slices, level)."""
        levels = self._model.levels
        bonds = each_block("bonds", partial(_pick, "bonds"), self._results)
        bonds = fold(bonds, _SPATIAL, _add_bonds)
        tables = each_block(
            "summaries", partial(_summarize, levels), bonds, self._plans
        )
        return {name: per_slice(name, tables, (levels,), float) for name in SUMMARIES}

    def _survey(self, job: Job) -> DaskArray:
        task = partial(_survey, self.layout, job)
        cells = each_block("survey", task, self._data, chunks=self.layout.cells)
        return fold(cells, _SPATIAL, Survey.merge)

    def _plan(self, surveys: DaskArray, job: Job) -> DaskArray:
        return each_block(
            "plan", partial(_plan, self.layout, job), surveys, self._thresholds
        )

    def _solve(self, job: Job, plans: DaskArray) -> DaskArray:
        ballots = [
            self._halos.map("vote", partial(_vote, members), plans)
            for members in (self._shares() if isinstance(job, Classify) else [])
        ]
        if ballots:
            ballots = [functools.reduce(partial(each_block, "tally", _join), ballots)]
        inputs = plans, self._thresholds, *ballots
        return self._halos.map("solve", partial(_solve, job), *inputs)

    def _shares(self) -> list[range]:
        """Split an ensemble between the cores that the blocks would leave idle."""
        model, blocks = self._model, self._data.npartitions
        members = range(model.settings.members if model.draws_votes else 0)
        groups = math.ceil(len(members) / model.group)
        parts = min(groups, max(CPU_COUNT, 4) // blocks)
        if parts < 2:
            return []
        size = math.ceil(groups / parts) * model.group
        return [members[first : first + size] for first in members[::size]]

    def _pick(self, results: DaskArray, name: str, output: Map) -> DaskArray:
        chunks = *((size,) for size in output.lead), *self.layout.chunks
        return each_block(
            name, partial(_pick, name), results, chunks=chunks, dtype=output.dtype
        )


def _survey(layout: Layout, job: Job, block_id: Index, data: Array) -> Array:
    settings, box = job.model.settings, layout.box(block_id)
    categories = 0 if settings.ordered else settings.classes
    surveys = np.empty((*data.shape[:-2], 1, 1), object)
    for index in np.ndindex(data.shape[:-2]):
        rough = job.needs_spread and settings.ordered
        surveys[*index, 0, 0] = Survey.of(data[index], box, categories, rough)
    return surveys


def _plan(
    layout: Layout, job: Job, block_id: Index, surveys: Array, thresholds: Array
) -> Array:
    plans = np.empty(surveys.shape, object)
    for index, place in layout.slices(block_id):
        survey = surveys[index].item()
        if survey.windows:
            plans[*index, 0, 0] = job.model.plan(survey, place, thresholds, job.members)
    return plans


def _vote(members: range, block: Block, plans: Array) -> Array:
    ballots = block.cells()
    for index, tiles in block.slices():
        if plan := plans[index].item():
            ballots[*index, 0, 0] = [plan.vote(tile, members) for tile in tiles]
    return ballots


def _join(_: Index, first: Array, second: Array) -> Array:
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
) -> dict[str, Array]:
    """The block's maps and each slice's bonds, in a form that a cluster can weigh."""
    box = block.box
    shape = *block.data.shape[:-2], *box.shape
    outputs = job.maps(block.data.dtype).items()
    maps = {name: np.empty(lead + shape, kind) for name, (kind, lead) in outputs}
    bonds = block.cells()
    for index, tiles in block.slices():
        plan, counts = plans[index].item(), []
        held = None if ballots is None else ballots[index].item()
        for number, tile in enumerate(tiles):
            place: Any = ..., *index, *tile.core.within(box)
            out = {name: whole[place] for name, whole in maps.items()}
            ballot = [held[number]] if held else []
            counts.append(job.run(plan, tile, thresholds, out, *ballot))
        bonds[*index, 0, 0] = _add_bonds(counts)
    return maps | {"bonds": bonds}


def _pick(name: str, _: Index, results: dict[str, Array]) -> Array:
    return results[name]


def _add_bonds(counts: list[Any]) -> Any:
    return None if counts[0] is None else functools.reduce(add_bonds, counts)


def _summarize(levels: int, _: Index, bonds: Array, plans: Array) -> Array:
    tables = np.empty(bonds.shape, object)
    nothing = dict.fromkeys(SUMMARIES, np.full(levels, np.nan))
    for cell, plan in np.ndenumerate(plans):
        tables[cell] = plan.summarize(bonds[cell]) if plan else nothing
    return tables
