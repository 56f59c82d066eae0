"""Find cloud, haze and shadow that disagree with the dates before and after.

A cell's *excess* is how far it lies outside the span of the trusted dates before and
after it. A lasting change has none. The excess is compared with the usual departure at
that place, so land and water each have their own limit.

*Suspects* are the cells that have more cloud round them than the same place has on
other dates. Their limit is tight, but only where the data show that the mask leaks:
suspects then depart more than trusted cells. So clean gaps cost next to no
observations, and neither does weather, which changes clear days as much as cloudy ones.

``find_prior``, ``find_trust``, ``compare_with_neighbours`` and ``spoiling`` are the
rounds of :mod:`xspin.screening.rounds`.
"""

from __future__ import annotations

import functools

import numpy as np

from xspin.models.tile import Array
from xspin.screening.cells import MAX_FRINGE
from xspin.screening.dates import NEAR, Dates, Planes
from xspin.screening.filters import (
    blur,
    broad_mean,
    local_mean,
    ramp,
    ratio,
    region_sums,
    to_cells,
    to_regions,
    usual_size,
)
from xspin.screening.references import between, running_median, sides

_WIDE_LIMIT = 3.25
"""The excess, in usual departures, at which any cell is rejected."""

_TIGHT_LIMIT = 0.3
"""The same for a suspect. The fill would carry its error across the gap beside it."""

_ISLAND_LIMIT = 0.5
"""The same for a cell amid clouds, even if the mask does not seem to leak."""

_LEAKING = 1.2, 1.4
"""Suspicion sets in as suspects depart by this many times as much as trusted cells."""

_HELPFUL = 0.85, 0.95
"""Suspects are good data if they shrink the root of the trusted cells' departures to
this share. That is so for clean gaps in a field that changes smoothly."""

_POOLING_RADIUS = 6
"""The suspects within so many regions are judged together."""


def find_prior(dates: Dates) -> Planes:
    """How far each cell is trusted before its value is looked at."""
    # A tenth of cloud in the surroundings halves the trust.
    clear = (1 - dates["cloudiness"]).clip(0, 1) ** 2
    far, share = (dates["distance"] / MAX_FRINGE) ** 2, dates["share"]
    prior = (share * far * clear * clear * clear + 1e-4) * share
    whole = prior * (share > 0.99)
    return {"prior": prior, "whole": whole, "texture": whole * dates["spread"]}


def find_trust(dates: Dates) -> Planes:
    """Trust cells less if they lie far from the median of the dates round them.

    A median follows a lasting change, but not a cloud that the mask has missed.
    """
    mean, share, priors = dates["mean"], dates["share"], dates.padded("prior")
    median, roots, weight = running_median(
        dates.padded("mean"), np.sqrt(priors), dates.before, dates.after
    )
    texture = ratio(dates.total("texture"), dates.total("whole"))
    # Even in data without noise, a departure that is this small means nothing.
    least = 0.01 * texture + 1e-5 * abs(median)
    local = ratio(blur(roots, 2), blur(weight, 2))
    broad = broad_mean(ratio(roots, weight), weight, 2)
    off = _over_bands(ratio(mean - median, local**2 + least), share)
    off = (local_mean(off, _any_band(share), 1) / _WIDE_LIMIT) ** 2
    best = functools.reduce(np.maximum, dates.shifted("prior").values())
    return {
        "trust": dates["prior"] / (1 + off**2),
        "standing": ratio(_any_band(dates["prior"]), _any_band(best)),
        # The mean of a part of a cell can differ by this much from that of the whole.
        "tolerance": texture * np.sqrt((1 - share).clip(0) / (share + 1e-3)),
        "least": least,
        "scatter": local * broad + least,
    }


