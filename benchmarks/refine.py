"""``refine(2)`` then ``fill``, beside interpolation, on the terrain of srtm.tif.

Every other row and column is kept, and the methods restore the rest.

    python benchmarks/refine.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from common import errors, grid, read, table, timed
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
    truth = read("srtm.tif")
    coarse = grid(truth[::2, ::2])
    new = xspin.refine(coarse, 2).isnull().values
    surfaces, rows = {}, []
    for name, method in METHODS.items():
        method(coarse)  # loads the kernels
        surfaces[name], seconds = timed(lambda method=method: method(coarse))
        scores = *errors(surfaces[name], truth, new), seconds
        rows.append([name, *(f"{score:.2f}" for score in scores)])
    table(["method", "RMSE, m", "MAE, m", "seconds"], rows)
    if path:
        picture(truth, surfaces, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
