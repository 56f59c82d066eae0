"""Scores of a filled field against the truth, the same for any chunks.

Each block is reduced to a tally of exact sums, so the order in which the tallies
are added cannot change a bit.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xspin.models.tile import Array
from xspin.operations.status import FILLED
from xspin.tiling.arrays import DaskArray, as_block, merge_blocks
from xspin.validation.blocks import chunks_of, in_chunks
from xspin.validation.distances import EDGES

CONFIDENCE_BINS = 10
"""Bins of equal width from 0 to 1, as is usual for a reliability diagram."""

INTERVAL = 0.95
"""The probability of the interval whose coverage is scored."""

_NORMAL_HALF_WIDTH = ndtri((1 + INTERVAL) / 2)
"""1.96: that interval's half width in standard errors, if errors were normal."""

_EXACT_BITS = 24
"""Values are summed with float32's precision. 2**29 of them fit a float64 exactly."""

Tally = dict[str, Any]
"""Sums by name: integers, fractions, or arrays of either."""


def tally_labels(
    bins: xr.Variable, truth: xr.Variable, result: xr.Dataset
) -> DaskArray:
    """Compare a result of ``classify`` with the true labels of the hidden pixels.

    ``bins`` are those of :func:`distance_bins`, which are 0 where nothing is hidden.
    """
    maps = [truth, result["label"].variable]
    if "probability" in result and "uncertainty" in result:
        maps += [result["uncertainty"].variable, result["probability"].variable]
    count = partial(_count_labels, result["class_id"].values)
    return _tally(count, bins, result["status"].variable, maps)


def tally_values(
    bins: xr.Variable, truth: xr.Variable, result: xr.Dataset
) -> DaskArray:
    """Compare a result of ``predict`` with the true values of the hidden pixels."""
    names = "estimate", "standard_error", "lower", "upper"
    maps = [truth, *(result[name].variable for name in names)]
    return _tally(_count_values, bins, result["status"].variable, maps)


def label_scores(tally: Tally) -> dict[str, Any]:
    """The scores that follow from a computed :func:`tally_labels`."""
    found, true = tally["histogram"], tally["true_histogram"]
    pixels = int(true.sum())
    scores = {
        "pixels": pixels,
        "histogram": found,
        "true_histogram": true,
        "misclassification": _ratio(tally["wrong"].sum(), pixels),
        "histogram_error": _ratio(np.abs(found - true).sum(), 2 * pixels),
        "pixels_by_distance": tally["pixels"],
        "misclassification_by_distance": _ratio(tally["wrong"], tally["pixels"]),
    }
    if "brier" in tally:
        scores |= _reliability(tally) | {"brier": _ratio(tally["brier"], pixels)}
    return scores


def value_scores(tally: Tally) -> dict[str, Any]:
    """The scores that follow from a computed :func:`tally_values`."""

    def overall(name: str) -> Array:
        return _ratio(np.sum(tally[name]), tally["pixels"].sum())

    def by_distance(name: str) -> Array:
        return _ratio(tally[name], tally["pixels"])

    return {
        "rmse": np.sqrt(overall("squared_error")),
        "mae": overall("absolute_error"),
        "crps": overall("crps"),
        "coverage": overall("covered"),
        "interval_coverage": overall("in_interval"),
        "rmse_by_distance": np.sqrt(by_distance("squared_error")),
        "standard_error_by_distance": np.sqrt(by_distance("variance")),
        "coverage_by_distance": by_distance("covered"),
        "interval_coverage_by_distance": by_distance("in_interval"),
    }


def pooled_variogram(variogram: xr.DataArray) -> Array:
    """The variogram of all slices' pairs together, as (direction, lag)."""
    shape = (-1, variogram.sizes["direction"], variogram.sizes["lag"])
    gamma, pairs = (
        np.ascontiguousarray(part.transpose(..., "direction", "lag")).reshape(shape)
        for part in (variogram, variogram["pairs"])
    )
    return _ratio(np.nansum(gamma * pairs, axis=0), pairs.sum(axis=0))


def variogram_error(found: Array, true: Array) -> float:
    """The mean relative difference, over the lags at which the truth varies."""
    varies = (true > 0) & np.isfinite(found)
    return float(_ratio(np.abs(found[varies] / true[varies] - 1).sum(), varies.sum()))


def _tally(
    count: Callable[..., Tally],
    bins: xr.Variable,
    status: xr.Variable,
    maps: list[xr.Variable],
) -> DaskArray:
    """Add up ``count`` of the hidden pixels that were filled, over all blocks."""
    axes = tuple(range(status.ndim))
    arguments: list[Any] = []
    for variable in bins, status, *maps:
        variable = variable.transpose(..., *status.dims)
        # The probabilities have a leading axis of classes, which a block holds whole.
        leading = variable.shape[: -status.ndim]
        chunks = *((size,) for size in leading), *chunks_of(status)
        arguments += [in_chunks(variable, chunks), (-1,) * len(leading) + axes]
    tallies = dask.array.blockwise(
        partial(_count_block, count),
        axes,
        *arguments,
        token="tally",
        concatenate=True,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * status.ndim, object),
    )
    return merge_blocks("tally", tallies, _add, axes)


