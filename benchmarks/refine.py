"""``refine(2)`` then ``fill``, beside interpolation, on the terrain of srtm.tif.

Every other row and column is kept, and the methods restore the rest.

    XSPIN_DATA=... python benchmarks/refine.py [PICTURE.png]
"""

import os
import sys
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import rioxarray
from matplotlib.colors import LightSource
from scipy.interpolate import RectBivariateSpline

import xspin


def spline(degree):
    def interpolate(coarse):
        nodes = [np.arange(size) for size in coarse.shape]
        fine = [np.arange(2 * size - 1) / 2 for size in coarse.shape]
        return RectBivariateSpline(*nodes, coarse.values, kx=degree, ky=degree)(*fine)

    return interpolate


METHODS = {
    "`refine(2)`, `fill`": lambda coarse: xspin.fill(xspin.refine(coarse, 2)).values,
    "bilinear": spline(1),
    "bicubic spline": spline(3),
}


def picture(truth, surfaces, path):
    """Shaded relief of a corner, above each method's error there."""
    window = np.s_[180:280, 150:250]
    figure, axes = plt.subplots(
        2, 1 + len(surfaces), figsize=(13, 6.4), layout="compressed"
    )
    for (top, bottom), (name, surface) in zip(
        axes.T, {"truth": truth, **surfaces}.items(), strict=True
    ):
        relief = LightSource().hillshade(surface[window], dx=74, dy=93)
        top.imshow(relief, cmap="gray")
        top.set_title(name.replace("`", ""))
        if surface is not truth:
            error = bottom.imshow(abs(surface - truth)[window], cmap="magma", vmax=80)
        top.set_axis_off()
        bottom.set_axis_off()
    figure.colorbar(error, ax=axes[1], label="absolute error [m]", extend="max")
    figure.savefig(path)


def main(path=None):
    file = Path(os.environ["XSPIN_DATA"]) / "srtm.tif"
    with rioxarray.open_rasterio(file, masked=True) as raster:
        terrain = raster.squeeze("band").load()
    coarse, truth = terrain[::2, ::2], terrain.values
    new = xspin.refine(coarse, 2).isnull().values
    print("| method | RMSE [m] | MAE [m] | largest error [m] | time [ms] |")
    print("|---|---|---|---|---|")
    surfaces = {}
    for name, method in METHODS.items():
        method(coarse)  # loads the kernels
        start = perf_counter()
        surfaces[name] = method(coarse)
        took = 1e3 * (perf_counter() - start)
        miss = abs(surfaces[name] - truth)[new]
        rmse = np.sqrt(np.mean(miss**2))
        print(
            f"| {name} | {rmse:.2f} | {miss.mean():.2f} | {miss.max():.0f} | {took:.0f} |"
        )
    if path:
        picture(truth, surfaces, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
