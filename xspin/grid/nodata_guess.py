"""Recognise a number that marks gaps although nothing declares it."""

from __future__ import annotations

import re

import numpy as np

from xspin.exceptions import MissingValueWarning
from xspin.grid.slips import Slip
from xspin.models.tile import Array

_USUAL_CODES = {-1, 0, 255, -128, 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31)}

_HUGE = 1e19
"""No physical field reaches the fill values that models use, such as 1e20."""

_MIN_VALUES = 20
"""Fewer values than this show no pattern."""

_MIN_REPEATS = 3
_COMMON = 0.005
"""A value that occurs so often, and in this share of the pixels, is no stray."""

_ISOLATION = 5
"""A nodata value lies more than so many usual steps from the nearest other value."""

_TAIL = 0.05
"""The empty range beside a nodata value is at least half as wide as the range that this
share of the nearest values fills. Values that run up to a true limit leave less."""

_FADING_SHARE = 0.85
"""Beside a true extreme, such as dry ground, this share of values is nearer to it than
the typical value elsewhere is. Beside a code, about half are."""


def guess_nodata(sample: Array) -> np.floating | None:
    """The lowest or the highest value, if it stands apart as a code would.

    The sample has y and x last, and NaN in its gaps.
    """
    if np.count_nonzero(np.isfinite(sample)) < _MIN_VALUES:
        return None
    for extreme in np.nanmin(sample), np.nanmax(sample):
        if _is_a_code(float(extreme), sample.astype(float)):
            return sample.dtype.type(extreme)  # type: ignore[no-any-return]
    return None


def undeclared_nodata(code: np.floating) -> Slip:
    """What to tell the user of the value that :func:`guess_nodata` has found."""
    text = str(code).removesuffix(".0")
    return Slip(
        f"the value {text} stands apart from all others and is treated as an "
        f"observation; if it marks gaps, pass nodata={text} (--nodata {text})",
        MissingValueWarning,
    )


def _is_a_code(extreme: float, sample: Array) -> bool:
    marked = sample == extreme
    others = np.isfinite(sample) & ~marked
    count, other_count = np.count_nonzero(marked), np.count_nonzero(others)
    if other_count < _MIN_VALUES / 2:
        return False
    huge = abs(extreme) >= _HUGE
    unmistakable = huge or bool(re.fullmatch(r"-?99+(\.9+)?", f"{extreme:.6g}"))
    usual = extreme in _USUAL_CODES and count >= _MIN_REPEATS
    common = count >= max(_COMMON * (count + other_count), _MIN_REPEATS)
    if not (unmistakable or usual or (common and extreme.is_integer())):
        return False

    # The other values, from the one that is nearest to the extreme to the farthest.
    rest = np.sort(sample[others])
    rest = rest if extreme < rest[0] else rest[::-1]
    steps = abs(np.diff(rest))
    steps = steps[steps > 0]
    # Among a few distinct values, each stands apart from the others.
    if steps.size < _MIN_VALUES and not unmistakable:
        return False
    strays = round(_COMMON * (rest.size - 1))
    near, far = rest[strays], rest[-1 - strays]
    if abs(rest[0] - extreme) > abs(far - near):
        # Of only two values, the more common one is the data.
        return bool(steps.size or huge or count < other_count)

    # A code that is close to the data, such as 0 in an image, shows in the map: it
    # borders on typical values, whereas a true extreme borders on nearly extreme ones.
    tail = abs(rest[round(_TAIL * (rest.size - 1))] - near)
    least = max(_ISOLATION * np.median(steps), tail / 2)
    if not (usual and abs(near - extreme) > least):
        return False
    border = _beside(marked) & others
    if not border.any():
        return False
    distance, elsewhere = abs(sample - extreme), others & ~border
    typical = np.median(distance[elsewhere if elsewhere.any() else others])
    return bool(np.mean(distance[border] < typical) < _FADING_SHARE)


def _beside(marked: Array) -> Array:
    """The pixels that share a side with a marked one."""
    beside = np.zeros_like(marked)
    beside[..., 1:] |= marked[..., :-1]
    beside[..., :-1] |= marked[..., 1:]
    beside[..., 1:, :] |= marked[..., :-1, :]
    beside[..., :-1, :] |= marked[..., 1:, :]
    return beside
