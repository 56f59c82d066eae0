"""The command on files larger than its memory: ``python benchmarks/scale.py FOLDER``.

FOLDER needs 15 GB of room. Further arguments are the large files' size in GB (8) and
the members for them (16).
"""

import pickle
import shutil
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import dask.array
import netCDF4
import numpy as np
import xarray as xr
from common import at_random, heaton, mirrored, rough_field, table, timed
from distributed import Client

import xspin

SIDE = 2048
YEAR = 365, 18000, 36000

# A child's peak counts what its parent held, so the parent must be small.
WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write(path, slices, side):
    """Doubles of 12 bits; a third are missing, and a 16th of the area is cloudy."""
    field = np.round(256 * rough_field(SIDE).astype(float)) / 256
    patch = np.where(at_random(field.shape, 0.33), np.nan, field)
    patch[: SIDE // 4, : SIDE // 4][mirrored(heaton()[1], (SIDE // 4,) * 2)] = np.nan
    band = np.tile(patch, side // SIDE + 1)[:, :side]
    with netCDF4.Dataset(path, "w") as file:
        dims = [
            file.createDimension(*pair)
            for pair in (("time", slices), ("y", side), ("x", side))
        ]
        variable = file.createVariable("v", "f8", dims, chunksizes=(1, 512, 512))
        for day, top in product(range(slices), range(0, side, SIDE)):
            variable[day, top : top + SIDE] = band[: side - top] + day % 8 / 256
    return path


def command(source, suffix, *flags):
    """The peak memory of the command's own process in MB, and its seconds."""
    target = source.with_name(f"out.{suffix}")
    words = [sys.executable, "-m", "xspin", "classify", source, target, *flags]
    watched = [sys.executable, "-c", WATCHER, *words]
    printed, seconds = timed(lambda: subprocess.check_output(watched))
    shutil.rmtree(target) if target.is_dir() else target.unlink()
    return int(printed.split()[-1]) / 1024, seconds


def shapes(gigabytes):
    pixels = gigabytes * 1e9 / 8
    return {
        "one slice": (1, int(np.ceil(pixels**0.5))),
        "many slices": (int(np.ceil(pixels / SIDE**2)), SIDE),
    }


def size_rows(folder, gigabytes, members):
    flags = "--threads", "2", "--members", members
    for name, shape in shapes(gigabytes).items():
        large = write(folder / "large.nc", *shape)
        tenth = write(folder / "tenth.nc", *shapes(gigabytes / 10)[name])
        for suffix in "zarr", "nc":
            (small, quick), (memory, seconds) = (
                command(path, suffix, *flags) for path in (tenth, large)
            )
            ratios = f"{memory / small:.2f}", f"{seconds / quick:.1f}"
            yield (
                f"{name}, {shape[0]} × {shape[1]}²",
                suffix,
                f"{memory:.0f}",
                f"{seconds:.0f}",
                *ratios,
            )
        large.unlink()
        tenth.unlink()


def member_rows(folder):
    source = write(folder / "small.nc", 4, SIDE)
    for members in "16", "128":
        memory, _ = command(source, "zarr", "--threads", "2", "--members", members)
        yield members, f"{memory:.0f}"


def worker_seconds(folder, slices):
    """Of one worker and of two, as the best of three turns."""
    source = write(folder / "small.nc", slices, SIDE)
    turns = [
        [command(source, "zarr", "--workers", count)[1] for count in "12"]
        for _ in range(3)
    ]
    source.unlink()
    return np.min(turns, axis=0)


def scheduler_seconds(tasks=5000):
    """What this process, as scheduler and client, spends on a task."""
    lazy = dask.array.ones(tasks // 2, chunks=1).map_blocks(np.negative)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **loopback):
        start = time.process_time()
        lazy.compute(optimize_graph=False)
        return (time.process_time() - start) / tasks


def year_rows(pixels_a_second):
    per_task = scheduler_seconds()
    for days in 36, YEAR[0]:
        values = dask.array.zeros((days, *YEAR[1:]), dtype="f4", chunks=(1, SIDE, SIDE))
        da = xr.DataArray(values, dims=("time", "y", "x"))
        result, seconds = timed(lambda da=da: xspin.classify(da))
        layers = result.__dask_graph__().layers
        size = len(pickle.dumps(layers))  # before counting, which builds some tasks
        tasks = sum(map(len, layers.values()))
        yield (
            days,
            f"{seconds:.1f}",
            f"{tasks:,}",
            f"{size / 1e6:.1f}",
            f"{da.size / pixels_a_second / 100 / 3600:.2f}",
            f"{tasks * per_task / 3600:.2f}",
        )


if __name__ == "__main__":
    folder, gigabytes, members = sys.argv[1:] + ["8", "16"][len(sys.argv) - 2 :]
    folder, gigabytes = Path(folder), float(gigabytes)
    command(write(folder / "small.nc", 1, SIDE), "zarr")  # compiles
    table(["members", "peak MB"], member_rows(folder))
    runs = {slices: worker_seconds(folder, slices) for slices in (24, 120)}
    table(
        ["slices", "one worker, seconds", "two workers", "ratio"],
        [
            (slices, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}")
            for slices, (one, two) in runs.items()
        ],
    )
    head = "hours for 100 workers", "hours for the scheduler"
    table(
        ["days", "seconds to build", "tasks", "pickled MB", *head],
        year_rows(120 * SIDE**2 / runs[120][-1] / 2),
    )
    head = "memory over a tenth's", "time over a tenth's"
    table(
        [f"{gigabytes:g} GB as", "to", "peak MB", "seconds", *head],
        size_rows(folder, gigabytes, members),
    )
