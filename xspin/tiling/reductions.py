"""What is needed of the whole array to name its classes, the same for any chunks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xspin.models.binning import lowest_ranks, value_range
from xspin.models.tile import Array
from xspin.tiling.graph import (
    Chunks,
    DaskArray,
    Index,
    boxed,
    each_block,
    edges,
    merge_all,
)
from xspin.tiling.pixels import Pixels
from xspin.tiling.stack import Stack
from xspin.tiling.turns import at_once

SAMPLE = 2**18
"""Quantiles are exact for so many observations; of more, so many are drawn."""


def from_range(stack: Stack, rule: Callable[[Array], Array], count: int) -> DaskArray:
    """``rule([lowest, highest])`` of the observations, which gives ``count`` floats."""
    ranges = stack.read(_range, name="range", dtype=object, turn=at_once)
    return _table(merge_all(ranges, _widest), rule, count)


def from_sample(stack: Stack, rule: Callable[[Array], Array], count: int) -> DaskArray:
    """``rule(sample)``, for a sample that is drawn by the pixels' positions."""
    values = Pixels.values(stack).read("sample", turn=at_once)
    samples = each_block("sample", partial(_draw, values.chunks), values)
    return _table(merge_all(samples, _redraw), partial(_of_sample, rule), count)


def distinct(stack: Stack, limit: int) -> Array:
    """Compute the distinct observations, or the smallest ``limit`` of them."""
    values = Pixels.values(stack).read("distinct")
    cells = merge_all(
        each_block("distinct", partial(_distinct, limit), values),
        partial(_smallest, limit),
    )
    found: Array = stack.compute({"cells": cells})["cells"].item()
    return found


def _table(cell: DaskArray, rule: Callable[[Any], Array], count: int) -> DaskArray:
    return each_block(
        "thresholds", partial(_apply, rule), cell, chunks=((count,),), dtype=float
    )


def _apply(rule: Callable[[Any], Array], _: Index, cell: Array) -> Array:
    return rule(cell.item())


def _range(values: Array, inside: Array | None) -> Array:
    kept = values if inside is None else np.where(inside, values, np.nan)
    return boxed(value_range(kept), values.ndim)


def _widest(ranges: list[Array]) -> Array:
    lows, highs = np.transpose(ranges)
    return np.array([lows.min(), highs.max()])


class _Sample(NamedTuple):
    ranks: Array
    values: Array


def _draw(chunks: Chunks, block: Index, values: Array) -> Array:
    spans = [edges(sizes) for sizes in chunks]
    lines = [np.arange(*span[i : i + 2]) for span, i in zip(spans, block, strict=True)]
    shape = [span[-1] for span in spans]
    starts = np.ravel_multi_index(np.ix_(*lines[:-1], lines[-1][:1]), shape)
    rows = values.reshape(starts.size, values.shape[-1])
    sample = _Sample(*lowest_ranks(rows, starts.ravel(), SAMPLE))
    return boxed(_redraw([sample]), values.ndim)


def _redraw(samples: list[_Sample]) -> _Sample:
    ranks, values = map(np.concatenate, zip(*samples, strict=True))
    if len(ranks) <= SAMPLE:
        return _Sample(ranks, values)
    kept = ranks <= np.partition(ranks, SAMPLE - 1)[SAMPLE - 1]
    return _Sample(ranks[kept], values[kept])


def _of_sample(rule: Callable[[Array], Array], sample: _Sample) -> Array:
    return rule(sample.values)


def _distinct(limit: int, _: Index, values: Array) -> Array:
    return boxed(_smallest(limit, [values[np.isfinite(values)]]), values.ndim)


def _smallest(limit: int, parts: list[Array]) -> Array:
    return np.unique(np.concatenate(parts))[:limit].copy()
