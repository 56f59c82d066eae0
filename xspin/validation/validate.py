"""Score the models on observed pixels that are hidden from them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import dask
import numpy as np
import xarray as xr
from tqdm import tqdm

from xspin.api import options
from xspin.api.call import Call
from xspin.api.review import reviewed
from xspin.exceptions import ValidationWarning
from xspin.grid.mask import align_mask, mask_or_carried
from xspin.keywords import (
    Binning,
    Bounds,
    Categories,
    Covariates,
    Dims,
    Dynamics,
    Pattern,
    Thresholds,
    TransformName,
    Window,
    documented,
)
from xspin.models.knn import MAX_NEIGHBOURS
from xspin.models.registry import MODELS
from xspin.tiling.progress import QUIET_SECONDS, is_shown
from xspin.validation.holdout import RealGaps, at_random
from xspin.validation.report import DIMS, Spread, report
from xspin.validation.trial import Candidate, Trial, Truth
from xspin.warn import quiet, warn

MAX_REPEATS = 10_000

_FEW_PIXELS = 30
"""A share that is measured on fewer pixels is uncertain by a tenth or more."""

_FEW_PIXELS_IN_ALL = 100
"""A coverage of 0.95 cannot be told from one of 0.9 with fewer pixels than this."""

_PASSED_ON = (
    *("mask", "members", "dynamics", "max_stencil", "multiscale"),
    *("bounds", "max_distance", "max_gap"),
)
_COMPARED = "along", "window", "covariates", "transform"


@reviewed("classes", fills=False)
@documented
def validate(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    models: str | Sequence[str] | None = None,
    holdout: float = 0.33,
    pattern: Pattern = "random",
    repeats: int = 5,
    k: int | Sequence[int] = range(1, 13),
    spread: bool = False,
    progress: bool | None = None,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    members: int = 16,
    dynamics: Dynamics | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    seed: int = 0,
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    max_lag: int = 16,
    max_gap: float | None = None,
    along: Hashable | None = None,
    window: Window = 8,
    covariates: Covariates | None = None,
    transform: TransformName | None = None,
    compare: bool = False,
) -> xr.Dataset:
    """Hide observed pixels, fill them with each model, and score the outcome.

    The classes are fixed before anything is hidden. Which pixels are hidden depends
    only on the field, ``mask``, ``pattern``, ``holdout`` and ``seed``, so calls with
    other keywords can be compared. An array that is backed by Dask is worked through
    block by block, once for each model and repeat.

    {parameters}

    Returns
    -------
    xarray.Dataset
        Scores over ``(model, repeat)``, with NaN where a model has none. Those whose
        names end in ``_by_distance`` are also split by the ``distance`` of a hidden
        pixel from the nearest observation.

    Examples
    --------
    >>> y, x = np.mgrid[:40, :40]
    >>> da = xr.DataArray(np.sin(x / 6) + np.cos(y / 8))
    >>> scores = validate(da, 4, models=["ising", "soft"], repeats=2)
    >>> scores.misclassification.mean("repeat").idxmin("model").item()
    'soft'
    """
    keywords = dict(locals())
    neighbours = _neighbours(keywords.pop("k"))
    call = Call("validate", **keywords)
    field, ordered = call.field, call.has_ordered_classes()
    candidates = _candidates(keywords, ordered)
    repeats = options.whole("repeats", repeats, 1, MAX_REPEATS)
    max_lag = options.whole("max_lag", max_lag, 0, options.MAX_LAG)
    if not (isinstance(holdout, Real) and 0 < holdout < 1):
        raise ValueError(f"holdout={holdout!r} must be a share above 0 and below 1")
    if spread and not ordered:
        raise ValueError(
            "spread=True needs ordered classes, and categories have no order"
        )
    field.reserve(DIMS)
    if isinstance(pattern, str):
        hiding = options.one_of("pattern", pattern, ["random", "gaps"])
    else:
        hiding = align_mask(da, pattern, "pattern")

    fixed = call.classes().fixed(field)
    mask = mask_or_carried(da, mask)
    truth = Truth(field, fixed, None if mask is None else align_mask(da, mask), max_lag)
    hide = _hider(truth, hiding, holdout)
    helpers = _covariates(truth, covariates)
    runs: dict[str, list[dict[str, Any]]] = defaultdict(list)
    spreads: dict[str, Spread] = defaultdict(Spread)
    counts = []
    with _run_counter(progress, repeats * len(candidates)) as counter:
        for repeat in range(repeats):
            hidden = hide(np.random.default_rng([seed, repeat]))
            counts.append(_count_hidden(truth, hidden))
            trial = Trial.of(truth, hidden, helpers, (seed + repeat) % 2**64)
            for candidate in candidates:
                with quiet():  # What hiding pixels makes of the input is no slip.
                    run = trial.run(candidate, neighbours)
                runs[candidate.name].append(run.scores)
                if spread:
                    spreads[candidate.name].add(run.label)
                counter.update()
    _warn_if_few(counts, isinstance(pattern, str))

    others = {}
    if truth.variogram is not None:
        others["true_variogram"] = xr.Variable(("direction", "lag"), truth.variogram)
    if spread:
        deviations = [one.deviation() for one in spreads.values()]
        others["spread"] = xr.Variable.concat(deviations, "model")
    named = pattern if isinstance(pattern, str) else "given"
    metadata = call.metadata(fixed, True, k=neighbours, holdout=holdout, pattern=named)
    return report(metadata, fixed, runs, others)


def _run_counter(progress: bool | None, runs: int) -> Any:
    """A bar that counts the runs. If it was asked for, it appears at once."""
    return tqdm(
        desc="validate",
        total=runs,
        unit="run",
        disable=not is_shown(progress),
        delay=0 if progress else QUIET_SECONDS,
    )


def _candidates(keywords: dict[str, Any], ordered: bool) -> list[Candidate]:
    """The models to run, each with its keywords, and with ``compare`` without some."""
    plain = {name: keywords[name] for name in _PASSED_ON}
    full = plain | {name: keywords[name] for name in _COMPARED}
    informed = keywords["along"] is not None or keywords["covariates"] is not None
    compare = options.one_of("compare", keywords["compare"], [True, False])
    if compare and not (informed or keywords["transform"]):
        raise ValueError(
            "compare=True scores each model with and without along, covariates and "
            "transform, but none of these is given; pass one, or leave compare out"
        )
    candidates = []
    for model in _models(keywords["models"], ordered, informed):
        candidates.append(Candidate(model, model, full))
        if compare:
            candidates.append(Candidate(f"{model} plain", model, plain))
    return candidates


def _models(
    models: str | Sequence[str] | None, ordered: bool, informed: bool
) -> list[str]:
    """The models' names. An ``informed`` call has ``along`` or ``covariates``."""
    suitable = [
        name
        for name, kind in MODELS.items()
        if (ordered or not kind.needs_order)
        and (not informed or kind.reads_values or kind.takes_external_field)
    ]
    if models is None:
        return suitable
    listed = list(models) if isinstance(models, list | tuple) else [models]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"models={models!r} must list one model or more, each once")
    names = [options.model_named(str(name), ordered)[0] for name in listed]
    if unsuitable := [name for name in names if name not in suitable]:
        raise ValueError(
            f"model={unsuitable[0]!r} cannot use along or covariates; leave those out, "
            f"or choose models from {suitable}"
        )
    return names


