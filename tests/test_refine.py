import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import xspin


def field(rows=5, columns=6, **coords):
    values = np.random.default_rng(0).normal(size=(rows, columns))
    return xr.DataArray(values, coords, ("y", "x"), "v", {"units": "K"})


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("factor", [1, 2, 3, (2, 5)])
def test_observations_keep_their_coordinates(factor):
    da = field(y=[0.9, 0.7, 0.4, 0.3, 0.1], x=np.arange(6) * 7)
    da[1, 2] = np.nan
    before = da.copy(deep=True)
    fine = da.spin.refine(factor)
    fy, fx = np.broadcast_to(factor, 2)
    assert fine.shape == (4 * fy + 1, 5 * fx + 1)
    xr.testing.assert_identical(fine.sel(y=da.y, x=da.x), da)
    assert fine.count() == da.count()
    assert_allclose(fine.y, np.interp(np.arange(4 * fy + 1) / fy, range(5), da.y))
    xr.testing.assert_identical(da, before)


@pytest.mark.parametrize("chunks", [1, 4, -1, {"x": (1, 5), "time": 1}])
def test_lazy_and_the_same_for_any_chunks(chunks):
    da = xr.concat([field(), -field()], "time").transpose("x", "time", "y")
    da = da.assign_coords(time=["a", "b"], depth=field().variable)
    with dask.config.set(scheduler=refuse):
        lazy = da.chunk(chunks).spin.refine(3)
    assert lazy.chunks and lazy.depth.chunks and lazy.dims == da.dims
    xr.testing.assert_identical(lazy.compute(), da.spin.refine(3))


def test_chunks_do_not_grow_with_the_factor():
    da = xr.DataArray(dask.array.zeros((4000, 4000), chunks=1000), dims=("y", "x"))
    assert np.prod(da.spin.refine(8).data.chunksize) <= 2 * 1000**2


@pytest.mark.parametrize("shape", [(5, 6), (1, 6), (1, 1)])
def test_absent_coordinates_stay_absent(shape):
    fine = field(*shape).spin.refine(2)
    assert not fine.coords
    assert_array_equal(fine[::2, ::2], field(*shape))


@pytest.mark.parametrize("lon", [np.arange(0, 360, 60), np.arange(150, -180, -60)])
def test_a_globe_gets_nodes_across_its_seam(lon):
    da = field(y=np.linspace(-60, 60, 5), x=lon).rename(y="lat", x="lon")
    fine = da.spin.refine(4)
    assert fine.shape == (17, 24)
    assert_allclose(fine.lon, lon[0] + np.arange(24) * (lon[1] - lon[0]) / 4)
    assert fine.spin.refine(2).sizes["lon"] == 48  # still known to wrap
    assert da.spin.refine(4, periodic=False).sizes["lon"] == 21


def test_periodic_on_request():
    fine = field(x=np.arange(6) * 1000).spin.refine(2, periodic=True)
    assert_array_equal(fine.x, np.arange(12) * 500)


def test_curvilinear_longitudes_take_the_short_way():
    lon = (("y", "x"), [[170, -170], [174, -178]], {"units": "degrees_east"})
    lat = (("y", "x"), [[0, 2], [10, 16]], {"units": "degrees_north"})
    fine = field(2, 2, lon=lon, lat=lat).spin.refine(2)
    assert_allclose(fine.lon % 360, [[170, 180, 190], [172, 179, 186], [174, 178, 182]])
    assert_allclose(fine.lat, [[0, 1, 2], [5, 7, 9], [10, 13, 16]])
    assert fine.lon.attrs == {"units": "degrees_east"}


