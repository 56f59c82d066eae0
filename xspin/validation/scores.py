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
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from xspin.tiling.graph import DaskArray
from xspin.tiling.stack import Stack

#: Equal-width bins of confidence, from 0 to 1.
BINS = 10

#: Sums by name: integers, fractions, or arrays of either.
Tally = dict[str, Any]


def tally_labels(
    hidden: xr.Variable, truth: xr.Variable, result: xr.Dataset
) -> DaskArray:
    """Compare a result of ``classify`` with the true labels of the hidden pixels."""
    maps = [truth, result["label"].variable]
    if "probability" in result and "uncertainty" in result:
        maps += [result["uncertainty"].variable, result["probability"].variable]
    scored = (result["status"].variable == 1) & hidden
    return _tally(partial(_tally_labels, result["class_id"].values), scored, maps)


def tally_values(
    hidden: xr.Variable, truth: xr.Variable, result: xr.Dataset
) -> DaskArray:
    """Compare a result of ``predict`` with the true values of the hidden pixels."""
    maps = [truth, result["estimate"].variable, result["standard_error"].variable]
    return _tally(_tally_values, (result["status"].variable == 1) & hidden, maps)


def computed(
    stack: Stack, tally: DaskArray, tables: xr.Dataset | None = None
) -> tuple[Tally, xr.Dataset]:
    """Compute a tally, and in the same pass the tables of the same result."""
    tables = xr.Dataset() if tables is None else tables
    lazy = {
        str(name): v.data
        for name, v in tables.variables.items()
        if v.chunks is not None
    }
    arrays = stack.compute(lazy | {"tally": tally})
    tables = tables.copy()
    for name in lazy:
        tables.variables[name].data = arrays[name]
    return arrays["tally"].item(), tables


def label_scores(tally: Tally) -> dict[str, Any]:
    """The scores that follow from a computed :func:`tally_labels`."""
    found, true = tally["histogram"], tally["true_histogram"]
    pixels = int(true.sum())
    scores = {
        "pixels": pixels,
        "histogram": found,
        "true_histogram": true,
        "misclassification": _ratio(tally["wrong"], pixels),
        "histogram_error": _ratio(np.abs(found - true).sum(), 2 * pixels),
    }
    if "brier" in tally:
        scores |= _reliability(tally) | {"brier": _ratio(tally["brier"], pixels)}
    return scores


def value_scores(tally: Tally) -> dict[str, Any]:
    """The scores that follow from a computed :func:`tally_values`."""
    means = {name: _ratio(total, tally["pixels"]) for name, total in tally.items()}
    return {
        "rmse": np.sqrt(means["square"]),
        **{name: means[name] for name in ("mae", "crps", "coverage")},
    }


def pooled_variogram(variogram: xr.DataArray) -> NDArray[np.float64]:
    """The variogram of all slices' pairs together, as (direction, lag)."""
    shape = (-1, variogram.sizes["direction"], variogram.sizes["lag"])
    gamma, pairs = (
        np.ascontiguousarray(part.transpose(..., "direction", "lag")).reshape(shape)
        for part in (variogram, variogram["pairs"])
    )
    return _ratio(np.nansum(gamma * pairs, axis=0), pairs.sum(axis=0))


def variogram_error(found: NDArray[np.float64], true: NDArray[np.float64]) -> float:
    """Mean relative difference, over the lags at which the truth varies."""
    varies = (true > 0) & np.isfinite(found)
    return float(_ratio(np.abs(found[varies] / true[varies] - 1).sum(), varies.sum()))


def _tally(
    count: Callable[..., Tally], scored: xr.Variable, maps: list[xr.Variable]
) -> DaskArray:
    """Add up ``count`` of the scored pixels of every block of the maps."""
    chunks = scored.chunks or tuple((size,) for size in scored.shape)
    axes = tuple(range(scored.ndim))
    arguments: list[Any] = []
    for variable in scored, *maps:
        data = variable.transpose(..., *scored.dims).data
        # The probabilities have a leading axis of classes, which a block holds whole.
        leading = (scored.ndim,) if data.ndim > scored.ndim else ()
        wanted = (-1,) * len(leading) + chunks
        if variable.chunks is None:
            data = dask.array.from_array(data, wanted, name=False)
        arguments += [data.rechunk(wanted), leading + axes]
    meta = np.empty((0,) * scored.ndim, object)
    tallies = dask.array.blockwise(
        partial(_count_block, count),
        axes,
        *arguments,
        concatenate=True,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=meta,
    )
    total: DaskArray = dask.array.reduction(
        tallies, _add, _add, keepdims=True, dtype=object, meta=meta
    )
    return total


