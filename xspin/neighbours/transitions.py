"""The prior of categories, from their transitions between slices.

A pixel's categories in time are taken as a Markov chain, so only its nearest
observation before and its nearest after count. Each gives the likelihood of every
category: the chance of what it shows, if the pixel had that category.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xspin.models.tile import Array, is_observed

SAMPLE_PIXELS = 2**18
"""Transitions are counted on a regular sample of at most this many pixels."""

_PRIOR_PIXELS = 10.0
"""A category's transitions are drawn towards the window's, as by this many pixels."""

_UNSEEN = 0.02
"""The share of that prior that goes to transitions which nobody has seen."""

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
    target: int,
    classes: int,
    covariates: Sequence[tuple[Array, Array | None]],
) -> Transitions:
    """Count transitions in samples of a window's labels and of the covariates.

    Each covariate comes with its codes, if it holds categories.
    """
    labels = [np.where(is_observed(one), one, 0).ravel() for one in slices]
    seen = [one for one in labels if one.any()]
    # What happens from one slice to the next stands in where the slice shows little.
    usual = np.eye(classes)
    for earlier, later in itertools.pairwise(seen):
        counts = _count(earlier, later, classes, classes)
        usual += counts + counts.T
    frequencies = usual.sum(axis=0) / usual.sum()
    unchanged = np.trace(usual) / usual.sum()
    usual /= usual.sum(axis=1, keepdims=True)
    tables = [
        _table(_count(labels[target], one, classes, classes), usual) for one in labels
    ]

    # A slice without observations learns its covariates from the nearest that has any.
    by_distance = sorted(range(len(labels)), key=lambda index: abs(index - target))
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
    by_chance = frequencies @ frequencies
    persistence = (unchanged - by_chance) / max(1 - by_chance, 1e-9) if seen[1:] else 0
    return Transitions(tables, fitted, target, float(np.clip(persistence, 0, 0.9)))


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
