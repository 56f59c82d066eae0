"""The maps of a result of ``classify`` or ``predict``."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from xspin.plot.canvas import axes, blanks, paint, shape
from xspin.plot.classes import Key
from xspin.plot.scene import Scene, single

#: The maps of each verb's figure: their titles, and the variables that they show.
MAPS = {
    "classify": {"Observed": "label", "Filled": "label", "Uncertainty": "uncertainty"},
    "predict": {
        "Observed": "estimate",
        "Estimate": "estimate",
        "Standard error": "standard_error",
    },
}


def observed(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map the observed classes, or the observed values of a result of ``predict``.

    Parameters
    ----------
    result : xarray.Dataset
        One slice of a result.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    name : str, optional
        The field to draw, if the Dataset holds the results of several.
    """
    return _panel(single(result, name, None), ax, "Observed")


def filled(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``label``. The parameters are those of :func:`observed`."""
    return _panel(single(result, name, "classify"), ax, "Filled")


def uncertainty(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``uncertainty``. The parameters are those of :func:`observed`."""
    return _panel(single(result, name, "classify"), ax, "Uncertainty")


def estimate(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``estimate``. The parameters are those of :func:`observed`."""
    return _panel(single(result, name, "predict"), ax, "Estimate")


def standard_error(
    result: xr.Dataset, ax: Axes | None = None, *, name: str | None = None
) -> Axes:
    """Map ``standard_error``. The parameters are those of :func:`observed`."""
    return _panel(single(result, name, "predict"), ax, "Standard error")


def draw(ax: Axes, scene: Scene, title: str, style: dict[str, Any]) -> ScalarMappable:
    """One of the :data:`MAPS` of a single slice, without its colour bar."""
    variable = MAPS[scene.verb][title]
    values = scene.map(variable)
    if variable == "label":
        values = Key.of(scene).positions(values)
    shown = scene.map("status") <= (0 if title == "Observed" else 1)
    return paint(ax, scene, values, shown, **style)


def colours(scene: Scene, variable: str) -> dict[str, Any]:
    """The colour scale of a variable, the same for all slices of the scene."""
    scene.require(variable)
    if variable == "label":
        key = Key.of(scene)
        return {"cmap": key.colours(), "norm": Normalize(-0.5, len(key.codes) - 0.5)}
    values = scene.data[variable].values
    if variable == "estimate":
        return {"cmap": "viridis", "norm": Normalize(*_bulk(values))}
    if variable == "uncertainty":  # the likeliest class is at least as likely as any
        top = 1 - 1 / max(len(Key.of(scene).codes), 2)
    else:
        top = _bulk(values[values > 0])[1]
    return {"cmap": "magma", "norm": Normalize(0, top)}


def colour_bar(ax: Axes, scene: Scene, variable: str, image: ScalarMappable) -> None:
    """Explain the colours beside a map, at the map's own height."""
    inset = ax.inset_axes((1.03, 0, 0.045 * min(1, 1.4 / shape(scene)), 1))
    if variable == "label":
        key = Key.of(scene)
        bar = ax.figure.colorbar(image, inset, label=key.title)
        key.mark(bar.ax.yaxis, fontsize="small")
    elif variable == "uncertainty":
        ax.figure.colorbar(image, inset, label="chance of a wrong label")
    else:
        values = scene.data[variable]
        low, high = image.get_clim()
        below, above = (values < low).any(), (values > high).any()
        extend = [["neither", "max"], ["min", "both"]][bool(below)][bool(above)]
        units = values.attrs.get("units", "")
        ax.figure.colorbar(image, inset, label=units, extend=extend)


def _panel(scene: Scene, ax: Axes | None, title: str) -> Axes:
    variable = MAPS[scene.verb][title]
    style = colours(scene, variable)
    ax = axes(ax)
    colour_bar(ax, scene, variable, draw(ax, scene, title, style))
    if entries := blanks(scene.map("status"), gaps=title == "Observed"):
        ax.legend(handles=entries, loc="lower right", fontsize="small")
    ax.set_title(title)
    return ax


def _bulk(values: NDArray[Any]) -> tuple[float, float]:
    """The range of all but the outliers, which would wash out a skewed field."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 1
    low, high = np.quantile(values, [0.005, 0.995])
    return (low, high) if low < high else (values.min(), values.max())
