"""Compute a verb's results batch by batch, and write them to the output files."""

from __future__ import annotations

import contextlib
import gc
import math
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xspin.cli.batches import BatchedVerb, Batches
from xspin.cli.cluster import Scheduler
from xspin.cli.outputs import Bands, Content, LikeInput, OutputKind, WithResults
from xspin.cli.summary import Summary
from xspin.files.blocks import FinishedBlocks, Spool, Transfer, Writer, in_order
from xspin.files.placement import Placement
from xspin.models.tile import Array
from xspin.tiling.progress import Bar


@dataclass(frozen=True)
class Destination:
    """Where an output's slices lie among the results, and what gives its content.

    The content is only made when the output is opened, since there may be thousands.
    """

    placement: Placement
    content: Callable[[], Content]


@dataclass(frozen=True)
class Writing:
    """How one command writes. ``folder`` is its hidden folder for the drafts."""

    like_input: bool
    scheduler: Scheduler
    folder: Path
    summary: Summary
    history: str

    def write(
        self,
        verb: BatchedVerb,
        batches: Batches,
        destinations: Sequence[Destination],
        bar: Bar,
    ) -> None:
        """Write all outputs. Each is open only while the batches are within it."""
        order: dict[Hashable, int] = {}
        if verb.along and batches.dim == verb.along:
            # One band after another, so that only one window of slices is held.
            field = next(iter(verb.jobs.values())).field
            dims = sorted(field.slice_dims, key=lambda dim: dim == verb.along)
            order = {dim: field.array.sizes[dim] for dim in dims}
        opened: dict[int, _OpenOutput] = {}
        positions = [one.placement.positions(batches.dim) for one in destinations]
        try:
            for number, part in enumerate(batches.parts):
                results = verb.results(batches.dim, part)
                transfers = []
                for index, destination in enumerate(destinations):
                    if _overlaps(positions[index].values, part):
                        if index not in opened:
                            opened[index] = _OpenOutput(self, destination, batches)
                        for transfer in opened[index].transfers(results, part):
                            transfers.append((transfer, destination.placement))
                self._compute(transfers, order, bar.part(number, len(batches.parts)))
                for index, output in list(opened.items()):
                    output.empty_spool()
                    if positions[index].values.max() < part.stop:
                        opened.pop(index).finish()
                if part is not batches.parts[-1]:
                    # A batch leaves cycles, and Python collects those the more rarely
                    # the more inputs it holds.
                    del results, transfers
                    gc.collect()
        finally:
            for output in opened.values():
                # The failure that left it open is the one to report.
                with contextlib.suppress(Exception):
                    output.close()

    def _compute(
        self,
        transfers: Sequence[tuple[Transfer, Placement]],
        order: Mapping[Hashable, int],
        report: Callable[[float], None],
    ) -> None:
        """Compute transfers, each of which comes with the placement of its file.

        The slices take turns as in an array with the dimensions and sizes of ``order``.
        """
        names, tasks, turns = [], [], []
        for transfer, placement in transfers:
            pending = transfer.prepare()
            self.summary.add(transfer.name, pending.finished)
            if pending.tasks is not None:
                names.append(transfer.name)
                tasks.append(pending.tasks)
                turns.append(_turns(transfer, pending.starts, placement, order))
        if tasks:
            guide = [in_order(tasks, np.concatenate(turns))] if order else []
            computed = self.scheduler.compute([*tasks, *guide], report)
            for name, counts in zip(names, computed, strict=False):
                self.summary.add(name, counts)
        report(1)


class _OpenOutput:
    """An output file that takes its part of each batch."""

    def __init__(
        self, writing: Writing, destination: Destination, batches: Batches
    ) -> None:
        self._writing, self._batches = writing, batches
        self._content, self._placement = destination.content(), destination.placement
        self._output: OutputKind | None = None
        self._writer: Writer | None = None
        self._spool: Spool | None = None
        self._finished: FinishedBlocks | None = None

    def transfers(self, results: xr.Dataset, part: range) -> Iterator[Transfer]:
        """What must be computed and written of this batch."""
        results, span = self._placement.take(results, self._batches.dim, part)
        first = self._output is None
        if first:
            self._open(results)
        assert self._output and self._writer

        def select(variable: xr.Variable) -> xr.Variable:
            return variable.isel(span, missing_dims="ignore")

        written = {
            name: variable
            for name, variable in self._output.variables(results, select).items()
            if name in self._writer.chunk_shapes
            if first or span.keys() & set(variable.dims)
        }
        counters = self._writing.summary.counters(results, self._content.names)
        counted = {name: results.variables[name] for name in counters}
        for name, variable in (counted | written).items():
            start = tuple(
                span[dim].start if dim in span else 0 for dim in variable.dims
            )
            writer = (self._spool or self._writer) if name in written else None
            count = counters.get(name)
            yield Transfer(name, variable, start, writer, count, self._finished)

    def empty_spool(self) -> None:
        """Write what the workers of a cluster have left for this file."""
        if self._spool and (writer := self._writer):
            self._writing.scheduler.for_each(
                lambda path: Spool.deliver(path, writer), self._spool.blocks()
            )

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def finish(self) -> None:
        """Close the file, which is complete."""
        self.close()
        if self._output:
            self._output.finish()

    def _open(self, results: xr.Dataset) -> None:
        attrs = _attributes(self._content.stored, results, self._writing.history)
        results = results.copy()
        results.attrs = attrs
        kind = Bands if self._content.file.format == "geotiff" else WithResults
        self._output = (LikeInput if self._writing.like_input else kind)(
            self._content, results, self._steps()
        )
        self._writer = self._output.open()
        if draft_id := self._output.draft_id:
            self._finished = FinishedBlocks(self._writing.folder / "done", draft_id)
        elif self._writing.scheduler.distributed:
            folder = self._writing.folder / f"spool-{uuid.uuid4().hex}"
            self._spool = Spool(folder, self._writer.chunk_shapes)

    def _steps(self) -> dict[Hashable, int]:
        """A length of chunks such that no two batches write to the same one."""
        positions = self._placement.positions(self._batches.dim)
        if not positions.ndim:
            return {}
        (dim,) = positions.dims
        chunks = self._content.stored[self._content.names[0]].chunksizes[dim]
        starts = [part.start for part in self._batches.parts]
        edges = [int((positions.values < start).sum()) for start in starts]
        inner = [edge for edge in edges if edge < positions.size]
        return {dim: math.gcd(chunks[0], *inner)}


def _turns(
    transfer: Transfer,
    starts: Array,
    placement: Placement,
    order: Mapping[Hashable, int],
) -> Array:
    """The turn of each of a transfer's blocks, which begin at ``starts``."""
    turns = np.zeros(len(starts), int)
    for dim, size in order.items():
        positions, own = placement.positions(dim), np.zeros(len(starts), int)
        for own_dim in set(positions.dims) & set(transfer.variable.dims):
            own = starts[:, transfer.variable.get_axis_num(own_dim)]
        turns = turns * size + np.ravel(positions)[own]
    return turns


def _overlaps(positions: Array, part: range) -> bool:
    return bool(((positions >= part.start) & (positions < part.stop)).any())


def _attributes(stored: xr.Dataset, results: xr.Dataset, line: str) -> dict[str, str]:
    """The global attributes that the command sets; it adds ``line`` to the history."""
    before = [str(stored.attrs["history"])] if stored.attrs.get("history") else []
    conventions = stored.attrs.get("Conventions", results.attrs["Conventions"])
    return {"Conventions": conventions, "history": "\n".join([*before, line])}
