"""Checks of single keywords. Each returns the value in its one normal form."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

Check = Callable[[str, Any], Any]
"""It takes the keyword's name, for the message of an error, and its value."""

MAX_GAP = 2048
"""Every block gets a halo that is as deep as ``max_gap``."""

MAX_WINDOW = 64
"""The most slices on one side. The statistics cost their number squared."""


def whole(low: int, high: int) -> Check:
    def check(name: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(
                f"{name}={value!r} must be a whole number from {low} to {high}"
            )
        if not low <= int(value) <= high:
            raise ValueError(f"{name}={value!r} is out of range; use {low} to {high}")
        return int(value)

    return check


def one_of(*choices: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        if not (isinstance(value, str | bool | np.bool_) and value in choices):
            listed = ", ".join(map(repr, choices))
            raise ValueError(f"{name}={value!r} is unknown; use one of {listed}")
        return choices[choices.index(value)]

    return check


true_or_false = one_of(True, False)


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def one_or_more(check: Check) -> Check:
    """A value or a sequence of values, as a tuple."""

    def check_all(name: str, value: Any) -> tuple[Any, ...]:
        listed = list(value) if np.ndim(value) else [value]
        if not listed:
            raise ValueError(f"{name}={value!r} is empty; list one value or more")
        return tuple(check(name, one) for one in listed)

    return check_all


def odd(check: Check) -> Check:
    """The side of a square that has a centre."""

    def check_odd(name: str, value: Any) -> Any:
        side = check(name, value)
        if side % 2 == 0:
            raise ValueError(
                f"{name}={side} is even, and such a square has no centre; "
                f"use {side - 1} or {side + 1}"
            )
        return side

    return check_odd


def fraction(kind: str, example: float) -> Check:
    def check(name: str, value: Any) -> float:
        if not (isinstance(value, Real) and 0 < float(value) < 1):
            raise ValueError(
                f"{name}={value!r} must be a {kind} above 0 and below 1, such as "
                f"{example}"
            )
        return float(value)

    return check


def bounds(name: str, value: Any) -> tuple[float | None, float | None]:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if not (is_pair and all(end is None or isinstance(end, Real) for end in value)):
        raise TypeError(f"{name}={value!r} must be (low, high); either may be None")
    low, high = value
    if not (-math.inf if low is None else low) < (math.inf if high is None else high):
        raise ValueError(f"{name}={value!r} leave no room; low must be below high")
    return low, high


def distance(name: str, value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(
            f"{name}={value!r} must be a number of pixels, 0 or more; None fills every "
            "gap"
        )
    return value


def diameter(name: str, value: Any) -> Any:
    if distance(name, value) > MAX_GAP:
        raise ValueError(
            f"{name}={value!r} is too large; use at most {MAX_GAP} pixels, or None to "
            "fill every gap"
        )
    return value


def window(name: str, value: Any) -> int | tuple[int, int]:
    sides = value if isinstance(value, tuple | list) else (value, value)
    if len(sides) != 2:
        raise ValueError(
            f"{name}={value!r} must be a number of slices, or (before, after)"
        )
    before, after = (whole(0, MAX_WINDOW)(name, side) for side in sides)
    return before if before == after else (before, after)
