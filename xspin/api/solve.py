"""Set up the model of a job, and build the lazy results of its operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from xspin.grid.classes import as_table
from xspin.job.job import Job
from xspin.models.protocol import Model, Settings
from xspin.models.transforms import Transformed
from xspin.neighbours.inputs import OtherInputs
from xspin.neighbours.residuals import OnResiduals
from xspin.neighbours.window import Windows
from xspin.operations.base import Operation
from xspin.tiling import solve as passes
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels
from xspin.tiling.solve import ModelInput, Solved, layout_for


def model_of(job: Job, settings: Settings) -> Model:
    """The job's model, wrapped so that it takes the job's prior and transform."""
    kind, transform = job.model_class, job.transform
    if not kind.reads_values:
        return kind(settings)
    scaled = replace(settings, bounds=transform.bounds(settings.bounds))
    model = OnResiduals(scaled, kind) if job.has_neighbours else kind(scaled)
    return Transformed(settings, model, transform) if transform.name else model


def solve(
    job: Job, operations: Sequence[Operation], depth: int = 0
) -> tuple[Solved, Layout]:
    """Build the lazy results, in blocks that allow a halo of ``depth``."""
    model, classes, along = operations[0].model, job.classes, job.field.along
    if classes and not model.reads_values:
        pixels = classes.pixels(job.field, model.bits)
    else:
        pixels = Pixels.values(job.field.stack)
        pixels = replace(pixels, after=classes.awaited if classes else None)
    if job.has_neighbours:
        windows = (
            Windows(*job.options.window_sides, along.positions) if along else Windows()
        )
        others = OtherInputs(windows, list(job.covariates))
        layout = layout_for(operations[0], pixels, depth, others.extra_bytes(classes))
        return others.solve(operations, pixels, layout, classes, job.transform), layout
    layout = layout_for(operations[0], pixels, depth, 0)
    thresholds = classes.table if classes else as_table(None)
    return passes.solve(operations, ModelInput.of(pixels, layout), thresholds), layout
