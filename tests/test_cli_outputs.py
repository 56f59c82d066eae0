"""Other tools find in an output the values, gaps and place that its input had."""

import errno
import itertools
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from commands import PLACE, load, new_tiff, save, stack, succeed
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import Resampling

pytestmark = pytest.mark.usefixtures("here")

UTM = pyproj.CRS(PLACE["crs"])
CRS_FORMS = {
    "crs": PLACE["crs"],
    "proj4string": "+proj=utm +zone=12 +datum=WGS84",
    "EPSG": 32612,
    "proj:code": PLACE["crs"],
    "_CRS": {"wkt": UTM.to_wkt(), "url": "http://www.opengis.net/def/crs/EPSG/0/32612"},
}
#: The stored type, its marker of gaps, its scale and its offset.
STORAGE = [
    ("f4", np.nan, 1, 0),
    ("f8", -999, 1, 0),
    ("i2", -32768, 0.01, 280),
    ("u2", 0, 0.02, 0),
    ("i4", -1, 1, 0),
]


@dataclass
class Generated:
    path: str
    name: str
    values: np.ndarray


def generate(kind, random, may_have_depth):
    """An input with a hole that is wider than ``--max-distance 2`` can close."""
    days = int(random.integers(1, 4))
    dtype, marker, scale, offset = STORAGE[random.integers(len(STORAGE))]
    da = 280 + 5 * stack(days, seed=int(random.integers(99)))
    da[:, 4:14, 5:15] = np.nan
    numbers = (da - offset) / scale
    stored = (numbers if "f" in dtype else numbers.round()).fillna(marker).astype(dtype)
    values = np.where(da.isnull(), np.nan, stored.astype(float) * scale + offset)
    stored.attrs = {
        "_FillValue": np.array(marker, dtype)[()],
        "units": "K",
        "cell_methods": "time: mean",
        "actual_range": np.array([np.nanmin(values), np.nanmax(values)]),
    }
    if scale != 1:
        stored.attrs |= {"scale_factor": scale, "add_offset": float(offset)}
    if random.random() < 0.5:
        stored.attrs["valid_range"] = ((np.array([1, 550]) - offset) / scale).astype(
            dtype
        )
    for axis in "yx":
        stored[axis].attrs = {"standard_name": f"projection_{axis}_coordinate"}
    if kind in ("nc", "zarr") and random.random() < 0.7:
        key = random.choice([k for k in CRS_FORMS if kind == "zarr" or k != "_CRS"])
        stored = stored.drop_vars("spatial_ref")
        stored.attrs[str(key)] = CRS_FORMS[key]
    else:
        stored = stored.rio.write_crs(PLACE["crs"])
    if kind == "zarr":
        save(stored.to_dataset(), "in.zarr")
        return Generated("in.zarr", "v", values)
    if kind == "gdal" and may_have_depth and random.random() < 0.5:
        stored = stored.expand_dims(depth=[5.0], axis=1)
    save(stored.to_dataset(), "in.nc", unlimited_dims=["time"])
    if kind == "nc":
        return Generated("in.nc", "v", values)
    if kind == "gdal":
        rasterio.shutil.copy("in.nc", "in.tif", driver=random.choice(["GTiff", "COG"]))
    else:
        with new_tiff("in.tif", stored.values, nodata=marker) as file:
            file.scales, file.offsets = [scale] * days, [offset] * days
            file.update_tags(
                **{k: str(np.array(v).tolist()) for k, v in stored.attrs.items()}
            )
            file.update_tags(1, STATISTICS_VALID_PERCENT="50")
    return Generated("in.tif", "band_data", values)


def read(path, name):
    """A variable's values, as the usual library for its format decodes them."""
    if path.endswith(".nc"):
        with netCDF4.Dataset(path) as file:
            return np.ma.filled(file[name][:].astype(float), np.nan)
    if path.endswith(".zarr"):
        return load(path)[name].values
    with (
        rioxarray.open_rasterio(path, mask_and_scale=True) as raster,
        rasterio.open(path) as file,
    ):
        assert_array_equal(raster.isnull(), file.read_masks() == 0)
        names = np.array([(text or name).split()[0] for text in file.descriptions])
        return raster.values[names == name]


def attributes(path, name):
    """For each band of a variable, or for the whole of it, the attributes that hold."""
    if not path.endswith(".tif"):
        return [load(path, mask_and_scale=False)[name].attrs]
    with rasterio.open(path) as file:
        names = [(text or name).split()[0] for text in file.descriptions]
        return [
            file.tags() | file.tags(i) for i in file.indexes if names[i - 1] == name
        ]


