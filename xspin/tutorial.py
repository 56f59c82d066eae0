"""Small fields with gaps, to try xspin without a download.

The terrain is real. The clouds and the stack of temperatures are synthetic.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter

_DAYS = 12
"""The length of the stack, which is as many slices as one figure can show."""

_LAPSE_RATE = 0.0098
"""Degrees of cooling for each metre of height, as in rising dry air."""


def terrain() -> xr.DataArray:
    """Return the elevation model of the Jacksboro fault, Tennessee.

    It is the one that matplotlib ships: 344×403 heights in metres, without gaps.
    """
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
    """Return an array that is true under synthetic clouds of several sizes.

    Parameters
    ----------
    shape : tuple of int
        The shape of the array.
    cover : float
        The share of the pixels that lie under a cloud.
    seed : int
        Another seed gives other clouds.
    """
    return _clouds(shape, cover, seed, sizes=(1.5, 4, 9))


def clouded_terrain(cover: float = 0.3, seed: int = 0) -> xr.DataArray:
    """Return :func:`terrain` with NaN under synthetic clouds.

    Parameters
    ----------
    cover : float
        The share of the pixels that lie under a cloud.
    seed : int
        Another seed gives other clouds.

    Examples
    --------
    >>> print(clouded_terrain(0.25).isnull().mean().item())
    0.25
    """
    truth = terrain()
    return truth.where(~clouds(truth.shape, cover, seed))


def stack() -> xr.DataArray:
    """Return twelve days of synthetic land surface temperature, without gaps.

    As in real satellite data, the fine texture stays from day to day, since it comes
    from the ground, while the weather changes the broad pattern. The grid is that of
    ``terrain()[::2, ::2]``, which can therefore serve as a covariate.

    Examples
    --------
    >>> dict(stack().sizes)
    {'time': 12, 'lat': 172, 'lon': 202}
    """
    height = terrain()[::2, ::2]
    days = (_DAYS, *height.shape)
    random = np.random.default_rng(0)

    def pattern(
        shape: tuple[int, ...], widths: float | tuple[float, ...]
    ) -> np.ndarray:
        smooth = gaussian_filter(random.normal(size=shape), widths, mode="wrap")
        return np.asarray(smooth / smooth.std())

    ground = 0.6 * pattern(height.shape, 1.5) - _LAPSE_RATE * height.values
    weather = 0.8 * pattern(days, (0.6, 30, 30)) + 0.8 * pattern((_DAYS, 1, 1), 1)
    noise = 0.1 * pattern(days, (0, 0.7, 0.7))
    coords = {"time": xr.date_range("2024-06-01", periods=_DAYS), **height.coords}
    attrs = {"long_name": "synthetic surface temperature", "units": "degC"}
    values = (28 + ground + weather + noise).astype(np.float32)
    return xr.DataArray(values, coords, ("time", *height.dims), "temperature", attrs)


def clouded_stack(cover: float = 0.45, seed: int = 0) -> xr.DataArray:
    """Return the synthetic :func:`stack` with NaN under large clouds.

    Each day has other clouds, so that ``along="time"`` can see what they hide.

    Parameters
    ----------
    cover : float
        The share of each day's pixels that lie under a cloud.
    seed : int
        Another seed gives other clouds.

    Examples
    --------
    >>> print(clouded_stack(0.5).isnull().mean().item())
    0.5
    """
    truth = stack()
    seeds = range(seed * _DAYS, (seed + 1) * _DAYS)
    hidden = [_clouds(truth.shape[1:], cover, day, sizes=(2, 6, 16)) for day in seeds]
    return truth.where(~np.stack(hidden))


def _clouds(
    shape: tuple[int, ...], cover: float, seed: int, sizes: tuple[float, ...]
) -> np.ndarray:
    """The highest pixels of a random surface with bumps of these sizes, in pixels."""
    if not 0 <= cover <= 1:
        raise ValueError(f"cover={cover!r} must be a share from 0 to 1")
    noise = np.random.default_rng(seed).normal(size=shape)
    # Blurring divides the noise by the size, so this power favours the large bumps.
    height = sum(size**1.2 * gaussian_filter(noise, size) for size in sizes)
    return np.asarray(height > np.quantile(height, 1 - cover))
