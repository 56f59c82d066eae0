"""Every keyword acts in every verb that takes it, on every way to that verb.

The keywords are read from the signatures, so a new one fails here until it has a case.
"""

import inspect
import itertools
from functools import cache

import numpy as np
import pytest
import xarray as xr
from commands import load, save, succeed
from fields import gaps, grid, smooth
from scipy.ndimage import binary_dilation

import xspin
from xspin.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xspin.InputWarning")

VERBS = "fill", "predict", "classify", "simulate", "validate", "discretize", "variogram"
SHAPE = 4, 28, 32
NODATA = 5.0

QUICK = {"members": 2, "repeats": 1, "models": "soft", "max_lag": 2}
"""What every call gets, if its verb takes it."""

SPINS = {"model": "ising", "models": "ising"}
ALONE = {"along": None}

# For each keyword: a value that is not its default, and what else that needs to act.
CASES = {
    "classes": (3, {}),
    "thresholds": ([4.5, 5.5], {}),
    "categories": ("auto", {"variable": "codes", "model": "potts", "models": "potts"}),
    "binning": ("quantile", {}),
    "dims": (("time", "x"), ALONE),
    "mask": ("sea", {}),
    "periodic": (True, {}),
    "nodata": (NODATA, {}),
    "transform": ("log", {}),
    "along": ("time", ALONE),
    "window": (1, {"along": "time"}),
    "period": (2, {"along": "time", "variable": "cycle"}),
    "motion": (True, {"along": "time", "variable": "drift", "holdout": 0.05}),
    "screen": (True, {"variable": "fringed", "holdout": 0.05}),
    "covariates": ("guide", {}),
    "bounds": ((4.9, 5.1), {"model": "soft"}),
    "max_distance": (0, {}),
    "max_gap": (0, {}),
    "members": (3, {"models": "ising"}),
    "seed": (1, {}),
    "dynamics": ("greedy", SPINS),
    "max_stencil": (3, SPINS | ALONE | {"members": 1}),
    "multiscale": (False, SPINS | ALONE | {"members": 1}),
    "k": (20, {"model": "knn", "models": "knn", "members": 1} | ALONE),
    "model": ("potts", {}),
    "models": ("potts", {}),
    "interval": (0.9, {}),
    "probabilities": (True, {}),
    "max_lag": (3, {}),
    "holdout": (0.2, {}),
    "pattern": ("gaps", {}),
    "repeats": (2, {}),
    "compare": (True, {"transform": "sqrt"}),
    "spread": (True, {}),
}

WITHOUT_EFFECT = {
    *itertools.product(("fill", "predict"), ("members", "seed")),
    *itertools.product(["discretize"], ("dims", "periodic")),
}
"""The first verbs draw nothing, and the last one labels each pixel by itself."""

TESTED_ELSEWHERE = {("fill", "model"), ("predict", "model")} | {
    (verb, "progress") for verb in VERBS
}
"""Only one model of values is built in, and a bar changes no result."""

COMMANDS = {"predict": "fill"} | {
    verb: verb for verb in ("classify", "validate", "variogram")
}


@cache
def dataset():
    texture = smooth(SHAPE[1:], 1, seed=3)
    values = 5 + 0.6 * texture + 0.3 * smooth(SHAPE)
    values[:, ::3, ::3] = NODATA
    values[:, 10:15, 10:15] = np.nan  # No date can bring it within a limit's reach.
    values = grid(values).where(~gaps(SHAPE, "clouds", 0.3))
    fine = 20 * abs(np.random.default_rng(0).normal(size=SHAPE[1:]))
    # A lone slice needs long edges to show that they are spoilt.
    clouds = xspin.tutorial.clouds((96, 96), 0.2)
    fringed = smooth(clouds.shape) + 9 * binary_dilation(clouds, iterations=2)
    fringed = [np.rot90(np.where(clouds, np.nan, fringed), n) for n in range(SHAPE[0])]
    drift = [np.roll(fine, 3 * step, axis=1) for step in range(SHAPE[0])]
    return xr.Dataset(
        {
            "values": values,
            "codes": 3 * values.round(),
            "cycle": values + grid(np.array([fine, 0 * fine] * 2)),
            "drift": grid(np.array(drift) + 1).where(~gaps(SHAPE, share=0.05)),
            "fringed": (("time", "row", "column"), fringed),
            "guide": grid(texture),
            "sea": grid(np.indices(SHAPE[1:]).sum(0) > 12),
        },
        {"time": np.arange(SHAPE[0])},
    )


def keywords_of(verb):
    return list(inspect.signature(getattr(xspin, verb)).parameters)[1:]


def on_array(verb, variable, keywords):
    ds = dataset()
    arrays = {key: ds[keywords[key]] for key in {"mask", "covariates"} & set(keywords)}
    return getattr(ds[variable].spin, verb)(**keywords | arrays)


def on_dataset(verb, variable, keywords):
    return getattr(dataset().spin, verb)(variable, **keywords)


def by_command(verb, variable, keywords):
    words = [COMMANDS[verb], "in.nc", "--var", variable, "--overwrite"]
    words += ["out.nc"] if verb in ("predict", "classify") else ["--output", "out.nc"]
    for keyword, value in keywords.items():
        name = {"covariates": "covariate"}.get(keyword, keyword).replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{name}" if value else f"--no-{name}")
        else:
            words += [f"--{name}", ",".join(map(str, np.atleast_1d(value)))]
    succeed(" ".join(words))
    return load("out.nc")


def numbers(result):
    """All that a result holds, without its attributes and its times."""
    ds = result if isinstance(result, xr.Dataset) else result.to_dataset(name="result")
    return ds.drop_vars("seconds", errors="ignore")


def ways(verb):
    yield pytest.param(verb, on_array, {}, id=f"{verb}-alone")
    if "along" in keywords_of(verb):
        yield pytest.param(verb, on_array, {"along": "time"}, id=f"{verb}-along")
    yield pytest.param(verb, on_dataset, {}, id=f"{verb}-dataset")
    if verb in COMMANDS:
        yield pytest.param(verb, by_command, {}, id=f"{verb}-command")


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize(
    ("verb", "call", "always"), [way for verb in VERBS for way in ways(verb)]
)
def test_every_keyword_acts(verb, call, always):
    save(dataset(), "in.nc")
    taken, results = keywords_of(verb), {}

    def result_with(keywords):
        variable = keywords.get("variable", "values")
        keywords = {
            key: value
            for key, value in keywords.items()
            if key in taken and value is not None
        }
        key = repr((variable, keywords))
        if key not in results:
            results[key] = numbers(call(verb, variable, keywords))
        return results[key]

    for keyword in taken:
        if (verb, keyword) not in TESTED_ELSEWHERE:
            value, needs = CASES[keyword]
            others = QUICK | always | needs
            unchanged = result_with(others | {keyword: value}).equals(
                result_with(others)
            )
            assert unchanged == ((verb, keyword) in WITHOUT_EFFECT), keyword


@pytest.mark.parametrize("verb", COMMANDS)
def test_the_command_has_a_flag_for_every_keyword(verb):
    flags = {flag.name for flag in main.commands[COMMANDS[verb]].params}
    assert set(keywords_of(verb)) - flags <= {"covariates"}
