"""Bad input is refused before any work, with the argument, its value and a remedy."""

import numpy as np
import pint
import pytest
from fields import grid, no_computing, sample

import xspin

DA = sample((6, 8)).assign_coords(x=np.arange(8.0))
FLAGGED = DA.assign_attrs(flag_values=[1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dims": ("y", "z")}, r"dims=\('y', 'z'\).*\('y', 'x'\)"),
        ({"dims": "x"}, "two different"),
        ({"model": "heisenberg"}, "model='heisenberg'.*'ising'"),
        ({"thresholds": [2, 1]}, r"thresholds=\[2.0, 1.0\] must increase"),
        ({"thresholds": [0, np.nan]}, "finite numbers"),
        ({"thresholds": []}, "finite numbers"),
        ({"thresholds": range(600)}, "at most 511"),
        ({"classes": 4, "thresholds": [1]}, "classes=4 and thresholds.*only one"),
        ({"binning": "quantile", "thresholds": [1]}, "only one"),
        ({"binning": "jenks"}, "binning='jenks'"),
        ({"classes": 1}, "classes=1.*2 to 512"),
        ({"classes": 513}, "2 to 512"),
        ({"classes": [1, 2]}, "thresholds="),
        ({"categories": [1, 1]}, "repeats a code"),
        ({"categories": [0.5]}, "whole numbers"),
        ({"categories": "all"}, "or 'auto'"),
        (
            {"categories": "auto", "model": "ising"},
            "model='ising' needs ordered.*potts",
        ),
        ({"categories": [1, 2], "model": "soft"}, "needs ordered"),
        ({"max_stencil": 6}, "max_stencil=6 is even.*5 or 7"),
        ({"max_stencil": 17}, "3 to 15"),
        ({"members": 0}, "members=0.*1 to 1024"),
        ({"members": 2.5}, "whole number"),
        ({"dynamics": "hot"}, "'thermal'"),
        ({"seed": -1}, "seed=-1"),
        ({"k": 0}, "k=0"),
        ({"max_lag": -1}, "max_lag=-1"),
        ({"max_distance": -1}, "max_distance=-1"),
        ({"bounds": (2, 1)}, "low must be below"),
        ({"bounds": 0}, r"\(low, high\)"),
        ({"nodata": "none"}, "nodata='none'"),
        ({"periodic": "x"}, "periodic='x'"),
        ({"mask": DA[:3] > 0}, "do not align.*'y'"),
        ({"mask": DA.rename(x="lon") > 0}, "do not align.*'lon'"),
        ({"mask": DA.assign_coords(x=DA.x + 1) > 0}, "runs from 1.0 to 8.0"),
        ({"mask": np.ones((8, 6))}, "does not fit"),
        ({"mask": "sea"}, "pass a DataArray"),
    ],
)
def test_bad_arguments(options, message):
    with no_computing(), pytest.raises((TypeError, ValueError), match=message):
        DA.chunk().spin.classify(**options)


@pytest.mark.parametrize(
    ("da", "message"),
    [
        (DA[0], "a grid needs two"),
        (DA[:0], "no pixels"),
        (DA.astype(str), "real numbers"),
        (DA.astype(complex), "real numbers"),
        (DA.copy(data=pint.Quantity(DA.values, "K")), "in kelvin.*dequantify"),
        (DA.values, "pass an xarray.DataArray"),
        (DA.assign_attrs(nodata="none"), "not a number"),
    ],
)
@pytest.mark.parametrize(
    "verb", ["classify", "discretize", "simulate", "fill", "variogram"]
)
def test_bad_arrays(da, message, verb):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(xspin, verb)(da)


@pytest.mark.parametrize(
    ("verb", "name"),
    [
        ("classify", "class_id"),
        ("classify", "lag"),
        ("classify", "threshold"),
        ("simulate", "realization"),
        ("variogram", "direction"),
        ("predict", "status"),
        ("validate", "model"),
    ],
)
def test_a_dimension_whose_name_a_result_needs(verb, name):
    with no_computing(), pytest.raises(ValueError, match=f"dimension '{name}'.*rename"):
        getattr(xspin, verb)(DA.chunk().expand_dims(name))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.filterwarnings("ignore::xspin.MissingValueWarning")
def test_a_value_that_is_no_category(chunked):
    da = grid([[1, 2], [7, 1]])
    with pytest.raises(
        ValueError, match=r"value 7 is not among categories=\[1, 2\].*nodata="
    ):
        (da.chunk() if chunked else da).spin.classify(categories=[1, 2]).compute()


def test_auto_on_a_continuous_field():
    with pytest.raises(ValueError, match=r"more than 512 distinct.*classes="):
        sample((70, 70)).spin.classify(categories="auto")
    with pytest.raises(ValueError, match="no whole number"):
        DA.spin.classify(categories="auto")


def test_categories_are_not_interpolated():
    for call in FLAGGED.spin.fill, FLAGGED.spin.predict:
        with pytest.raises(ValueError, match="holds categories; use classify"):
            call()


def test_bad_calls_on_a_dataset():
    ds = DA.to_dataset().chunk()
    with pytest.raises(ValueError, match=r"names='w'.*\['v'\]"):
        ds.spin.classify("w")
    with pytest.raises(ValueError, match="mask='sea'"):
        ds.spin.classify("v", mask="sea")
    with pytest.raises(ValueError, match=r"\['v_label'\] already.*drop_vars"):
        ds.assign(v_label=ds.v).spin.classify("v")
