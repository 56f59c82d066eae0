"""What is needed of the whole array to name its classes, the same for any chunks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspin.models.binning import lowest_ranks, value_range
from xspin.models.tile import Array
from xspin.tiling.graph import Chunks, Index, Lazy, boxed, edges, fold
from xspin.tiling.stack import Stack

SAMPLE = 2**18
"""Quantiles are exact for so many observations; of more, so many are drawn."""


def from_range(stack: Stack, rule: Callable[[Array], Array], count: int) -> Lazy:
    """``rule([lowest, highest])`` of the observations, which gives ``count`` floats."""
    return _reduce(stack, "range", _range, _widest, rule, count)


def from_sample(stack: Stack, rule: Callable[[Array], Array], count: int) -> Lazy:
    """``rule(sample)``, for a sample that is drawn by the pixels' positions."""
    return _reduce(stack, "sample", _draw, _redraw, partial(_of_sample, rule), count)


def distinct(stack: Stack, limit: int) -> Array:
    """Compute the distinct observations, or the smallest ``limit`` of them."""
    merge = partial(_smallest, limit)
    cells = _cells(stack, "distinct", partial(_distinct, limit), merge)
    found: Array = stack.compute({"cells": cells})["cells"].item()
    return found


def _reduce(
    stack: Stack,
    name: str,
    summarize: Callable[..., Any],
    merge: Callable[[list[Any]], Any],
    rule: Callable[[Any], Array],
    count: int,
) -> Lazy:
    cell = _cells(stack, name, summarize, merge)
    table: Lazy = cell.map_blocks(
        partial(_apply, rule),
        drop_axis=range(1, cell.ndim),
        chunks=((count,),),
        meta=np.empty(0),
        token="thresholds",
    )
    return table


def _cells(
    stack: Stack,
    name: str,
    summarize: Callable[..., Any],
    merge: Callable[[list[Any]], Any],
) -> Lazy:
    values = stack.read(_masked, name=f"{name}-values", dtype=float)
    cells = values.map_blocks(
        partial(_summarize, summarize, values.chunks),
        chunks=(1,) * values.ndim,
        meta=np.empty((0,) * values.ndim, object),
        token=name,
    )
    return fold(cells, range(cells.ndim), merge)


def _masked(values: Array, inside: Array | None) -> Array:
    return values if inside is None else np.where(inside, values, np.nan)


def _summarize(
    summarize: Callable[..., Any], chunks: Chunks, values: Array, block_id: Index
) -> Array:
    spans = [edges(sizes) for sizes in chunks]
    lines = [
        np.arange(*span[i : i + 2]) for span, i in zip(spans, block_id, strict=True)
    ]
    return boxed(summarize(values, lines, [span[-1] for span in spans]), values.ndim)


def _apply(rule: Callable[[Any], Array], cell: Array) -> Array:
    return rule(cell.item())


def _range(values: Array, *_: object) -> Array:
    return value_range(values)


def _widest(ranges: list[Array]) -> Array:
    lows, highs = np.transpose(ranges)
    return np.array([lows.min(), highs.max()])


class _Sample(NamedTuple):
    ranks: Array
    values: Array


def _draw(values: Array, lines: list[Array], shape: list[int]) -> _Sample:
    starts = np.ravel_multi_index(np.ix_(*lines[:-1], lines[-1][:1]), shape)
    rows = values.reshape(starts.size, values.shape[-1])
    return _redraw([_Sample(*lowest_ranks(rows, starts.ravel(), SAMPLE))])


def _redraw(samples: list[_Sample]) -> _Sample:
    ranks, values = map(np.concatenate, zip(*samples, strict=True))
    if len(ranks) <= SAMPLE:
        return _Sample(ranks, values)
    kept = ranks <= np.partition(ranks, SAMPLE - 1)[SAMPLE - 1]
    return _Sample(ranks[kept], values[kept])


def _of_sample(rule: Callable[[Array], Array], sample: _Sample) -> Array:
    return rule(sample.values)


def _distinct(limit: int, values: Array, *_: object) -> Array:
    return _smallest(limit, [values[np.isfinite(values)]])


def _smallest(limit: int, parts: list[Array]) -> Array:
    return np.unique(np.concatenate(parts))[:limit].copy()
