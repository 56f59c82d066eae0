"""Find spoilt fringes: observations beside clouds that all depart in the same way.

The pattern that other dates show is taken out first. What is left beside a clean gap
is as often above its surroundings as below them. Beside real clouds it leans one way,
on date after date. Only where it does is each stretch of edge trimmed, by as much as
that stretch departs.

The four functions are the rounds of :mod:`xspin.screening.rounds`.
"""

from __future__ import annotations

import numpy as np

from xspin.models.tile import Array
from xspin.screening.cells import FRINGE_DECAY, MAX_FRINGE
from xspin.screening.dates import Dates, Planes
from xspin.screening.filters import (
    blur,
    broad_mean,
    ramp,
    ratio,
    region_sums,
    to_cells,
    to_regions,
    usual_size,
)

_LEAST_LEAN = 0.2, 0.25
"""Clean edges lean by about a tenth of the usual contrast, and real ones by up to 1."""

_LEAST_SCORE = 4.0, 5.0
"""The standard errors by which they must lean. Nearby regions are not independent, so
this is stricter than usual. Trimming sets in between the two numbers of each pair."""

_HARMLESS = 0.8
"""A fringe is trimmed until it has faded to this share of the usual contrast."""

_POOLING_RADIUS = 6
"""The edges within so many regions are judged together."""


def find_anomalies(dates: Dates) -> Planes:
    """Take each date's broad level out, so that dates can be averaged to a pattern."""
    inner = _inner(dates)
    anomaly = dates["mean"] - broad_mean(dates["mean"], inner, 2)
    weight = inner * (1.02 - dates["cloudiness"]) ** 2
    return {"anomaly": anomaly * weight, "anomaly_weight": weight}


def compare_with_surroundings(dates: Dates) -> Planes:
    """How far each cell lies from what the pattern and the cells further in suggest."""
    weight = dates.total("anomaly_weight", own=False)
    rest = dates["mean"] - dates.total("anomaly", own=False) / (weight + 1e-3)
    inner = _inner(dates)
    support = _near_first(inner, 2)
    contrast = (rest - ratio(_near_first(rest * inner, 2), support)) * (support > 0)
    sums = np.sqrt(abs(contrast)) * inner, dates["spread"] * inner, inner
    # An edge that all dates have in the same place is a coast, and no cloud.
    others = ratio(dates.total("share", own=False), dates["share"] + 1e-3)
    is_coast = ramp(others, 1, 3) * (1 - ramp(weight, 0, 0.02))
    return {
        "contrast": contrast,
        "edge": dates["closeness"] * dates["share"] * dates["area"] * (1 - is_coast),
        "contrast_sums": region_sums(*sums),
    }


def measure_lean(dates: Dates) -> Planes:
    """How strong the fringe is at each cell, and which way it leans in each region."""
    roots, spread, weight = np.split(blur(dates.total("contrast_sums"), 3), 3)
    # The texture of the ground counts too, since cells at an edge are seen in part.
    usual = np.hypot(usual_size(roots, weight), 0.5 * ratio(spread, weight))
    in_cells = to_cells(usual, dates["contrast"].shape)
    departure = ratio(dates["contrast"] * (in_cells > 0), in_cells)
    closeness, weight = dates["closeness"], dates["edge"]
    strength = ratio(
        _near_first(departure * weight, 2), _near_first(closeness * weight, 2)
    )
    weight = weight * closeness
    edge = to_regions(weight)
    lean = ratio(to_regions(departure.clip(-2, 2) * weight), edge)
    # A long edge counts for more than a short one, but less than several apart.
    count = np.sqrt(edge)
    sums = count, count * lean, count * lean**2, edge
    return {
        "strength": strength,
        "usual_contrast": usual,
        "lean_sums": np.concatenate(sums),
    }


def evidence(sums: Array) -> tuple[Array, Array]:
    """The mean lean of the regions in these sums, and its size in standard errors."""
    count, total, squares, weight_squares = np.split(sums, 4)
    lean = ratio(total, count)
    regions = ratio(count**2, weight_squares)
    # A few regions may agree by chance, so their own variance is not relied on.
    variance = np.maximum(ratio(squares, count) - lean**2, 0) + 0.02 + 5 / (regions + 1)
    return lean, abs(lean) * np.sqrt(regions / variance)


def fringe_width(dates: Dates) -> tuple[Array, Array]:
    """How many pixels to trim from a cloud's edge, and how much fringe that leaves."""
    strength = dates["strength"]
    lean, score = evidence(blur(dates.total("lean_sums"), _POOLING_RADIUS))
    sure = ramp(score, *_LEAST_SCORE) * ramp(abs(lean), *_LEAST_LEAN)
    left = to_cells(_HARMLESS / 2 * sure * dates["usual_contrast"], strength.shape)
    # The band that shows the fringe most plainly speaks for all.
    sure = sure * np.sign(lean) * (score == score.max(axis=0))
    excess = (strength * to_cells(sure, strength.shape)).max(axis=0, keepdims=True)
    excess /= _HARMLESS
    width = 1.5 + FRINGE_DECAY * np.log(np.maximum(excess, 1))
    return np.minimum(width, MAX_FRINGE) * (excess > 1), left


def _inner(dates: Dates) -> Array:
    """The weight of each cell as a witness of the ground beyond the fringe."""
    inner = dates["share"] * ramp(dates["distance"], 2, 7)
    return np.asarray(inner**2 * dates["area"])


def _near_first(values: Array, radius: int) -> Array:
    """A local sum, to which the cells up to three times as far away add a little."""
    return np.asarray(blur(values, radius) + 0.005 * blur(values, 3 * radius))
