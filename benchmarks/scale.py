"""Memory and graphs as the data grow: ``python benchmarks/scale.py [SECTION ...]``.

The sections are ``memory``, ``cluster``, ``members``, ``workers``, ``tasks`` and
``year``; by default all run. They need no real data, and twice the size of the large
files in the temporary folder. ``--help`` lists the options for larger runs.
"""

import argparse
import contextlib
import pickle
import tempfile
import time
from itertools import product
from pathlib import Path

import dask.array
import netCDF4
import numpy as np
import xarray as xr
from command import watch
from common import at_random, rough_field, table, timed
from distributed import Client

import xspin
import xspin.tutorial
from xspin.cli import main

SIDE = 2048
GLOBE = 18000, 36000
THRESHOLDS = [-2, -1, -0.5, 0, 0.5, 1, 2]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

LIBRARY = f"""
import sys, dask, xarray, xspin
source, target, members, scheduler = sys.argv[1:]
if scheduler == "cluster":
    from distributed import Client
    client = Client(n_workers=2, threads_per_worker=1, **{LOOPBACK})
da = xarray.open_dataset(source, chunks={{"time": 1, "y": {SIDE}, "x": {SIDE}}}).v
with dask.config.set(num_workers=2):
    da.spin.classify(members=int(members)).to_zarr(target, consolidated=False)
if scheduler == "cluster":
    client.close()
"""


