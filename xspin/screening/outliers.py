"""Find cloud, haze and shadow that disagree with the dates before and after.

A cell's *excess* is how far it lies outside the span of the trusted dates before and
after it. A lasting change has none. The excess is compared with the usual departure at
that place, so land and water each have their own limit.

The limit is wide, except for *suspects*: cells that have more cloud round them than
the same place has on other dates. It is tight for those, but only if the suspects of
the surroundings do depart more than the trusted cells. So clean gaps cost next to no
observations, and neither does weather, which changes clear days as much as cloudy ones.

The four public functions are the rounds of :mod:`xspin.screening.rounds`.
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
    to_cells,
    to_regions,
    usual_size,
)
from xspin.screening.references import running_median, sides

_WIDE_LIMIT = 3.0
"""The excess, in usual departures, at which any cell is rejected."""

_TIGHT_LIMIT = 0.3
"""The same for a suspect. The fill would carry its error across the gap beside it."""

_ISLAND_LIMIT = 1.0
"""The same for a cell amid clouds, even if suspects in general do not depart more."""

_EVIDENCE = 1.25, 1.5
"""Suspicion sets in as suspects depart by this many times as much as trusted cells."""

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
    before, after = sides(dates)
    known = np.maximum(before.known, after.known)
    compared = dates["share"] ** 2 * (known > 0)
    total = before.value * before.weight + after.value * after.weight
    reference = ratio(total, before.weight + after.weight)
    departure = (dates["mean"] - reference) * (compared > 0)

    # A side that is trusted far less than the other must not vouch for a cell.
    votes = [np.minimum(2 * ratio(side.known, known), 1) for side in (before, after)]
    early = departure - (before.value - reference) * votes[0]
    late = departure - (after.value - reference) * votes[1]
    excess = np.maximum(np.minimum(early, late), -np.maximum(early, late))
    excess = np.maximum(excess - dates["tolerance"], 0) * (compared > 0)

    weight = dates["trust"] * compared**2
    sizes = np.concatenate([np.sqrt(abs(departure)) * weight * known, weight * known])
    steps = np.sqrt(abs(early)) * before.known + np.sqrt(abs(late)) * after.known
    step_sums = steps * weight, (before.known + after.known) * weight
    return {
        "departure": abs(departure),
        "excess": excess,
        "compared": compared,
        "two_sided": _any_band(np.minimum(*votes)),
        "sizes": sizes,
        "size_sums": to_regions(sizes),
        "step_sums": np.concatenate([to_regions(one) for one in step_sums]),
        "suspect_sums": _suspect_sums(dates, departure, excess, compared),
    }


def spoiling(dates: Dates) -> Array:
    """From 0 to 1 for each cell. Pixels are rejected where it is over a half."""
    share, compared = _any_band(dates["share"]), dates["compared"]
    cloudiness, standing = dates["cloudiness"], dates["standing"]
    sums = blur(dates.total("suspect_sums"), _POOLING_RADIUS)
    suspicion = to_cells(ramp(evidence(sums), *_EVIDENCE), share.shape)
    suspicion = suspicion * (1 - standing**2)

    # Two spoilt dates in a row vouch for each other, so a suspect's departure counts.
    excess = dates["excess"] + 0.2 * suspicion * dates["departure"]
    excess = _over_bands(ratio(excess, _usual_departure(dates)), compared)
    excess = local_mean(excess, _any_band(compared), 1)
    # Seen from one side only, a lasting change looks like a cloud. It is then kept,
    # unless there are clouds near it.
    doubt = np.maximum(2 * np.maximum(dates["two_sided"], cloudiness), suspicion)
    excess *= np.minimum(2 * doubt, 1)

    island = cloudiness**2 * (1 - standing)
    limit = _WIDE_LIMIT * np.exp(
        island * np.float32(np.log(_ISLAND_LIMIT / _WIDE_LIMIT))
    )
    limit *= (_TIGHT_LIMIT / limit) ** suspicion
    beyond = (excess / limit) ** 2
    spoilt = 1 - 1 / (1 + beyond * beyond * beyond)
    spoilt = np.maximum(spoilt, local_mean(spoilt, share, 2))

    # What is left among rejected suspects has mostly passed by chance.
    rejected = broad_mean(share * (spoilt > 0.5), dates["area"], 3)
    kept = broad_mean(share * (spoilt <= 0.5), dates["area"], 3)
    remnant = ramp(ratio(rejected, kept**2), 0.25, 0.75) * (suspicion > 0.3)
    spoilt = np.maximum(spoilt, remnant)
    return np.asarray(np.where(share > 0, spoilt, local_mean(spoilt, share, 1)))


def evidence(sums: Array) -> Array:
    """How many times as much the suspects in these sums depart as the trusted cells."""
    of_suspects, suspects, of_trusted, trusted = np.split(sums, 4)
    return ratio(ratio(of_suspects, suspects), ratio(of_trusted, trusted))


def _suspect_sums(
    dates: Dates, departure: Array, excess: Array, compared: Array
) -> Array:
    """For each region, the signs of cloud in its suspects and in its trusted cells.

    The sign is an excess that is also patchy, which that of a cold day is not. Fringes
    are left out, since they say nothing about the rest of a scene.
    """
    scatter, standing, weight = dates["scatter"], dates["standing"], _any_band(compared)
    patches = ratio(departure - local_mean(departure, compared, 6), scatter)
    patches = local_mean(np.minimum(_over_bands(patches, compared), 4), weight, 2)
    excess = np.minimum(_over_bands(ratio(excess, scatter), compared), 4)
    sign = np.sqrt(patches * excess)
    weight = weight * ramp(dates["distance"], 3, 7)
    suspect, trusted = weight * (1 - standing), weight * standing**2
    sums = sign * suspect, suspect, sign * trusted, trusted
    return np.concatenate([to_regions(one) for one in sums])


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
