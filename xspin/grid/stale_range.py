"""Notice when a valid range no longer fits the values that it came with.

xarray keeps attributes through arithmetic. After a logarithm, an anomaly or a change of
units, the range would turn measurements into gaps. A range that still fits removes only
a few special codes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspin.exceptions import MissingValueWarning
from xspin.grid import declared
from xspin.models.tile import Array
from xspin.warn import WarnOnce, shared_with_call

_MAX_CODES = 8
"""Products have a few special codes. More distinct values than this are measured."""

_SMALLEST_CODE = 99
"""Undeclared codes are whole numbers such as 99, 255 or -999, and none is smaller."""

_ADJOINING = 0.5
"""A value continues the others if it is within this share of their spread from them."""

_SAMPLE_SIZE = 4096
"""So many values show well enough whether they are codes, and are quick to sort."""


@dataclass(frozen=True)
class RangeCheck:
    """Warns once if a valid range removes what look like measurements.

    Attributes
    ----------
    as_opened
        Whether the array has its file's encoding. It may then still be a transformed
        one that was saved, or changed in place.
    integers_on_disk
        Whether that file stores integers.
    """

    as_opened: bool
    integers_on_disk: bool
    _warn: WarnOnce

    @classmethod
    def of(cls, da: xr.DataArray) -> RangeCheck:
        integers = declared.dtype_on_disk(da).kind != "f"
        return cls(declared.is_as_opened(da), integers, shared_with_call("valid range"))

    @property
    def has_warned(self) -> bool:
        return self._warn.done

    def __call__(
        self, removed: Array, kept: Array, bounds: tuple[float, float]
    ) -> None:
        """Judge the values of one block that the range, ``bounds``, has removed."""
        if not removed.size or self._are_codes(removed, kept):
            return
        self._warn(
            f"values outside the declared valid range, {bounds[0]:g} to {bounds[1]:g}, "
            "are treated as gaps, but they look like measurements; if the range no "
            "longer fits (after a logarithm, an anomaly or a change of units), delete "
            "the attributes valid_range, valid_min and valid_max",
            MissingValueWarning,
        )

    def _are_codes(self, removed: Array, kept: Array) -> bool:
        step = removed.size // _SAMPLE_SIZE + 1
        distinct = np.unique(removed[::step]).astype(float)
        if distinct.size > _MAX_CODES:
            return False
        whole = distinct == distinct.round()
        if not self.as_opened:
            return bool((whole & (abs(distinct) >= _SMALLEST_CODE)).all())
        if self.integers_on_disk or not kept.size:
            return True
        low, high = float(kept.min()), float(kept.max())
        margin = _ADJOINING * (high - low)
        adjoining = (low - margin <= distinct) & (distinct <= high + margin)
        return bool((whole | ~adjoining).all())