def write(path, slices, side):
    """Doubles of 12 bits; a third are missing, and a 16th of the area is cloudy."""
    field = np.round(256 * rough_field(SIDE).astype(float)) / 256
    patch = np.where(at_random(field.shape, 0.33), np.nan, field)
    patch[: SIDE // 4, : SIDE // 4][xspin.tutorial.clouds((SIDE // 4,) * 2)] = np.nan
    band = np.tile(patch, side // SIDE + 1)[:, :side]
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("time", slices), ("y", side), ("x", side):
            file.createDimension(name, size)
        dims = "time", "y", "x"
        variable = file.createVariable("v", "f8", dims, chunksizes=(1, 512, 512))
        for day, top in product(range(slices), range(0, side, SIDE)):
            variable[day, top : top + SIDE] = band[: side - top] + day % 8 / 256
    return path


def command(source, members, scheduler="threads", count=2):
    target = source.with_name("out.zarr")
    flag = "--workers" if scheduler == "cluster" else "--threads"
    words = "classify", source, target, "--members", members, flag, count
    return watch("-m", "xspin", *words, target=target)


def library(source, members, scheduler):
    target = source.with_name("out.zarr")
    return watch("-c", LIBRARY, source, target, members, scheduler, target=target)


def shapes(gigabytes):
    pixels = gigabytes * 1e9 / 8
    return {
        "one slice": (1, int(np.ceil(pixels**0.5))),
        "many slices": (int(np.ceil(pixels / SIDE**2)), SIDE),
    }


def size_rows(folder, options, scheduler):
    command(write(folder / "small.nc", 1, SIDE), options.members)  # compiles
    for name, (slices, side) in shapes(options.gigabytes).items():
        large = write(folder / "large.nc", slices, side)
        tenth = write(folder / "tenth.nc", *shapes(options.gigabytes / 10)[name])
        for run in library, command:
            small_seconds, small_memory = run(tenth, options.members, scheduler)
            seconds, memory = run(large, options.members, scheduler)
            yield (
                f"{name}, {slices} × {side}²",
                run.__name__,
                f"{memory:.0f}",
                f"{seconds:.0f}",
                f"{memory / small_memory:.2f}",
                f"{seconds / small_seconds:.1f}",
            )


def memory(folder, options, scheduler="threads"):
    """``classify`` from NetCDF to Zarr, with thresholds from the data, on 2 cores."""
    head = "peak MB", "seconds", "memory over a tenth's", "time over a tenth's"
    table(
        [f"{options.gigabytes:g} GB on {scheduler}", "through the", *head],
        size_rows(folder, options, scheduler),
    )


def cluster(folder, options):
    memory(folder, options, "cluster")


def members(folder, options):
    source = write(folder / "small.nc", 4, SIDE)
    rows = ((count, f"{command(source, count)[1]:.0f}") for count in (16, 128))
    table([f"members, on 4 × {SIDE}²", "peak MB"], rows)


def workers(folder, options, slices=36):
    """The default ensemble. The times include starting the cluster."""
    source = write(folder / "small.nc", slices, SIDE)
    one, two = (command(source, 16, "cluster", count)[0] for count in (1, 2))
    table(
        ["slices", "one worker, seconds", "two workers", "ratio"],
        [(slices, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}")],
    )


def global_scene(path):
    """A file of a global grid. Nothing is written to its field, so it is small."""
    with netCDF4.Dataset(path, "w") as file:
        axes = ("lat", "degrees_north", -90), ("lon", "degrees_east", -180)
        for (name, units, first), size in zip(axes, GLOBE, strict=True):
            file.createDimension(name, size)
            axis = file.createVariable(name, "f8", name)
            axis[:], axis.units = first + (np.arange(size) + 0.5) / 100, units
        file.createVariable("v", "f4", ("lat", "lon"), chunksizes=(512, 512))
    return path


class LargeGraph(BaseException):
    """Ends a computation as soon as its tasks have been counted."""


def count_tasks(compute):
    """The tasks in the first large graph that ``compute`` sends to the scheduler."""
    counts = []

    def count(graph):
        counts.append(len(graph))
        if len(graph) > 1000:
            raise LargeGraph

    with contextlib.suppress(LargeGraph), dask.callbacks.Callback(start=count):
        compute()
    return counts[-1]


def tasks(folder, options):
    """Tasks after Dask's optimisation, with aliases. They are counted, and not run."""
    source = global_scene(folder / "globe.nc")
    da = xr.open_dataset(source, chunks=SIDE).v
    result = da.spin.classify(thresholds=THRESHOLDS)
    words = ["classify", str(source), str(folder / "command.zarr")]
    words.append("--thresholds=" + ",".join(map(str, THRESHOLDS)))
    ways = {
        "`compute`": result.compute,
        "`to_zarr`": lambda: result.to_zarr(folder / "out.zarr", consolidated=False),
        "`xspin classify`": lambda: main(words, standalone_mode=False),
    }
    table(
        ["`classify` of a global scene", f"tasks for each chunk of {SIDE}²"],
        (
            (name, f"{count_tasks(way) / da.data.npartitions:.1f}")
            for name, way in ways.items()
        ),
    )


def scheduler_seconds(tasks=3000):
    """What this process, as scheduler and client, spends on a task."""
    lazy = dask.array.ones(tasks // 2, chunks=1).map_blocks(np.negative)
    with Client(n_workers=1, threads_per_worker=1, **LOOPBACK):
        start = time.process_time()
        lazy.compute(optimize_graph=False)
        return (time.process_time() - start) / tasks


def year_rows():
    for days, side in (36, SIDE), (365, SIDE), (365, 3000):
        values = dask.array.zeros((days, *GLOBE), dtype="f4", chunks=(1, side, side))
        da = xr.DataArray(values, dims=("time", "y", "x"))
        result, seconds = timed(lambda da=da: xspin.classify(da))
        size = len(pickle.dumps(result.__dask_graph__().layers))
        yield days, f"{side}²", f"{seconds:.1f}", f"{size / 1e6:.1f}"


def year(folder, options):
    """The lazy result of ``classify`` for daily global scenes, which is never run."""
    table(["days", "chunks", "seconds to build", "pickled MB"], year_rows())
    print(
        f"\nA cluster's scheduler spends {1e3 * scheduler_seconds():.1f} ms on a task."
    )


SECTIONS = {
    one.__name__: one for one in (memory, cluster, members, workers, tasks, year)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--gigabytes", type=float, default=2.0, help="of a large file")
    parser.add_argument("--members", type=int, default=1, help="for the large files")
    options = parser.parse_args()
    for section in options.sections:
        with tempfile.TemporaryDirectory() as temporary:
            SECTIONS[section](Path(temporary), options)
