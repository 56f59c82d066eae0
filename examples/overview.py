"""Redraw the README's picture: ``python examples/overview.py [OUT.png]``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from PIL import Image
from scipy.ndimage import gaussian_filter

from xspin import classify, plot

DEFAULT = Path(__file__).parents[1] / "docs" / "images" / "overview.png"


def clouded_terrain(cover=0.3):
    """matplotlib's elevation model under clouds of several sizes."""
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    noise = np.random.default_rng(0).normal(size=heights.shape)
    clouds = sum(size**1.2 * gaussian_filter(noise, size) for size in (1.5, 4, 9))
    terrain = xr.DataArray(heights, dims=("y", "x"), attrs={"units": "m"})
    return terrain.where(clouds < np.quantile(clouds, 1 - cover))


def main(path=DEFAULT):
    result = classify(clouded_terrain(), thresholds=range(300, 1000, 100))
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.2), layout="constrained")
    for panel, ax in zip(
        (plot.observed, plot.filled, plot.uncertainty), axes, strict=True
    ):
        panel(result, ax).set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(path, dpi=110)
    # A palette makes the file about a third of the size.
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
