"""The conditions of ``--where``, which are parsed and never evaluated as code."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

_ORDERINGS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = re.compile(r"([^<>=!]+)(>=|<=|!=|==|=|>|<)([^<>=!]+)")

_ROUNDING = 4 * float(np.finfo(np.float32).eps)
"""Unpacking makes 30 × 0.01 differ from 0.3 by less than this share."""


@dataclass(frozen=True)
class Condition:
    """One variable compared with one number, or with a list of them by = and !=."""

    name: str
    comparison: str
    numbers: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Condition:
        """Read a condition such as ``quality_level>=4`` or ``SCL!=3,8,9``."""
        match = _FORM.fullmatch(text.strip())
        try:
            numbers = tuple(map(float, match[3].split(","))) if match else ()
        except ValueError:
            numbers = ()
        if not (match and numbers and np.isfinite(numbers).all()):
            raise ValueError(
                f"--where {text!r} is no condition; write one variable, one of =, !=, "
                "<, <=, > and >=, and numbers, in quotes: 'quality_level>=4' or "
                "'SCL=4,5,6'; repeat --where for several conditions"
            )
        if match[2] in _ORDERINGS and len(numbers) > 1:
            raise ValueError(
                f"--where {text!r} compares with several numbers, which only = and != "
                "can do; give one number"
            )
        return cls(match[1].strip(), match[2], numbers)

    def holds(self, values: xr.DataArray) -> xr.DataArray:
        """Where decoded values meet the condition. A missing value meets none."""
        equal: Any = False
        for number in self.numbers:
            # Codes and counts are whole, and must match exactly however large.
            room = min(_ROUNDING * abs(number), 0.25)
            equal = equal | (abs(values - number) <= room)
        if self.comparison in ("=", "=="):
            result = equal
        elif self.comparison == "!=":
            result = ~equal & values.notnull()
        else:
            ordered = _ORDERINGS[self.comparison](values, self.numbers[0])
            result = ordered | equal if "=" in self.comparison else ordered & ~equal
        return values.copy(deep=False, data=result.data)
