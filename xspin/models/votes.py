"""Votes per class: from a bell curve, and into labels and their uncertainty."""

from __future__ import annotations

import math

import numpy as np

from xspin.models.compiled.jit import kernel
from xspin.models.protocol import QUORUM
from xspin.models.tile import Array

_TAIL = 4.5
"""Standard deviations beyond which less than one vote lies."""


@kernel
def vote_normal(
    mean: Array, deviation: Array, thresholds: Array, chosen: Array, votes: Array
) -> None:
    """Share out the votes of the ``chosen`` pixels by a normal distribution."""
    for row in range(mean.shape[0]):
        for column in range(mean.shape[1]):
            if not chosen[row, column]:
                continue
            centre, width = mean[row, column], deviation[row, column]
            label = np.searchsorted(thresholds, centre - _TAIL * width)
            given = 0
            while (
                label < len(thresholds) and thresholds[label] < centre + _TAIL * width
            ):
                z = (thresholds[label] - centre) / width
                below = int(QUORUM / 2 * math.erfc(-z / math.sqrt(2)) + 0.5)
                votes[label, row, column] = below - given
                label, given = label + 1, below
            votes[label, row, column] = QUORUM - given


@kernel
def count_votes(votes: Array, dtype_of: Array) -> tuple[Array, Array, Array]:
    """The winning label, the share of the others, and the deviation of the label."""
    classes, height, width = votes.shape
    winner = np.empty((height, width), dtype_of.dtype)
    doubt = np.empty((height, width), np.float32)
    deviation = np.empty((height, width), np.float32)
    sums = np.empty((5, width), np.float32)
    best, most, whole, first, second = sums[0], sums[1], sums[2], sums[3], sums[4]
    for row in range(height):
        sums[:] = 0
        for label in range(classes):
            line = votes[label, row]
            for column in range(width):
                share = np.float32(line[column])
                best[column] = label if share > most[column] else best[column]
                most[column] = max(share, most[column])
                whole[column] += share
        for label in range(classes):
            line = votes[label, row]
            for column in range(width):
                distance = np.float32(label) - best[column]
                first[column] += np.float32(line[column]) * distance
                second[column] += np.float32(line[column]) * distance * distance
        for column in range(width):
            scale = np.float32(1) / max(whole[column], np.float32(1))
            variance = second[column] * scale - (first[column] * scale) ** 2
            winner[row, column] = best[column] + 1
            doubt[row, column] = (whole[column] - most[column]) * scale
            deviation[row, column] = np.sqrt(max(variance, np.float32(0)))
    return winner, doubt, deviation
