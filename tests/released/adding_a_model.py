"""The example "Adding a model", as the docs of both releases gave it."""

import numpy as np
import xarray as xr

import xspin  # noqa: F401
from xspin.models.protocol import QUORUM, Ballot, Model, Plan
from xspin.models.registry import MODELS
from xspin.models.tile import is_observed
from xspin.models.votes import new_votes


class Commonest(Model):
    def plan(self, survey, slice, thresholds, members):
        sample = survey.mosaic(gutter=0)
        counts = np.bincount(sample[is_observed(sample)])
        return CommonestPlan(counts[1:] / counts.sum(), self.settings.classes)


class CommonestPlan(Plan):
    def __init__(self, shares, classes):
        self.shares, self.classes = shares, classes

    def vote(self, tile, members):
        votes = new_votes(self.classes, tile.core.shape)
        gaps = np.flatnonzero(tile.read(tile.core) == 0)
        votes[: len(self.shares), gaps] = QUORUM * self.shares[:, None]
        return Ballot(votes=votes)

    def realize(self, tile, members):
        shape = len(members), *tile.core.shape
        return np.full(shape, self.shares.argmax() + 1, tile.data.dtype)


MODELS["commonest"] = Commonest
da = xr.DataArray([[1, 5, 5], [5, np.nan, 5]])
assert da.spin.classify(2, model="commonest").label[1, 1] == 2
del MODELS["commonest"]
