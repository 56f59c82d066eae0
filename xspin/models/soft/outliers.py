"""Notice a huge value that is almost certainly an undeclared code for missing data."""

from __future__ import annotations

import numpy as np

from xspin.exceptions import MissingValueWarning
from xspin.models.survey import Survey
from xspin.models.tile import is_observed
from xspin.warn import WarnOnce

_HUGE = 1e15
"""The usual codes, such as 1e20 and the largest float, are all beyond this."""

_OUT_OF_PROPORTION = 1e9
"""Beside a value this many times as large, others vanish in single precision."""

_OVERFLOWING = 1e290
"""Sums of such values overflow double precision, whatever the other values are."""


def has_swamping_value(survey: Survey, warn: WarnOnce) -> bool:
    """Tell whether one value swamps the slice's others, and if so, ``warn``."""
    lowest, highest = survey.extremes
    value = highest if highest >= -lowest else lowest
    if abs(value) < _HUGE or lowest == highest:
        return False
    mosaic = survey.mosaic(gutter=0)
    others = np.abs(mosaic[is_observed(mosaic) & (mosaic != value)])
    typical = float(np.quantile(others, 0.5, method="lower")) if others.size else np.inf
    if abs(value) < min(typical * _OUT_OF_PROPORTION, _OVERFLOWING):
        return False
    shown = str(mosaic.dtype.type(value))
    warn(
        f"a slice holds the value {shown}, which is too large beside its other values "
        "to interpolate, so its gaps are left unfilled; if the value marks missing "
        f"data, pass nodata={shown}",
        MissingValueWarning,
    )
    return True
