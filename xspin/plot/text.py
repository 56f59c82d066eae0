"""Labels that come from the data, and so must be drawn exactly as they are written."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Properties for any text that holds a name, a unit or a coordinate of the user's.

Without them, matplotlib reads what stands between two dollar signs as a formula.
"""


def units_of(array: xr.DataArray) -> str:
    """The units to show, which for a pure number are none."""
    units = str(array.attrs.get("units", ""))
    return "" if units == "1" else units


def with_units(name: object, array: xr.DataArray) -> str:
    """A label such as ``depth [m]``."""
    units = units_of(array)
    return f"{name} [{units}]" if units else str(name)


def coordinate_text(coordinate: xr.DataArray) -> str:
    """One value of a coordinate, without needless digits."""
    value = coordinate.values[()]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.floating):
        return f"{value:g}"
    return str(value).removesuffix(" 00:00:00")


def add_legend(ax: Axes, **options: Any) -> None:
    """Add a legend of the labelled lines and bars, if there are any."""
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small", frameon=False, **options).get_texts():
            text.set(**LITERAL)
