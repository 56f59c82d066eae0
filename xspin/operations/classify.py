"""``classify`` on one tile: labels, their status and their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xspin.models.binning import label_dtype
from xspin.models.protocol import Ballot, Model, Plan
from xspin.models.tile import Array, Tile
from xspin.models.votes import by_pixel, count_votes
from xspin.operations.base import STATUS, Output
from xspin.operations.status import FILLED, merge_labels, observed_labels, write_spread


@dataclass(frozen=True)
class Classify:
    """An :class:`~xspin.operations.base.Operation`."""

    model: Model
    probabilities: bool = False
    members = range(0)

    @property
    def needs_roughness(self) -> bool:
        return self.model.reads_values or self.model.settings.members > 1

    def outputs(self, dtype: np.dtype[Any]) -> dict[str, Output]:
        settings, real = self.model.settings, np.dtype(np.float32)
        outputs = {"label": Output(label_dtype(settings.classes)), "status": STATUS}
        if settings.members > 1:
            outputs["uncertainty"] = Output(real)
        if settings.members > 1 and settings.ordered:
            outputs["label_std"] = Output(real)
        if self.probabilities:
            outputs["probability"] = Output(real, (settings.classes,))
        return outputs

    def run(
        self,
        plan: Plan | None,
        tile: Tile,
        thresholds: Array,
        out: dict[str, Array],
        ballot: Ballot | None = None,
    ) -> Array | None:
        """Classify the tile. A ``ballot`` is given if other tasks ran the members."""
        known = observed_labels(self.model, tile, thresholds)
        if plan is None:
            ballot = Ballot(labels=np.zeros_like(known))
        elif ballot is None:
            ballot = plan.vote(tile, range(self.model.settings.members))
        guess = ballot.labels
        uncertainty = label_std = np.zeros((), np.float32)
        if ballot.votes is not None:
            counted = count_votes(ballot.votes, known.shape, known.dtype)
            guess, uncertainty, label_std = counted
        if guess is None:
            raise TypeError(f"{type(plan).__name__}.vote gave neither labels nor votes")
        label, status = out["label"], out["status"]
        merge_labels(self.model, tile, known, guess, label, status)
        if "uncertainty" in out:
            write_spread(uncertainty, status, out["uncertainty"])
        if "label_std" in out:
            write_spread(label_std, status, out["label_std"])
        if self.probabilities:
            _write_probabilities(ballot.votes, label, status, out["probability"])
        return ballot.bonds


def _write_probabilities(
    votes: Array | None, label: Array, status: Array, out: Array
) -> None:
    """Each class's share of the votes; without votes, 1 for the pixel's own label."""
    for index, plane in enumerate(out):
        np.equal(label, index + 1, out=plane)
    if votes is not None:
        votes = by_pixel(votes, label.shape)
        total = votes.sum(axis=0, dtype=np.float32)
        np.divide(votes, total, out=out, where=status == FILLED)
    np.copyto(out, np.nan, where=status > FILLED)
