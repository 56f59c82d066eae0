"""``xspin classify`` and ``xspin fill``: open the input, call the verb, and write."""

from __future__ import annotations

import contextlib
import datetime
import math
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import click
import numpy as np
import xarray as xr

from xspin.api.classify import classify as classify_function
from xspin.api.pipeline import Verb
from xspin.api.predict import PREDICT_WITHOUT_ERRORS, predict
from xspin.cli import outputs
from xspin.cli.batches import BatchedVerb, Batches
from xspin.cli.classes import with_thresholds
from xspin.cli.cluster import Scheduler
from xspin.cli.seasons import with_seasons
from xspin.cli.source import Source
from xspin.cli.summary import Summary
from xspin.cli.writing import Destination, Writing
from xspin.exceptions import InputWarning
from xspin.files import reading, resume
from xspin.files.staging import OutputFile, StagingArea
from xspin.job.job import Job
from xspin.tiling.progress import Bar, progress_bar
from xspin.version import __version__
from xspin.warn import warn

_MAX_OPEN_OUTPUTS = 128
"""Of a folder. Some systems let a process open only 256 files."""


def classify(**options: Any) -> None:
    _Command(classify_function.verb, "uncertainty", options).run()


def fill(**options: Any) -> None:
    verb = PREDICT_WITHOUT_ERRORS if options.get("like_input") else predict.verb
    _Command(verb, "standard_error", options).run()


