"""Find the attributes that are true of several files, or of several bands, together."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_BEGINNING = r"time_coverage_start|start_(date|time)|range_?beginning_?(date|time)"
_END = r"time_coverage_end|(end|stop)_(date|time)|range_?ending_?(date|time)"
_OF_ONE_FILE = r"time_coverage_duration"
"""This is wrong for the join even if all files agree on it."""


def agreed(all_attrs: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    """The attributes that all have, with the same value."""
    first, *others = all_attrs
    return {
        key: value
        for key, value in first.items()
        if all(key in other and _same(value, other[key]) for other in others)
    }


def over_time(
    attrs: Mapping[Any, Any], earliest: Mapping[Any, Any], latest: Mapping[Any, Any]
) -> dict[Any, Any]:
    """Agreed attributes, with the earliest file's beginning and the latest's end."""
    spanning = {k: v for k, v in attrs.items() if not _matches(_OF_ONE_FILE, k)}
    for pattern, own in (_BEGINNING, earliest), (_END, latest):
        spanning |= {key: own[key] for key in own if _matches(pattern, key)}
    return spanning


def _matches(pattern: str, key: Any) -> bool:
    return re.fullmatch(pattern, str(key), re.IGNORECASE) is not None


def _same(ours: Any, theirs: Any) -> bool:
    if ours is theirs or isinstance(ours, str | dict | list | tuple):
        return ours is theirs or str(ours) == str(theirs)
    numeric = all(np.asarray(one).dtype.kind in "iuf" for one in (ours, theirs))
    return bool(np.array_equal(ours, theirs, equal_nan=numeric))
