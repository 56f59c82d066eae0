"""``simulate`` on one tile: a complete field for each member."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xspin.models.binning import bin_values, label_dtype
from xspin.models.protocol import Model, Plan
from xspin.models.tile import Array, Tile
from xspin.operations.base import Output
from xspin.operations.classify import Classify
from xspin.operations.status import merge_labels, merge_values, observed_labels


@dataclass(frozen=True)
class Simulate:
    """Realizations of some ``members``: labels, or values if there are no classes."""

    model: Model
    members: range

    @property
    def needs_roughness(self) -> bool:
        return Classify(self.model).needs_roughness

    def outputs(self, dtype: np.dtype[Any]) -> dict[str, Output]:
        classes = self.model.settings.classes
        result_dtype = label_dtype(classes) if classes else dtype
        return {"realizations": Output(result_dtype, (len(self.members),))}

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> None:
        targets = out["realizations"]
        fields = plan.realize(tile, self.members) if plan else None
        status = np.empty(tile.core.shape, np.int8)
        if not self.model.settings.classes:
            for index, target in enumerate(targets):
                guess = tile.read(tile.core) if fields is None else fields[index]
                merge_values(self.model, tile, guess, target, status)
            return
        known = observed_labels(self.model, tile, thresholds)
        for index, target in enumerate(targets):
            guess = np.zeros_like(known) if fields is None else fields[index]
            if guess.dtype.kind == "f":
                guess = bin_values(guess, thresholds)
            merge_labels(self.model, tile, known, guess, target, status)
