"""The passes that give a model its external field, for ``along`` and ``covariates``.

For values and ordered classes they are:

1. Fill each slice and each covariate alone, and split it into bands of spatial scale.
2. Fit each slice's bands to those of its window, and add the predictions up to a field.
3. Fill the residuals from that field.

Ising and Potts then take the result as their own external field. Categories use the
passes of :mod:`xspin.tiling.transitions` instead.

Each slice is read and filled alone once, and is held until its window has used it.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspin.external import bands, regression, trend
from xspin.external.bands import Levels, Units
from xspin.external.regression import Regression
from xspin.external.residuals import FIELD, OnResiduals
from xspin.models.protocol import Model, Plan, Settings
from xspin.models.survey import Survey
from xspin.models.tile import Array, Box, Slice
from xspin.models.transforms import Transformed
from xspin.operations.base import Operation
from xspin.operations.predict import Fill, Predict
from xspin.tiling.arrays import DaskArray, Index, map_blocks, map_slices, merge_blocks
from xspin.tiling.halos import Block, map_with_halos
from xspin.tiling.layout import Layout
from xspin.tiling.solve import (
    ModelInput,
    SlicePlan,
    Solved,
    plan_slices,
    solve_tiles,
    survey_slices,
)
from xspin.tiling.window import Neighbours, Windows, map_windows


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


class ExternalField(NamedTuple):
    values: DaskArray
    regressions: DaskArray
    """A per-slice array, with None where the whole window is without observations."""


def external_field(values: DaskArray, surroundings: Surroundings) -> ExternalField:
    """What the window and the covariates predict for each slice of ``values``."""
    layout, windows = surroundings.layout, surroundings.windows
    levels = Levels((layout.shape[-2], layout.shape[-1]), layout.periodic)
    regressors = [
        _split(numbers, [], surroundings, levels)
        for covariate in surroundings.covariates
        for numbers in _as_numbers(covariate)
    ]
    own = _split(values, [one.filled for one in regressors], surroundings, levels)
    regressions = map_slices(
        "plan-field",
        partial(_fit, levels),
        windows.gather(own.summaries),
        *(one.summaries for one in regressors),
    )
    if levels.fine:
        blocks = [windows.gather(own.blocks), *(one.blocks for one in regressors)]
        task = partial(_field_with_fine_bands, layout, levels, values.dtype)
        arrays = [blocks[0], once_per_slice(regressions), *blocks[1:]]
    else:
        task, arrays = (
            partial(_field, layout, values.dtype),
            [once_per_slice(regressions)],
        )
    field = map_windows(
        "field", task, *arrays, chunks=layout.chunks, dtype=values.dtype
    )
    return ExternalField(field, regressions)


def solve_values(
    operations: Sequence[Operation],
    source: ModelInput,
    field: ExternalField,
    thresholds: DaskArray,
) -> Solved:
    """Run operations whose model is ``OnResiduals``, with or without a transform."""
    source = replace(source, layers={**source.layers, FIELD: field.values})
    surveys = survey_slices(operations[0], source)
    plans = [
        plan_with(
            partial(_plan_residuals, operation),
            source.layout,
            thresholds,
            surveys,
            field.regressions,
        )
        for operation in operations
    ]
    return solve_tiles(operations, source, plans)


def bell_curves(
    values: DaskArray, field: ExternalField, surroundings: Surroundings
) -> dict[str, DaskArray]:
    """The layers ``mean`` and ``deviation``: the field of Ising and Potts."""
    operation = Predict(OnResiduals(Settings(members=16), surroundings.value_model))
    source = ModelInput(surroundings.layout, values)
    maps = solve_values([operation], source, field, no_thresholds()).maps
    return {"mean": maps["estimate"], "deviation": maps["standard_error"]}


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


def once_per_slice(objects: DaskArray) -> DaskArray:
    """Keep Dask from making these objects anew in each block that uses them."""
    return objects.blocks[...]  # type: ignore[no-any-return]


def no_thresholds() -> DaskArray:
    return map_blocks("thresholds", partial(np.empty, 0), chunks=((0,),), dtype=float)


def plan_with(
    function: Any, layout: Layout, thresholds: DaskArray, *objects: DaskArray
) -> DaskArray:
    """A per-slice array of plans, from ``function(slice, thresholds, *objects)``."""
    task = partial(_plan_block, function, layout)
    return map_blocks("plan", task, thresholds, *objects, chunks=objects[0].chunks)


def _plan_block(
    function: Any, layout: Layout, thresholds: Array, *objects: Array, block_id: Index
) -> Array:
    plans = np.empty(objects[0].shape, object)
    for index, place in layout.slices(block_id):
        plan = function(place, thresholds, *(one[*index, 0, 0] for one in objects))
        plans[*index, 0, 0] = SlicePlan(plan, thresholds)
    return plans


def _plan_residuals(
    operation: Operation,
    place: Slice,
    thresholds: Array,
    survey: Survey,
    fitted: Regression | None,
) -> Plan | None:
    if fitted is None:
        return None
    model = operation.model
    assert isinstance(model, OnResiduals | Transformed)
    return model.plan(
        survey, place, thresholds, operation.members, reliability=fitted.reliability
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


def _as_numbers(covariate: Covariate) -> list[DaskArray]:
    """A covariate of numbers as it is, or an indicator for each of its categories."""
    values, codes = covariate
    if codes is None:
        return [values]
    return [
        map_blocks("indicator", partial(_indicator, code), values, dtype=np.float32)
        for code in codes.tolist()
    ]


def _indicator(code: float, values: Array) -> Array:
    return np.where(np.isfinite(values), values == code, values).astype(np.float32)


class _Split(NamedTuple):
    """A stack that was filled alone, and split into bands."""

    filled: DaskArray
    blocks: DaskArray
    """For each slice of each block: its ``FineBands``, or None if it is empty."""
    summaries: DaskArray


def _split(
    values: DaskArray, regressors: list[DaskArray], around: Surroundings, levels: Levels
) -> _Split:
    """Fill each slice alone, round its trend on the ``regressors``, and split it."""
    layout = Layout(values.chunks, around.layout.periodic)
    source, kind = ModelInput(layout, values), around.value_model
    operation = Fill(kind(Settings()))
    surveys = survey_slices(operation, source)
    units = map_slices("survey-range", _units, surveys)
    if regressors:
        source = replace(source, layers={FIELD: _trend(values, regressors, layout)})
        operation = Fill(OnResiduals(Settings(), kind))
        surveys = survey_slices(operation, source)
    plans = plan_slices(operation, layout, surveys, no_thresholds())
    filled = solve_tiles([operation], source, [plans]).maps["estimate"]
    parts = map_with_halos(
        "bands",
        partial(_split_block, levels),
        filled,
        units,
        layout=layout,
        depth=levels.halo,
        layers={"observed": map_blocks("observed", np.isfinite, values, dtype=bool)},
    )
    samples = merge_blocks("bands", map_slices("samples", _samples, parts), join_lists)
    summaries = map_slices("summary", partial(_summarize, levels), samples, units)
    return _Split(filled, map_slices("fine-bands", _fine_bands, parts), summaries)


def _units(survey: Survey) -> Units | None:
    return None if survey.is_empty else Units.of(*survey.extremes)


def _split_block(levels: Levels, block: Block, units: Array) -> Array:
    parts, observed = block.per_slice(), block.layers["observed"]
    for index in np.ndindex(parts.shape[:-2]):
        if scale := units[*index, 0, 0]:
            parts[*index, 0, 0] = bands.split_block(
                block.data[index],
                observed[index],
                scale,
                block.extent,
                block.box,
                levels,
            )
    return parts


def _samples(part: Any) -> list[bands.BlockSamples]:
    return [] if part is None else [part[1]]


def _fine_bands(part: Any) -> bands.FineBands | None:
    return None if part is None else part[0]


def join_lists(lists: list[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]


def _summarize(
    levels: Levels, samples: list[bands.BlockSamples], units: Units | None
) -> bands.Summary | None:
    return None if units is None else bands.summarize(samples, units, levels)


def _fit(levels: Levels, window: Neighbours, *covariates: Any) -> Regression | None:
    return regression.fit(regression.Window(*window, covariates), levels)


def _field(
    layout: Layout, dtype: Any, block_id: Index, fitted: Regression | None
) -> Any:
    """The field of a slice that is its own base level."""
    if fitted is None:
        return 0
    box = layout.box(block_id)
    return fitted.in_units(
        fitted.base[box.top : box.bottom, box.left : box.right], dtype
    )


def _field_with_fine_bands(
    layout: Layout,
    levels: Levels,
    dtype: Any,
    block_id: Index,
    window: Neighbours,
    fitted: Regression | None,
    *covariates: bands.FineBands | None,
) -> Any:
    if fitted is None:
        return 0
    box = layout.box(block_id)
    extent = Slice(*levels.shape, levels.periodic).clip(box.grow(levels.halo))
    field = fitted.on_block([*window.items, *covariates], extent, box, levels)
    return fitted.in_units(field, dtype)


def _trend(values: DaskArray, regressors: list[DaskArray], layout: Layout) -> DaskArray:
    """Each slice's linear trend on the covariates.

    It guides the first fill, and with it the scales that are finer than the spacing of
    the observations, as after ``refine``.
    """
    moments = map_blocks(
        "survey-trend",
        partial(_block_moments, layout),
        values,
        *regressors,
        chunks=layout.per_slice_chunks,
    )
    slopes = map_slices(
        "plan-trend", _slopes, merge_blocks("trend", moments, join_lists)
    )
    task = partial(_block_trend, values.dtype)
    return map_blocks(
        "trend",
        task,
        once_per_slice(slopes),
        *regressors,
        chunks=layout.chunks,
        dtype=values.dtype,
    )


def _block_moments(layout: Layout, *arrays: Array, block_id: Index) -> Array:
    values, *regressors = np.broadcast_arrays(*arrays)
    box, moments = layout.box(block_id), np.empty((*values.shape[:-2], 1, 1), object)
    for index in np.ndindex(values.shape[:-2]):
        moments[*index, 0, 0] = by_tile = []
        for core in layout.tiles(block_id):
            region = *index, *core.within(box)
            parts = [regressor[region] for regressor in regressors]
            by_tile.append((core, trend.local_moments(values[region], parts)))
    return moments


def _slopes(by_tile: list[tuple[Box, Array]]) -> Array:
    in_order = sorted(by_tile, key=lambda entry: entry[0])
    return trend.slopes(np.sum([moments for _, moments in in_order], axis=0))


def _block_trend(dtype: Any, slopes: Array, *regressors: Array) -> Array:
    shape = *slopes.shape[:-2], *regressors[0].shape[-2:]
    total = np.zeros(shape, dtype)
    for index in np.ndindex(shape[:-2]):
        for slope, regressor in zip(slopes[*index, 0, 0], regressors, strict=True):
            if slope:
                values = np.broadcast_to(regressor, shape)[index]
                total[index] += np.where(np.isfinite(values), slope * values, 0)
    return total
