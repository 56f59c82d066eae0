"""The passes that give a model its prior, for ``along`` and ``covariates``.

For values and ordered classes they are:

1. Fill each slice and each covariate alone, and split it into spatial scales.
2. Fit each slice's scales to those of its window, and add them up to a prior.
3. Fill the residuals from that prior.

Ising and Potts then take the result as their own prior. Categories use the
passes of :mod:`xspin.neighbours.categories` instead.

Each slice is read and filled alone once, and is held until its window has used it.
Large slices are held on disk; see :mod:`xspin.tiling.scratch`.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspin.models.protocol import Bounds, Model, Plan, Settings
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice
from xspin.models.transforms import Transformed
from xspin.neighbours import regression, scales
from xspin.neighbours.fitted import FittedPrior
from xspin.neighbours.residuals import PRIOR, PRIOR_ERROR, OnResiduals
from xspin.neighbours.scales import Levels, Units
from xspin.neighbours.trend import trend_slopes, trend_values
from xspin.neighbours.window import (
    Window,
    Windows,
    join_lists,
    map_to_grid,
    once_per_slice,
)
from xspin.operations.base import Operation
from xspin.operations.predict import Fill, Predict
from xspin.tiling.arrays import DaskArray, Index, map_blocks, map_slices, merge_blocks
from xspin.tiling.halos import Block, map_with_halos
from xspin.tiling.layout import Layout
from xspin.tiling.scratch import Scratch
from xspin.tiling.solve import (
    ModelInput,
    Solved,
    plan_slices,
    plan_with,
    solve_tiles,
    survey_slices,
)


class Covariate(NamedTuple):
    """A covariate in the data's blocks, with length 1 on the axes that it lacks."""

    values: DaskArray
    codes: Array | None = None
    """Its codes, if it holds categories."""


@dataclass(frozen=True)
class Surroundings:
    """What informs a slice besides its own observations."""

    layout: Layout
    windows: Windows
    covariates: Sequence[Covariate]
    value_model: type[Model]
    """The model that fills each slice alone, and the residuals for Ising and Potts."""
    scratch: Scratch


class ValuePrior(NamedTuple):
    layers: dict[str, DaskArray]
    """``PRIOR``, and if errors are wanted ``PRIOR_ERROR``."""
    fits: DaskArray
    """A per-slice array, with None where there is nothing to fill or to fill from."""


def value_prior(
    values: DaskArray, surroundings: Surroundings, errors: bool
) -> ValuePrior:
    """What the window and the covariates predict for each slice of ``values``."""
    layout, windows = surroundings.layout, surroundings.windows
    hold = surroundings.scratch.hold
    levels = Levels((layout.shape[-2], layout.shape[-1]), layout.periodic)
    regressors = [
        _split(numbers, None, surroundings, levels)
        for covariate in surroundings.covariates
        for numbers in _as_numbers(covariate, surroundings.scratch)
    ]
    filled = [one.filled for one in regressors]
    slopes = trend = None
    if filled:
        slopes = trend_slopes(values, filled, layout)
        trend = hold("trend", trend_values(slopes, filled, layout, values.dtype))
    own = _split(values, trend, surroundings, levels)
    fits = map_slices(
        "plan-prior",
        partial(_fit, levels, errors),
        windows.gather(own.summaries),
        *([] if slopes is None else [slopes]),
        *(one.summaries for one in regressors),
    )
    names = [PRIOR, PRIOR_ERROR] if errors else [PRIOR]
    task = partial(_prior_on_block, layout, levels, values.dtype)
    grid: Any = {"chunks": ((len(names),), *layout.chunks), "dtype": values.dtype}
    if levels.fine:
        others = once_per_slice(fits), *(one.blocks for one in regressors)
        planes = windows.map("prior", task, own.blocks, *others, **grid)
    else:
        planes = map_to_grid(
            "prior", partial(_without_window, task), once_per_slice(fits), **grid
        )
    planes = hold("prior", planes)
    return ValuePrior({name: planes[n] for n, name in enumerate(names)}, fits)


