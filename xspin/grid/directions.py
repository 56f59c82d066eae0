"""Recognise angles round a full circle, whose plain average may be far off."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xspin.exceptions import ValuesWarning
from xspin.grid.axes import text_of
from xspin.grid.slips import Slip
from xspin.models.tile import Array

_ANGULAR_UNITS = r"(arc_?)?deg(ree)?s?|°|rad(ian)?s?"
_COMPASS_UNITS = r"(deg(ree)?s?|°)[_ ]?\(?(t\b|true|.*(from|clockwise|magnetic)).*"
_STANDARD_NAMES = r"(^|_)direction(_|$)|azimuth_angle|_course$|_orientation$"
_NAMES = r"dir(ection)?(\b|_|\d)|aspect|azimuth|bearing|heading|phase|\b(m?wd|dd)\d*\b"

_JUMP = 0.75
"""Neighbours that differ by this share of a turn lie on both sides of its end."""

_MIN_JUMPS = 4
"""If the attributes only hint at directions, so many such pairs must bear it out."""


def wrapping_directions(da: xr.DataArray, sample: Array | None) -> Slip | None:
    """Directions are averaged, and may lie on both sides of where their scale ends.

    ``sample`` is None while that of a lazy array is incomplete.
    """
    units, standard_name = text_of(da, "units"), text_of(da, "standard_name")
    compass = bool(re.fullmatch(_COMPASS_UNITS, units))
    angular = compass or bool(re.fullmatch(_ANGULAR_UNITS, units))
    if units and not angular:
        return None
    words = f"{da.name} {text_of(da, 'long_name')} {standard_name}".lower()
    named = bool(re.search(_NAMES, words))
    certain = (
        compass or (angular and named) or re.search(_STANDARD_NAMES, standard_name)
    )
    turn = 2 * np.pi if units.startswith("rad") else 360
    if sample is None:
        wraps = bool(certain)
    elif certain:
        wraps = _spread(sample) >= turn / 2
    else:
        wraps = (angular or named) and _jumps_by_a_turn(sample, turn)
    if not wraps:
        return None
    return Slip(
        "the array holds directions, which are treated as plain numbers, so a gap "
        "between 359° and 1° is filled with 180°; fill the sine and the cosine of the "
        "direction, or the two components of the vector, and combine them with arctan2",
        ValuesWarning,
    )


def _spread(sample: Array) -> float:
    values = sample[np.isfinite(sample)].astype(float)
    return float(np.ptp(values)) if values.size else 0


def _jumps_by_a_turn(sample: Array, turn: float) -> bool:
    """Whether the values span one turn at most, and jump from one end to the other."""
    if _spread(sample) > turn:
        return False
    jumps = 0
    for lines in sample, sample.swapaxes(-1, -2):
        # Each observation is compared with the next in its line, across any gap.
        *place, _ = np.nonzero(np.isfinite(lines))
        same_line = (np.diff(place) == 0).all(axis=0)
        steps = abs(np.diff(lines[np.isfinite(lines)]))
        jumps += int(np.count_nonzero(same_line & (steps > _JUMP * turn)))
    return jumps >= _MIN_JUMPS
