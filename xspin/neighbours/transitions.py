"""The prior of categories, from their transitions between slices.

A pixel's categories in time are taken as a Markov chain, so only its nearest
observation before and its nearest after count. Each gives the likelihood of every
category: the chance of what it shows, if the pixel had that category.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xspin.models.tile import Array, is_observed
from xspin.neighbours.correlations import usual_step

SAMPLE_PIXELS = 2**18
"""Transitions are counted on a regular sample of at most this many pixels."""

_PRIOR_PIXELS = 10.0
"""A category's transitions are drawn towards the window's, as by this many pixels."""

_UNSEEN = 0.02
"""The share of that prior that goes to transitions which nobody has seen."""

_LAG_WIDTH = 0.5
"""Transitions inform those whose lag differs by about this in its logarithm."""

_COVARIATE_CLASSES = 8
"""A covariate of numbers is cut into this many equally frequent classes."""

_COVARIATE_POWER = 0.5
"""A smooth covariate repeats what nearby observations say, so it counts for half."""


@dataclass(frozen=True)
class Transitions:
    """Tables of the chance of another array's label, as (category, label).

    Label 0 stands for a gap, and has the chance 1 for every category.
    """

    slices: list[Array]
    covariates: list[tuple[Array, Array]]
    """For each covariate: the thresholds between its labels, and its table."""
    target: int
    persistence: float

    def likelihood(self, slices: Sequence[Array], covariates: Sequence[Array]) -> Array:
        """Each category's likelihood on a block, as (category, row, column)."""
        shape = slices[self.target].shape
        result = np.ones((len(self.slices[0]), *shape), np.float32)
        for side in range(self.target - 1, -1, -1), range(self.target + 1, len(slices)):
            unknown = np.ones(shape, bool)
            for index in side:
                first_seen = unknown & is_observed(slices[index])
                labels = slices[index][first_seen]
                result[:, first_seen] *= self.slices[index][:, labels]
                unknown &= ~first_seen
        for (thresholds, table), values in zip(
            self.covariates, covariates, strict=True
        ):
            result *= table[:, _labels(values, thresholds)]
            result /= result.max(axis=0)
        result /= result.max(axis=0)
        return result


def fit(
    slices: Sequence[Array],
    times: Array,
    target: int,
    classes: int,
    covariates: Sequence[tuple[Array, Array | None]],
) -> Transitions:
    """Count transitions in samples of a window's labels and of the covariates.

    Each covariate comes with its codes, if it holds categories.
    """
    labels = [np.where(is_observed(one), one, 0).ravel() for one in slices]
    seen = [index for index, one in enumerate(labels) if one.any()]
    # What happens from one slice to the next stands in where the slice shows little.
    step = usual_step(times)
    steps = _Steps(
        [_count(labels[a], labels[b], classes, classes) for a, b in pairwise(seen)],
        np.maximum(np.diff(times[seen]), step / 10),
        classes,
    )
    lags = np.maximum(np.abs(times - times[target]), step / 10)
    tables = [
        _table(_count(labels[target], one, classes, classes), steps.over(lag))
        for one, lag in zip(labels, lags, strict=True)
    ]

    # A slice without observations learns its covariates from the nearest that has any.
    by_distance = np.argsort(np.abs(times - times[target]), kind="stable")
    own = next((labels[i] for i in by_distance if labels[i].any()), labels[target])
    fitted = []
    for values, codes in covariates:
        thresholds = _thresholds(values, codes)
        theirs = _labels(values, thresholds).ravel()
        counts = _count(own, theirs, classes, len(thresholds) + 1)
        overall = (counts.sum(axis=0) + 1) / (counts.sum() + counts.shape[1])
        # Covariates also repeat each other.
        power = (_COVARIATE_POWER if codes is None else 1) / len(covariates) ** 0.5
        fitted.append((thresholds, _table(counts, overall) ** np.float32(power)))
    persistence = _persistence(steps.near(step)[0]) if steps.counts else 0.0
    return Transitions(tables, fitted, target, min(persistence, 0.9))


class _Steps(NamedTuple):
    """The transitions between successive slices, and the times between those."""

    counts: list[Array]
    lags: Array
    classes: int

    def near(self, lag: float) -> tuple[Array, float]:
        """The counts of the steps that are about as long as ``lag``, and their lag."""
        counts = np.eye(self.classes)
        if not self.counts:
            return counts, lag
        distances = np.log(self.lags / lag) ** 2
        weights = np.exp((distances.min() - distances) / (2 * _LAG_WIDTH**2))
        for weight, one in zip(weights, self.counts, strict=True):
            counts += weight * (one + one.T)
        return counts, float(np.average(self.lags, weights=weights))

    def over(self, lag: float) -> Array:
        """The chances of the transitions over a time ``lag``, as (from, to)."""
        counts, measured_lag = self.near(lag)
        chances, ratio = counts / counts.sum(axis=1, keepdims=True), lag / measured_lag
        if ratio < 1:
            return np.asarray(ratio * chances + (1 - ratio) * np.eye(self.classes))
        # With each further step, the chain forgets more of where it started.
        kept = _persistence(counts) ** (ratio - 1)
        return np.asarray(
            kept * chances + (1 - kept) * counts.sum(axis=0) / counts.sum()
        )


def _persistence(counts: Array) -> float:
    """The share of the pixels that keep their category, beyond chance."""
    frequencies = counts.sum(axis=0) / counts.sum()
    by_chance, unchanged = (frequencies**2).sum(), np.trace(counts) / counts.sum()
    return float(np.clip((unchanged - by_chance) / max(1 - by_chance, 1e-9), 0, 1))


def _count(first: Array, second: Array, rows: int, columns: int) -> Array:
    """How often each pair of labels occurs, leaving out the gaps."""
    pairs = first.astype(np.int64) * (columns + 1) + second
    counts = np.bincount(pairs, minlength=(rows + 1) * (columns + 1))
    return counts.reshape(rows + 1, columns + 1)[1:, 1:]


def _table(counts: Array, prior: Array) -> Array:
    prior = (1 - _UNSEEN) * prior + _UNSEEN / counts.shape[1]
    chances = counts + _PRIOR_PIXELS * prior
    chances /= chances.sum(axis=1, keepdims=True)
    return np.column_stack([np.ones(len(chances)), chances]).astype(np.float32)


def _thresholds(values: Array, codes: Array | None) -> Array:
    if codes is not None:
        return np.asarray(codes[1:] / 2 + codes[:-1] / 2)
    observed = values[np.isfinite(values)]
    shares = np.arange(1, _COVARIATE_CLASSES) / _COVARIATE_CLASSES
    return np.unique(np.quantile(observed, shares)) if observed.size else np.empty(0)


def _labels(values: Array, thresholds: Array) -> Array:
    return np.where(np.isfinite(values), np.searchsorted(thresholds, values) + 1, 0)
