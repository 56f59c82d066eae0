"""Compute a verb's results batch by batch, and write them to the output files."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xspin.cli.batches import BatchedVerb, Batches
from xspin.cli.cluster import Scheduler
from xspin.cli.outputs import Bands, Content, LikeInput, Output, WithResults
from xspin.cli.summary import Summary
from xspin.files.blocks import FinishedBlocks, Spool, Transfer, Writer, in_order
from xspin.grid.field import as_slice
from xspin.models.tile import Array
from xspin.tiling.progress import Bar


@dataclass(frozen=True)
class Destination:
    """An output's content, and its ``positions`` along the dimension of the batches.

    The position is a single number if the file lacks that dimension.
    """

    content: Content
    positions: Array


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
        along = batches.dim if batches.dim == verb.along else None
        opened: dict[int, _OpenOutput] = {}
        try:
            for number, part in enumerate(batches.parts):
                results = verb.results(batches.dim, part)
                transfers = []
                for index, destination in enumerate(destinations):
                    if _overlaps(destination.positions, part):
                        if index not in opened:
                            opened[index] = _OpenOutput(self, destination, batches)
                        for transfer in opened[index].transfers(results, part):
                            transfers.append((transfer, destination.positions))
                self._compute(transfers, along, bar.part(number, len(batches.parts)))
                for index, output in list(opened.items()):
                    output.empty_spool()
                    if destinations[index].positions.max() < part.stop:
                        opened.pop(index).finish()
        finally:
            for output in opened.values():
                # The failure that left it open is the one to report.
                with contextlib.suppress(Exception):
                    output.close()

    def _compute(
        self,
        transfers: Sequence[tuple[Transfer, Array]],
        along: Hashable | None,
        report: Callable[[float], None],
    ) -> None:
        """Compute transfers, each of which comes with the positions of its file."""
        names, tasks, turns = [], [], []
        for transfer, positions in transfers:
            pending = transfer.prepare()
            self.summary.add(transfer.name, pending.finished)
            if pending.tasks is not None:
                names.append(transfer.name)
                tasks.append(pending.tasks)
                own = np.zeros(len(pending.starts), int)
                if along in transfer.variable.dims:
                    own = pending.starts[:, transfer.variable.get_axis_num(along)]
                turns.append(np.ravel(positions)[own])
        if tasks:
            guide = [in_order(tasks, np.concatenate(turns))] if along else []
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
        self._content, self._positions = destination.content, destination.positions
        self._output: Output | None = None
        self._writer: Writer | None = None
        self._spool: Spool | None = None
        self._finished: FinishedBlocks | None = None

    def transfers(self, results: xr.Dataset, part: range) -> Iterator[Transfer]:
        """What must be computed and written of this batch."""
        dim, positions = self._batches.dim, self._positions
        own = np.flatnonzero((positions >= part.start) & (positions < part.stop))
        span = slice(int(own[0]), int(own[-1]) + 1)
        if dim is not None and positions.ndim:
            results = results.isel({dim: as_slice(positions[span] - part.start)})
        elif dim is not None:
            results = results.isel({dim: int(positions) - part.start})
        first = self._output is None
        if first:
            self._open(results)
        assert self._output and self._writer

        def select(variable: xr.Variable) -> xr.Variable:
            return variable.isel({dim: span}, missing_dims="ignore")

        written = {
            name: variable
            for name, variable in self._output.variables(results, select).items()
            if name in self._writer.chunk_shapes and (first or dim in variable.dims)
        }
        counters = self._writing.summary.counters(results, self._content.names)
        counted = {name: results.variables[name] for name in counters}
        for name, variable in (counted | written).items():
            start = tuple(span.start if one == dim else 0 for one in variable.dims)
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
            folder = self._writing.folder / f"spool-{self._content.file.draft.name}"
            self._spool = Spool(folder, self._writer.chunk_shapes)

    def _steps(self) -> dict[Hashable, int]:
        """A length of chunks such that no two batches write to the same one."""
        dim = self._batches.dim
        if dim is None or not self._positions.ndim:
            return {}
        chunks = self._content.stored[self._content.names[0]].chunksizes[dim]
        starts = [part.start for part in self._batches.parts]
        edges = [int((self._positions < start).sum()) for start in starts]
        inner = [edge for edge in edges if edge < len(self._positions)]
        return {dim: math.gcd(chunks[0], *inner)}


def _overlaps(positions: Array, part: range) -> bool:
    return bool(((positions >= part.start) & (positions < part.stop)).any())


def _attributes(stored: xr.Dataset, results: xr.Dataset, line: str) -> dict[str, str]:
    """The global attributes that the command sets; it adds ``line`` to the history."""
    before = [str(stored.attrs["history"])] if stored.attrs.get("history") else []
    conventions = stored.attrs.get("Conventions", results.attrs["Conventions"])
    return {"Conventions": conventions, "history": "\n".join([*before, line])}
