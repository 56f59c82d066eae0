"""Figures show what the result holds."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from fields import gaps, grid, sample
from numpy.testing import assert_array_equal

from xspin import plot


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def titles(figure):
    figure.canvas.draw()
    return [ax.get_title() for ax in figure.axes if ax.get_title()]


def texts(figure):
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(plt.Text)}


def test_a_reopened_result_with_land(tmp_path):
    sea = grid(~gaps((40, 50), "clouds", 0.2))
    ds = sample().to_dataset().spin.classify("v", thresholds=[-1, 0.5], mask=sea)
    ds.to_netcdf(tmp_path / "a.nc")
    figure = xr.load_dataset(tmp_path / "a.nc").spin.plot()
    assert titles(figure) == [
        "Observed",
        "Filled",
        "Uncertainty",
        "Class histograms",
        "Variograms",
    ]
    assert {"≤ -1", "-1 to 0.5", "> 0.5", "gap"} <= texts(figure)
    (legend,) = figure.subfigs[0].legends
    assert len({tuple(patch.get_facecolor()) for patch in legend.get_patches()}) == 2


def test_categories_show_their_names():
    attrs = {"flag_values": [0, 1], "flag_meanings": "open_water ice"}
    result = (
        (sample() > 0).where(sample().notnull()).assign_attrs(attrs).spin.classify()
    )
    assert {"open water", "ice"} <= texts(result.spin.plot())


def test_a_panel_draws_its_variable_on_given_axes():
    result, (_, axes) = sample().spin.classify(), plt.subplots(1, 5)
    panels = (
        plot.uncertainty,
        plot.observed,
        plot.filled,
        plot.histogram,
        plot.variogram,
    )
    assert [panel(result, ax) for panel, ax in zip(panels, axes, strict=True)] == list(
        axes
    )
    assert_array_equal(axes[0].images[-1].get_array(), result.uncertainty)
    assert_array_equal(
        np.ma.getmaskarray(axes[1].images[-1].get_array()), result.status > 0
    )


def test_the_figures_of_predict_and_validate():
    assert titles(sample().spin.predict().spin.plot()) == [
        "Observed",
        "Estimate",
        "Standard error",
    ]
    scores = sample().spin.validate(repeats=2, k=3)
    assert {"Misclassification", "Reliability"} <= set(titles(scores.spin.plot()))
    single = sample().spin.classify(members=1, max_lag=0)
    assert titles(single.spin.plot()) == ["Observed", "Filled", "Class histograms"]


def test_a_large_lazy_slice_is_thinned():
    figure = (
        sample((90, 700)).chunk(300).spin.classify(members=1).spin.plot(max_side=100)
    )
    assert figure.axes[0].images[-1].get_array().shape == (13, 100)


def test_slices_get_facets_or_advice():
    assert "time = 2" in " ".join(texts(sample((3, 20, 20)).spin.predict().spin.plot()))
    with pytest.raises(ValueError, match=r"result.isel\(time=0\)"):
        sample((13, 9, 9)).spin.predict().spin.plot()
    with pytest.raises(ValueError, match="holds no result"):
        sample().to_dataset().spin.plot()


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    code = "import sys, xspin; assert not {'matplotlib', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