def _neighbours(k: Any) -> list[int]:
    listed = list(k) if np.ndim(k) else [k]
    if not listed:
        raise ValueError(f"k={k!r} must list one number of neighbours or more")
    return [options.whole("k", one, 1, MAX_NEIGHBOURS) for one in listed]


def _covariates(truth: Truth, given: Any) -> list[tuple[xr.DataArray, bool]]:
    """Each covariate, and whether it is to be hidden together with the field."""
    if isinstance(given, xr.Dataset):
        # Its grid mapping and bounds are no covariates.
        bounds = {one.attrs.get("bounds") for one in given.variables.values()}
        given = [one for one in given.values() if one.ndim and one.name not in bounds]
    elif not isinstance(given, list | tuple):
        given = [] if given is None else [given]
    pairs = [(one, truth.with_same_gaps(one)) for one in given]
    return [(one, False) if same is None else (same, True) for one, same in pairs]


def _hider(
    truth: Truth, pattern: str | xr.Variable, share: float
) -> Callable[[np.random.Generator], xr.Variable]:
    """A function that chooses the pixels to hide in one repeat."""
    if isinstance(pattern, xr.Variable):
        return lambda _: truth.observed & pattern
    if pattern == "random":
        return partial(at_random, truth.observed, share)
    dims = truth.field.y, truth.field.x
    return RealGaps(truth.observed, truth.gaps, dims, share).hide


def _count_hidden(truth: Truth, hidden: xr.Variable) -> int:
    count, observations = dask.compute(hidden.data.sum(), truth.observed.data.sum())
    if not 0 < count < observations:
        raise ValueError(
            f"the pattern hides {'all' if count else 'none'} of the observed pixels, "
            "so nothing can be scored; change pattern or holdout"
        )
    return int(count)


def _warn_if_few(counts: list[int], drawn: bool) -> None:
    """Warn of few hidden pixels. Those that are ``drawn`` differ in each repeat."""
    if min(counts) < _FEW_PIXELS or (drawn and sum(counts) < _FEW_PIXELS_IN_ALL):
        warn(
            f"as few as {min(counts)} pixels were hidden in a repeat, so the scores "
            "are too uncertain to rely on; validate more slices or a larger region, "
            "or raise holdout or repeats",
            ValidationWarning,
        )
