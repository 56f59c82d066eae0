"""The command from file to file: ``python benchmarks/command.py [SECTION ...]``.

The sections are ``formats``, ``large``, ``small``, ``wide`` and ``graph``; by default
all run. They need about 15 GB in the temporary folder, and no real data.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import netCDF4
import numpy as np
from common import at_random, rough_field, table, timed
from dask.callbacks import Callback

import xspin.tutorial
from xspin.cli import main

# A child's peak memory counts what its parent held, so the parent must be small.
WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

LIBRARY = """
import sys, xarray, xspin
da = xarray.open_dataarray(sys.argv[1], chunks={"time": 1, "y": 1024, "x": 1024})
da.spin.predict(along="time").to_zarr(sys.argv[2], consolidated=False)
"""


def write_stack(path, slices, side, gaps="clouds"):
    """Daily floats whose pattern changes slowly, with a third of each day missing."""
    first, second = (rough_field(side, seed) for seed in (0, 1))
    shape = side, side
    hidden = (
        xspin.tutorial.clouds(shape) if gaps == "clouds" else at_random(shape, 0.33)
    )
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("time", slices), ("y", side), ("x", side):
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time")[:] = np.arange(slices)
        file["time"].units = "days since 2000-01-01"
        variable = file.createVariable("v", "f4", ("time", "y", "x"))
        for day in range(slices):
            values = np.cos(day / 9) * first + np.sin(day / 9) * second
            moved = np.roll(hidden, (37 * day, 61 * day), (0, 1))
            variable[day] = np.where(moved, np.nan, values)
    return path


def watch(*words, target=None):
    """Run Python; return its seconds, start-up included, and its peak memory in MB.

    The memory is that of its largest process. Any output ``target`` is removed.
    """
    watched = [sys.executable, "-c", WATCHER, sys.executable, *map(str, words)]
    printed, seconds = timed(lambda: subprocess.check_output(watched))
    if target:
        shutil.rmtree(target) if target.is_dir() else target.unlink()
    return seconds, int(printed.split()[-1]) / 1024


def command(verb, source, suffix, *flags):
    target = source.with_name(f"out.{suffix}")
    return watch("-m", "xspin", verb, source, target, *flags, target=target)


def library(source):
    target = source.with_name("out.zarr")
    return watch("-c", LIBRARY, source, target, target=target)


def formats(folder):
    """``xspin classify`` of 12 slices of 2048², as the better of two turns."""
    command("classify", write_stack(folder / "in.nc", 1, 600), "nc")  # compiles
    source = write_stack(folder / "in.nc", 12, 2048, "random")
    suffixes = "zarr", "nc", "tif"
    turns = [[command("classify", source, s)[0] for s in suffixes] for _ in range(2)]
    best = np.min(turns, axis=0)
    table(
        ["classify of 12 × 2048² to", "seconds", "over Zarr's"],
        [
            (suffix, f"{seconds:.1f}", f"{seconds / best[0]:.2f}")
            for suffix, seconds in zip(suffixes, best, strict=True)
        ],
    )


def ten_times(folder, slices, side):
    """``xspin fill --along time`` to NetCDF, and the same for ten times the slices."""
    flags = "--along", "time"
    command("fill", write_stack(folder / "in.nc", 3, side), "nc", *flags)  # compiles
    runs = {
        count: command("fill", write_stack(folder / "in.nc", count, side), "nc", *flags)
        for count in (slices, 10 * slices)
    }
    table(
        ["fill --along of", "seconds", "peak MB", "time ratio", "memory ratio"],
        [
            (
                f"{count} × {side}²",
                f"{seconds:.1f}",
                f"{memory:.0f}",
                f"{seconds / runs[slices][0]:.1f}",
                f"{memory / runs[slices][1]:.2f}",
            )
            for count, (seconds, memory) in runs.items()
        ],
    )


def wide(folder, slices=20, side=2048):
    """The same for slices that are ten times as large, and have several chunks each."""
    along = "--along", "time"
    command("fill", write_stack(folder / "in.nc", 3, 600), "nc", *along)  # compiles
    ways = {
        "the command": lambda source: command("fill", source, "zarr", *along),
        "the library": library,
        "the command with `--workers 2`": lambda source: command(
            "fill", source, "zarr", *along, "--workers", "2"
        ),
    }
    runs = []
    for length in side, round(side * 10**0.5):
        source = write_stack(folder / "in.nc", slices, length)
        runs.append([way(source) for way in ways.values()])
    head = f"fill along {slices} × {length}²", "seconds", "peak MB"
    table(
        [*head, "time over a tenth's", "memory over a tenth's"],
        [
            (
                name,
                *(f"{figure:.0f}" for figure in large),
                *(f"{ratio:.2f}" for ratio in np.divide(large, small)),
            )
            for name, small, large in zip(ways, *runs, strict=True)
        ],
    )


def graph(folder):
    """The largest graph that ``xspin classify`` submits, at ten times the days."""
    rows = []
    for days in 130, 1300:
        source, sizes = write_stack(folder / "in.nc", days, 32), []
        counting = Callback(start=lambda tasks, sizes=sizes: sizes.append(len(tasks)))
        words = ["classify", str(source), str(folder / "out.nc"), "--overwrite"]
        # Each small day gets a chunk of its own, as a large scene would.
        with (
            counting,
            mock.patch(
                "xspin.files.reading.good_chunks",
                return_value={"time": 1, "y": 32, "x": 32},
            ),
        ):
            main([*words, "--members", "1"], standalone_mode=False)
        rows.append((days, len(sizes), max(sizes)))
    table(["days", "graphs", "tasks in the largest"], rows)


SECTIONS = {
    "formats": formats,
    "large": lambda folder: ten_times(folder, 24, 1024),
    "small": lambda folder: ten_times(folder, 200, 100),
    "wide": wide,
    "graph": graph,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as temporary:
            SECTIONS[section](Path(temporary))
