"""Classify a stack on a Dask cluster: ``python examples/cluster.py FOLDER [ADDRESS]``.

Without an address it starts two workers here. A real cluster's workers need xspin, and
must see FOLDER under the same path.
"""

import sys
from pathlib import Path

import xarray as xr
from distributed import Client

import xspin

HERE = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def write_scenes(store, days=6):
    """Stand in for your data: the same terrain under other clouds each day."""
    scenes = [xspin.tutorial.clouded_terrain(seed=day) for day in range(days)]
    xr.concat(scenes, "time").chunk(time=1).to_zarr(store, consolidated=False)


def main(folder, address=None):
    source, target = (Path(folder).absolute() / n for n in ("in.zarr", "out.zarr"))
    write_scenes(source)
    with Client(address) if address else Client(**HERE):
        scenes = xr.open_zarr(source, consolidated=False).elevation
        # With the thresholds named, no day waits for another.
        result = xspin.classify(scenes, thresholds=range(300, 1000, 100))
        result.to_zarr(target, consolidated=False)
        written = xr.open_zarr(target, consolidated=False)
        doubt = written.uncertainty.where(written.status == 1).mean(["lat", "lon"])
        print("mean uncertainty by day:", doubt.values.round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
