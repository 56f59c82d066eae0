"""Prepare the prior of a job, in the form that its model takes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from xspin.grid.classes import as_table
from xspin.job.covariates import AlignedCovariate
from xspin.job.job import Job
from xspin.models import registry
from xspin.models.binning import bin_values
from xspin.models.prior import SlicePrior
from xspin.models.protocol import UNBOUNDED, Bounds, Settings
from xspin.models.survey import Survey
from xspin.models.tile import Array, is_outside, outside_code
from xspin.neighbours.categories import category_prior, observed_in_window
from xspin.neighbours.harmonics import PLANES
from xspin.neighbours.record import seasons_of, when_fitted
from xspin.neighbours.residuals import PRIOR_ERROR, OnResiduals
from xspin.neighbours.surroundings import Covariate, LabelPrior, Prior, Surroundings
from xspin.neighbours.values import no_thresholds, value_prior
from xspin.neighbours.window import Windows
from xspin.operations.base import Operation
from xspin.operations.predict import Predict
from xspin.operations.status import OBSERVED_IN_WINDOW
from xspin.tiling.arrays import DaskArray, map_blocks, map_slices
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels
from xspin.tiling.scratch import Scratch, warn_of_room
from xspin.tiling.solve import ModelInput, solve, survey_slices
from xspin.tiling.stack import Stack

MAX_HELD_BYTES = 2**28
"""The slices of a window are held on disk if they would take more memory than this."""

_HELD_BYTES = 12
"""What is held of each pixel of a window: its value, its scales and their weights."""

_AID_BYTES = 8
"""What ``period`` and ``motion`` each add to that."""


def prepare(job: Job, operation: Operation, pixels: Pixels, layout: Layout) -> Prior:
    """What other slices and the covariates say about each slice of ``pixels``."""
    if not job.has_neighbours:
        return Prior()
    around, model = _surroundings(job, layout), operation.model
    classes, transform, hold = job.classes, job.transform, around.scratch.hold
    if around.seasons:
        # A slice that was read before the record is fitted would wait in memory.
        pixels = replace(pixels, after=when_fitted(around.seasons, pixels.after))
    data = values = hold(pixels.read_first("survey", layout))
    if classes and not classes.ordered:
        found = category_prior(data, classes.count, around)
        prior = _with_stand_ins(found, operation, layout)
    else:
        if not model.reads_values:
            numbers = replace(Pixels.values(pixels.stack), after=pixels.after)
            values = hold(numbers.read_first("survey", layout))
        if transform.name:
            values = map_blocks(
                "transform", transform.forward, values, dtype=values.dtype
            )
            values = hold(values)
        if model.reads_values:
            bounds = transform.bounds(model.settings.bounds)
            prior = _value_prior(values, around, operation.needs_roughness, bounds)
        else:
            found = _bell_curves(values, data, thresholds_for(job), model.bits, around)
            prior = _with_stand_ins(found, operation, layout)
    layers = dict(prior.layers)
    if (model.settings.max_distance, model.settings.max_gap) != (None, None):
        layers[OBSERVED_IN_WINDOW] = observed_in_window(data, around)
    return Prior(layers, prior.slices, data)


def prior_bytes(job: Job) -> int:
    """What a task holds of the prior for each pixel, besides its data and results."""
    if not job.has_neighbours:
        return 0
    classes = job.classes
    likelihood = 4 * classes.count if classes and not classes.ordered else 0
    cycle = 4 * PLANES if job.options.period else 0
    return _held_bytes(job) + 4 * len(job.covariates) + likelihood + cycle


def thresholds_for(job: Job) -> DaskArray:
    """The thresholds of a job's classes, on the scale on which its model reads them.

    A model of labels compares them with its prior, which is on the transformed scale.
    """
    thresholds = job.classes.table if job.classes else as_table(None)
    if job.model_class.reads_values or not job.has_neighbours:
        return thresholds
    return map_blocks("thresholds", job.transform.limits, thresholds, dtype=float)


def _value_prior(
    values: DaskArray, around: Surroundings, errors: bool, bounds: Bounds
) -> Prior:
    """The prior of values, with an error that allows for the mistakes of ``screen``."""
    prior = value_prior(values, around, errors, bounds)
    if not (errors and around.rejected):
        return prior
    error = around.rejected.widen(prior.layers[PRIOR_ERROR])
    layers = {**prior.layers, PRIOR_ERROR: around.scratch.hold(error)}
    return replace(prior, layers=layers)


def _held_bytes(job: Job) -> int:
    options = job.options
    return _HELD_BYTES + _AID_BYTES * (bool(options.period) + options.motion)


def _surroundings(job: Job, layout: Layout) -> Surroundings:
    stack, along = job.field.stack, job.field.along
    windows = (
        Windows(*job.options.window_sides, along.positions) if along else Windows()
    )
    count = min(windows.before + windows.after + 1, layout.shape[-3]) if along else 1
    held = (
        _held_bytes(job) * (count + len(job.covariates)) * math.prod(layout.shape[-2:])
    )
    has_several_blocks = any(len(sizes) > 1 for sizes in layout.chunks[-2:])
    on_disk = stack.lazy and has_several_blocks and held > MAX_HELD_BYTES
    if on_disk:
        warn_of_room(held)
    scratch = Scratch(on_disk)
    covariates = [_in_blocks(one, stack, layout, scratch) for one in job.covariates]
    seasons = seasons_of(job)
    if seasons and stack.rejected:
        seasons = seasons._replace(unscreened=_unscreened(job, layout, scratch))
    kind = registry.MODELS[registry.FOR_VALUES]
    return Surroundings(
        layout,
        windows,
        covariates,
        kind,
        scratch,
        seasons,
        job.options.motion,
        stack.rejected,
    )


def _unscreened(job: Job, layout: Layout, scratch: Scratch) -> DaskArray:
    """The values with those that were rejected, read once they have been screened."""
    stack = job.field.stack
    assert stack.rejected
    stack = replace(
        stack, rejected=replace(stack.rejected, bits=stack.rejected.bits & 0)
    )
    values = Pixels.values(stack).read("unscreened", layout)
    values = map_blocks("transform", job.transform.forward, values, dtype=values.dtype)
    return scratch.hold(values)


def _in_blocks(
    covariate: AlignedCovariate, stack: Stack, layout: Layout, scratch: Scratch
) -> Covariate:
    """A covariate in the blocks of the data, with the mask if that suits its axes."""
    inside = stack.inside
    if inside is not None and any(np.greater(inside.shape, covariate.data.shape)):
        inside = None
    own = replace(stack, raw=covariate.data, inside=inside, decode=np.asarray)
    own = replace(own, other_lazy_inputs=stack.lazy, rejected=None)
    chunks = tuple(
        sizes if length == sum(sizes) else (1,)
        for length, sizes in zip(covariate.data.shape, layout.chunks, strict=True)
    )
    values = Pixels.values(own).read("covariate", Layout(chunks, layout.periodic))
    return Covariate(scratch.hold(values), covariate.codes)


def _likeliest_labels(
    bits: int, labels: Array, mean: Array, thresholds: Array
) -> Array:
    likeliest = bin_values(np.asarray(mean), thresholds, bits)
    likeliest[is_outside(np.asarray(labels))] = outside_code(likeliest.dtype)
    return likeliest


def _bell_curves(
    values: DaskArray,
    labels: DaskArray,
    thresholds: DaskArray,
    bits: int,
    around: Surroundings,
) -> LabelPrior:
    """The prior of ordered classes, which is the prediction of their values."""
    prior = _value_prior(values, around, True, UNBOUNDED)
    assert prior.slices is not None
    model = OnResiduals(Settings().for_estimates(errors=True), around.value_model)
    source = ModelInput(around.layout, values, prior.layers, priors=prior.slices)
    maps = solve([Predict(model)], source, no_thresholds()).maps
    mean = around.scratch.hold(maps["estimate"])
    deviation = around.scratch.hold(maps["standard_error"])
    task = partial(_likeliest_labels, bits)
    likeliest = map_blocks(
        "likeliest", task, labels, mean, thresholds, dtype=labels.dtype
    )
    return LabelPrior({"mean": mean, "deviation": deviation}, likeliest, prior.slices)


def _with_stand_ins(prior: LabelPrior, operation: Operation, layout: Layout) -> Prior:
    """Let the likeliest labels stand in for the observations of empty slices."""
    surveys = survey_slices(operation, ModelInput(layout, prior.likeliest))
    return Prior(prior.layers, map_slices("stand-in", _stand_in, prior.slices, surveys))


def _stand_in(prior: SlicePrior | None, survey: Survey) -> SlicePrior:
    # Even a slice without gaps needs a plan, for its energies.
    return SlicePrior(
        fills_empty=not survey.is_empty,
        persistence=prior.persistence if prior else 0.0,
        stand_in=survey,
    )