def compare_with_neighbours(dates: Dates) -> Planes:
    """Each cell's departure and excess, and the sums that show what is usual."""
    before, after = sides(dates, "trust")
    known = np.maximum(before.known, after.known)
    compared = dates["share"] ** 2 * (known > 0)
    reference = between(before, after)
    departure = (dates["mean"] - reference) * (compared > 0)

    # A side that is trusted far less than the other must not vouch for a cell.
    votes = [np.minimum(2 * ratio(side.known, known), 1) for side in (before, after)]
    early = departure - (before.value - reference) * votes[0]
    late = departure - (after.value - reference) * votes[1]
    excess = _excess(early, late, dates["tolerance"]) * (compared > 0)

    weight = dates["trust"] * compared**2
    sizes = np.concatenate([np.sqrt(abs(departure)) * weight * known, weight * known])
    steps = np.sqrt(abs(early)) * before.known + np.sqrt(abs(late)) * after.known
    return _compare_with_nearest(dates, departure, excess, compared) | {
        "departure": abs(departure),
        "excess": excess,
        "compared": compared,
        "two_sided": _any_band(np.minimum(*votes)),
        "sizes": sizes,
        "size_sums": to_regions(sizes),
        "step_sums": region_sums(steps * weight, (before.known + after.known) * weight),
        "suspect_sums": _suspect_sums(dates, departure, excess, compared),
    }


def spoiling(dates: Dates) -> tuple[Array, Array]:
    """How spoilt each cell is, and the standard error that the verdict leaves.

    Pixels are rejected where the first is over a half.
    """
    share, compared = _any_band(dates["share"]), dates["compared"]
    cloudiness, standing = dates["cloudiness"], dates["standing"]
    leaking, helpful = (to_cells(one, share.shape) for one in _judge_suspects(dates))
    suspicion = leaking * (1 - standing**2)
    island = cloudiness**2 * (1 - standing) * (1 - helpful)

    excess = dates["excess"] + helpful * (dates["nearest_excess"] - dates["excess"])
    # Two spoilt dates in a row vouch for each other, so a suspect's departure counts.
    excess += 0.2 * suspicion * dates["departure"]
    usual = _usual_departure(dates)
    excess = _over_bands(ratio(excess, usual), compared)
    excess = local_mean(excess, _any_band(compared), 1)
    # Seen from one side only, a lasting change looks like a cloud. It is then kept,
    # unless there are clouds near it.
    may_reject = np.maximum(2 * np.maximum(dates["two_sided"], cloudiness), suspicion)
    excess *= np.minimum(2 * may_reject, 1)

    limit = _WIDE_LIMIT * (1 + helpful)
    limit *= (_ISLAND_LIMIT / limit) ** island
    limit *= (_TIGHT_LIMIT / limit) ** suspicion
    beyond = (excess / limit) ** 2
    spoilt = 1 - 1 / (1 + beyond * beyond * beyond)
    spoilt = np.maximum(spoilt, local_mean(spoilt, share, 2))

    # What is left among rejected suspects has mostly passed by chance.
    rejected = broad_mean(share * (spoilt > 0.5), dates["area"], 3)
    kept = broad_mean(share * (spoilt <= 0.5), dates["area"], 3)
    remnant = ramp(ratio(rejected, kept**2), 0.25, 0.75)
    spoilt = np.maximum(spoilt, remnant * (np.maximum(suspicion, island) > 0.3))

    # A suspect that was kept may be spoilt by as much as it departs, and a cell that
    # was rejected may truly depart by as much as its limit.
    departure, kept = dates["departure"], compared * (1 - spoilt)
    missed = broad_mean(departure * suspicion * kept, dates["area"], 3)
    missed /= broad_mean(kept, dates["area"], 3) + 0.05
    wronged = local_mean(spoilt * np.minimum(departure, limit * usual), compared, 1)
    spoilt = np.where(share > 0, spoilt, local_mean(spoilt, share, 1))
    return spoilt, np.hypot(missed, wronged)


def evidence(sums: Array) -> Array:
    """How many times as much the suspects in these sums depart as the trusted cells."""
    of_suspects, suspects, of_trusted, trusted = np.split(sums, 4)
    return ratio(ratio(of_suspects, suspects), ratio(of_trusted, trusted))


