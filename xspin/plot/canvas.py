"""Lay a slice on axes the right way up, with its gaps and its mask."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from xspin.grid.axes import is_latitude, is_longitude
from xspin.plot.scene import Scene

_GAP, _OUTSIDE = "white", "0.72"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.figure(layout="constrained").add_subplot() if ax is None else ax


def paint(
    ax: Axes, scene: Scene, values: NDArray[Any], shown: NDArray[np.bool_], **style: Any
) -> ScalarMappable:
    """Draw the values where ``shown``; the rest is a gap or outside the mask."""
    behind = scene.map("status") == 3
    y, x = _edges(scene, scene.y), _edges(scene, scene.x)
    _image(ax, y, x, behind, cmap=ListedColormap([_GAP, _OUTSIDE]), vmin=0, vmax=1)
    image = _image(ax, y, x, np.ma.masked_array(values, ~shown), **style)
    ax.set_xlim(x.min(), x.max())
    ax.set_ylim((y.min(), y.max()) if _rises(scene) else (y.max(), y.min()))
    ax.set_box_aspect(shape(scene))
    for axis, dim in ((ax.yaxis, scene.y), (ax.xaxis, scene.x)):
        units = scene.data[dim].attrs.get("units")
        axis.set_label_text(f"{dim} [{units}]" if units else str(dim))
        axis.set_major_locator(
            MaxNLocator(4, steps=[1, 2, 5, 10], integer=not _placed(scene, dim))
        )
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    return image


def blanks(status: NDArray[Any], *, gaps: bool) -> list[Patch]:
    """Legend entries for what has no colour: gaps too, or only those left unfilled."""
    entries = {
        ("gap", _GAP): (status == 2) | (gaps & (status == 1)),
        ("outside the mask", _OUTSIDE): status == 3,
    }
    return [
        Patch(label=label, facecolor=colour, edgecolor="0.3", linewidth=0.6)
        for (label, colour), pixels in entries.items()
        if pixels.any()
    ]


def shape(scene: Scene) -> float:
    """A map's height over its width: true to the ground, but never a mere line."""
    y, x = _edges(scene, scene.y), _edges(scene, scene.x)
    ratio = float(np.ptp(y) / np.ptp(x))
    if is_longitude(scene.data[scene.x]) and _placed(scene, scene.y):
        ratio /= max(np.cos(np.radians(y.mean())), 0.2)
    elif not 0.1 < ratio * x.size / y.size < 10:
        # The two axes measure different things.
        ratio = y.size / x.size
    return float(np.clip(ratio, 0.25, 2.5))


def _placed(scene: Scene, dim: Hashable) -> bool:
    """Whether a coordinate can serve as the axis; otherwise pixels are counted."""
    index = scene.data.indexes.get(dim)
    return (
        index is not None
        and index.dtype.kind in "fiu"
        and index.is_unique
        and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    )


def _rises(scene: Scene) -> bool:
    """Whether y points up. Bare rows run down, as in an image, unless north says no."""
    if _placed(scene, scene.y):
        return True
    for coord in scene.data.coords.values():
        if scene.y in coord.dims and is_latitude(coord):
            return bool(coord.diff(scene.y).sum() > 0)
    return False


def _edges(scene: Scene, dim: Hashable) -> NDArray[np.float64]:
    if not _placed(scene, dim):
        return (np.arange(scene.data.sizes[dim] + 1) - 0.5) * scene.stride
    centres = scene.data[dim].values.astype(float)
    if centres.size == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[:-1] + padded[1:]) / 2)


def _image(
    ax: Axes, y: NDArray[Any], x: NDArray[Any], values: NDArray[Any], **style: Any
) -> ScalarMappable:
    if all(np.allclose(np.diff(e), np.diff(e).mean(), 0.02, 0) for e in (y, x)):
        return ax.imshow(
            values,
            extent=(x[0], x[-1], y[0], y[-1]),
            origin="lower",
            aspect="auto",
            interpolation="nearest",  # a blend of two classes would look like a third
            **style,
        )
    return ax.pcolormesh(x, y, values, rasterized=True, **style)
