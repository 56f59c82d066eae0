"""The passes that give a model its external field, for ``along`` and ``covariates``.

For values and ordered classes they are:

1. Fill each slice and each covariate alone, and split it into bands of spatial scale.
2. Fit each slice's bands to those of its window, and add the predictions up to a field.
3. Fill the residuals from that field.

Ising and Potts then take the result as their own external field. Categories use the
passes of :mod:`xspin.tiling.transitions` instead.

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

from xspin.external import bands, regression
from xspin.external.bands import Levels, Units
from xspin.external.field import FittedField
from xspin.external.residuals import FIELD, FIELD_ERROR, OnResiduals
from xspin.models.protocol import Bounds, Model, Plan, Settings
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice
from xspin.models.transforms import Transformed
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
from xspin.tiling.trend import trend_slopes, trend_values
from xspin.tiling.window import (
    Neighbours,
    Windows,
    join_lists,
    map_to_grid,
    once_per_slice,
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


class ExternalField(NamedTuple):
    layers: dict[str, DaskArray]
    """``FIELD``, and if errors are wanted ``FIELD_ERROR``."""
    fits: DaskArray
    """A per-slice array, with None where there is nothing to fill or to fill from."""


def external_field(
    values: DaskArray, surroundings: Surroundings, errors: bool
) -> ExternalField:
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
        "plan-field",
        partial(_fit, levels, errors),
        windows.gather(own.summaries),
        *([] if slopes is None else [slopes]),
        *(one.summaries for one in regressors),
    )
    names = [FIELD, FIELD_ERROR] if errors else [FIELD]
    task = partial(_field_on_block, layout, levels, values.dtype)
    grid: Any = {"chunks": ((len(names),), *layout.chunks), "dtype": values.dtype}
    if levels.fine:
        others = once_per_slice(fits), *(one.blocks for one in regressors)
        planes = windows.map("field", task, own.blocks, *others, **grid)
    else:
        planes = map_to_grid(
            "field", partial(_without_window, task), once_per_slice(fits), **grid
        )
    planes = hold("field", planes)
    return ExternalField({name: planes[n] for n, name in enumerate(names)}, fits)


def solve_values(
    operations: Sequence[Operation],
    source: ModelInput,
    field: ExternalField,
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
    values: DaskArray, field: ExternalField, surroundings: Surroundings
) -> dict[str, DaskArray]:
    """The layers ``mean`` and ``deviation``: the field of Ising and Potts."""
    operation = Predict(OnResiduals(Settings(members=16), surroundings.value_model))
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
    """Run operations on labels, whose ``source`` has the layers of an external field.

    The field's ``likeliest`` labels stand in for a slice's observations if it has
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
    fitted: FittedField | None,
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
    """A stack that was filled alone, and split into bands."""

    filled: DaskArray
    blocks: DaskArray
    """For each slice of each block: its ``FineBands``, or None if it is empty."""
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
        source = replace(source, layers={FIELD: trend})
        operation = Fill(OnResiduals(Settings(), kind))
        surveys = survey_slices(operation, source)
    plans = plan_slices(operation, layout, surveys, no_thresholds())
    solved = solve_tiles([operation], source, [plans])
    filled = around.scratch.hold("filled", solved.maps["estimate"])
    observed = map_blocks("observed", np.isfinite, values, dtype=bool)
    parts = map_with_halos(
        "bands",
        partial(_split_block, levels, around.scratch),
        filled,
        units,
        layout=layout,
        depth=levels.halo,
        layers={"observed": around.scratch.hold("observed", observed)},
    )
    samples = merge_blocks("bands", map_slices("samples", _samples, parts), join_lists)
    summaries = map_slices("summary", partial(_summarize, levels), samples, units)
    return _Split(filled, map_slices("fine-bands", _fine_bands, parts), summaries)


def _units(survey: Survey) -> Units | None:
    return None if survey.is_empty else Units.of(*survey.extremes)


def _split_block(levels: Levels, scratch: Scratch, block: Block, units: Array) -> Array:
    parts, observed = block.per_slice(), block.layers["observed"]
    for index in np.ndindex(parts.shape[:-2]):
        if scale := units[*index, 0, 0]:
            fine, samples = bands.split_block(
                block.data[index],
                observed[index],
                scale,
                block.extent,
                block.box,
                levels,
            )
            held = ([scratch.hold_block("bands", one) for one in kind] for kind in fine)
            parts[*index, 0, 0] = bands.FineBands(*held), samples
    return parts


def _samples(part: Any) -> list[bands.BlockSamples]:
    return [] if part is None else [part[1]]


def _fine_bands(part: Any) -> bands.FineBands | None:
    return None if part is None else part[0]


def _summarize(
    levels: Levels, samples: list[bands.BlockSamples], units: Units | None
) -> bands.Summary | None:
    return None if units is None else bands.summarize(samples, units, levels)


def _fit(
    levels: Levels,
    errors: bool,
    window: Neighbours,
    slopes: Array | None = None,
    *covariates: bands.Summary | None,
) -> FittedField | None:
    slopes = np.empty(0) if slopes is None else slopes
    return regression.fit(
        regression.Window(*window, covariates, slopes), levels, errors
    )


def _without_window(task: Any, block_id: Index, fitted: FittedField | None) -> Any:
    return task(block_id, None, fitted)


def _field_on_block(
    layout: Layout,
    levels: Levels,
    dtype: np.dtype[Any],
    block_id: Index,
    window: Neighbours | None,
    fitted: FittedField | None,
    *covariates: bands.FineBands | None,
) -> Array | float:
    """A slice's field on one block. Only slices with fine bands need their window."""
    if fitted is None:
        return 0.0
    box = layout.box(block_id)
    extent = Slice(*levels.shape, levels.periodic).clip(box.grow(levels.halo))
    blocks = [*window.items, *covariates] if window else []
    return fitted.on_block(blocks, extent, box, levels, dtype)
