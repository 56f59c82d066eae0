"""Arrange the panels of a result into one figure. All sizes are in inches."""

from __future__ import annotations

import math
from typing import Any, Literal

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from xspin.plot import curves, maps, validation
from xspin.plot.drawing import blank_entries, map_aspect
from xspin.plot.finding import find_result
from xspin.plot.loading import MAX_SIDE, PlotData
from xspin.plot.text import LITERAL

Verb = Literal["classify", "predict", "simulate", "variogram", "discretize", "fill"]

MAX_ROWS = 12
"""A result of classify or predict takes a row for each slice, up to so many."""

MAX_FACETS = 24
"""A single array takes a small map for each slice, up to so many."""

_FACET_COLUMNS = 4
_ROW_WIDTH = 11.7
"""What the maps of a row share, which with their labels fills a laptop's screen."""

_LARGEST_MAP = 3.9, 4.6
"""The greatest width and height of a map that has others beside it."""

_MIN_MAP_HEIGHT = 1.4
"""A flatter map could not hold the labels of its y axis and of its colour bar."""

_LONG_PLACE = 12
"""The label of a row is broken into lines if it has more characters than this."""

_LONE_MAP_SCALE = 1.5
_CURVES_HEIGHT = 3.3
_COLOUR_BAR_HEIGHT = 3.2
_MIN_WIDTH_FOR_CURVES = 8


def plot(
    result: xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    verb: Verb | None = None,
    max_side: int = MAX_SIDE,
) -> Figure:
    """Draw the result of any verb, or any field.

    A result of ``classify`` or ``predict`` gets a row of maps for each of up to 12
    slices, and a single slice of classes also gets its histograms and variograms. A
    single array, such as an input or a result of ``fill`` or ``simulate``, gets one map
    for each of up to 24 slices. A lazy result is computed once.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        What a verb returned, also if it was saved and reopened, or any field.
    name : str, optional
        The field to draw from a Dataset that holds several, such as ``"sst"`` for
        ``sst_label``. It may also name any variable.
    verb : str, optional
        Whose result to draw if the field has several. The default is the first of
        "classify", "predict", "simulate", "variogram", "discretize" and "fill".
    max_side : int
        Larger maps are thinned to at most this many pixels along a side.

    Returns
    -------
    matplotlib.figure.Figure
        In a script, show it with ``plt.show()`` or save it with ``savefig``.

    Examples
    --------
    >>> da = xr.DataArray([[1.0, 2.0, 3.0], [1.0, float("nan"), 3.0]], dims=("y", "x"))
    >>> figure = da.spin.classify(3).spin.plot()
    >>> [ax.get_title() for ax in figure.axes]
    ['Observed', 'Filled', 'Uncertainty', 'Class histograms', 'Variograms']
    >>> plt.close(figure)
    """
    if isinstance(result, xr.DataArray):
        if name is not None or verb is not None:
            raise ValueError(
                f"name={name!r} and verb={verb!r} choose among the variables of a "
                "Dataset; leave them out for a DataArray"
            )
        title = str(result.name or "")
    elif isinstance(result, xr.Dataset) and validation.is_result(result):
        return validation.figure(result)
    else:
        _, title, result = find_result(result, name, verb)
    if isinstance(result, xr.Dataset):
        return _result_figure(PlotData.of_result(result, title, MAX_ROWS, max_side))
    if "lag" in result.dims and "direction" in result.coords:
        figure = curves.variogram(result).get_figure(root=True)
        assert figure is not None
        return figure
    return _field_figure(PlotData.of_array(result, title, MAX_FACETS, max_side))


def _result_figure(loaded: PlotData) -> Figure:
    """A row of maps for each slice, and below a single slice of classes its curves."""
    slices = list(loaded.slices())
    kinds = [
        kind
        for kind in maps.MAPS[loaded.main].values()
        if kind.variable in loaded.data.data_vars
    ]
    size = _map_size(loaded, len(kinds))
    figure = _new_figure(loaded, len(slices), len(kinds), size)
    if len(slices) > 1 or loaded.main != "label":
        _fit(figure, _draw_rows(figure, loaded, slices, kinds, size), size)
        return figure

    width, height = figure.get_size_inches()
    figure.set_size_inches(max(width, _MIN_WIDTH_FOR_CURVES), height + _CURVES_HEIGHT)
    halves = figure.add_gridspec(2, height_ratios=[height, _CURVES_HEIGHT])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    grid = _draw_rows(top, loaded, slices, kinds, size)
    panels = [curves.draw_histogram]
    if "variogram" in loaded.data:
        panels.append(curves.draw_label_variograms)
    for column, draw in enumerate(panels, 1):
        draw(bottom.add_subplot(1, len(panels), column), slices[0])
    _fit(figure, grid, size, _MIN_WIDTH_FOR_CURVES)
    return figure


