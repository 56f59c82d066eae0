"""Soft spins beside other ways to fill: ``python benchmarks/values.py``."""

import numpy as np
import xarray as xr
from common import (
    errors,
    gdal,
    grid,
    heaton,
    hide,
    mirrored,
    path,
    patterns,
    read,
    rough_field,
    table,
    timed,
)
from pykrige.ok import OrdinaryKriging
from scipy.interpolate import griddata
from skimage.restoration import inpaint_biharmonic

CROP = np.s_[70:140, 90:160]


def linear(values):
    """SciPy's griddata, and beyond its hull the nearest pixel."""
    seen, filled = np.isfinite(values), values.copy()
    for method in "linear", "nearest":
        gaps = np.isnan(filled)
        filled[gaps] = griddata(
            np.argwhere(seen), values[seen], np.argwhere(gaps), method
        )
    return filled


def kriging(values):
    seen, filled = np.isfinite(values), values.copy()
    model = OrdinaryKriging(
        *np.argwhere(seen).T.astype(float), values[seen], "exponential"
    )
    filled[~seen] = model.execute("points", *np.argwhere(~seen).T.astype(float))[0]
    return filled


PEERS = {
    "GDAL fillnodata": lambda values: gdal(values, max(values.shape)),
    "SciPy griddata": linear,
    "scikit-image biharmonic": lambda v: inpaint_biharmonic(
        np.nan_to_num(v), np.isnan(v)
    ),
}


def scene_rows(truth, gaps, peers):
    sample, scored = hide(truth, gaps), gaps & np.isfinite(truth)
    sample.spin.predict()  # loads the kernels
    result, seconds = timed(sample.spin.predict)
    scores = errors(result.estimate, truth, scored, result.standard_error)
    yield "xspin `predict`", *(f"{score:.3f}" for score in scores), f"{seconds:.2f}"
    for name, peer in peers.items():
        filled, seconds = timed(lambda peer=peer: peer(sample.values))
        scores = (f"{score:.3f}" for score in errors(filled, truth, scored))
        yield name, *scores, "", "", f"{seconds:.2f}"


def fields():
    """Each field's truth, and what a user would tell xspin of it."""
    yield "terrain", read("srtm.tif"), {}
    band = read("landsat7_slcoff_talca.tif")[3]
    yield "Landsat band 4", np.where(band > 0, band, np.nan), {}
    yield "radar rain", read("radar_rain.nc", "precipitation"), {"bounds": (0, None)}
    alboran = xr.load_dataset(path("alboran_sst.nc"))
    sea = alboran.SST.where(alboran["mask"] == 1).values
    clearest = sea[np.isfinite(sea).sum(axis=(1, 2)).argmax()].astype(float)
    yield "Alboran Sea", clearest, {"mask": grid(alboran["mask"].values)}
    for name, ocean in (
        ("OISST", read("oisst_2deg.nc", "sst")),
        ("NEMO", read("nemo_tos.nc", "tos")),
    ):
        yield name, ocean, {"mask": grid(np.isfinite(ocean)), "periodic": True}


def field_rows():
    for name, truth, options in fields():
        for pattern, gaps in patterns(truth.shape).items():
            sample, scored = hide(truth, gaps), gaps & np.isfinite(truth)
            result = sample.spin.predict(**options)
            ours, _, _, coverage = errors(
                result.estimate, truth, scored, result.standard_error
            )
            others = [
                errors(peer(sample.values), truth, scored)[0] for peer in PEERS.values()
            ]
            yield (
                name,
                pattern,
                *(f"{e:.3g}" for e in (ours, *others)),
                f"{coverage:.3f}",
            )


def worst_step(hole):
    """The largest mean step between two lines, over that of the ten around them."""
    ratios = []
    for axis in range(2):
        steps = np.abs(np.diff(hole, axis=axis)).mean(axis=1 - axis)
        windows = np.lib.stride_tricks.sliding_window_view(steps, 11)
        ratios.append(
            np.max(10 * windows[:, 5] / (windows.sum(axis=1) - windows[:, 5]))
        )
    return max(ratios)


def seam_rows():
    scene = {"the Heaton scene": mirrored(heaton()[0], (1400, 1400))}
    for name, truth in (scene | {"a rough field": rough_field(1400)}).items():
        sample = grid(truth.copy())
        sample[200:1200, 200:1200] = np.nan
        member = sample.spin.simulate(model="soft", members=1)[0]
        inside = np.s_[
            225:1175, 225:1175
        ]  # The outer five lines are only compared with.
        fields = sample.spin.fill(), member
        yield name, *(f"{worst_step(field.values[inside]):.2f}" for field in fields)


if __name__ == "__main__":
    scores = ["RMSE", "MAE", "CRPS", "95% coverage", "seconds"]
    truth, clouds = heaton()
    table(["Heaton scene", *scores], scene_rows(truth, clouds, PEERS))
    crop = scene_rows(truth[CROP], clouds[CROP], PEERS | {"PyKrige": kriging})
    table(["a 70×70 crop of it", *scores], crop)
    table(["field", "gaps", "xspin RMSE", *PEERS, "95% coverage"], field_rows())
    table(["largest step ratio in a hole", "estimate", "member"], seam_rows())
