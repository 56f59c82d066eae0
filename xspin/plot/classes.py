"""The names and colours of classes, and an axis that shows them."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from numpy.typing import NDArray

from xspin.plot.scene import Scene

_MAX_TICKS = 20


@dataclass(frozen=True)
class Key:
    """The classes in the order in which they are drawn, at positions 0, 1, ..."""

    codes: NDArray[Any]
    names: list[str]
    ordered: bool
    title: str

    @classmethod
    def of(cls, scene: Scene) -> Key:
        data, attrs = scene.data, scene.data["label"].attrs
        codes = np.atleast_1d(attrs["flag_values"])
        ordered = "categories" not in json.loads(attrs["xspin_arguments"])
        if not ordered or "class_upper" not in data.coords:
            names = [name.replace("_", " ") for name in attrs["flag_meanings"].split()]
            return cls(codes, names, ordered, "class")
        upper = data["class_upper"]
        names = _intervals(upper.values[:-1])
        return cls(codes, names, ordered, upper.attrs.get("units", ""))

    def positions(self, label: NDArray[Any]) -> NDArray[np.intp]:
        """Where each label is drawn; meaningless for unlabelled pixels."""
        order = np.argsort(self.codes)
        return order.take(np.searchsorted(self.codes, label, sorter=order), mode="clip")

    def colours(self) -> ListedColormap:
        count = len(self.codes)
        if self.ordered:
            return ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 1, count)))
        # Strong colours first, then their pale twins. Grey is kept for the mask.
        distinct = [i + pale for pale in (0, 1) for i in range(0, 20, 2) if i != 14]
        if count <= len(distinct):
            return ListedColormap(mpl.colormaps["tab20"](distinct[:count]))
        # Steps of the golden ratio keep neighbouring codes apart.
        return ListedColormap(mpl.colormaps["viridis"](np.arange(count) * 0.618 % 1))

    def mark(self, axis: Axis, **text: Any) -> None:
        """Name the classes along an axis, skipping some if they would not fit."""
        count = len(self.codes)
        step = 1 if count <= _MAX_TICKS else math.ceil(2 * count / _MAX_TICKS)
        axis.set_ticks(range(0, count, step), self.names[::step], **text)
        axis.set_ticks([], minor=True)


def _intervals(thresholds: NDArray[Any]) -> list[str]:
    """Each class as text, with just the digits that tell its ends apart."""
    steps = np.diff(thresholds)
    steps = steps[steps > 0]
    finest = steps.min() if steps.size else np.abs(thresholds).max() / 100
    decimals = max(0, 1 - math.floor(math.log10(finest))) if finest > 0 else 0
    edges = [f"{round(float(t), decimals) + 0:.12g}" for t in thresholds]
    inner = [f"{low} to {high}" for low, high in pairwise(edges)]
    return [f"≤ {edges[0]}", *inner, f"> {edges[-1]}"]