def numbers_in(text):
    return np.array(str(text).strip("{}[]").replace(",", " ").split(), float)


ROUTES = itertools.product(["nc", "zarr", "tif", "gdal"], ["nc", "zarr", "tif"], [0, 1])


@pytest.mark.parametrize(("seed", "route"), list(enumerate(ROUTES)))
def test_an_output_has_the_values_gaps_and_place_of_its_input(seed, route):
    kind, suffix, like_input = route
    # rioxarray opens no GeoTIFF that GDAL made of four dimensions, nor a copy of one.
    is_copy, out = like_input and suffix == "tif", f"out.{suffix}"
    given = generate(kind, np.random.default_rng(seed), may_have_depth=not is_copy)
    succeed(f"fill {given.path} {out} --max-distance 2" + " --like-input" * like_input)

    name = given.name if like_input else f"{given.name}_estimate"
    found, observed = (
        read(out, name).reshape(given.values.shape),
        ~np.isnan(given.values),
    )
    expected = xr.DataArray(given.values, dims=("t", "y", "x")).spin.fill(
        max_distance=2
    )
    assert_allclose(found[observed], given.values[observed], rtol=1e-6)
    assert_allclose(found, expected, atol=0.6)
    assert np.isnan(found).any()

    for attrs in attributes(out, name):
        assert (attrs["units"], attrs["cell_methods"]) == ("K", "time: mean")
        assert not [key for key in attrs if key.startswith("STATISTICS_")]
        if not like_input:
            assert not {"scale_factor", "valid_range", "actual_range"} & set(attrs)
        elif "actual_range" in attrs:
            low, high = numbers_in(attrs["actual_range"])
            assert low - 0.02 <= np.nanmin(found) <= np.nanmax(found) <= high + 0.02
    if kind == suffix == "nc":
        assert load(out).encoding["unlimited_dims"] == {"time"}

    # xspin finds the same in its own output, and a GeoTIFF made of it the same place.
    own = "" if suffix == "tif" else f"--var {name}"
    succeed(f"fill {out} again.tif --max-distance 1 {own}")
    again = read("again.tif", "band_data" if suffix == "tif" else name)
    assert_allclose(again[: len(found)], found, rtol=1e-6)
    for path in {out, "again.tif"} - {"out.nc", "out.zarr"}:
        with rasterio.open(path) as file:
            assert (file.crs.to_epsg(), file.transform) == (32612, PLACE["transform"])


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_actual_range_grows_to_hold_the_filled_values(suffix):
    y, x = np.mgrid[-10:10, -12:12]
    hill = 50 * np.exp(-(x**2 + y**2) / 60)
    seen = np.where(np.hypot(x, y) < 3, np.nan, hill)
    before = [np.nanmin(seen), np.nanmax(seen)]
    save(
        xr.Dataset({"v": (("y", "x"), seen, {"actual_range": before})}), f"in.{suffix}"
    )
    succeed(f"fill in.{suffix} out.{suffix} --like-input")
    filled = load(f"out.{suffix}").v
    assert filled.max() > before[1]
    assert_allclose(filled.actual_range, [before[0], filled.max()])


@pytest.mark.parametrize("fast", [True, False])
def test_records_can_be_appended_along_an_unlimited_dimension(fast, monkeypatch):
    monkeypatch.setattr("xspin.files.netcdf.find_spec", lambda _: fast)
    da = stack(3).drop_vars("time")
    save(da.to_dataset(), "in.nc", unlimited_dims=["time"])
    succeed("fill in.nc out.nc")
    with netCDF4.Dataset("out.nc", "r+") as file:
        file["v_estimate"][3] = 7
    found = load("out.nc").v_estimate
    assert_array_equal(found[:3], da.spin.fill())
    assert (found[3] == 7).all()


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("filters", [{}, {"shuffle": False}, {"fletcher32": True}])
def test_a_deflated_copy_keeps_its_filters_and_observations(filters, fast, monkeypatch):
    monkeypatch.setattr("xspin.files.netcdf.find_spec", lambda _: fast)
    da, chunks = stack(3).astype("f4"), {"zlib": True, "chunksizes": (2, 16, 16)}
    options = {"group": "day", "unlimited_dims": ["time"]}
    save(da.to_dataset(), "in.nc", encoding={"v": chunks | filters}, **options)
    succeed("fill in.nc out.nc --like-input --group day")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc", "r+") as after:
        assert after["day/v"].filters() == before["day/v"].filters()
        assert_array_equal(after["day/v"][:], da.spin.fill())
        after["day/v"][4] = 0
        assert after["day/v"][3].mask.all()