def _count_block(
    count: Callable[..., Tally], bins: Array, status: Array, *maps: Array
) -> Array:
    scored = (bins > 0) & (status == FILLED)
    tally = count(bins[scored] - 1, *(part[..., scored] for part in maps))
    return as_block(tally, scored.ndim)


def _add(tallies: list[Tally]) -> Tally:
    return {name: sum(one[name] for one in tallies) for name in tallies[0]}


def _count_labels(
    codes: Array,
    distance: Array,
    truth: Array,
    label: Array,
    uncertainty: Array | None = None,
    probability: Array | None = None,
) -> Tally:
    tally = {
        "pixels": _counts(distance, len(EDGES)),
        "wrong": _counts(distance[label != truth], len(EDGES)),
        "histogram": np.array([np.count_nonzero(label == code) for code in codes]),
        "true_histogram": np.array([np.count_nonzero(truth == code) for code in codes]),
    }
    if uncertainty is None or probability is None:
        return tally
    brier = np.zeros(truth.shape)
    for code, chance in zip(codes, probability, strict=True):
        brier += (chance - (truth == code)) ** 2
    confidence = 1 - uncertainty
    bins = (confidence * CONFIDENCE_BINS).astype(np.int8).clip(max=CONFIDENCE_BINS - 1)
    return tally | {
        "brier": _exact_sum(brier),
        "bin_pixels": _counts(bins, CONFIDENCE_BINS),
        "bin_correct": _counts(bins[label == truth], CONFIDENCE_BINS),
        "bin_confidence": _exact_sums(confidence, bins, CONFIDENCE_BINS),
    }


def _count_values(
    distance: Array,
    truth: Array,
    estimate: Array,
    standard_error: Array,
    lower: Array,
    upper: Array,
) -> Tally:
    error = np.abs(estimate.astype(float) - truth)
    sigma = standard_error.astype(float)
    return {
        "pixels": _counts(distance, len(EDGES)),
        "squared_error": _exact_sums(error**2, distance, len(EDGES)),
        "variance": _exact_sums(sigma**2, distance, len(EDGES)),
        "absolute_error": _exact_sum(error),
        "crps": _exact_sum(_normal_crps(error, sigma)),
        "covered": _counts(distance[error <= _NORMAL_HALF_WIDTH * sigma], len(EDGES)),
        "in_interval": _counts(
            distance[(lower <= truth) & (truth <= upper)], len(EDGES)
        ),
    }


def _normal_crps(error: Array, sigma: Array) -> Array:
    """The CRPS of a normal distribution. Without any spread it is the error itself."""
    z = np.divide(error, sigma, out=np.full(error.shape, np.inf), where=sigma > 0)
    # Beyond 30 the density is 0 for all purposes, and the square might overflow.
    density = np.exp(-(np.minimum(z, 30) ** 2) / 2) / np.sqrt(2 * np.pi)
    spread_term = sigma * (2 * density - 1 / np.sqrt(np.pi))
    return np.asarray(error * (2 * ndtr(z) - 1) + spread_term)


def _reliability(tally: Tally) -> dict[str, Any]:
    pixels, correct = tally["bin_pixels"], tally["bin_correct"]
    expected = tally["bin_confidence"].astype(float)
    return {
        "calibration_error": _ratio(np.abs(expected - correct).sum(), pixels.sum()),
        "bin_pixels": pixels,
        "bin_confidence": _ratio(expected, pixels),
        "bin_accuracy": _ratio(correct, pixels),
    }


def _counts(bins: Array, count: int) -> Array:
    return np.bincount(bins, minlength=count)


def _exact_sums(values: Array, bins: Array, count: int) -> Array:
    return np.array([_exact_sum(values[bins == number]) for number in range(count)])


def _exact_sum(values: Array) -> Fraction | float:
    """The sum, free of rounding, of the values rounded to ``_EXACT_BITS`` bits."""
    if not np.isfinite(values).all():
        return float(values.sum())
    mantissa, exponent = np.frexp(values.astype(float))
    lowest = int(exponent.min(initial=0))
    # Mantissas become whole numbers, and those with one exponent are added up.
    sums = np.bincount(exponent - lowest, np.rint(mantissa * 2**_EXACT_BITS))
    total = sum(int(digits) << shift for shift, digits in enumerate(sums))
    return total * Fraction(2) ** (lowest - _EXACT_BITS)


def _ratio(total: Any, count: Any) -> Array:
    """``total / count``, and NaN where nothing was counted."""
    return np.asarray(np.asarray(total, float) / np.where(count, count, np.nan))
