"""Stated errors against true ones, and possible values, for slices filled alone.

    python benchmarks/calibration.py

The constants of the standard error are fitted on synthetic fields alone. But the form
of the model was chosen with these real fields in view, so others may do a little worse.
"""

import warnings

import numpy as np
import xarray as xr
from common import (
    at_random,
    gdal,
    grid,
    heaton,
    hide,
    path,
    patterns,
    read,
    table,
)
from real_stacks import CONTINUOUS, Stack

from xspin.exceptions import InputWarning

INTERVALS = 0.5, 0.8, 0.95


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def scores(truth, hidden, **options):
    """Return the RMSE, each interval's coverage, that of ±1.96 standard errors, and
    the true error over the stated one."""
    sample, scored = truth.where(~hidden), (hidden & truth.notnull()).values
    coverages = []
    for interval in INTERVALS:
        result = sample.spin.predict(interval=interval, **options)
        covered = (result.lower <= truth) & (truth <= result.upper)
        coverages.append(covered.values[scored].mean())
    errors = (result.estimate - truth).values[scored]
    stated = result.standard_error.values[scored]
    within = np.mean(np.abs(errors) <= 1.96 * stated)
    return rms(errors), *coverages, within, rms(errors) / rms(stated)


def stack_rows():
    misses = []
    for name in CONTINUOUS:
        stack = Stack(name, only_tested=True)
        truth, hidden = stack.truth, stack.truth.copy(data=stack.hidden)
        error, *coverages, _, ratio = scores(truth, hidden, mask=stack.mask)
        peer = np.stack([gdal(values, 1000) for values in truth.where(~hidden).values])
        over_gdal = error / rms((peer - truth.values)[hidden.values])
        misses.append(np.abs(np.subtract(coverages, INTERVALS)))
        figures = over_gdal, *coverages, ratio
        yield name, f"{error:.3g}", *(f"{figure:.3f}" for figure in figures)
    yield "mean miss", "", "", *(f"{miss:.3f}" for miss in np.mean(misses, axis=0)), ""


def hard_cases():
    """Yield scenes under heavy cloud, and sparse samples."""
    stack = Stack("sst_alboran")
    sea, mask = stack.truth, stack.mask
    days, clouds = np.repeat(range(4), 3), np.tile([7, 8, 9], 4)
    truth = xr.DataArray(sea.values[days], dims=sea.dims)
    hidden = truth.copy(data=np.isnan(sea.values[clouds]))
    mask = xr.DataArray(mask.values, dims=mask.dims)
    yield (
        "Alboran, days 0-3 under the clouds of days 7-9",
        truth,
        hidden,
        {"mask": mask},
    )
    for name, field in (
        ("terrain", read("srtm.tif")),
        ("Walker Lake", read("walker_lake.nc", "V")),
        ("the Heaton scene", heaton()[0]),
    ):
        yield f"0.5% of {name}", grid(field), grid(at_random(field.shape, 0.995)), {}


def hard_rows():
    for name, truth, hidden, options in hard_cases():
        yield name, *(f"{score:.3f}" for score in scores(truth, hidden, **options))


def rain_rows():
    rain, bounded = read("radar_rain.nc", "precipitation"), {"bounds": (0, None)}
    for name, gaps in patterns(rain.shape).items():
        sample = hide(rain, gaps)
        members = sample.spin.simulate(model="soft", members=4, **bounded).values
        classes = sample.spin.classify(
            thresholds=[0], model="soft", probabilities=True, max_lag=0, **bounded
        )
        shares = (
            rain[gaps] == 0,
            sample.spin.fill(**bounded).values[gaps] == 0,
            members[:, gaps] == 0,
            classes.probability.values[0][gaps],
        )
        yield name, *(f"{share.mean():.3f}" for share in shares)


def overshoot_rows():
    chlorophyll = xr.load_dataset(path("esa_cci_chl_oahu.nc")).chlor_a
    time, *space = chlorophyll.dims
    filled = chlorophyll.spin.fill(
        transform="log", mask=chlorophyll.notnull().any(time)
    )
    yield [f"{(filled.max(space) / chlorophyll.max(space)).max().item():.2f}"]


if __name__ == "__main__":
    # Rain is filled without bounds, as it is by the peers.
    warnings.simplefilter("ignore", InputWarning)
    coverages = [f"{interval:.0%} interval" for interval in INTERVALS]
    ratio = "true over stated error"
    table(["stack", "RMSE", "over GDAL's", *coverages, ratio], stack_rows())
    table(["case", "RMSE", *coverages, "±1.96 standard errors", ratio], hard_rows())
    head = ["dry share of radar rain", "truth", "estimate", "members", "probability"]
    table(head, rain_rows())
    table(["chlorophyll: largest estimate over the month's largest"], overshoot_rows())
