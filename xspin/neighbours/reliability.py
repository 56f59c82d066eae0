"""What the errors of a slice need to know of its prior."""

from __future__ import annotations

import numpy as np

from xspin.models.tile import Array
from xspin.neighbours.correlations import (
    Correlations,
    adjacent_and_overall,
    without_bias,
)

_MAX_PERSISTENCE = 0.9

_USUAL_RANGE = 2.2
"""Variance is added where kriging leaves more than this many times the usual.
Smaller losses happen at the observations too, whose residuals already show them."""

_SCALE_OVERLAP = 2.0
"""Adjacent scales of a Laplacian pyramid are correlated, so that a field's variance is
about twice the sum of theirs."""


def lost_variance(
    variance: float, usual: float, explained: Array, known: Array, out: Array
) -> None:
    """The variance that a scale gains where the neighbours have gaps too.

    The residuals at the observations show the error for the ``usual`` share of the
    scale's ``variance`` that the neighbours explain. Where they explain less, the
    rest adds to the error, unless the slice itself is ``known`` there.
    """
    np.subtract(np.float32(1 - _USUAL_RANGE * (1 - usual)), explained, out=out)
    np.maximum(out, 0, out=out)
    unknown = (255 - known).astype(np.float32)
    out *= unknown * unknown * np.float32(_SCALE_OVERLAP * variance / 255**2)


def changes(statistics: Correlations, count: int) -> tuple[tuple[float, ...], float]:
    """Each scale's share of the change between slices, and how long changes persist.

    The first ``count`` rows are slices.
    """
    correlation = statistics.correlation[:, :count, :count]
    variance = (statistics.deviation[:, :count] ** 2).sum(axis=1)
    adjacent, overall = adjacent_and_overall(correlation)
    near, far = variance * (1 - adjacent), variance * (1 - overall)
    if not (near.min() >= 0 and near.sum() > 0):
        return (1 / len(near),) * len(near), 0.0
    # The lag-one correlation of what is left when the window's mean is taken away.
    persistence = 1 - near.sum() / max(far.sum(), near.sum())
    persistence = min(without_bias(persistence, count), _MAX_PERSISTENCE)
    return tuple((near / near.sum()).tolist()), float(persistence)
