"""Compile the kernels before their first use."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from xspin.api.classify import classify
from xspin.api.fill import fill
from xspin.api.predict import predict
from xspin.api.simulate import simulate
from xspin.api.variogram import variogram
from xspin.models.registry import MODELS
from xspin.models.tile import TILE

_CLASS_COUNTS = 8, 20, 300
"""Thermal votes have one kernel for few classes and one for more, and above 254
classes a label takes two bytes."""


def precompile() -> None:
    """Compile everything that the verbs need, for float32 and float64 input.

    xspin compiles its numerical kernels for the processor when they are first used,
    and caches them on disk. Call this to have that wait at a time of your choice,
    such as when an image is built, or on each machine of a cluster. It is quick if
    the cache is already full.

    The cache lies beside the package, or in the folder ``NUMBA_CACHE_DIR`` if that
    environment variable is set. It serves one model of processor only.

    Examples
    --------
    >>> precompile()  # doctest: +SKIP
    """
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        # Nobody wants advice on the made-up data.
        warnings.simplefilter("ignore")
        for dtype in np.float32, np.float64:
            for field, options in _cases(dtype):
                _run_verbs(field, options)
            # The neighbours of a large slice take kernels that a small one does not.
            for side, speed in (64, 4), (264, 4), (264, 0):
                scans = _scans(dtype, side, speed)
                fill(scans, along="time", period=3, motion=True)
                fill(scans, along="time", screen=True)


def _cases(dtype: type[np.floating]) -> Iterator[tuple[xr.DataArray, dict[str, Any]]]:
    """Small fields and keywords that reach every kernel between them."""
    days, rows, columns = np.indices((3, 24, TILE + 40))
    noise = np.random.default_rng(0).random(days.shape)
    values = (3 + np.sin(rows / 5) + np.cos((columns + days) / 9) + noise).astype(dtype)
    # Scattered gaps, and a wide one across the edge between two tiles.
    values[(noise < 0.3) | (abs(columns - TILE + 8 * days) < 36)] = np.nan
    stack = xr.DataArray(values, dims=("time", "y", "x"))
    sea = xr.DataArray((abs(columns[0] - 30) > 3) | (rows[0] > 15), dims=("y", "x"))
    yield stack[0], {}
    small = stack[..., :70]
    small = small.where(abs(columns[..., :70] - 50 + 4 * days[..., :70]) > 8)
    read_only = small[0].copy()
    read_only.values.flags.writeable = False
    yield read_only, {"mask": sea[:, :70], "max_distance": 5, "max_gap": 30}
    yield small, {"along": "time", "covariates": (small[0] * 2).fillna(1)}


def _scans(dtype: type[np.floating], side: int, speed: int) -> xr.DataArray:
    """A pattern that moves by ``speed`` pixels a step, with one empty slice."""
    noise = np.random.default_rng(0).random((side, side)).astype(dtype)
    scans = np.stack([np.roll(noise, speed * scan, axis=1) for scan in range(7)])
    scans[3] = scans[1, 10:30, 10:30] = np.nan
    return xr.DataArray(scans, dims=("time", "y", "x"))


def _run_verbs(field: xr.DataArray, options: dict[str, Any]) -> None:
    fill(field, **options)
    predict(field, interval=0.9, bounds=(2, None), **options)
    simulate(field, model="soft", members=2, **options)
    variogram(field)
    classify(field, binning="quantile", members=1, **options)
    for (name, model), count in itertools.product(MODELS.items(), _CLASS_COUNTS):
        if "along" in options and not (
            model.reads_values or model.takes_external_field
        ):
            continue
        cases: list[tuple[xr.DataArray, dict[str, Any]]] = [(field, {"classes": count})]
        if not model.needs_order:
            cases.append((field.round(), {"categories": range(count)}))
        for labelled, classes in cases:
            arguments: dict[str, Any] = {"model": name, **classes, **options}
            classify(labelled, members=2, **arguments)
            simulate(labelled, members=2, dynamics="cost", **arguments)
            classify(labelled, members=1, **arguments)
