"""Small fields with gaps, to try xspin without a download.

The terrain is real. The clouds, the temperatures and the scenes are synthetic.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter, shift

_DAYS = 12
"""The length of the stack, which is as many slices as one figure can show."""

_LAPSE_RATE = 0.0098
"""Degrees of cooling for each metre of height, as in rising dry air."""

_BANDS = ["blue", "green", "red", "nir"]

_WATER, _SOIL, _LEAVES, _CLOUD = np.array(
    [
        [0.030, 0.035, 0.020, 0.010],
        [0.075, 0.105, 0.140, 0.220],
        [0.020, 0.050, 0.025, 0.400],
        [0.550, 0.540, 0.530, 0.580],
    ],
    np.float32,
)[..., None, None]
"""Typical reflectances in those bands."""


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
    pattern = partial(_pattern, random)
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


def scenes(dates: int = 24, size: int = 160) -> xr.DataArray:
    """Return synthetic satellite scenes of a coast, five days apart, without clouds.

    The fields on the land grow greener, each at its own pace, and some are harvested.

    Parameters
    ----------
    dates : int
        The number of scenes.
    size : int
        The side of a scene, in pixels.

    Examples
    --------
    >>> dict(scenes(3, 32).sizes)
    {'time': 3, 'band': 4, 'y': 32, 'x': 32}
    """
    random, grid = np.random.default_rng(0), (size, size)
    pattern = partial(_pattern, random)
    height = pattern(grid, 30) + 0.1 * pattern(grid, 4)
    land = height > np.quantile(height, 0.25)
    rows, columns = np.indices(grid)
    fields = (rows + columns // 5) // 13 * size + (columns + rows // 7) // 17
    peak, harvest = random.uniform(0, 1, (2, fields.max() + 1))[:, fields]
    texture = 1 + 0.06 * pattern(grid, 0.8)
    values = np.empty((dates, len(_BANDS), *grid), np.float32)
    for date in range(dates):
        green = 0.6 + 0.35 * np.cos(date / 11 - 2.5 * peak)
        green[date % 73 > 8 + 80 * harvest] = 0.1
        ground = np.where(land, texture * (_SOIL + green * (_LEAVES - _SOIL)), _WATER)
        light = 1 + 0.015 * random.normal() + 0.01 * pattern(grid, 8)
        values[date] = ground * light + 0.001 * random.normal(size=ground.shape)
    coords = {
        "time": xr.date_range("2024-04-01", periods=dates, freq="5D"),
        "band": _BANDS,
        "y": 20.0 * np.arange(size)[::-1],
        "x": 20.0 * np.arange(size),
    }
    attrs = {"long_name": "synthetic surface reflectance", "units": "1"}
    return xr.DataArray(values, coords, list(coords), "reflectance", attrs)


def clouded_scenes(dates: int = 24, size: int = 160, seed: int = 0) -> xr.DataArray:
    """Return :func:`scenes` under clouds, with NaN where an imperfect mask finds them.

    Like a real mask, it misses the clouds' thin fringes, their shadows and the haze
    round them. That is what ``screen=True`` is for.

    Parameters
    ----------
    dates, size : int
        As for :func:`scenes`.
    seed : int
        Another seed gives other clouds.
    """
    result, grid = scenes(dates, size), (size, size)
    random = np.random.default_rng([1, seed])
    pattern = partial(_pattern, random)
    for scene in result.values:
        broad = pattern(grid, 50)
        weather = random.uniform(-4, 0) + 0.6 * (broad - broad.mean())
        moisture = weather + pattern(grid, 12) + 0.25 * pattern(grid, 3)
        cloud = np.clip(moisture + 0.7, 0, 1) ** 2
        haze = 0.25 * gaussian_filter(cloud, 10) * np.exp(0.4 * pattern(grid, 6))
        scene *= 1 - 0.7 * shift(cloud, (-9, -12), order=0, mode="nearest")
        scene += np.minimum(cloud + haze, 1) * (_CLOUD - scene)
        scene[:, cloud > 0.35] = np.nan
    return result


def _pattern(
    random: np.random.Generator,
    shape: tuple[int, ...],
    widths: float | tuple[float, ...],
) -> np.ndarray:
    """Smooth noise with a standard deviation of 1."""
    smooth = gaussian_filter(random.normal(size=shape), widths, mode="wrap")
    return np.asarray(smooth / smooth.std())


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
