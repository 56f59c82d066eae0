"""Arrange the panels of a result into one figure."""

from __future__ import annotations

from typing import Literal

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure, FigureBase

from xspin.plot import maps, validation
from xspin.plot.canvas import blanks, shape
from xspin.plot.curves import draw_histogram, draw_variogram
from xspin.plot.scene import MAX_SIDE, Scene

MAX_FACETS = 12


def plot(
    result: xr.Dataset,
    name: str | None = None,
    *,
    verb: Literal["classify", "predict"] | None = None,
    max_side: int = MAX_SIDE,
) -> Figure:
    """Draw a result of ``classify``, ``predict`` or ``validate``.

    One slice gets its maps and, for classes, its histograms and variograms. Up to
    twelve slices get a row of maps each. A lazy result is computed once.

    Parameters
    ----------
    result : xarray.Dataset
        As a verb returned it, or reopened from a file.
    name : str, optional
        The field to draw, such as ``"sst"`` for ``sst_label``, if there are several.
    verb : {"classify", "predict"}, optional
        Whose result to draw if the field has both; by default the classes.
    max_side : int
        Longer maps are thinned to at most this many pixels a side.

    Examples
    --------
    >>> da = xr.DataArray([[1.0, 2.0, 3.0], [1.0, float("nan"), 3.0]], dims=("y", "x"))
    >>> figure = da.spin.classify(3).spin.plot()
    >>> [ax.get_title() for ax in figure.axes]
    ['Observed', 'Filled', 'Uncertainty', 'Class histograms', 'Variograms']
    >>> plt.close(figure)
    """
    if isinstance(result, xr.Dataset) and "misclassification" in result:
        return _validation(result)
    scene = Scene.of(result, name, verb, max_slices=MAX_FACETS, max_side=max_side)
    slices = list(scene.slices())
    titles = [t for t, shown in maps.MAPS[scene.verb].items() if shown in scene.data]
    width = min(3.9, 4.6 / shape(scene))
    height = len(slices) * (width * shape(scene) + 0.15) + 1.0
    curves = 3.3 if len(slices) == 1 and scene.verb == "classify" else 0
    size = (max(len(titles) * width + 2.9, 8), height + curves)
    figure = plt.figure(figsize=size, layout="constrained")
    if scene.title:
        figure.suptitle(scene.title, fontweight="bold")
    if not curves:
        _maps(figure, scene, slices, titles)
        return figure
    rows = figure.add_gridspec(2, height_ratios=[height, curves])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _maps(top, scene, slices, titles)
    panels = [draw_histogram, draw_variogram][: 1 + ("variogram" in scene.data)]
    for column, draw in enumerate(panels, 1):
        draw(bottom.add_subplot(1, len(panels), column), slices[0])
    return figure


def _maps(
    figure: FigureBase, scene: Scene, slices: list[Scene], titles: list[str]
) -> None:
    """A row of maps for each slice, on common colour scales."""
    grid = figure.subplots(len(slices), len(titles), squeeze=False)
    for column, title in zip(grid.T, titles, strict=True):
        variable = maps.MAPS[scene.verb][title]
        style = maps.colours(scene, variable)
        for ax, one in zip(column, slices, strict=True):
            image = maps.draw(ax, one, title, style)
            ax.label_outer()
            if title != "Observed":  # which shares the bar of the map beside it
                maps.colour_bar(ax, scene, variable, image)
            elif one.title:
                ax.set_ylabel(f"{one.title}\n{ax.get_ylabel()}")
        column[0].set_title(title)
    if entries := blanks(scene.data["status"].values, gaps=True):
        figure.legend(handles=entries, loc="outside lower left", ncols=2, frameon=False)


def _validation(result: xr.Dataset) -> Figure:
    result = validation.restored(result)
    shown = [score for score in validation.SCORES if score in result]
    columns = (len(shown) + 1) // 2
    sure = "bin_pixels" in result
    figure = plt.figure(figsize=(3 * columns + 4.6 * sure, 5), layout="constrained")
    grid = figure.add_gridspec(
        2, columns + sure, width_ratios=[1] * columns + [1.7] * sure
    )
    for index, score in enumerate(shown):
        ax = figure.add_subplot(grid[divmod(index, columns)])
        validation.scores(result, ax, score=score)
    if sure:
        validation.reliability(result, figure.add_subplot(grid[:, -1]))
    if "rmse" in result:
        means = result[list(validation.VALUE_SCORES)].mean("repeat").to_dataframe()
        lines = [
            f"{model}:  "
            + ",  ".join(
                f"{t} {row[s]:.3g}" for s, t in validation.VALUE_SCORES.items()
            )
            for model, row in means.dropna().iterrows()
        ]
        figure.supxlabel("\n".join(lines), fontsize="medium")
    return figure
