"""Which dimensions are the grid, whether it wraps, and where results lie."""

import numpy as np
import pytest
import rasterio.control
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from fields import gaps, globe, no_computing, sample, smooth
from numpy.testing import assert_allclose, assert_array_equal

from xspin.exceptions import GeometryWarning
from xspin.grid.axes import find_dims
from xspin.grid.field import Field
from xspin.grid.globe import columns_per_turn

TURN = np.arange(0, 360, 10.0)
EQUATOR = 2 * np.pi * 6378137


@pytest.mark.parametrize(
    ("last", "coord"),
    [
        ("wavelength_3d", None),
        ("number_of_bands", None),
        ("channel", None),
        ("member", None),
        ("c", ("c", [443, 555, 670], {"units": "nm"})),
        ("c", ["red", "green", "blue"]),
        ("c", ("c", [0, 1, 2], {"units": "days since 2000-01-01"})),
    ],
)
def test_a_dimension_that_is_not_spatial_may_come_last(last, coord):
    coords = {} if coord is None else {last: coord}
    da = xr.DataArray(np.zeros((5, 4, 3)), coords, ("a", "b", last))
    assert find_dims(da) == ("a", "b")


@pytest.mark.parametrize(
    ("sizes", "coords", "reason"),
    [
        ({"time": 9, "station": 8}, {}, "'time' does not look spatial"),
        ({"lat": 9, "depth": 8}, {}, "'depth' does not look spatial"),
        ({"a": 9, "nCells": 8}, {}, "list of places"),
        ({"a": 9, "b": 2}, {"lat": ("b", [1, 2]), "lon": ("b", [3, 1])}, "list of"),
        ({"a": 40, "b": 30, "c": 3}, {}, "like the bands"),
    ],
)
def test_an_array_that_is_no_map_is_said_to_be(sizes, coords, reason):
    da = xr.DataArray(np.zeros(list(sizes.values())), coords, list(sizes))
    with pytest.warns(GeometryWarning, match=reason):
        Field.of(da)
    Field.of(da, dims=da.dims[-2:])


@pytest.mark.parametrize(
    "x", [np.r_[0:6, 354:360], np.r_[6:12, 0:6] * 100, np.r_[0:6, 40:46]]
)
def test_a_coordinate_that_jumps_is_said_to(x):
    with pytest.warns(GeometryWarning, match=f"jumps from {x[5]} to {x[6]}"):
        sample((8, 12)).assign_coords(x=x).spin.fill()


@pytest.mark.parametrize(
    "x",
    [np.r_[354:360, 0:6], np.r_[-175:-181:-1, 179:173:-1], 2.0 ** np.arange(12)],
)
def test_the_date_line_and_a_stretched_grid_are_no_jumps(x):
    assert sample((8, 12)).assign_coords(x=x).spin.fill().notnull().all()


def along_x(values, name="x", crs=None, **attrs):
    coords = {"y": [30.0, 20.0, 10.0], name: ("x", values, attrs)}
    da = xr.DataArray(np.zeros((3, len(values))), coords, ("y", "x"))
    return da.rio.write_crs(crs) if crs else da


def projected(crs, share=1.0):
    da = along_x((TURN - 175) / 360 * EQUATOR * share, crs=crs)
    return da.assign_coords(y=[3e6, 0, -3e6])


@pytest.mark.parametrize(
    ("da", "period"),
    [
        (along_x(np.arange(-180, 181, 10), "lon"), 36),
        (along_x(np.arange(375, -20, -10.0) % 360, "lon"), 36),
        (along_x(TURN + 3 * np.sin(np.radians(TURN)), "lon"), 36),
        (along_x(np.radians(TURN), "lon", units="radians"), 36),
        (along_x(TURN * 10, "lon", scale_factor=0.1), 36),
        (along_x(TURN, units="degrees"), 36),
        (along_x(TURN, crs=4326), 36),
        (along_x(TURN).assign_attrs(crs="epsg:4326"), 36),
        (projected(3857), 36),
        (projected(4087), 36),
        (projected(3857, share=0.9), None),
        (projected("ESRI:54008"), None),
        (along_x(TURN), None),
        (along_x(TURN, crs=32633), None),
    ],
)
def test_grids_that_span_the_globe(da, period):
    assert columns_per_turn(da, "y", "x") == period


def with_overlap(da, repeated):
    wide = da.isel(lon=np.arange(36 + repeated) % 36)
    return wide.assign_coords(lon=10.0 * np.arange(36 + repeated))


@pytest.mark.parametrize("repeated", [1, 2])
@pytest.mark.parametrize("verb", ["fill", "predict", "classify", "simulate"])
def test_a_repeated_meridian_is_one_place(verb, repeated):
    da = xr.DataArray(smooth((12, 36), mode="wrap"), {"lon": TURN}, ("lat", "lon"))
    da = da.where(abs(da.lon - 180) < 150)
    sea = da.copy(data=~gaps(da.shape, share=0.1))
    wide, mask = with_overlap(da, repeated), with_overlap(sea, repeated)
    expected = with_overlap(getattr(da.spin, verb)(mask=sea), repeated)
    xr.testing.assert_identical(getattr(wide.spin, verb)(mask=mask), expected)
    with no_computing():
        lazy = getattr(wide.chunk(lon=20).spin, verb)(mask=mask)
    assert lazy.chunksizes["lon"] == (20, 16 + repeated)
    xr.testing.assert_identical(lazy.compute(), expected)


