"""The peer of ``files.py``: ``python benchmarks/gdal_files.py fill|copy IN OUT``.

Two processes each read a file of the folder IN, fill it with GDAL's fillnodata unless
they only copy, and write it to the folder OUT as it was stored. They import no more
than their format needs.
"""

import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

NODATA = -32768


def filled(values):
    from rasterio.fill import fillnodata

    return fillnodata(values, values != NODATA)


def copied(values):
    return values


def rewrite(change, folder, source):
    target = folder / source.name
    if source.suffix == ".tif":
        import rasterio

        with rasterio.open(source) as old:
            profile, values = old.profile, old.read(1)
        with rasterio.open(target, "w", **profile) as new:
            new.write(change(values), 1)
    elif source.suffix == ".nc":
        import netCDF4

        with netCDF4.Dataset(shutil.copyfile(source, target), "r+") as file:
            file.set_auto_maskandscale(False)
            file["v"][0] = change(file["v"][0])
    else:
        import zarr

        array = zarr.open_array(shutil.copytree(source, target) / "v", mode="r+")
        array[0] = change(array[0])


if __name__ == "__main__":
    change = {"fill": filled, "copy": copied}[sys.argv[1]]
    inputs, outputs = map(Path, sys.argv[2:])
    outputs.mkdir()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(partial(rewrite, change, outputs), sorted(inputs.iterdir())))
