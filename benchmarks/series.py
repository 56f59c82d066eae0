"""What ``period`` and ``motion`` gain and cost.

Run it as ``python benchmarks/series.py [SECTION ...]``.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask
import netCDF4
import numpy as np
import xarray as xr
from command import watch
from common import path, race, rough_field, table
from real_stacks import Stack

import xspin

SEASONAL = "chl_oahu", "ndvi_slovenia", "landsat_stfit", "ndvi_mohinora"
RADAR = "rain_radar_melbourne", "radar_finland"
YEAR, MOTION = {"period": "year"}, {"motion": True}

LIBRARY = """
import sys, dask, xarray, xspin
source, target, keywords = sys.argv[1:]
da = xarray.open_dataarray(source, chunks={"time": 1})
with dask.config.set(num_workers=2):
    filled = da.spin.fill(along="time", **eval(keywords))
    filled.to_zarr(target, consolidated=False)
"""


def fill(stack, **keywords):
    return stack.sample.spin.fill(mask=stack.mask, along="time", **keywords)


def emptied_row(stack, emptied, keywords):
    """Score whole slices that were emptied, beside linear interpolation in time."""
    emptied = xr.DataArray(emptied, dims="time")
    sample = stack.truth.where(~emptied)
    peer = sample.interpolate_na("time")
    scored = (emptied & stack.truth.notnull() & peer.notnull()).values
    plain = sample.spin.fill(mask=stack.mask, along="time")
    result = sample.spin.predict(
        mask=stack.mask, along="time", interval=0.95, **keywords
    )
    plain = plain.fillna(peer)  # A slice whose window is empty stays unfilled.
    errors = [stack.rmse(one, scored) for one in (peer, plain, result.estimate)]
    figures = (
        errors[1] / errors[0],
        errors[2] / errors[0],
        stack.coverage(result, scored),
    )
    return [f"{figure:.3f}" for figure in figures]


def run_rows():
    """Six observed dates in a row are emptied, from the eleventh on and every 29."""
    for name in SEASONAL:
        stack = Stack(name)
        seen = stack.truth.notnull().any(("y", "x")).values
        count = np.cumsum(seen) - 1
        emptied = seen & (count >= 10) & ((count - 10) % 29 < 6)
        ratio = stack.rmse(fill(stack, **YEAR)) / stack.rmse(fill(stack))
        yield f"`{name}`", *emptied_row(stack, emptied, YEAR), f"{ratio:.3f}"


def stfit_rows():
    """Each of 15 clouds hides a part of 20 slices, in the record from 2000 on."""
    ds = xr.load_dataset(path("series/landsat_stfit.nc"))
    truth = ds.value.sel(time=slice("2000", None))
    targets = ds.benchmark_time_index.values - (ds.sizes["time"] - len(truth))
    for keywords in {"window": 32}, {"window": 32} | YEAR:
        scores = []
        for gaps in ds.benchmark_gaps.values > 0:
            hidden = np.zeros(truth.shape, bool)
            hidden[targets] = gaps
            filled = truth.where(~hidden).spin.fill(along="time", **keywords)
            squares = ((filled - truth) ** 2).where(hidden)[targets]
            scores.append(np.sqrt(squares.mean(("y", "x"))))
        yield as_code(keywords), f"{np.mean(scores):.5f}"
    for method, scores in ds.benchmark_rmse.groupby("method"):
        yield f"{method}, as published", f"{float(scores.mean()):.5f}"


def radar_rows():
    for name in RADAR:
        stack = Stack(name)
        result = stack.sample.spin.predict(
            mask=stack.mask, along="time", interval=0.95, **MOTION
        )
        errors = (f"{stack.rmse(one):.3g}" for one in (fill(stack), result.estimate))
        emptied = emptied_row(stack, np.arange(len(stack.truth)) % 10 == 5, MOTION)
        yield f"`{name}`", *errors, f"{stack.coverage(result):.3f}", *emptied


def useless_rows():
    """Fields that do not move, and periods that a record lacks or is too short for."""
    periods = {
        "sst_alboran": "year",
        "sst_hatteras": "year",
        "chl_oahu": "500D",
        "lst_madrid": "year",
        "lst_stpetersburg": "year",
        "ndvi_slovenia": "100D",
        "ndvi_alaska": "year",
        "t2m_era5_uk": "17h",
        "ssh_mediterranean": "20D",
    }
    for name, period in periods.items():
        stack = Stack(name)
        plain = stack.rmse(fill(stack))
        errors = (
            stack.rmse(fill(stack, period=period)),
            stack.rmse(fill(stack, **MOTION)),
        )
        yield f"`{name}`", period, *(f"{error / plain:.3f}" for error in errors)


def speed_rows():
    cases = dict.fromkeys(SEASONAL, YEAR) | dict.fromkeys(RADAR, MOTION)
    for name, keywords in cases.items():
        stack = Stack(name)
        calls = {
            "plain": partial(fill, stack),
            "with": partial(fill, stack, **keywords),
        }
        with dask.config.set(scheduler="synchronous"):
            plain, aided = race(
                calls, rounds=1 if name == "radar_finland" else 2
            ).values()
        yield f"`{name}`", as_code(keywords), f"{plain:.2f}", f"{aided / plain:.2f}"


def write_record(file, slices, side=256):
    """A drifting texture with a cycle of 12 slices, under clouds; some are empty."""
    texture, clouds = rough_field(side), xspin.tutorial.clouds((side, side), 0.3)
    with netCDF4.Dataset(file, "w") as dataset:
        dims = {"time": slices, "y": side, "x": side}
        for name, size in dims.items():
            dataset.createDimension(name, size)
        variable = dataset.createVariable("v", "f4", dims, chunksizes=(1, side, side))
        for step in range(slices):
            values = np.roll(texture, 5 * step, 1) + texture.T * np.cos(
                step * np.pi / 6
            )
            hidden = np.roll(clouds, 150 * step, 0) | (step % 10 == 5)
            variable[step] = np.where(hidden, np.nan, values)
    return file


def memory_rows():
    with tempfile.TemporaryDirectory() as folder:
        files = [write_record(Path(folder, f"{n}.nc"), n) for n in (30, 300)]
        target = Path(folder, "out.zarr")
        for keywords in {}, {"period": 12}, MOTION:
            flags = [
                f"--{key}={value}".removesuffix("=True")
                for key, value in keywords.items()
            ]
            flags += "--along", "time", "--threads", 2
            peaks = [
                watch(*words, target=target)[1]
                for words in [("-c", LIBRARY, file, target, keywords) for file in files]
                + [("-m", "xspin", "fill", file, target, *flags) for file in files]
            ]
            yield as_code(keywords) or "neither", *(f"{peak:.0f}" for peak in peaks)


def as_code(keywords):
    words = (f"`{key}={value!r}`" for key, value in keywords.items())
    return ", ".join(words).replace("'", '"')


EMPTIED = "emptied, without", "emptied, with", "95%"
SECTIONS = {
    "runs": (run_rows, ["stack", *EMPTIED, "clouds, with over without"]),
    "stfit": (stfit_rows, ["method", "mean RMSE"]),
    "radar": (radar_rows, ["stack", "RMSE without", "with", "95%", *EMPTIED]),
    "useless": (useless_rows, ["stack", "period", "with `period`", "with `motion`"]),
    "speed": (
        speed_rows,
        ["stack", "keyword", "seconds without", "time with, over it"],
    ),
    "memory": (
        memory_rows,
        ["keyword", "library, 30 slices", "300", "command, 30 slices", "300"],
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xspin.InputWarning)
    for section in sys.argv[1:] or SECTIONS:
        rows, head = SECTIONS[section]
        table(head, rows())
