"""A real field and made-up clouds, to try xspin without a download."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter


def terrain() -> xr.DataArray:
    """The elevation model that matplotlib ships, of the Jacksboro fault, Tennessee."""
    path = get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    with np.load(str(path)) as dem:
        heights = dem["elevation"]
        rows, columns = (np.arange(size) + 0.5 for size in heights.shape)
        north, west = max(dem["ymin"], dem["ymax"]), dem["xmin"]
        coords = {
            "lat": ("lat", north - rows * dem["dy"], {"units": "degrees_north"}),
            "lon": ("lon", west + columns * dem["dx"], {"units": "degrees_east"}),
        }
    return xr.DataArray(heights, coords, name="elevation", attrs={"units": "m"})


def clouds(shape: tuple[int, ...], cover: float = 0.3, seed: int = 0) -> np.ndarray:
    """Where clouds of several sizes lie, over the share ``cover`` of the pixels."""
    noise = np.random.default_rng(seed).normal(size=shape)
    height = sum(size**1.2 * gaussian_filter(noise, size) for size in (1.5, 4, 9))
    return np.asarray(height > np.quantile(height, 1 - cover))


def clouded_terrain(cover: float = 0.3, seed: int = 0) -> xr.DataArray:
    """The terrain, with NaN under the clouds.

    >>> print(clouded_terrain(0.25).isnull().mean().item())
    0.25
    """
    truth = terrain()
    return truth.where(~clouds(truth.shape, cover, seed))
