"""Reductions of the whole array that choose its classes, the same for any chunks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np

from xspin.models.binning import lowest_ranks, value_range
from xspin.models.tile import Array
from xspin.tiling.arrays import (
    Chunks,
    DaskArray,
    Index,
    as_block,
    block_region,
    map_blocks,
    merge_blocks,
)
from xspin.tiling.pixels import Pixels
from xspin.tiling.stack import Rereading, Stack

SAMPLE_SIZE = 2**18
"""Quantiles are exact up to this many observations. Of more, this many are drawn."""

_OWN_READING = Rereading(order="together")


def from_range(stack: Stack, rule: Callable[[Array], Array], count: int) -> DaskArray:
    """``rule([lowest, highest])`` of the observations, which gives ``count`` floats."""
    ranges = stack.read(
        _block_range, name="range", dtype=object, again=_OWN_READING, one_per_block=True
    )
    return _thresholds(_merge_all("range", ranges, _widest), rule, count)


def from_sample(stack: Stack, rule: Callable[[Array], Array], count: int) -> DaskArray:
    """``rule(sample)``, for a sample that is drawn by the pixels' positions."""
    values = Pixels.values(stack).read("range", again=_OWN_READING)
    samples = _one_per_block("range", partial(_block_sample, values.chunks), values)
    sample = _merge_all("range", samples, _merge_samples)
    return _thresholds(sample, partial(_apply_to_values, rule), count)


def distinct(stack: Stack, limit: int) -> Array:
    """Compute the distinct observations, or the smallest ``limit`` of them."""
    values = Pixels.values(stack).read("distinct")
    parts = _one_per_block("distinct", partial(_block_distinct, limit), values)
    merged = _merge_all("distinct", parts, partial(_smallest_distinct, limit))
    found: Array = stack.compute({"distinct": merged})["distinct"].item()
    return found


def _one_per_block(
    label: str, function: Callable[..., Array], values: DaskArray
) -> DaskArray:
    chunks = tuple((1,) * count for count in values.numblocks)
    return map_blocks(label, function, values, chunks=chunks)


def _merge_all(
    label: str, parts: DaskArray, merge: Callable[[list[Any]], Any]
) -> DaskArray:
    return merge_blocks(label, parts, merge, axes=range(parts.ndim))


def _thresholds(
    merged: DaskArray, rule: Callable[[Any], Array], count: int
) -> DaskArray:
    # As a reduction, Dask runs this once. As a map it would be fused into every block
    # that reads the thresholds, with all the mapping before it.
    thresholds: DaskArray = dask.array.reduction(
        merged.ravel(),
        chunk=_unchanged,
        aggregate=partial(_apply_to_item, rule),
        axis=0,
        keepdims=True,
        output_size=count,
        dtype=float,
        meta=np.empty(0),
        name="thresholds",
    )
    return thresholds


def _unchanged(block: Array, **_: Any) -> Array:
    return block


def _apply_to_item(rule: Callable[[Any], Array], block: Array, **_: Any) -> Array:
    return rule(block.item()) if block.size else np.empty(0)


def _block_range(values: Array, inside: Array | None) -> Array:
    kept = values if inside is None else np.where(inside, values, np.nan)
    return as_block(value_range(kept), values.ndim)


def _widest(ranges: list[Array]) -> Array:
    lows, highs = np.transpose(ranges)
    return np.array([lows.min(), highs.max()])


class _Sample(NamedTuple):
    """Observations with their ranks, which are hashes of their positions."""

    ranks: Array
    values: Array


def _block_sample(chunks: Chunks, values: Array, block_id: Index) -> Array:
    shape = [sum(sizes) for sizes in chunks]
    *lines, columns = (
        np.arange(span.start, span.stop) for span in block_region(chunks, block_id)
    )
    row_starts = np.ravel_multi_index(np.ix_(*lines, columns[:1]), shape).ravel()
    rows = values.reshape(len(row_starts), values.shape[-1])
    sample = _Sample(*lowest_ranks(rows, row_starts, SAMPLE_SIZE))
    return as_block(_merge_samples([sample]), values.ndim)


def _merge_samples(samples: list[_Sample]) -> _Sample:
    """Keep the observations with the lowest ranks."""
    ranks = np.concatenate([sample.ranks for sample in samples])
    values = np.concatenate([sample.values for sample in samples])
    if len(ranks) <= SAMPLE_SIZE:
        return _Sample(ranks, values)
    kept = ranks <= np.partition(ranks, SAMPLE_SIZE - 1)[SAMPLE_SIZE - 1]
    return _Sample(ranks[kept], values[kept])


def _apply_to_values(rule: Callable[[Array], Array], sample: _Sample) -> Array:
    return rule(sample.values)


def _block_distinct(limit: int, values: Array) -> Array:
    observed = values[np.isfinite(values)]
    return as_block(_smallest_distinct(limit, [observed]), values.ndim)


def _smallest_distinct(limit: int, parts: list[Array]) -> Array:
    return np.unique(np.concatenate(parts))[:limit].copy()
