"""The scores and the reliability diagram of a result of ``validate``."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from xspin.plot.canvas import axes

#: The scores in the figure: their titles, and whether they are shares.
SCORES = {
    "misclassification": ("Misclassification", True),
    "brier": ("Brier score", False),
    "calibration_error": ("Calibration error", False),
    "histogram_error": ("Histogram error", True),
    "variogram_error": ("Variogram error", True),
    "seconds": ("Time [s]", False),
}

#: Only a model of values has these, so they are printed rather than compared.
VALUE_SCORES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "coverage": "95% coverage",
}


def scores(
    result: xr.Dataset, ax: Axes | None = None, *, score: str = "misclassification"
) -> Axes:
    """Draw one score: a bar for each model's mean, and a dot for each repeat.

    Parameters
    ----------
    result : xarray.Dataset
        What ``validate`` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    score : str
        Any variable with the dimensions ``(model, repeat)``.
    """
    result = restored(result)
    known = [name for name in result if set(result[name].dims) == {"model", "repeat"}]
    if score not in known:
        raise ValueError(f"score={score!r} is not in the result; pick one of {known}")
    title, share = SCORES.get(score, (VALUE_SCORES.get(score, score), False))
    values = result[score].transpose("model", "repeat").compute()
    ax = axes(ax)
    for row, repeats in enumerate(values):
        mean = float(repeats.mean())
        if np.isnan(mean):
            continue
        ax.barh(row, mean, 0.65, color=f"C{row}", alpha=0.75)
        ax.plot(repeats, np.full(repeats.size, row), "k.", ms=4)
        text = f"{mean:.1%}" if share else f"{mean:.3g}"
        end = (float(repeats.max()), row)
        ax.annotate(text, end, (5, 0), textcoords="offset points", va="center")
    ax.set_yticks(range(len(values)), values["model"].values)
    ax.set(
        title=title, ylim=(len(values) - 0.4, -0.6), xlim=(0, 1.3 * ax.get_xlim()[1])
    )
    ax.locator_params("x", nbins=4)
    if share:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def reliability(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the share of right labels against their stated confidence.

    An honest model lies on the diagonal. Repeats are pooled, and the area of a dot
    follows the pixels in its bin. The parameters are those of :func:`scores`.
    """
    result = restored(result)
    if "bin_pixels" not in result:
        raise ValueError(
            "the result has no confidence to draw; validate with members above 1"
        )
    weight = result["bin_pixels"].compute()
    pixels = weight.sum("repeat")
    pixels = pixels.where(pixels > 0)
    stated, right = (
        (result[name].compute() * weight).sum("repeat") / pixels
        for name in ("bin_confidence", "bin_accuracy")
    )
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], "--", color="0.5", lw=1)
    for row, model in enumerate(result["model"].values):
        share = pixels[row] / pixels[row].sum()
        # A handful of pixels says nothing, and would pull the line about.
        used = (share >= 0.002).values
        if used.any():
            x, y = stated[row][used], right[row][used]
            ax.plot(x, y, color=f"C{row}", label=model)
            ax.scatter(x, y, 8 + 300 * share[used], f"C{row}", alpha=0.75, lw=0)
    ax.set(title="Reliability", xlabel="stated confidence", ylabel="share correct")
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02), aspect="equal")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", frameon=False)
    return ax


def restored(result: xr.Dataset) -> xr.Dataset:
    """The result with the dimensions back that picking one model or repeat took."""
    if "misclassification" not in result:
        raise ValueError(
            "the Dataset holds no result of validate; its variables are "
            f"{list(result.data_vars)}"
        )
    lost = [dim for dim in ("model", "repeat") if dim not in result.dims]
    return result.expand_dims(lost).transpose("model", "repeat", ...)