class _Command:
    """One run of ``classify`` or ``fill``. Creating it checks the outputs' names."""

    def __init__(
        self, verb: Verb[xr.Dataset], measure: str, options: dict[str, Any]
    ) -> None:
        self._start, self._verb = time.perf_counter(), verb
        self._output = options.pop("output")
        self._progress = options.pop("progress", None)
        self._scheduler = Scheduler.from_options(options)
        self._inputs = reading.expand(options.pop("inputs"))
        self._staging = StagingArea(
            self._output,
            self._inputs,
            options.pop("overwrite", False),
            options.pop("resume", False),
        )
        self._job = options | {"verb": verb.name, "version": __version__}
        self._like_input = options.pop("like_input", False)
        self._options, self._summary = options, Summary(measure)
        self._classifies = verb.name == "classify"
        self._writing = Writing(
            self._like_input,
            self._scheduler,
            self._staging.folder,
            self._summary,
            _history(),
        )
        self._hint: str | None = None
        self._checked_job = False
        if self._like_input and (extra := {"interval", "probabilities"} & set(options)):
            raise ValueError(
                f"--like-input writes no new variables, so --{extra.pop()} would be "
                "lost; leave out one of the two"
            )

    def run(self) -> None:
        files = self._staging.files
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._staging.open())
            if any(file.format == "geotiff" for file in files):
                from xspin.files.geotiff import quiet_libtiff

                stack.enter_context(quiet_libtiff())
            if self._staging.one_per_input:
                # They are left out of the joined stack only, not of their own output.
                warnings.filterwarnings("ignore", "the variables .* are left out")
            options = self._options | {"inputs": list(map(str, self._inputs))}
            try:
                source = stack.enter_context(Source(options))
            except ValueError:
                if not self._may_be_unrelated():
                    raise
                source = None
            stack.enter_context(self._scheduler.running())
            if source:
                self._write(source, options, files)
            else:
                self._write_one_by_one()
        self._summary.warn_if_nothing_filled(masked="mask" in self._options)
        what = self._output
        if self._staging.one_per_input:
            what = f"{len(files)} file{'s' * (len(files) > 1)} to {what}"
        lines = [*self._summary.lines(), *filter(None, [self._hint])]
        lines.append(f"Wrote {what} in {time.perf_counter() - self._start:.1f} s.")
        click.echo("\n".join(lines))

    def _may_be_unrelated(self) -> bool:
        """Whether inputs that cannot be joined can still be done one by one."""
        several = len(self._staging.files) > 1
        return several and self._options.get("along", "band") == "band"

    def _write_one_by_one(self) -> None:
        # Open them all first, so that a bad one stops the run before any work.
        for path in self._inputs:
            with Source(self._options | {"inputs": [str(path)]}):
                pass
        if self._classifies and not ({"thresholds", "categories"} & set(self._options)):
            warn(
                "the inputs cannot be joined, so each gets classes of its own; pass "
                "--thresholds to give them the same",
                InputWarning,
            )
        for path, file in zip(self._inputs, self._staging.files, strict=True):
            options = self._options | {"inputs": [str(path)]}
            with Source(options) as source:
                self._write(source, options, [file])

    def _write(
        self, source: Source, options: dict[str, Any], files: list[OutputFile]
    ) -> None:
        """Write the outputs that come from one input, or from several joined ones."""
        verb = self._resolved(source, options)
        first = verb.jobs[source.names[0]]
        batches = self._batches(source, first, len(files) > 1)
        # A verb can only look for slips if this process computes its whole array.
        if self._scheduler.distributed or len(batches.parts) > 1:
            verb.review_now()
        if not self._checked_job and any(file.format == "zarr" for file in files):
            self._check_job(source)
        for name, job in verb.jobs.items():
            how = batches, self._scheduler, self._progress
            verb.jobs[name] = with_seasons(with_thresholds(job, *how), *how)

        doing = "Classifying" if self._classifies else "Filling"
        one_of_many = len(files) < len(self._staging.files)
        what = files[0].path.name if one_of_many else ", ".join(source.names)
        with contextlib.closing(Bar(self._progress, f"{doing} {what}")) as bar:
            destinations = list(self._destinations(source, files, batches))
            self._writing.write(verb, batches, destinations, bar)
        self._hint = self._hint or _along_hint(first)

    def _resolved(self, source: Source, given: dict[str, Any]) -> BatchedVerb:
        """The verb with its jobs, once it has accepted the arguments."""
        options = self._verb.options(**given)
        # Resolving a job computes nothing, except for `--categories auto`.
        shown = self._progress if options.categories == "auto" else False
        with progress_bar(
            shown, f"Finding the categories of {', '.join(source.names)}"
        ):
            verb = BatchedVerb(self._verb, source, options, self._like_input)
        for name, job in verb.jobs.items():
            if self._like_input and job.classes and job.classes.ordered:
                raise ValueError(
                    "--like-input cannot put the numbers of classes among the values "
                    f"of {name}; use xspin fill, or add --categories auto if it holds "
                    "codes"
                )
        return verb

    def _batches(self, source: Source, first: Job, file_by_file: bool) -> Batches:
        threads = self._scheduler.thread_count
        if not file_by_file:
            shared = [
                dim
                for dim in first.field.slice_dims
                if all(dim in source.ds[name].dims for name in source.names)
            ]
            return Batches.of(first, shared, threads)
        positions = [np.array(file.positions, ndmin=1) for file in source.files]
        if any((np.diff(one) < 0).any() for one in positions):
            # Such a file's part of a batch might not be one region of it.
            return Batches(source.time_dim, [range(source.ds.sizes[source.time_dim])])
        most = _MAX_OPEN_OUTPUTS * min(map(len, positions))
        return Batches.of(first, [source.time_dim], threads, most)

    def _destinations(
        self, source: Source, files: list[OutputFile], batches: Batches
    ) -> Iterator[Destination]:
        whole = outputs.Content(
            files[0],
            [file.path for file in source.files],
            self._options.get("group"),
            source.stored,
            source.names,
            self._options.get("nodata"),
        )
        if len(files) == 1:
            yield Destination(whole, np.arange(batches.parts[-1].stop))
            return
        for file, own in zip(files, source.files, strict=True):
            content = replace(whole, file=file, inputs=[own.path], stored=own.stored)
            yield Destination(content, np.array(own.positions))

    def _check_job(self, source: Source) -> None:
        """Note what a Zarr draft is made from, or check it if the run is resumed."""
        paths = list(dict.fromkeys([*self._inputs, *source.paths]))
        with contextlib.closing(Bar(self._progress, "Checking the input")) as bar:
            checksum = resume.checksum(
                paths, lambda tasks: self._scheduler.compute(tasks, bar.show)
            )
        resume.check_same_job(self._staging.folder / "job.json", self._job, checksum)
        self._checked_job = True


def _along_hint(job: Job) -> str | None:
    da, kind = job.field.array, job.model_class
    sizes = {dim: da.sizes[dim] for dim in job.field.slice_dims if da.sizes[dim] > 1}
    could_use_along = kind.reads_values or kind.takes_external_field
    if job.field.along or not (sizes and could_use_along):
        return None
    times = [dim for dim in sizes if "since" in str(da[dim].attrs.get("units"))]
    return (
        f"Each of the {math.prod(sizes.values()):,} slices was filled on its own; "
        f"--along {[*times, *sizes][0]} lets them inform each other."
    )


def _history() -> str:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return f"{now}: xspin {shlex.join(sys.argv[1:])} (version {__version__})"