def test_a_grid_across_the_pole():
    def polar(nodes):
        u, v = np.meshgrid(nodes, nodes)
        return 90 - np.hypot(u, v), np.degrees(np.arctan2(v, u))

    lat, lon = polar(np.linspace(-1.5, 1.5, 4))
    da = field(4, 4, lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    fine = da.spin.refine(2, periodic=False)
    assert_allclose(fine.lat, polar(np.linspace(-1.5, 1.5, 7))[0], atol=1e-3)
    assert_array_equal(fine.lon[::2, ::2], lon)
    assert_array_equal(fine.lat[::2, ::2], lat)


def test_other_coordinates():
    times = np.array([0, 10, 20], "datetime64[s]")
    da = field(3, 2, scanned=("y", times), side=("x", ["left", "right"]), level=5)
    fine = da.assign_coords(x=("x", [0, 1], {"bounds": "x_bounds"})).spin.refine(2)
    assert_array_equal(fine.scanned, np.arange(0, 21, 5).astype("datetime64[s]"))
    assert list(fine.side) == ["left", "left", "right"]
    assert fine.level == 5
    assert "bounds" not in fine.x.attrs


def test_integers_with_missing_values(tmp_path):
    values = np.array([[100, -1], [0, 300]], "int16")
    da = xr.DataArray(values, dims=("y", "x"), name="v")
    fine = da.assign_attrs(_FillValue=-1, scale_factor=0.5).spin.refine(2, nodata=0)
    fine.to_netcdf(tmp_path / "fine.nc")
    back = xr.load_dataarray(tmp_path / "fine.nc")
    assert_array_equal(back[::2, ::2], [[50, np.nan], [np.nan, 150]])


def test_categories_stay_categories():
    codes = np.repeat([[0, 0, 41, 41, 90, 90]], 5, axis=0).astype("uint8")
    attrs = {"flag_values": np.unique(codes), "flag_meanings": "water wood marsh"}
    fine = xr.DataArray(codes, dims=("y", "x"), attrs=attrs).spin.refine(2)
    assert fine.flag_values.dtype == fine.dtype
    label = fine.spin.classify(members=1).label
    assert label.flag_meanings == "water wood marsh"
    assert_array_equal(label[::2, ::2], codes)
    assert_array_equal(np.unique(label), [0, 41, 90])


def test_the_mask_is_refined_too():
    sea = xr.DataArray(~np.eye(5, 6, dtype=bool), dims=("y", "x"))
    fine = field().spin.refine(2, mask=sea)
    assert_array_equal(fine.mask[::2, ::2], sea)
    assert not fine.mask.values.diagonal().any()  # the barrier has no holes
    assert_array_equal(fine.spin.fill(mask=fine.mask).notnull(), fine.mask)


def test_rotated_transform():
    old = Affine.translation(500, 900) @ Affine.rotation(30) @ Affine.scale(30, -20)
    da = field().rio.write_crs(32612).rio.write_transform(old)
    new = Affine.from_gdal(
        *map(float, da.spin.refine((2, 3)).spatial_ref.GeoTransform.split())
    )
    assert_allclose(new @ (4 * 3 + 0.5, 1 * 2 + 0.5), old @ (4.5, 1.5))
    assert_allclose(new @ (0.5, 0.5), old @ (0.5, 0.5))
    assert da.rio.transform() == old


def test_geotiff_of_a_thinned_raster(data, tmp_path):
    with rioxarray.open_rasterio(data / "srtm.tif") as terrain:
        terrain[:, ::2, ::2].spin.refine(2).rio.to_raster(tmp_path / "fine.tif")
        with rioxarray.open_rasterio(tmp_path / "fine.tif") as fine:
            assert fine.rio.crs == terrain.rio.crs
            assert fine.rio.transform().almost_equals(terrain.rio.transform(), 1e-9)
            assert_array_equal(fine[:, ::2, ::2], terrain[:, ::2, ::2])


def test_ocean_model_grid(data):
    tos = xr.load_dataset(data / "nemo_tos.nc").tos
    fine = tos.spin.refine(2, periodic=True)
    assert fine.shape == (1, 659, 720)
    xr.testing.assert_equal(fine[:, ::2, ::2], tos)
    step = (fine.nav_lon[150].diff("x") + 180) % 360 - 180
    assert_allclose(step, 0.5, atol=0.01)


@pytest.mark.parametrize("factor", [0, -2, 1.5, "2", (2, 2, 2), (2, 0), None])
def test_bad_factor(factor):
    with pytest.raises(ValueError, match="factor="):
        xspin.refine(field(), factor)


def test_text_along_a_spatial_dimension():
    with pytest.raises(TypeError, match="drop_vars"):
        field(x=list("abcdef")).spin.refine(2)


def test_the_verbs_use_the_mask_that_refine_attached():
    sea = xr.DataArray(np.arange(6) < 4, dims="x")
    fine = field().spin.refine(2, mask=sea)
    assert_array_equal(fine.spin.fill().notnull().all("y"), np.arange(11) < 7)
    assert_array_equal(fine.spin.classify(members=1).status[0] == 3, ~fine.mask)
    assert_array_equal(fine.spin.refine(2).mask, np.arange(21) < 13)
    assert fine.spin.fill(mask=xr.ones_like(fine.mask)).notnull().all()
    foreign = fine.assign_coords(mask=("x", fine.mask.values))
    assert foreign.spin.fill().notnull().all()


@pytest.mark.parametrize(
    ("da", "factor", "limit"),
    [
        (field(), 10**6, "limit of 4096"),
        (field().chunk(), 10**30, "limit of 4096"),
        (field(300, 300).chunk(), 1000, "limit of 68,719,476,736"),
    ],
)
def test_an_impossible_size_is_refused(da, factor, limit):
    with dask.config.set(scheduler=refuse), pytest.raises(ValueError, match=limit):
        da.spin.refine(factor)


def test_a_result_beyond_memory_is_refused_unless_it_is_lazy(monkeypatch):
    monkeypatch.setattr("xspin.api.refine._physical_memory", lambda: 1e9)
    with pytest.raises(ValueError, match=r"limit of 1\.0 GB"):
        field().spin.refine(4000)
    assert field().chunk().spin.refine(4000).data.npartitions == 30


@pytest.mark.parametrize("factor", [3, (2, 4)])
@pytest.mark.parametrize("shear", [0, 3])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[1:, 2::2]], ids=["whole", "sliced"])
def test_an_odc_geobox_keeps_each_observation_in_its_place(part, shear, factor):
    from affine import Affine
    from odc.geo.geobox import GeoBox
    from odc.geo.xr import xr_zeros

    box = GeoBox((6, 8), Affine(10, shear, 5e5, shear, -10, 4e6), "EPSG:32633")
    da = xr_zeros(box)[part]
    fine, (down, across) = da.spin.refine(factor), np.broadcast_to(factor, 2)
    rows, columns = np.indices(da.shape)
    np.testing.assert_allclose(
        fine.odc.geobox.affine * (across * columns + 0.5, down * rows + 0.5),
        da.odc.geobox.affine * (columns + 0.5, rows + 0.5),
        rtol=1e-12,
    )
    assert fine.odc.crs == box.crs
    if not shear:
        assert (fine.x.resolution, fine.y.resolution) == (10 / across, -10 / down)


def test_an_incomplete_transform_is_dropped():
    crs = {"grid_mapping_name": "latitude_longitude", "GeoTransform": "0 1 0 2 -1"}
    da = xr.DataArray(np.eye(2), {"crs": ((), 0, crs)}, ("y", "x"))
    assert list(da.spin.refine(2).crs.attrs) == ["grid_mapping_name"]
