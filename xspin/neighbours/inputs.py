"""Solve a call that has ``along`` or ``covariates``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xspin.grid.classes import Classes
from xspin.grid.field import Field
from xspin.models import registry
from xspin.models.binning import bin_values
from xspin.models.prior import SlicePrior
from xspin.models.protocol import UNBOUNDED, Model, Settings
from xspin.models.survey import Survey
from xspin.models.tile import Array, is_outside, outside_code
from xspin.models.transforms import Transform
from xspin.neighbours.categories import category_prior, observed_in_window
from xspin.neighbours.covariates import AlignedCovariate, align_covariates
from xspin.neighbours.residuals import OnResiduals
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
from xspin.tiling.solve import ModelInput, Solved, solve, survey_slices
from xspin.tiling.stack import Stack

MAX_HELD_BYTES = 2**28
"""The slices of a window are held on disk if they would take more memory than this."""

MAX_WINDOW = 64
"""The most slices on one side. The statistics cost their number squared."""

_HELD_BYTES = 12
"""What is held of each pixel of a window: its value, its scales and their weights."""


@dataclass(frozen=True)
class OtherInputs:
    """The checked ``window`` and ``covariates`` of a call."""

    windows: Windows
    covariates: list[AlignedCovariate]

    @classmethod
    def of(cls, field: Field, window: Any, covariates: Any) -> OtherInputs | None:
        """Check the arguments. The result is None if each slice is filled alone."""
        before, after = _window(window)
        aligned = [] if covariates is None else align_covariates(field, covariates)
        if field.along is None:
            return cls(Windows(), aligned) if aligned else None
        return cls(Windows(before, after, field.along.positions), aligned)

    @property
    def lazy(self) -> bool:
        return any(isinstance(one.data, DaskArray) for one in self.covariates)

    def recorded(self) -> dict[str, Any]:
        """The arguments as a result records them."""
        windows, has_along = self.windows, self.windows.positions is not None
        return {
            "window": [windows.before, windows.after] if has_along else None,
            "covariates": len(self.covariates) or None,
        }

    def check_model(self, name: str, kind: type[Model]) -> None:
        if not _takes_other_inputs(kind):
            able = [
                key for key, one in registry.MODELS.items() if _takes_other_inputs(one)
            ]
            raise ValueError(
                f"model={name!r} cannot use along or covariates; leave them out, or "
                f"use one of {able}"
            )

    def extra_bytes(self, classes: Classes | None) -> int:
        """What a task holds for each pixel, besides its data and results."""
        likelihood = 4 * classes.count if classes and not classes.ordered else 0
        return _HELD_BYTES + 4 * len(self.covariates) + likelihood

    def solve(
        self,
        operations: Sequence[Operation],
        pixels: Pixels,
        layout: Layout,
        classes: Classes | None,
        transform: Transform,
    ) -> Solved:
        """Build the lazy results of operations whose model takes a prior."""
        prior = self.prepare(operations[0], pixels, layout, classes, transform)
        assert prior.data is not None
        stack = pixels.stack
        buffers = None if stack.lazy else stack.buffers
        source = ModelInput(
            layout, prior.data, prior.layers, buffers=buffers, priors=prior.slices
        )
        thresholds = classes.table if classes else no_thresholds()
        if not operations[0].model.reads_values:
            thresholds = _transformed(thresholds, transform)
        return solve(operations, source, thresholds)

    def prepare(
        self,
        operation: Operation,
        pixels: Pixels,
        layout: Layout,
        classes: Classes | None,
        transform: Transform,
    ) -> Prior:
        """What the other slices and the covariates say about each slice."""
        stack, model = pixels.stack, operation.model
        scratch = self._scratch(stack, layout)
        covariates = [
            _in_blocks(one, stack, layout, scratch) for one in self.covariates
        ]
        kind = registry.MODELS[registry.FOR_VALUES]
        around = Surroundings(layout, self.windows, covariates, kind, scratch)
        data = values = scratch.hold("input", pixels.read_first("survey", layout))
        if classes and not classes.ordered:
            found = category_prior(data, classes.count, around)
            prior = _with_stand_ins(found, operation, layout)
        else:
            if not model.reads_values:
                numbers = replace(Pixels.values(stack), after=pixels.after)
                values = scratch.hold("input", numbers.read_first("survey", layout))
            if transform.name:
                values = map_blocks(
                    "transform", transform.forward, values, dtype=values.dtype
                )
                values = scratch.hold("input", values)
            if classes and not model.reads_values:
                thresholds = _transformed(classes.table, transform)
                found = _bell_curves(values, data, thresholds, model.bits, around)
                prior = _with_stand_ins(found, operation, layout)
            else:
                bounds = transform.bounds(model.settings.bounds)
                prior = value_prior(values, around, operation.needs_roughness, bounds)
        layers = dict(prior.layers)
        if (model.settings.max_distance, model.settings.max_gap) != (None, None):
            layers[OBSERVED_IN_WINDOW] = observed_in_window(data, around)
        return Prior(layers, prior.slices, data)

    def _scratch(self, stack: Stack, layout: Layout) -> Scratch:
        """Choose the disk for a window of large slices that have several blocks."""
        count = 1
        if self.windows.positions is not None:
            count = min(self.windows.before + self.windows.after + 1, layout.shape[-3])
        pixels = (count + len(self.covariates)) * math.prod(layout.shape[-2:])
        has_several_blocks = any(len(sizes) > 1 for sizes in layout.chunks[-2:])
        held = _HELD_BYTES * pixels
        if not (stack.lazy and has_several_blocks and held > MAX_HELD_BYTES):
            return Scratch(on_disk=False)
        warn_of_room(held)
        return Scratch(on_disk=True)


def _takes_other_inputs(kind: type[Model]) -> bool:
    return kind.reads_values or kind.takes_external_field


def _window(window: Any) -> tuple[int, int]:
    if not isinstance(window, tuple | list):
        window = window, window
    elif len(window) != 2:
        raise ValueError(
            f"window={window!r} must be a number of slices, or (before, after)"
        )
    for side in window:
        rule = f"window={side!r} must be a whole number from 0 to {MAX_WINDOW}"
        if isinstance(side, bool) or not isinstance(side, int | np.integer):
            raise TypeError(rule)
        if not 0 <= side <= MAX_WINDOW:
            raise ValueError(rule)
    return int(window[0]), int(window[1])


def _in_blocks(
    covariate: AlignedCovariate, stack: Stack, layout: Layout, scratch: Scratch
) -> Covariate:
    """A covariate in the blocks of the data, with the mask if that suits its axes."""
    inside = stack.inside
    if inside is not None and any(np.greater(inside.shape, covariate.data.shape)):
        inside = None
    own = replace(stack, raw=covariate.data, inside=inside, decode=np.asarray)
    own = replace(own, other_lazy_inputs=stack.lazy)
    chunks = tuple(
        sizes if length == sum(sizes) else (1,)
        for length, sizes in zip(covariate.data.shape, layout.chunks, strict=True)
    )
    values = Pixels.values(own).read("covariate", Layout(chunks, layout.periodic))
    return Covariate(scratch.hold("covariate", values), covariate.codes)


def _likeliest_labels(
    bits: int, labels: Array, mean: Array, thresholds: Array
) -> Array:
    likeliest = bin_values(np.asarray(mean), thresholds, bits)
    likeliest[is_outside(np.asarray(labels))] = outside_code(likeliest.dtype)
    return likeliest


def _transformed(thresholds: DaskArray, transform: Transform) -> DaskArray:
    return map_blocks("thresholds", transform.limits, thresholds, dtype=float)


def _bell_curves(
    values: DaskArray,
    labels: DaskArray,
    thresholds: DaskArray,
    bits: int,
    around: Surroundings,
) -> LabelPrior:
    """The prior of ordered classes, which is the prediction of their values."""
    prior = value_prior(values, around, True, UNBOUNDED)
    assert prior.slices is not None
    model = OnResiduals(Settings().for_estimates(errors=True), around.value_model)
    source = ModelInput(around.layout, values, prior.layers, priors=prior.slices)
    maps = solve([Predict(model)], source, no_thresholds()).maps
    mean = around.scratch.hold("curves", maps["estimate"])
    deviation = around.scratch.hold("curves", maps["standard_error"])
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