def solve_values(
    operations: Sequence[Operation],
    source: ModelInput,
    field: ValuePrior,
    thresholds: DaskArray,
    *bounded: DaskArray,
) -> Solved:
    """Run operations whose model is ``OnResiduals``, with or without a transform.

    If there are bounds, ``bounded`` holds the result of :func:`survey_bounds`.
    """
    source = replace(source, layers={**source.layers, **field.layers})
    surveys = survey_slices(operations[0], source)
    plans = [
        plan_with(
            partial(_plan_residuals, operation),
            source.layout,
            thresholds,
            surveys,
            field.fits,
            *bounded,
        )
        for operation in operations
    ]
    return solve_tiles(operations, source, plans)


def survey_bounds(values: DaskArray, bounds: Bounds, around: Surroundings) -> DaskArray:
    """Surveys that show where the observations, not their residuals, lie at a bound."""
    operation = Fill(around.value_model(Settings(bounds=bounds)))
    return survey_slices(operation, ModelInput(around.layout, values))


def bell_curves(
    values: DaskArray, field: ValuePrior, surroundings: Surroundings
) -> dict[str, DaskArray]:
    """The layers ``mean`` and ``deviation``: the prior of Ising and Potts."""
    operation = Predict(
        OnResiduals(Settings().for_estimates(errors=True), surroundings.value_model)
    )
    source = ModelInput(surroundings.layout, values)
    maps = solve_values([operation], source, field, no_thresholds()).maps
    hold = partial(surroundings.scratch.hold, "curves")
    return {"mean": hold(maps["estimate"]), "deviation": hold(maps["standard_error"])}


def solve_labels(
    operations: Sequence[Operation],
    source: ModelInput,
    likeliest: DaskArray,
    persistence: DaskArray,
    thresholds: DaskArray,
) -> Solved:
    """Run operations on labels, whose ``source`` has the layers of a prior.

    The prior's ``likeliest`` labels stand in for a slice's observations if it has
    none. ``persistence`` is a per-slice array of numbers.
    """
    layout, first = source.layout, operations[0]
    own = survey_slices(first, ModelInput(layout, source.data))
    stand_in = survey_slices(first, ModelInput(layout, likeliest))
    plans = [
        plan_with(
            partial(_plan_labels, one), layout, thresholds, own, stand_in, persistence
        )
        for one in operations
    ]
    return solve_tiles(operations, source, plans)


def no_thresholds() -> DaskArray:
    return map_blocks("thresholds", partial(np.empty, 0), chunks=((0,),), dtype=float)


def _plan_residuals(
    operation: Operation,
    place: Slice,
    thresholds: Array,
    survey: Survey,
    fitted: FittedPrior | None,
    bounded: Survey | None = None,
) -> Plan | None:
    if fitted is None:
        return None
    model = operation.model
    assert isinstance(model, OnResiduals | Transformed)
    return model.plan(
        survey,
        place,
        thresholds,
        operation.members,
        reliability=fitted.reliability,
        at_bounds=bounded.at_bounds if bounded else None,
    )


def _plan_labels(
    operation: Operation,
    place: Slice,
    thresholds: Array,
    own: Survey,
    stand_in: Survey,
    persistence: float,
) -> Plan | None:
    survey = stand_in if own.is_empty else own
    if survey.is_empty:
        return None
    model = copy.copy(operation.model)
    model.settings = replace(model.settings, persistence=persistence)
    return model.plan(survey, place, thresholds, operation.members)


def _as_numbers(covariate: Covariate, scratch: Scratch) -> list[DaskArray]:
    """A covariate of numbers as it is, or an indicator for each of its categories."""
    values, codes = covariate
    if codes is None:
        return [values]
    indicators = (
        map_blocks("indicator", partial(_indicator, code), values, dtype=np.float32)
        for code in codes.tolist()
    )
    return [scratch.hold("indicator", indicator) for indicator in indicators]


