"""Whole calls beside GDAL, on an idle machine: ``python benchmarks/speed.py``."""

import os
import subprocess
import sys
import tempfile
import zlib
from functools import partial

import dask
import numpy as np
from common import (
    at_random,
    gdal,
    grid,
    heaton,
    hide,
    mirrored,
    race,
    rough_field,
    table,
    timed,
)

import xspin

SINGLE = {"members": 1, "max_lag": 0}
BASELINE = "import xarray, dask, numba"
SMALL_CALL = f"""{BASELINE}, numpy, xspin
values = numpy.random.default_rng(0).random((64, 64))
values[9:40, 9:40] = 0
xarray.DataArray(numpy.where(values < 0.3, numpy.nan, values)).spin.classify()
"""


def speckled(side):
    return hide(rough_field(side), at_random((side, side), 0.5))


def clouded(side):
    truth, clouds = heaton()
    return grid(mirrored(np.where(clouds, np.nan, truth), (side, side)).astype("f4"))


def on(cores, verb, sample, **options):
    def call():
        scheduler = "synchronous" if cores == 1 else "threads"
        with dask.config.set(scheduler=scheduler, num_workers=cores):
            verb(sample, **options)

    return call


def beside_gdal(title, sample, calls):
    calls = {name: on(1, verb, sample) for name, verb in calls.items()}
    times = race({"GDAL": partial(gdal, sample), **calls})
    peer = times.pop("GDAL")
    for name, seconds in times.items():
        yield title, name, f"{seconds:.2f}", f"{peer:.2f}", f"{seconds / peer:.2f}"


def gdal_rows():
    single = partial(xspin.classify, **SINGLE)
    classifiers = {
        "Ising, `members=1`": single,
        "Potts, `members=1`": partial(single, model="potts"),
        "Ising, 16 members": partial(single, members=16),
        "Potts, 16 members": partial(single, members=16, model="potts"),
    }
    yield from beside_gdal("4096², random", speckled(4096), classifiers)
    yield from beside_gdal(
        "4096², clouds", clouded(4096), dict(list(classifiers.items())[:2])
    )
    values = {"`fill`": xspin.fill, "`predict`": xspin.predict}
    yield from beside_gdal("2048², random", speckled(2048), values)
    yield from beside_gdal("2048², clouds", clouded(2048), values)


def machine():
    """What a second core gains for plain zlib, which shares nothing."""
    data = np.random.default_rng(0).integers(0, 9, 2**22, "u1").tobytes()
    jobs = [dask.delayed(zlib.compress, pure=False)(data) for _ in range(2)]
    return {f"zlib{n}": partial(dask.compute, jobs, num_workers=n) for n in (1, 2)}


def two_cores(name, verb, sample, **options):
    times = race({n: on(n, verb, sample, **options) for n in (1, 2)} | machine(), 6)
    return name, f"{times[1] / times[2]:.2f}", f"{times['zlib1'] / times['zlib2']:.2f}"


def core_rows():
    large, classify = speckled(4096), xspin.classify
    yield two_cores("`classify`, 4096²", classify, large)
    yield two_cores("`classify`, 4096², `members=1`", classify, large, **SINGLE)
    yield two_cores("`fill`, 4096²", xspin.fill, large)
    yield two_cores(
        "`classify`, 512², 1024 members", classify, speckled(512), members=1024
    )


def growth_rows():
    for name, make in ("random", speckled), ("clouds", clouded):
        times = race({side: on(1, xspin.fill, make(side)) for side in (1296, 4098)}, 1)
        yield f"`fill`, {name}: 4098² over 1296²", f"{times[4098] / times[1296]:.1f}"


def python(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return partial(
        subprocess.run, [sys.executable, "-c", code], env=environment, check=True
    )


def start_rows():
    with tempfile.TemporaryDirectory() as cache:
        yield "the first call ever", f"{timed(python(SMALL_CALL, cache))[1]:.1f}"
        times = race({code: python(code, cache) for code in (SMALL_CALL, BASELINE)}, 4)
        extra = times[SMALL_CALL] - times[BASELINE]
        yield f"a later one, less `{BASELINE}`", f"{extra:.2f}"


if __name__ == "__main__":
    table(["input", "call", "seconds", "GDAL's", "ratio"], gdal_rows())
    table(["call", "one core's time over two's", "the same for zlib"], core_rows())
    table(["ten times the pixels", "times the time"], growth_rows())
    table(["a new process that classifies 64×64", "seconds"], start_rows())
