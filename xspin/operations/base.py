"""What the tiling layer needs to know of an operation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from xspin.models.protocol import Model, Plan, Settings
from xspin.models.tile import HALO, Array, Tile


class Output(NamedTuple):
    """A gridded result: its type, and the sizes of any axes before the input's."""

    dtype: np.dtype[Any]
    leading_shape: tuple[int, ...] = ()


STATUS = Output(np.dtype(np.int8))


class Operation(Protocol):
    """What a verb does to a tile: ask the model, and merge in the observations."""

    @property
    def model(self) -> Model: ...

    @property
    def members(self) -> range:
        """The members whose realizations it returns."""

    @property
    def needs_roughness(self) -> bool:
        """Whether the survey must measure how rough the slice is."""

    def outputs(self, dtype: np.dtype[Any]) -> dict[str, Output]:
        """Its results, for data of this type."""

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> Array | None:
        """Write the results on the tile's core to ``out``; return any bond counts.

        ``plan`` is None if nothing is known of the slice. Its gaps are then left
        unfilled.
        """


def halo_depth(settings: Settings) -> int:
    """How far beyond a block its tiles need to see."""
    # `max_gap` looks one radius for the centre of a disc, and another from there.
    return max(
        HALO, math.ceil(settings.max_distance or 0), math.ceil(settings.max_gap or 0)
    )
