"""Two more models that use only what the docs of commit 0272f60 promised a model."""

import numpy as np

from xspin.models.protocol import QUORUM, Ballot, Model, Plan, ValuePlan, clip
from xspin.models.tile import is_gap, is_observed
from xspin.models.votes import bell_ballot, by_pixel, new_votes


class Mean(Model):
    """A model of values, which gives each gap the slice's mean."""

    reads_values = needs_order = True

    def plan(self, survey, slice, thresholds, members):
        sample = survey.mosaic(gutter=0)
        sample = sample[is_observed(sample)]
        return MeanPlan(sample.mean(), sample.std(), thresholds, self.settings)


class MeanPlan(ValuePlan):
    def __init__(self, mean, deviation, thresholds, settings):
        self.mean, self.deviation, self.thresholds = mean, deviation, thresholds
        self.bounds, self.seed = settings.bounds, settings.seed

    def estimate(self, tile):
        return clip(np.full(tile.core.shape, self.mean, tile.data.dtype), self.bounds)

    def standard_error(self, tile):
        return np.full(tile.core.shape, self.deviation, tile.data.dtype)

    def vote(self, tile, members):
        centre, deviation = self.estimate(tile), self.standard_error(tile)
        return bell_ballot(self, tile, centre, deviation, self.thresholds)

    def realize(self, tile, members):
        steps = np.array([(-1) ** member for member in members], tile.data.dtype)
        return self.estimate(tile) + steps[:, None, None] * self.standard_error(tile)


class Follower(Model):
    """A model of labels, which takes the class that the other slices favour."""

    takes_external_field = True

    def plan(self, survey, slice, thresholds, members):
        assert self.settings.external_field
        return FollowerPlan(thresholds, self.settings)


class FollowerPlan(Plan):
    def __init__(self, thresholds, settings):
        self.thresholds, self.settings = thresholds, settings

    def _classes(self, tile):
        if not self.settings.ordered:
            return tile.read_layer("likelihood", tile.core).argmax(axis=0)
        gaps = is_gap(tile.read(tile.core))
        assert (tile.read_layer("deviation", tile.core)[gaps] >= 0).all()
        return np.searchsorted(self.thresholds, tile.read_layer("mean", tile.core))

    def vote(self, tile, members):
        votes = new_votes(self.settings.classes, tile.core.shape)
        rows, columns = np.nonzero(is_gap(tile.read(tile.core)))
        chosen = self._classes(tile)[rows, columns]
        by_pixel(votes, tile.core.shape)[chosen, rows, columns] = QUORUM
        return Ballot(votes=votes)

    def realize(self, tile, members):
        labels = (self._classes(tile) + 1).astype(tile.data.dtype)
        return np.stack([labels] * len(members))
