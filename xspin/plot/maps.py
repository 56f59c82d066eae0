"""Single maps, and their colour scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from xspin.operations.status import FILLED, OBSERVED, REPLACED
from xspin.plot.classes import ClassLegend
from xspin.plot.drawing import axes_or_new, blank_entries, draw_slice, map_aspect
from xspin.plot.loading import MAX_SIDE, PlotData, single_slice
from xspin.plot.text import LITERAL, units_of

_COLOUR_QUANTILES = 0.005, 0.995
"""Colours span these quantiles, since a few outliers would wash out a skewed field."""


@dataclass(frozen=True)
class Map:
    """One kind of map: its title, its variable, and whose colour scale it takes."""

    title: str
    variable: str
    scale: str
    shows_filled: bool = True

    def draw(self, ax: Axes, loaded: PlotData, style: dict[str, Any]) -> ScalarMappable:
        """Draw the map of a single slice, without its colour bar."""
        values = loaded.image(self.variable)
        if self.variable == "label":
            values = ClassLegend.of(loaded).positions(values)
        wanted = [OBSERVED, FILLED, REPLACED] if self.shows_filled else [OBSERVED]
        shown = np.isin(loaded.image("status"), wanted)
        return draw_slice(ax, loaded, values, shown, **style)


MAPS = {
    "label": {
        "observed": Map("Observed", "label", "label", shows_filled=False),
        "filled": Map("Filled", "label", "label"),
        "uncertainty": Map("Uncertainty", "uncertainty", "uncertainty"),
    },
    "estimate": {
        "observed": Map("Observed", "estimate", "estimate", shows_filled=False),
        "estimate": Map("Estimate", "estimate", "estimate"),
        "lower": Map("Lower limit", "lower", "estimate"),
        "upper": Map("Upper limit", "upper", "estimate"),
        "standard_error": Map("Standard error", "standard_error", "standard_error"),
    },
}
"""The maps of a result from left to right, by the result's main variable."""


def observed(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map the observations in a result of ``classify`` or ``predict``.

    Parameters
    ----------
    result : xarray.Dataset
        One slice of a result.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    name : str, optional
        The field to draw, if the Dataset holds the results of several.
    """
    return _result_panel(single_slice(result, name, None), ax, "observed")


def filled(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``label``. The parameters are those of :func:`observed`."""
    return _result_panel(single_slice(result, name, "classify"), ax, "filled")


def uncertainty(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``uncertainty``. The parameters are those of :func:`observed`."""
    return _result_panel(single_slice(result, name, "classify"), ax, "uncertainty")


def estimate(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``estimate``. The parameters are those of :func:`observed`."""
    return _result_panel(single_slice(result, name, "predict"), ax, "estimate")


def standard_error(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``standard_error``. The parameters are those of :func:`observed`."""
    return _result_panel(single_slice(result, name, "predict"), ax, "standard_error")


def lower(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``lower`` in the colours of ``estimate``. See :func:`observed`."""
    return _result_panel(single_slice(result, name, "predict"), ax, "lower")


def upper(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``upper`` in the colours of ``estimate``. See :func:`observed`."""
    return _result_panel(single_slice(result, name, "predict"), ax, "upper")


def field(array: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Map one slice of any field, such as an input or a result of ``fill``.

    Parameters
    ----------
    array : xarray.DataArray
        Values, or classes if it has ``flag_values``. Missing values of every kind
        are white.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    """
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"array is a {type(array).__name__}; pass an xarray.DataArray")
    loaded = next(PlotData.of_array(array, "", 1, MAX_SIDE).slices())
    kind = Map(str(array.name or ""), loaded.main, loaded.main)
    return _panel(loaded, ax, kind, "no value")


def colour_scale(loaded: PlotData, variable: str) -> dict[str, Any]:
    """The colour map and range of a variable, which all its slices share."""
    loaded.require(variable)
    if variable == "label":
        classes = ClassLegend.of(loaded)
        norm = Normalize(-0.5, len(classes.codes) - 0.5)
        return {"cmap": classes.colours(), "norm": norm}
    values = loaded.data[variable].values
    if variable == "estimate":
        return {"cmap": "viridis", "norm": Normalize(*_usual_range(values))}
    if variable == "uncertainty":
        # The likeliest of N classes has a chance of at least 1/N.
        top = 1 - 1 / max(len(ClassLegend.of(loaded).codes), 2)
    else:
        top = _usual_range(values[values > 0])[1]
    return {"cmap": "magma", "norm": Normalize(0, top)}


def add_colour_bar(
    beside: Axes | Sequence[Axes],
    loaded: PlotData,
    variable: str,
    image: ScalarMappable,
    **placing: Any,
) -> None:
    """Explain the colours beside one map, at its own height, or beside several."""
    if isinstance(beside, Axes):
        figure, width = beside.figure, 0.045 * min(1, 1.5 * map_aspect(loaded))
        placing["cax"] = beside.inset_axes((1.03, 0, width, 1))
    else:
        figure, placing["ax"] = beside[0].figure, list(beside)
    if variable == "label":
        classes = ClassLegend.of(loaded)
        bar = figure.colorbar(image, **placing)
        bar.set_label(classes.title, **LITERAL)
        classes.label_axis(bar.ax.yaxis, fontsize="small")
    elif variable == "uncertainty":
        figure.colorbar(image, label="chance of a wrong label", **placing)
    else:
        values = loaded.data[variable]
        extend = _ends_exceeded(values.values, *image.get_clim())
        bar = figure.colorbar(image, extend=extend, **placing)
        bar.set_label(units_of(values), **LITERAL)


def _result_panel(loaded: PlotData, ax: Axes | None, name: str) -> Axes:
    return _panel(loaded, ax, MAPS[loaded.main][name], "gap")


def _panel(loaded: PlotData, ax: Axes | None, kind: Map, gap_label: str) -> Axes:
    loaded.require(kind.variable)
    style = colour_scale(loaded, kind.scale)
    ax = axes_or_new(ax)
    add_colour_bar(ax, loaded, kind.scale, kind.draw(ax, loaded, style))
    ax.set_box_aspect(map_aspect(loaded))
    status = loaded.image("status")
    if entries := blank_entries(status, gap_label, filled=not kind.shows_filled):
        ax.legend(handles=entries, loc="lower right", fontsize="small")
    ax.set_title(kind.title, **LITERAL)
    return ax


def _usual_range(values: NDArray[Any]) -> tuple[float, float]:
    """The range of all but the outliers."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 1
    low, high = np.quantile(values, _COLOUR_QUANTILES)
    return (low, high) if low < high else (values.min(), values.max())


def _ends_exceeded(values: NDArray[Any], low: float, high: float) -> str:
    """Which ends of a colour bar get an arrow, in matplotlib's words."""
    below, above = (values < low).any(), (values > high).any()
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"