def _indicator(code: float, values: Array) -> Array:
    values = np.asarray(values)
    return np.where(np.isfinite(values), values == code, values).astype(np.float32)


class _Split(NamedTuple):
    """A stack that was filled alone, and split into scales."""

    filled: DaskArray
    blocks: DaskArray
    """For each slice of each block: its ``FineScales``, or None if it is empty."""
    summaries: DaskArray


def _split(
    values: DaskArray, trend: DaskArray | None, around: Surroundings, levels: Levels
) -> _Split:
    """Fill each slice alone, round its ``trend`` if it has one, and split it."""
    layout = Layout(values.chunks, around.layout.periodic)
    source, kind = ModelInput(layout, values), around.value_model
    operation = Fill(kind(Settings()))
    surveys = survey_slices(operation, source)
    units = map_slices("survey-range", _units, surveys)
    if trend is not None:
        source = replace(source, layers={PRIOR: trend})
        operation = Fill(OnResiduals(Settings(), kind))
        surveys = survey_slices(operation, source)
    plans = plan_slices(operation, layout, surveys, no_thresholds())
    solved = solve_tiles([operation], source, [plans])
    filled = around.scratch.hold("filled", solved.maps["estimate"])
    observed = map_blocks("observed", np.isfinite, values, dtype=bool)
    parts = map_with_halos(
        "scales",
        partial(_split_block, levels, around.scratch),
        filled,
        units,
        layout=layout,
        depth=levels.halo,
        layers={"observed": around.scratch.hold("observed", observed)},
    )
    samples = merge_blocks("scales", map_slices("samples", _samples, parts), join_lists)
    summaries = map_slices("summary", partial(_summarize, levels), samples, units)
    return _Split(filled, map_slices("fine-scales", _fine_scales, parts), summaries)


def _units(survey: Survey) -> Units | None:
    return None if survey.is_empty else Units.of(*survey.extremes)


def _split_block(levels: Levels, scratch: Scratch, block: Block, units: Array) -> Array:
    parts, observed = block.per_slice(), block.layers["observed"]
    for index in np.ndindex(parts.shape[:-2]):
        if own_units := units[*index, 0, 0]:
            fine, samples = scales.split_block(
                block.data[index],
                observed[index],
                own_units,
                block.extent,
                block.box,
                levels,
            )
            held = (
                [scratch.hold_block("scales", one) for one in kind] for kind in fine
            )
            parts[*index, 0, 0] = scales.FineScales(*held), samples
    return parts


def _samples(part: Any) -> list[scales.BlockSamples]:
    return [] if part is None else [part[1]]


def _fine_scales(part: Any) -> scales.FineScales | None:
    return None if part is None else part[0]


def _summarize(
    levels: Levels, samples: list[scales.BlockSamples], units: Units | None
) -> scales.SliceSummary | None:
    return None if units is None else scales.summarize(samples, units, levels)


def _fit(
    levels: Levels,
    errors: bool,
    window: Window,
    slopes: Array | None = None,
    *covariates: scales.SliceSummary | None,
) -> FittedPrior | None:
    slopes = np.empty(0) if slopes is None else slopes
    return regression.fit(
        regression.Sources(*window, covariates, slopes), levels, errors
    )


def _without_window(task: Any, block_id: Index, fitted: FittedPrior | None) -> Any:
    return task(block_id, None, fitted)


def _prior_on_block(
    layout: Layout,
    levels: Levels,
    dtype: np.dtype[Any],
    block_id: Index,
    window: Window | None,
    fitted: FittedPrior | None,
    *covariates: scales.FineScales | None,
) -> Array | float:
    """A slice's prior on one block. Only slices with fine scales need their window."""
    if fitted is None:
        return 0.0
    box = layout.box(block_id)
    extent = Slice(*levels.shape, levels.periodic).clip(box.grow(levels.halo))
    blocks = [*window.items, *covariates] if window else []
    return fitted.on_block(blocks, extent, box, levels, dtype)
