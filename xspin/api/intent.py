"""What the arguments of a call ask for, as far as the review of its input cares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from xspin.grid.classes import DEFAULT_CLASSES
from xspin.grid.declared import with_plain_flags
from xspin.keywords import DEFAULT_WINDOW

Result = Literal["values", "classes"]

_LEAST_REACH = {"max_distance": 1, "max_gap": 2}
"""The limits that a gap of a single pixel needs, to be filled from its own slice."""


@dataclass(frozen=True)
class Intent:
    """The arguments of a call, which the verb has yet to check.

    Attributes
    ----------
    result
        Whether the verb gives values, or classes that its arguments name.
    fills
        Whether the verb is meant to fill gaps, so that having none is a slip.
    """

    result: Result
    fills: bool
    arguments: Mapping[str, Any]

    def has(self, *names: str) -> bool:
        """Whether any of these arguments is given."""
        return any(self.arguments.get(name) is not None for name in names)

    @property
    def has_unused_window(self) -> bool:
        window = self.arguments.get("window", DEFAULT_WINDOW)
        return window != DEFAULT_WINDOW and not self.has("along")

    @property
    def may_estimate_below_zero(self) -> bool:
        return self.result == "values" and not self.has("bounds", "transform")

    @property
    def limits_reach(self) -> bool:
        return self.has(*_LEAST_REACH)

    @property
    def reaches_no_gap(self) -> bool:
        """Whether the limits are too tight for any gap, whatever the data are."""
        return not self.has("along") and any(
            self.has(name) and self.arguments[name] < least
            for name, least in _LEAST_REACH.items()
        )

    @property
    def bins_by_width(self) -> bool:
        binning = self.arguments.get("binning", "width")
        return self.result == "classes" and binning == "width"

    @property
    def class_count(self) -> int:
        return int(self.arguments.get("classes") or DEFAULT_CLASSES)

    def keeps_categories(self, da: xr.DataArray) -> bool:
        """Whether the values are taken as codes, and neither averaged nor binned."""
        if self.result == "values":
            return False
        if self.has("categories"):
            return True
        declared = "flag_values" in with_plain_flags(da).attrs
        return declared and not self.has("classes", "thresholds")