def test_other_arrays_are_lined_up_before_a_meridian_is_cut_off():
    once = globe(smooth((12, 36)))
    da = with_overlap(once.where(~gaps(once.shape)), 1)
    helper = with_overlap(once, 1)
    backwards = helper.isel(lon=slice(None, None, -1))
    assert da.spin.fill(covariates=[backwards]).equals(da.spin.fill(covariates=helper))
    scores = [
        da.spin.validate(models="soft", repeats=1, pattern=pattern).rmse.item()
        for pattern in (backwards > 0, (helper > 0).values)
    ]
    assert scores[0] == scores[1]


def test_each_copy_of_a_meridian_keeps_its_own_observations_and_mask():
    da = xr.DataArray(smooth((12, 36), mode="wrap"), {"lon": TURN}, ("lat", "lon"))
    wide = with_overlap(da, 1)
    wide[0, 0] = wide[1, -1] = np.nan
    wide[2, -1] += 1e-9
    sea = xr.ones_like(wide, bool)
    sea[3, 0] = False
    result = wide.spin.predict(mask=sea)
    assert_array_equal(result.status[:4, [0, -1]], [[1, 0], [0, 1], [0, 0], [3, 0]])
    assert_array_equal(result.estimate, wide.fillna(with_overlap(da, 1)).where(sea))
    wide[2, -1] += 1
    with pytest.warns(GeometryWarning, match="same longitudes"):
        assert wide.spin.fill()[2, -1] == wide[2, -1]


def placed(way):
    da = sample((8, 9))
    transform = Affine.translation(5e5, 4e6) @ Affine.rotation(20) @ Affine.scale(30)
    if way == "attributes":
        return da.assign_attrs(crs="epsg:32633", transform=tuple(transform))
    if way == "mapping":
        return da.rio.write_crs(32633, grid_mapping_name="utm").rio.write_transform(
            transform
        )
    corners = [(0, 0), (0, 9), (8, 0), (8, 9)]
    points = [
        rasterio.control.GroundControlPoint(row, column, *transform @ (column, row))
        for row, column in corners
    ]
    return da.rio.write_gcps(points, "epsg:32633")


def position(da, row, column):
    points = da.rio.get_gcps()
    transform = rasterio.transform.from_gcps(points) if points else da.rio.transform()
    return transform @ (column + 0.5, row + 0.5)


@pytest.mark.parametrize("way", ["attributes", "mapping", "control points"])
def test_every_verb_keeps_the_georeference(way):
    da = placed(way)
    maps = [
        *da.spin.predict().data_vars.values(),
        da.spin.classify(3, members=1).label,
        da.spin.simulate(3, members=1),
        da.spin.discretize(3),
        da.spin.fill(),
    ]
    for result in maps:
        assert result.rio.crs == da.rio.crs == "epsg:32633"
        assert_allclose(position(result, 3, 4), position(da, 3, 4))
    fine = da.spin.refine((2, 3))
    assert fine.rio.crs == da.rio.crs
    assert_allclose(position(fine, 6, 12), position(da, 3, 4), rtol=1e-9)


def test_a_mask_one_pixel_off_is_refused_however_large_its_coordinates():
    da = sample().assign_coords(y=9e6 + 0.5 * np.arange(40))
    with pytest.raises(ValueError, match="does not align"):
        da.spin.fill(mask=da.notnull().assign_coords(y=da.y + 0.5))


def on_longitudes(longitudes):
    """A field that depends on the meridian alone, however that is numbered."""
    coords = {"lat": [10.0, 0.0, -10.0], "lon": np.array(longitudes, "f4")}
    values = np.sin(np.radians(np.array(longitudes) % 360 + 10))
    return xr.DataArray(np.tile(values, (3, 1)), coords)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (np.arange(0, 360, 30), np.arange(-180, 180, 30)),
        (np.arange(-165, 180, 30), np.arange(345, 0, -30)),
        (np.arange(0, 361, 30), np.arange(-180, 181, 30)),
        (np.arange(0, 360, 30), np.arange(-180, 181, 30)),
        (np.arange(150, 250, 10), [*range(-180, -110, 10), 150, 160, 170]),
    ],
)
def test_masks_and_covariates_may_number_the_meridians_otherwise(ours, theirs):
    truth, other = on_longitudes(ours), on_longitudes(theirs)
    da = truth.where((truth.lat != 0) | (truth < truth.max()))
    expected = da.spin.fill(mask=truth > -0.6, covariates=truth)
    found = da.spin.fill(mask=other.chunk(lon=5) > -0.6, covariates=other)
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("theirs", [np.arange(-170, 180, 30), np.arange(-180, 180, 10)])
def test_other_cells_in_other_longitudes_are_refused_with_the_right_advice(theirs):
    with pytest.raises(ValueError, match="0 to 360, or -180 to 180"):
        on_longitudes(np.arange(0, 360, 30)).spin.fill(mask=on_longitudes(theirs) > 0)
