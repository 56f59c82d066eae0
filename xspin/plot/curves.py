"""Class histograms and variograms."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from xspin.plot.classes import ClassLegend
from xspin.plot.drawing import axes_or_new
from xspin.plot.loading import PlotData, single_slice
from xspin.plot.text import LITERAL, add_legend, with_units

_DIRECTION_COLOURS = "C0", "C3"

_MAX_BARS = 32
"""With more classes than this, a bar would be thinner than a pixel of the screen."""


def histogram(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Draw each class's share of the observed pixels and of the filled ones.

    ``result`` is one slice of a result of ``classify``. The parameters are those of
    :func:`xspin.plot.observed`.
    """
    loaded = single_slice(result, name, "classify")
    return draw_histogram(axes_or_new(ax), loaded)


def variogram(
    result: xr.Dataset | xr.DataArray,
    ax: Axes | None = None,
    *,
    name: str | None = None,
) -> Axes:
    """Draw variograms along both spatial dimensions.

    For one slice of a result of ``classify``, these are the variograms of the observed
    labels and of the filled map. For a result of ``variogram``, each slice gets a line.
    The parameters are those of :func:`xspin.plot.observed`.
    """
    if isinstance(result, xr.DataArray):
        return _draw_slice_variograms(ax, result)
    loaded = single_slice(result, name, "classify")
    loaded.require("variogram")
    return draw_label_variograms(axes_or_new(ax), loaded)


def draw_histogram(ax: Axes, loaded: PlotData) -> Axes:
    classes = ClassLegend.of(loaded)
    places = np.arange(len(classes.codes))
    for kind, shift, colour in (("observed", -0.2, "0.35"), ("filled", 0.2, "C1")):
        counts = loaded.data[f"{kind}_counts"].values
        shares = counts / max(counts.sum(), 1)
        label = f"{kind} ({counts.sum():,})"
        if places.size <= _MAX_BARS:
            ax.bar(places + shift, shares, 0.4, color=colour, label=label)
        else:
            ax.step(places, shares, where="mid", color=colour, label=label, lw=1)
    classes.label_axis(
        ax.xaxis, rotation=35, rotation_mode="anchor", ha="right", size="small"
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Class histograms", ylabel="share of pixels")
    ax.set_xlabel(classes.title, **LITERAL)
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # This leaves room for the legend.
    add_legend(ax, ncols=2, loc="upper center")
    return ax


def draw_label_variograms(ax: Axes, loaded: PlotData) -> Axes:
    both = loaded.data[["sample_variogram", "variogram"]]
    for index, direction in enumerate(both["direction"].values):
        curves, colour = both.isel(direction=index), _DIRECTION_COLOURS[index]
        for variable, kind, line in (
            ("sample_variogram", "observed", "o"),
            ("variogram", "filled map", "-"),
        ):
            label = f"{kind}, along {direction}"
            ax.plot(both["lag"], curves[variable], line, c=colour, ms=4, label=label)
    if ClassLegend.of(loaded).ordered:
        return _label_variograms(ax, "semivariance of the class index")
    return _label_variograms(ax, "half the share of unlike pairs")


def _draw_slice_variograms(ax: Axes | None, result: xr.DataArray) -> Axes:
    if "lag" not in result.dims or "direction" not in result.coords:
        raise ValueError(
            f"the array has the dimensions {result.dims}, and so is no result of "
            "variogram; call da.spin.variogram() first"
        )
    result = result.drop_vars("pairs", errors="ignore").compute()
    if "direction" not in result.dims:
        result = result.expand_dims("direction")
    ax = axes_or_new(ax)
    for index, direction in enumerate(result["direction"].values):
        curves = result.isel(direction=index).transpose("lag", ...).values
        curves = curves.reshape(result.sizes["lag"], -1)
        style = {"marker": "o", "ms": 4} if curves.shape[1] == 1 else {"alpha": 0.4}
        lines = ax.plot(result["lag"], curves, c=_DIRECTION_COLOURS[index], **style)
        lines[0].set_label(f"along {direction}")
    return _label_variograms(ax, with_units("semivariance", result))


def _label_variograms(ax: Axes, measure: str) -> Axes:
    ax.set(title="Variograms", xlabel="lag [pixels]", xlim=(0, None), ylim=(0, None))
    ax.set_ylabel(measure, **LITERAL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(ax)
    return ax
