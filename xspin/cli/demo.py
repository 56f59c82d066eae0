"""``xspin demo``: the main job on a real field that needs no download."""

from __future__ import annotations

import time
from pathlib import Path

import click
import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter

from xspin.api.classify import classify
from xspin.api.discretize import discretize
from xspin.grid.files import writing
from xspin.grid.files.staging import Stage
from xspin.models.jobs import FILLED


def terrain() -> xr.DataArray:
    """The elevation model that matplotlib ships, of the Jacksboro fault, Tennessee."""
    with np.load(
        str(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))
    ) as dem:
        heights = dem["elevation"]
        rows, columns = (np.arange(size) + 0.5 for size in heights.shape)
        north, west = max(dem["ymin"], dem["ymax"]), dem["xmin"]
        coords = {
            "lat": ("lat", north - rows * dem["dy"], {"units": "degrees_north"}),
            "lon": ("lon", west + columns * dem["dx"], {"units": "degrees_east"}),
        }
    return xr.DataArray(heights, coords, name="elevation", attrs={"units": "m"})


def clouds(shape: tuple[int, ...], cover: float = 0.3, seed: int = 0) -> np.ndarray:
    """Where clouds of several sizes lie."""
    noise = np.random.default_rng(seed).normal(size=shape)
    height = sum(size**1.2 * gaussian_filter(noise, size) for size in (1.5, 4, 9))
    return np.asarray(height > np.quantile(height, 1 - cover))


def demo(folder: str) -> None:
    mpl.use("agg")
    from xspin.plot import plot

    Path(folder).mkdir(parents=True, exist_ok=True)
    data, picture = (Path(folder) / f"xspin-demo.{suffix}" for suffix in ("nc", "png"))
    stage, field = Stage(data, overwrite=True), terrain()
    sample = field.where(~clouds(field.shape)).chunk(200)
    click.echo(
        "Classifying clouded terrain. A first run compiles for about half a minute."
    )
    with stage.open():
        start = time.perf_counter()
        result = classify(sample, 8).compute()
        seconds = time.perf_counter() - start
        writing.write_netcdf(result, stage)
    truth = discretize(field, thresholds=result["class_upper"].values[:-1])
    filled = result["status"] == FILLED
    wrong = (result["label"] != truth).where(filled).mean().item()
    expected = result["uncertainty"].where(filled).mean().item()
    plot(result).savefig(picture, dpi=110)
    click.echo(
        f"Filled {int(filled.sum()):,} of {field.size:,} pixels in {seconds:.1f} s."
    )
    click.echo(
        f"Error against the truth: {wrong:.1%} misclassified ({expected:.1%} expected)."
    )
    click.echo(f"Wrote {data} and {picture}.")
