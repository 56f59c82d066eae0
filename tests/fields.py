"""Small fields with gaps, and ways to watch Dask."""

import dask
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

MODELS = "ising", "potts", "soft", "knn"


def smooth(shape, length=3.0, seed=0, mode="reflect"):
    """A field with mean near 0 and variance 1, and some roughness."""
    noise = np.random.default_rng(seed).normal(size=shape)
    widths = [0] * (len(shape) - 2)
    field = sum(
        size**1.5 * gaussian_filter(noise, [*widths, size, size], mode=mode)
        for size in (0.7, length)
    )
    return field / (field.std() or 1)


def gaps(shape, pattern="random", share=0.4, seed=1):
    if pattern == "random":
        return np.random.default_rng(seed).random(shape) < share
    if pattern == "stripes":
        rows, columns = np.indices(shape)[-2:]
        return (rows + columns // 5) % 20 < 20 * share
    height = smooth(shape, 8, seed)
    return height > np.quantile(height, 1 - share)


def grid(values, **options):
    values = np.array(values) if isinstance(values, list) else values
    return xr.DataArray(
        values, dims=("run", "time", "y", "x")[-values.ndim :], **options
    )


def sample(shape=(40, 50), pattern="random", dtype="f4", seed=0):
    values = np.where(gaps(shape, pattern), np.nan, smooth(shape, seed=seed))
    return grid(values.astype(dtype), name="v", attrs={"units": "K"})


def globe(values, west=0.0):
    rows, columns = values.shape
    coords = {
        "lat": np.linspace(85, -85, rows),
        "lon": west + (np.arange(columns) + 0.5) * 360 / columns,
    }
    return xr.DataArray(values, coords)


def no_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    return dask.config.set(scheduler=refuse)
