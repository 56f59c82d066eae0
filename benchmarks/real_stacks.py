"""The real stacks, with the pixels that their tests hide."""

import numpy as np
import xarray as xr
from common import path

CONTINUOUS = (
    *("sst_alboran", "sst_hatteras", "chl_oahu", "lst_madrid", "lst_stpetersburg"),
    *("ndvi_slovenia", "ndvi_alaska", "t2m_era5_uk", "rain_radar_melbourne"),
)
SERIES = "radar_finland", "ssh_mediterranean", "ndvi_mohinora", "landsat_stfit"


class Stack:
    """One file: its truth, and the same with the test's pixels hidden.

    With ``only_tested`` it has just the slices in which pixels are hidden.
    """

    def __init__(self, name, only_tested=False):
        folder = "series" if name in SERIES else "stacks"
        ds = xr.load_dataset(path(f"{folder}/{name}.nc"))
        if only_tested:
            ds = ds.isel(time=(ds.hidden > 0).values.any(axis=(1, 2)))
        self.ds = ds
        self.mask = ds["mask"] > 0 if "mask" in ds else None
        truth = ds.value if self.mask is None else ds.value.where(self.mask)
        if "log10" in (ds.attrs.get("score_in"), ds.value.attrs.get("score_in")):
            truth = np.log10(truth)
        self.truth = truth.drop_attrs(deep=False)
        self.hidden = ((ds.hidden > 0) & truth.notnull()).values
        self.sample = self.truth.where(~self.hidden)

    def rmse(self, estimate, scored=None):
        misses = (estimate - self.truth).values[
            self.hidden if scored is None else scored
        ]
        return np.sqrt(np.mean(misses.astype(float) ** 2))

    def coverage(self, result, scored=None):
        inside = (result.lower <= self.truth) & (self.truth <= result.upper)
        return inside.values[self.hidden if scored is None else scored].mean()

    def thresholds(self):
        """Those of 8 equal classes between the 0.5% and the 99.5% quantile."""
        return np.linspace(*np.nanquantile(self.truth, [0.005, 0.995]), 9)[1:-1]
