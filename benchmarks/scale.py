"""The command on files larger than its memory: ``python benchmarks/scale.py FOLDER``.

FOLDER needs 15 GB of room. Further arguments are the large files' size in GB (8) and
the members for them (16).
"""

import pickle
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import dask.array
import netCDF4
import numpy as np
import xarray as xr
from common import at_random, heaton, mirrored, rough_field, table, timed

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


def other_rows(folder):
    source = write(folder / "small.nc", 4, SIDE)
    few, many = (
        command(source, "zarr", "--threads", "2", "--members", n)[0]
        for n in ("16", "128")
    )
    yield "peak memory, 128 members over 16", f"{many / few:.2f}"
    for slices in 24, 120:
        source = write(folder / "small.nc", slices, SIDE)
        one, two = (command(source, "zarr", "--workers", n)[1] for n in "12")
        yield f"time, one worker process over two, {slices} slices", f"{one / two:.2f}"
    source.unlink()
    rate = slices * SIDE**2 / two / 2
    yield "million pixels a second for each of two workers", f"{rate / 1e6:.1f}"
    yield (
        "hours for the year on 100 such workers, estimated",
        f"{np.prod(YEAR) / rate / 100 / 3600:.2f}",
    )


def graph_rows():
    for chunk, days in (2048, 36), (2048, 365):
        values = dask.array.zeros(
            (days, *YEAR[1:]), dtype="f4", chunks=(1, chunk, chunk)
        )
        da = xr.DataArray(values, dims=("time", "y", "x"))
        result, seconds = timed(lambda da=da: xspin.classify(da))
        layers = result.__dask_graph__().layers
        size = len(pickle.dumps(layers))
        yield (
            days,
            chunk,
            f"{seconds:.1f}",
            f"{sum(map(len, layers.values())):,}",
            f"{size / 1e6:.1f}",
        )


if __name__ == "__main__":
    folder, gigabytes, members = sys.argv[1:] + ["8", "16"][len(sys.argv) - 2 :]
    folder, gigabytes = Path(folder), float(gigabytes)
    command(write(folder / "small.nc", 1, SIDE), "zarr")  # compiles
    table(["measure", "value"], other_rows(folder))
    table(
        ["days", "chunk side", "seconds to build", "tasks", "pickled MB"], graph_rows()
    )
    head = "memory over a tenth's", "time over a tenth's"
    table(
        [f"{gigabytes:g} GB as", "to", "peak MB", "seconds", *head],
        size_rows(folder, gigabytes, members),
    )
