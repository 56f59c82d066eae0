"""The rounds of screening. Each looks at what the one before found on nearby dates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspin.models.tile import Array
from xspin.screening import cells, edges, outliers
from xspin.screening.dates import FAR, NEAR, Dates, Planes

HALO = 96
"""How many cells away the rounds can look, all together."""


class Round(NamedTuple):
    """What a round adds for each of the two tests, and the planes that it uses up."""

    for_edges: Callable[[Dates], Planes]
    for_outliers: Callable[[Dates], Planes]
    used_up: tuple[str, ...] = ()


_ALONE = Round(edges.find_anomalies, outliers.find_prior)

WITH_NEAR_DATES = (
    Round(
        edges.compare_with_surroundings,
        outliers.find_trust,
        ("spread", "anomaly", "anomaly_weight", "prior", "whole", "texture"),
    ),
    Round(
        edges.measure_lean,
        outliers.compare_with_neighbours,
        (
            "mean",
            "distance",
            "closeness",
            "contrast",
            "edge",
            "trust",
            "tolerance",
            "scatter",
        ),
    ),
)


@dataclass(frozen=True)
class Rounds:
    """Whether screening looks at the ``past``, the ``future``, and for ``outliers``."""

    past: bool
    future: bool
    outliers: bool

    def sides(self, reach: int) -> tuple[int, int]:
        """So many dates before and after, on the sides that may be looked at."""
        return reach * self.past, reach * self.future

    def start(self, summary: Array) -> Planes:
        """Look at each date alone. The summary is over (plane, band, date, y, x)."""
        planes = cells.describe(summary)
        return planes | self.advance(_ALONE, Dates([planes], 0, np.empty(0), 0, 0))

    def advance(self, step: Round, dates: Dates) -> Planes:
        """The planes that a round adds."""
        with np.errstate(over="ignore", invalid="ignore"):
            planes = step.for_edges(dates)
            return planes | step.for_outliers(dates) if self.outliers else planes

    def finish(self, dates: Dates) -> tuple[Array, Array]:
        """The bits of the pixels to reject in all bands, and the error of each band.

        That error allows for what was missed or wrongly rejected.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            width, error = edges.fringe_width(dates)
            spoilt = np.zeros_like(width)
            if self.outliers:
                spoilt, further = outliers.spoiling(dates)
                error = np.hypot(error, further)
        observed = np.bitwise_or.reduce(dates["observed"], keepdims=True)
        bits = cells.choose_pixels(observed, dates["clouds"], width, spoilt)
        return bits, np.nan_to_num(error, posinf=0)

    def in_memory(self, summary: Array, positions: Array) -> Dates:
        """What :meth:`finish` needs, for a whole stack that is in memory."""
        planes = self.start(summary)
        for step in WITH_NEAR_DATES:
            dates = Dates([planes], 0, positions, *self.sides(NEAR))
            planes |= self.advance(step, dates)
        return Dates([planes], 0, positions, *self.sides(FAR))
