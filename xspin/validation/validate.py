"""Score the models on observed pixels that are hidden from them."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xspin.api import options
from xspin.grid.classes import Binning, Categories, Classes, Thresholds, are_categories
from xspin.grid.field import Field
from xspin.grid.mask import align_mask
from xspin.grid.metadata import Metadata
from xspin.models.knn import MAX_NEIGHBOURS
from xspin.models.registry import MODELS
from xspin.validation.trial import Trial

MAX_REPEATS = 10_000

#: The dimensions, after model and repeat, of what is no single number.
_SHAPES = {
    "histogram": ("class_id",),
    "true_histogram": ("class_id",),
    "variogram": ("direction", "lag"),
    **dict.fromkeys(("bin_pixels", "bin_confidence", "bin_accuracy"), ("bin",)),
}


def validate(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    models: str | Sequence[str] | None = None,
    holdout: float = 0.33,
    pattern: Literal["random", "gaps"] | xr.DataArray = "random",
    repeats: int = 5,
    k: int | Sequence[int] = range(1, 13),
    spread: bool = False,
    progress: bool | None = None,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    members: int = 16,
    dynamics: options.Dynamics | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    seed: int = 0,
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: options.Bounds | None = None,
    max_lag: int = 16,
) -> xr.Dataset:
    """Hide observed pixels, fill them with each model, and score the outcome.

    The classes are fixed before anything is hidden. A Dask-backed array is worked
    through block by block, once for each model and repeat.

    Parameters
    ----------
    models : str or sequence of str, optional
        By default all that suit the classes.
    holdout : float
        The share of the observations to hide; for ``"gaps"``, the most.
    pattern : {"random", "gaps"} or xarray.DataArray
        Hide single pixels, or what the field's own gaps cover when they are moved
        elsewhere, or where this array is true.
    repeats : int
        How often, each time with other pixels and another seed.
    k : int or sequence of int
        The numbers of neighbours, of which k-NN takes the best in each repeat.
    spread : bool
        Also return the map of the labels' standard deviation over the repeats.
    progress : bool, optional
        Count the runs on standard error; by default in a terminal or a notebook.
    da, classes, thresholds, categories, binning, members, dynamics, max_stencil, \\
multiscale, seed, dims, mask, periodic, nodata, max_distance, bounds, max_lag
        As for :func:`xspin.classify`.

    Returns
    -------
    xarray.Dataset
        Scores over ``(model, repeat)``, with NaN where a model has none.

    Examples
    --------
    >>> y, x = np.mgrid[:40, :40]
    >>> da = xr.DataArray(np.sin(x / 6) + np.cos(y / 8))
    >>> scores = validate(da, 4, models=["ising", "soft"], repeats=2)
    >>> scores.misclassification.mean("repeat").idxmin("model").item()
    'soft'
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    ordered = not are_categories(field, classes, thresholds, categories, binning)
    names, ks = _models(models, ordered), _neighbours(k)
    shared: dict[str, Any] = {
        "max_distance": max_distance,
        "bounds": bounds,
        "members": members,
    }
    spins: dict[str, Any] = {
        "dynamics": dynamics,
        "max_stencil": max_stencil,
        "multiscale": multiscale,
    }
    settings = options.settings(field, seed=seed, **shared, **spins)
    repeats = options.whole("repeats", repeats, 1, MAX_REPEATS)
    max_lag = options.whole("max_lag", max_lag, 0, options.MAX_LAG)
    if not (isinstance(holdout, Real) and 0 < holdout < 1):
        raise ValueError(f"holdout={holdout!r} must be a share above 0 and below 1")
    if spread and not ordered:
        raise ValueError(
            "spread=True needs ordered classes, and categories have no order"
        )
    field.reserve(["model", "repeat", "bin", "class_id", "direction", "lag"])
    if isinstance(pattern, str):
        hiding = options.one_of("pattern", pattern, ["random", "gaps"])
    else:
        hiding = align_mask(da, pattern, "pattern")
    named = Classes.of(field, classes, thresholds, categories, binning).fixed(field)

    trial = Trial(field, named, mask, shared, spins, max_lag)
    runs, sums = {}, dict.fromkeys(names, (0, 0))
    for repeat in range(repeats):
        hidden = trial.hide(hiding, holdout, np.random.default_rng([seed, repeat]))
        for name in names:
            _report(progress, len(runs), repeats * len(names), name)
            runs[name, repeat], label = trial.run(
                name, hidden, (seed + repeat) % 2**64, ks
            )
            if spread:
                index = label.astype(np.float64).where(label > 0)
                sums[name] = sums[name][0] + index, sums[name][1] + index**2
    _report(progress, len(runs), len(runs), "done")

    given = named.recorded(thresholds, binning)
    given |= {"k": ks, "holdout": holdout, "bounds": bounds}
    given["pattern"] = pattern if isinstance(pattern, str) else "given"
    metadata = Metadata(field, "validate", options.recorded(field, settings, **given))
    variables = _gathered(runs, names, repeats) | trial.references()
    if spread:
        variances = [b / repeats - (a / repeats) ** 2 for a, b in sums.values()]
        variables["spread"] = xr.Variable.concat(variances, "model").clip(0) ** 0.5
    return _dataset(metadata, named, variables, names, repeats)