def _judge_suspects(dates: Dates) -> tuple[Array, Array]:
    """For each region, from 0 to 1: whether the mask leaks, and if suspects help."""
    departing = evidence(blur(dates.total("suspect_sums"), _POOLING_RADIUS))
    harm = ratio(*np.split(blur(dates.total("miss_sums"), _POOLING_RADIUS), 2))
    return ramp(departing, *_LEAKING), 1 - ramp(harm, *_HELPFUL)


def _compare_with_nearest(
    dates: Dates, departure: Array, excess: Array, compared: Array
) -> Planes:
    """The same comparison with the nearest observations, whether trusted or not.

    ``miss_sums`` tell how far they miss the trusted cells, and how far trusted ones do.
    """
    mean, nearest = dates["mean"], sides(dates, "share")
    from_both = (mean - between(*nearest)) * (compared > 0)
    early, late = (np.where(one.known, mean - one.value, from_both) for one in nearest)
    trusted = (_any_band(compared) * dates["standing"]) ** 2
    misses = (
        np.sqrt(_over_bands(ratio(one, dates["scatter"]), compared)) * trusted
        for one in (from_both, departure)
    )
    return {
        "nearest_excess": np.minimum(excess, _excess(early, late, dates["tolerance"])),
        "miss_sums": region_sums(*misses),
    }


def _excess(early: Array, late: Array, tolerance: Array) -> Array:
    """How far a cell lies outside the span of two values, given its departures."""
    outside = np.maximum(np.minimum(early, late), -np.maximum(early, late))
    return np.asarray(np.maximum(outside - tolerance, 0))


def _suspect_sums(
    dates: Dates, departure: Array, excess: Array, compared: Array
) -> Array:
    """For each region, the signs of cloud in its suspects and in its trusted cells.

    The sign is a departure that is patchy, which that of a cold day is not. Fringes
    are left out, since they say nothing about the rest of a scene.
    """
    scatter, standing, weight = dates["scatter"], dates["standing"], _any_band(compared)
    patches = ratio(departure - local_mean(departure, compared, 6), scatter)
    patches = local_mean(np.minimum(_over_bands(patches, compared), 4), weight, 2)
    size = _over_bands(ratio(abs(departure) + excess, 2 * scatter), compared)
    sign = np.sqrt(patches * np.minimum(size, 4))
    weight = weight * ramp(dates["distance"], 3, 7)
    suspect, trusted = weight * (1 - standing), weight * standing**2
    return region_sums(sign * suspect, suspect, sign * trusted, trusted)


def _usual_departure(dates: Dates) -> Array:
    """The geometric mean of that at the cell itself and that of its surroundings."""
    shape = dates["excess"].shape
    local = usual_size(*np.split(blur(dates.total("sizes", NEAR), 1), 2))
    broad = usual_size(*np.split(blur(dates.total("size_sums"), 3), 2))
    steps = usual_size(*np.split(blur(dates.total("step_sums"), 3), 2))
    # A date that is compared with one side only departs by a whole step.
    further = to_cells(ratio(steps, broad).clip(1, 1e3) - 1, shape)
    broad = to_cells(broad, shape)
    usual = np.sqrt(np.where(local > 0, local, broad)) * np.sqrt(broad) + dates["least"]
    return np.asarray(usual * (1 + further * (1 - dates["two_sided"])))


def _any_band(values: Array) -> Array:
    return np.asarray(values.max(axis=0, keepdims=True))


def _over_bands(values: Array, weights: Array) -> Array:
    """The root mean square over the bands that have a weight."""
    present = weights > 0
    squares = values.clip(-1e3, 1e3) ** 2 * present
    count = present.sum(axis=0, dtype=np.float32)
    return np.asarray(np.sqrt(ratio(functools.reduce(np.add, squares), count))[None])
