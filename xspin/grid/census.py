"""Keep track of whether an array has any gap, and any observation, inside its mask."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from xspin.models.tile import Array

Kind = Literal["gap", "observation"]


class Census:
    """The kinds of pixel that were found so far. A sample could miss a single one.

    Attributes
    ----------
    inside, anywhere
        Those found inside the mask, and those found at all.
    """

    def __init__(self) -> None:
        self.inside: set[Kind] = set()
        self.anywhere: set[Kind] = set()

    @property
    def has_both(self) -> bool:
        """Whether both kinds were found inside the mask, so no more can be learnt."""
        return self.inside == {"gap", "observation"}

    def add(self, values: Array, inside: Any) -> None:
        """Look through values that have NaN in their gaps."""
        gaps = np.isnan(values)
        pixels: dict[Kind, Array] = {"gap": gaps, "observation": ~gaps}
        for kind, found in pixels.items():
            if found.any():
                self.anywhere.add(kind)
            if (found & inside).any():
                self.inside.add(kind)