def test_a_range_in_a_tag_becomes_numbers_in_netcdf():
    with new_tiff("in.tif", stack(1).fillna(99).astype("i2").values) as file:
        file.update_tags(valid_range="-50, 50")
    succeed("fill in.tif out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert_array_equal(file["band_data"][:].mask, stack(1).isnull())


def test_every_marker_of_a_gap_becomes_a_geotiffs_nodata():
    da = (100 * stack(1)).fillna(-9999).astype("i2")
    da[0, :9, :9] = -8888
    da.attrs = {"_FillValue": np.int16(-9999), "missing_value": np.int16(-8888)}
    save(da, "in.nc")
    succeed("fill in.nc out.tif --like-input --max-distance 1")
    with rasterio.open("out.tif") as file:
        assert not file.read_masks(1)[:7, :7].any()


@pytest.mark.parametrize("form", CRS_FORMS)
def test_predict_keeps_a_crs_in_any_attribute(form):
    da = stack(1).drop_vars("spatial_ref").assign_attrs({form: CRS_FORMS[form]})
    assert all(one.attrs[form] == CRS_FORMS[form] for one in da.spin.predict().values())


def test_netcdf_gets_a_grid_mapping_for_the_crs_of_gdals_zarr():
    new_tiff("in.tif", stack(1).values, nodata=np.nan).close()
    rasterio.shutil.copy("in.tif", "scene.zarr", driver="Zarr")
    succeed("fill scene.zarr out.nc")
    assert load("out.nc", decode_coords="all").scene_estimate.rio.crs == PLACE["crs"]


@pytest.mark.parametrize("text", ["5e5 30 0 4e6 -30", "unknown", "0 0 0 0 0 0"])
def test_coordinates_place_a_grid_whose_transform_cannot_be_read(text):
    da = stack(1)
    da.spatial_ref.attrs["GeoTransform"] = text
    save(da, "in.nc")
    succeed("fill in.nc out.tif")
    with rasterio.open("out.tif") as file:
        assert file.transform == PLACE["transform"]


def test_results_keep_the_meaning_of_the_values_and_an_error_is_a_difference():
    meaning = {
        "cell_methods": "time: maximum",
        "units_metadata": "temperature: on_scale",
    }
    da = stack(1).assign_attrs(meaning, comment="at 2 m", STATISTICS_MEAN=3)
    result = da.spin.predict(interval=0.9)
    for name in "estimate", "lower", "upper":
        assert meaning.items() <= result[name].attrs.items()
    assert result.estimate.comment == "at 2 m"
    assert "STATISTICS_MEAN" not in result.estimate.attrs | da.spin.fill().attrs
    assert result.standard_error.units_metadata == "temperature: difference"
    assert not meaning.keys() & result.status.attrs.keys()


@pytest.mark.parametrize("driver", ["GTiff", "COG"])
def test_a_copy_keeps_its_layout_and_size_but_no_statistics(driver):
    noise = np.random.default_rng(0).integers(0, 20, (3, 300, 400))
    bands = (1000 + np.add.outer(np.arange(300), np.arange(400)) + noise).astype("u2")
    bands[:, 100:105, 100:105] = 0
    layout = {"compress": "deflate", "predictor": 2}
    tiles = {"tiled": True, "blockxsize": 128, "blockysize": 128}
    with new_tiff("in.tif", bands, nodata=0, **layout, **tiles) as file:
        file.update_tags(ns="survey", crew="3")
        file.build_overviews([2, 4], Resampling.average)
    if driver == "COG":
        Path("in.tif").rename("plain.tif")
        rasterio.shutil.copy(
            "plain.tif",
            "in.tif",
            driver="COG",
            blocksize=128,
            copy_src_mdd=True,
            **layout,
        )
    with rasterio.open("in.tif") as file:
        file.stats()  # GDAL keeps them in a sidecar.
    succeed("fill in.tif out.tif --like-input")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert after.tags(ns="IMAGE_STRUCTURE") == before.tags(ns="IMAGE_STRUCTURE")
        assert (after.profile, after.overviews(1)) == (before.profile, [2, 4])
        assert after.tags(ns="survey") == {"crew": "3"}
        assert "STATISTICS_MEAN" in before.tags(1).keys() - after.tags(1).keys()
        assert after.read(out_shape=(3, 75, 100)).all()
    assert Path("out.tif").stat().st_size < 1.1 * Path("in.tif").stat().st_size


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL])
def test_a_file_system_without_locks(number, monkeypatch):
    def refuse(*_):
        raise OSError(number, "no locks")

    save(stack(1), "in.nc")
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    succeed("fill in.nc out.nc --like-input")
    assert load("out.nc").v.notnull().all()
