"""The class histograms and the variograms of a result of ``classify``."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from xspin.plot.canvas import axes
from xspin.plot.classes import Key
from xspin.plot.scene import Scene, single


def histogram(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Draw each class's share of the observed pixels and of the filled ones.

    The parameters are those of :func:`xspin.plot.observed`.
    """
    scene = single(result, name, "classify")
    return draw_histogram(axes(ax), scene)


def variogram(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Draw the variograms of the observed labels and of the filled map.

    The parameters are those of :func:`xspin.plot.observed`.
    """
    scene = single(result, name, "classify")
    scene.require("variogram")
    return draw_variogram(axes(ax), scene)


def draw_histogram(ax: Axes, scene: Scene) -> Axes:
    key = Key.of(scene)
    places = np.arange(len(key.codes))
    for kind, shift, colour in (("observed", -0.2, "0.35"), ("filled", 0.2, "C1")):
        counts = scene.data[f"{kind}_counts"].values
        shares = counts / max(counts.sum(), 1)
        label = f"{kind} ({counts.sum():,})"
        if places.size <= 32:
            ax.bar(places + shift, shares, 0.4, color=colour, label=label)
        else:  # bars would be thinner than a pixel
            ax.step(places, shares, where="mid", color=colour, label=label, lw=1)
    key.mark(ax.xaxis, rotation=35, rotation_mode="anchor", ha="right", size="small")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Class histograms", xlabel=key.title, ylabel="share of pixels")
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # room for the legend
    ax.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)
    return ax


def draw_variogram(ax: Axes, scene: Scene) -> Axes:
    data = scene.data
    for index, direction in enumerate(data["direction"].values):
        along = data[["sample_variogram", "variogram"]].isel(direction=index)
        colour = ("C0", "C3")[index]
        for variable, kind, line in (
            ("sample_variogram", "observed", "o"),
            ("variogram", "filled map", "-"),
        ):
            label = f"{kind}, along {direction}"
            ax.plot(data["lag"], along[variable], line, c=colour, ms=4, label=label)
    measure = "semivariance of the class index"
    if not Key.of(scene).ordered:
        measure = "half the share of unlike pairs"
    ax.set(title="Variograms", xlabel="lag [pixels]", ylabel=measure)
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small", frameon=False)
    return ax
