"""Classify a stack on a Dask cluster: ``python examples/cluster.py FOLDER [ADDRESS]``.

Without an address, it starts two workers on this machine. The workers of a real cluster
need xspin, and must see FOLDER under the same path.
"""

import sys
from pathlib import Path

import xarray as xr
from distributed import Client

import xspin

LOCAL_CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def write_days(store):
    """Write a synthetic stack that stands in for your data."""
    xspin.tutorial.clouded_stack().chunk(time=3).to_zarr(store, consolidated=False)


def main(folder, address=None):
    folder = Path(folder).absolute()
    source, target = folder / "in.zarr", folder / "out.zarr"
    write_days(source)
    with Client(address) if address else Client(**LOCAL_CLUSTER):
        days = xr.open_zarr(source, consolidated=False).temperature
        # Naming the thresholds saves a pass over the whole stack to find them.
        result = days.spin.classify(thresholds=range(18, 28), along="time", window=3)
        result.to_zarr(target, consolidated=False)
        written = xr.open_zarr(target, consolidated=False)
        in_gaps = written.uncertainty.where(written.status == 1)
        print("mean uncertainty by day:", in_gaps.mean(["lat", "lon"]).values.round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