def _models(models: str | Sequence[str] | None, ordered: bool) -> list[str]:
    if models is None:
        return [
            name for name, kind in MODELS.items() if ordered or not kind.needs_order
        ]
    names = list(models) if isinstance(models, list | tuple) else [models]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"models={models!r} must list one model or more, each once")
    return [options.model_named(str(name), ordered)[0] for name in names]


def _neighbours(k: int | Sequence[int]) -> list[int]:
    listed = [k] if isinstance(k, Integral) or not np.ndim(k) else list(k)  # type: ignore[arg-type]
    if not listed:
        raise ValueError(f"k={k!r} must list one number of neighbours or more")
    return [options.whole("k", one, 1, MAX_NEIGHBOURS) for one in listed]


def _report(progress: bool | None, done: int, runs: int, doing: str) -> None:
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    if progress:
        end = "\n" if done == runs else ""
        print(
            f"\rvalidate: {done}/{runs} {doing:8}", end=end, file=sys.stderr, flush=True
        )


def _gathered(
    runs: dict[tuple[str, int], dict[str, Any]], names: list[str], repeats: int
) -> dict[str, xr.Variable]:
    """Each score that any run has, over models and repeats."""
    examples = {score: value for run in runs.values() for score, value in run.items()}
    variables = {}
    for score, example in examples.items():
        nothing = np.full(np.shape(example), np.nan)
        cells = itertools.product(names, range(repeats))
        values = np.array([runs[cell].get(score, nothing) for cell in cells])
        dims = "model", "repeat", *_SHAPES.get(score, ())
        variables[score] = xr.Variable(
            dims, values.reshape(-1, repeats, *nothing.shape)
        )
    return variables


def _dataset(
    metadata: Metadata,
    named: Classes,
    variables: dict[str, xr.Variable],
    names: list[str],
    repeats: int,
) -> xr.Dataset:
    lines = {
        "model": np.array(names, object),
        "repeat": np.arange(repeats, dtype=np.int32),
        "class_id": named.codes,
    }
    if "bin_pixels" in variables:
        lines["bin"] = (np.arange(10) + 0.5) / 10
    coords = {name: metadata.coordinate(name, data) for name, data in lines.items()}
    for name, data in metadata.field.stack.compute(named.bounds()).items():
        coords[name] = metadata.coordinate(name, data, "class_id")
    if "variogram" in variables:
        coords |= metadata.lags(variables["variogram"].sizes["lag"])
    return metadata.dataset(variables, coords)
