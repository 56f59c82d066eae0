"""``fill`` and ``predict`` on one tile: values, and how far off they may be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from xspin.models.protocol import Model, Plan, Prediction, ValuePlan
from xspin.models.tile import Array, Tile, has_gap
from xspin.operations.base import STATUS, Output
from xspin.operations.status import FILLED, merge_values, write_spread


@dataclass(frozen=True)
class Fill:
    """The estimate alone, or ``with_status``."""

    model: Model
    with_status: bool = False
    members = range(0)
    needs_roughness = False

    def outputs(self, dtype: np.dtype[Any]) -> dict[str, Output]:
        status = {"status": STATUS} if self.with_status else {}
        return {"estimate": Output(dtype)} | status

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> None:
        data = tile.read(tile.core)
        estimate = data
        if plan and has_gap(data):
            estimate = cast(ValuePlan, plan).estimate(tile)
        status = out["status"] if self.with_status else np.empty(data.shape, np.int8)
        merge_values(self.model, tile, estimate, out["estimate"], status)


@dataclass(frozen=True)
class Predict:
    """The estimate with its standard error, and with the limits of any interval."""

    model: Model
    interval: float | None = None
    members = range(0)
    needs_roughness = True

    def outputs(self, dtype: np.dtype[Any]) -> dict[str, Output]:
        values = Output(dtype)
        outputs = {"estimate": values, "standard_error": values, "status": STATUS}
        if self.interval is not None:
            outputs |= {"lower": values, "upper": values}
        return outputs

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> None:
        data, status = tile.read(tile.core), out["status"]
        if plan is None or not has_gap(data):
            found = Prediction(data, np.zeros_like(data), data, data)
        else:
            found = cast(ValuePlan, plan).predict(tile, self.interval)
        if found.lower is not None and found.upper is not None and "lower" in out:
            merge_values(self.model, tile, found.lower, out["lower"], status)
            merge_values(self.model, tile, found.upper, out["upper"], status)
        merge_values(self.model, tile, found.estimate, out["estimate"], status)
        error = np.where(status == FILLED, found.standard_error, 0)
        write_spread(error, status, out["standard_error"])