def _count_block(
    count: Callable[..., Tally], scored: NDArray[np.bool_], *maps: NDArray[Any]
) -> NDArray[np.object_]:
    tally = count(*(part[..., scored] for part in maps))
    return np.full((1,) * scored.ndim, tally, object)


def _add(tallies: NDArray[np.object_], **_: Any) -> NDArray[np.object_]:
    """Add up an array of tallies, as a step of ``dask.array.reduction``."""
    if not tallies.size:  # Dask tries the function on an empty array.
        return tallies
    total = {name: sum(one[name] for one in tallies.flat) for name in tallies.flat[0]}
    return np.full((1,) * tallies.ndim, total, object)


def _tally_labels(
    codes: NDArray[Any],
    truth: NDArray[Any],
    label: NDArray[Any],
    uncertainty: NDArray[Any] | None = None,
    probability: NDArray[Any] | None = None,
) -> Tally:
    tally = {
        "wrong": np.count_nonzero(label != truth),
        "histogram": np.array([np.count_nonzero(label == code) for code in codes]),
        "true_histogram": np.array([np.count_nonzero(truth == code) for code in codes]),
    }
    if uncertainty is None or probability is None:
        return tally
    brier = np.zeros(truth.shape)
    for code, chance in zip(codes, probability, strict=True):
        brier += (chance - (truth == code)) ** 2
    bins = _tally_bins(1 - uncertainty, label == truth)
    return tally | bins | {"brier": _exact_sum(brier)}


def _tally_values(
    truth: NDArray[Any], estimate: NDArray[Any], standard_error: NDArray[Any]
) -> Tally:
    miss = np.abs(estimate.astype(float) - truth)
    sigma = standard_error.astype(float)
    # The score of a normal distribution; without any spread it is the miss itself.
    z = np.divide(miss, sigma, out=np.full(miss.shape, np.inf), where=sigma > 0)
    density = np.exp(-(np.minimum(z, 30) ** 2) / 2) / np.sqrt(2 * np.pi)
    crps = miss * (2 * ndtr(z) - 1) + sigma * (2 * density - 1 / np.sqrt(np.pi))
    return {
        "pixels": miss.size,
        "square": _exact_sum(miss**2),
        "mae": _exact_sum(miss),
        "crps": _exact_sum(crps),
        "coverage": np.count_nonzero(miss <= ndtri(0.975) * sigma),
    }


def _tally_bins(confidence: NDArray[Any], correct: NDArray[np.bool_]) -> Tally:
    bins = np.minimum((confidence * BINS).astype(np.int8), BINS - 1)
    return {
        "bin_pixels": np.bincount(bins, minlength=BINS),
        "bin_correct": np.bincount(bins[correct], minlength=BINS),
        "bin_sure": np.array([_exact_sum(confidence[bins == i]) for i in range(BINS)]),
    }


def _reliability(tally: Tally) -> dict[str, Any]:
    pixels, correct = tally["bin_pixels"], tally["bin_correct"]
    sure = tally["bin_sure"].astype(float)
    return {
        "calibration_error": _ratio(np.abs(sure - correct).sum(), pixels.sum()),
        "bin_pixels": pixels,
        "bin_confidence": _ratio(sure, pixels),
        "bin_accuracy": _ratio(correct, pixels),
    }


def _exact_sum(values: NDArray[Any]) -> Fraction:
    """The sum, free of rounding, of the values cut to 24 significant bits."""
    mantissa, exponent = np.frexp(values.astype(float))
    lowest = int(exponent.min(initial=0))
    # Whole numbers below 2**24 add up exactly in float64, for up to 2**29 of them.
    sums = np.bincount(exponent - lowest, np.rint(mantissa * 2**24))
    total = sum(int(digits) << shift for shift, digits in enumerate(sums))
    return total * Fraction(2) ** (lowest - 24)


def _ratio(total: Any, count: Any) -> NDArray[np.float64]:
    """``total / count``, and NaN where nothing was counted."""
    return np.asarray(np.asarray(total, float) / np.where(count, count, np.nan))
