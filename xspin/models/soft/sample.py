"""The observations that a slice's model is fitted on, in convenient units."""

from __future__ import annotations

import numpy as np

from xspin.models.pyramid.interpolation import standardize
from xspin.models.soft.differences import LONGEST_LAG, Differences
from xspin.models.survey import Survey


class FittingSample:
    """A small slice as it is, or the mosaic of a large slice's sample patches.

    Attributes
    ----------
    centre, span
        The mean of the sample, and the range of all the slice's observations.
    values
        ``(data - centre) / span`` in single precision, with NaN where not observed.
    observations
        Those of the ``values`` that are not NaN.
    is_mosaic
        Whether the values are patches, between which distances mean nothing.
    """

    def __init__(self, survey: Survey) -> None:
        lowest, highest = survey.extremes
        self.span = highest - lowest
        self.is_mosaic = survey.pixels is None
        data = survey.mosaic(LONGEST_LAG) if survey.pixels is None else survey.pixels
        self.values = standardize(data, lowest, self.span or 1.0, elsewhere=np.nan)
        self.observations = self.values[~np.isnan(self.values)]
        mean = self.observations.sum() / np.float32(len(self.observations))
        self.values -= mean
        self.observations -= mean
        self.centre = lowest + float(mean) * self.span
        self.differences = Differences.of(self.values)

    def spread(self) -> float:
        """Return the typical difference of two observations, as a share of the span."""
        # The patches can be constant although the slice is not.
        return float(np.sqrt(2) * np.abs(self.observations).mean()) or 1e-3