def _draw_rows(
    figure: FigureBase,
    loaded: PlotData,
    slices: list[PlotData],
    kinds: list[maps.Map],
    size: tuple[float, float],
) -> NDArray[Any]:
    """Draw each kind of map in a column, and return the grid of axes."""
    grid = figure.subplots(len(slices), len(kinds), squeeze=False)
    last_of_its_scale = {kind.scale: kind for kind in kinds}.values()
    for column, kind in zip(grid.T, kinds, strict=True):
        style = maps.colour_scale(loaded, kind.scale)
        for ax, one in zip(column, slices, strict=True):
            image = kind.draw(ax, one, style)
            ax.label_outer()
        column[0].set_title(kind.title)
        if kind in last_of_its_scale:
            _add_colour_bar(column[:, None], loaded, kind.scale, image, size)
    if len(slices) > 1:
        figure.supylabel(grid[0, 0].get_ylabel(), size="medium", **LITERAL)
        for ax, one in zip(grid[:, 0], slices, strict=True):
            place = one.title
            if len(place) > _LONG_PLACE:
                place = place.replace(" = ", " =\n")
            ax.set_ylabel(place, rotation=0, ha="right", va="center", **LITERAL)
    _add_blank_legend(figure, loaded, "gap")
    return grid


def _field_figure(loaded: PlotData) -> Figure:
    """One map for each slice of a single array, all in the same colours."""
    slices = list(loaded.slices())
    rows = math.ceil(len(slices) / _FACET_COLUMNS)
    columns = math.ceil(len(slices) / rows)
    size = _map_size(loaded, columns)
    if len(slices) == 1:
        size = size[0] * _LONE_MAP_SCALE, size[1] * _LONE_MAP_SCALE
    figure = _new_figure(loaded, rows, columns, size)
    grid = figure.subplots(rows, columns, squeeze=False)
    kind = maps.Map("", loaded.main, loaded.main)
    style = maps.colour_scale(loaded, kind.scale)
    for ax, one in zip(grid.flat, slices, strict=False):
        image = kind.draw(ax, one, style)
        ax.set_title(one.title, size="medium", **LITERAL)
        ax.label_outer()
    for ax in grid.flat[len(slices) :]:
        ax.set_axis_off()
    if rows > 1:
        figure.supylabel(grid[0, 0].get_ylabel(), size="medium", **LITERAL)
        for ax in grid[:, 0]:
            ax.set_ylabel("")
    _add_colour_bar(grid, loaded, kind.scale, image, size)
    _add_blank_legend(figure, loaded, "no value")
    _fit(figure, grid, size)
    return figure


def _map_size(loaded: PlotData, columns: int) -> tuple[float, float]:
    aspect = map_aspect(loaded)
    width = min(_ROW_WIDTH / columns, _LARGEST_MAP[0], _LARGEST_MAP[1] / aspect)
    height = max(width * aspect, _MIN_MAP_HEIGHT)
    return height / aspect, height


def _new_figure(
    loaded: PlotData, rows: int, columns: int, size: tuple[float, float]
) -> Figure:
    """A figure with ample room for the labels, which `_fit` later takes back."""
    figsize = columns * (size[0] + 0.5) + 4, rows * (size[1] + 0.5) + 1.2
    figure = plt.figure(figsize=figsize, layout="constrained")
    if loaded.title:
        figure.suptitle(loaded.title, fontweight="bold", wrap=False, **LITERAL)
    return figure


def _add_colour_bar(
    grid: NDArray[Any],
    loaded: PlotData,
    variable: str,
    image: Any,
    size: tuple[float, float],
) -> None:
    """Put one bar to the right of a grid of maps, level with the top ones."""
    rows, columns = grid.shape
    if rows == 1:
        maps.add_colour_bar(grid[0, -1], loaded, variable, image)
        return
    shrink = min(1, _COLOUR_BAR_HEIGHT / (rows * size[1]))
    placing = {"shrink": shrink, "anchor": (0, 1), "pad": 0.04 / columns}
    maps.add_colour_bar(list(grid.flat), loaded, variable, image, **placing)


def _add_blank_legend(figure: FigureBase, loaded: PlotData, gap_label: str) -> None:
    if entries := blank_entries(loaded.data["status"].values, gap_label, filled=True):
        figure.legend(handles=entries, loc="outside lower left", ncols=3, frameon=False)


def _fit(
    figure: Figure, grid: NDArray[Any], size: tuple[float, float], min_width: float = 0
) -> None:
    """Resize the figure until its maps have the wanted size, whatever their labels.

    Fixing the maps' aspect instead would confuse matplotlib's constrained layout, which
    then pushes the outer labels off the figure.
    """
    rows, columns = grid.shape
    engine = figure.get_layout_engine()
    assert engine is not None
    for _ in range(2):  # The padding grows with the figure, so one step falls short.
        engine.execute(figure)
        box = grid[0, 0].get_window_extent()
        width, height = figure.get_size_inches()
        width += columns * (size[0] - box.width / figure.dpi)
        # If the maps fill only a part of the figure, they get that part of any growth.
        share = grid[0, 0].figure.bbox.height / figure.bbox.height
        height += rows * (size[1] - box.height / figure.dpi) / share
        figure.set_size_inches(max(width, min_width), height)
    if width < min_width:  # The maps have room to spare, and must not stretch into it.
        for ax in grid.flat:
            ax.set_box_aspect(size[1] / size[0])
