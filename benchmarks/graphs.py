"""What ``xspin/tiling/graphs.py`` gains: ``python benchmarks/graphs.py [SECTION ...]``.

The sections are ``reread``, ``postponed`` and ``runs``; by default all run. Each sets
xspin beside the same call with that part of the module switched off.
"""

import math
import pickle
import sys
from unittest import mock

import dask.array
import xarray as xr
from command import watch
from common import table, timed
from scale import GLOBE

import xspin

CLASSIFY = """
import sys, dask.array, xarray, xspin, xspin.tiling.stack
side, reads = int(sys.argv[1]), sys.argv[2]
if reads == "once":
    xspin.tiling.stack.reread = lambda array, *_: array
values = dask.array.random.default_rng(0).random((side, side), chunks=2048)
da = xarray.DataArray(values, dims=("y", "x")).where(values > 0.1)
da.spin.classify(members=1).label.max().compute(num_workers=2)
"""

FILL_ALONG = """
import sys, dask.array, distributed, xarray, xspin
from xspin.neighbours.window import Windows, map_to_grid

def through_halo(windows, label, function, pixels, *others, **grid):
    return map_to_grid(label, function, windows.gather(pixels), *others, **grid)

if sys.argv[1] == "halo":
    Windows.map = through_halo
values = dask.array.random.default_rng(0).random((20, 2048, 2048), chunks=(1, 1024, -1))
da = xarray.DataArray(values, dims=("time", "y", "x")).where(values > 0.1)
loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with distributed.Client(n_workers=2, threads_per_worker=1, **loopback):
    da.spin.fill(along="time").max().compute()
"""


def reread():
    """The peak memory of ``classify(members=1)`` for one slice, on two threads."""
    watch("-c", CLASSIFY, 600, "again")  # compiles
    table(
        ["GB of doubles", "peak MB", "the same if the input is read once"],
        (
            (
                f"{8 * side**2 / 1e9:.1f}",
                *(
                    f"{watch('-c', CLASSIFY, side, n)[1]:.0f}"
                    for n in ("again", "once")
                ),
            )
            for side in (6144, 16384)
        ),
    )


def build(side):
    values = dask.array.zeros((365, *GLOBE), dtype="f4", chunks=(1, side, side))
    da = xr.DataArray(values, dims=("time", "y", "x"))
    result, seconds = timed(lambda: xspin.classify(da))
    size = len(pickle.dumps(result.__dask_graph__().layers))
    return f"{seconds:.1f}", f"{size / 1e6:.1f}"


def postponed():
    """Building the lazy result of ``classify`` for a year of global scenes."""
    rows = []
    for side in 2048, 3000:
        with mock.patch("xspin.tiling.graphs._MANY_BLOCKS", math.inf):
            at_once = build(side)
        rows.append((f"{side}²", *build(side), *at_once))
    head = "seconds with Dask's steps at once", "their pickled MB"
    table(["chunks", "seconds", "pickled MB", *head], rows)


def runs():
    """``fill(along="time")`` of 20 slices of 2048², on a cluster of two workers."""
    watch("-c", FILL_ALONG, "runs")  # compiles
    table(
        ["the window's pixels come by", "seconds", "peak MB of a worker"],
        (
            (way, *(f"{figure:.0f}" for figure in watch("-c", FILL_ALONG, way)))
            for way in ("runs", "halo")
        ),
    )


SECTIONS = {one.__name__: one for one in (reread, postponed, runs)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
