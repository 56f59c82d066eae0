"""Figures of results, and their single panels. Importing this loads matplotlib."""

from xspin.plot.curves import histogram, variogram
from xspin.plot.figures import plot
from xspin.plot.maps import estimate, filled, observed, standard_error, uncertainty
from xspin.plot.validation import reliability, scores

__all__ = [
    "estimate",
    "filled",
    "histogram",
    "observed",
    "plot",
    "reliability",
    "scores",
    "standard_error",
    "uncertainty",
    "variogram",
]
