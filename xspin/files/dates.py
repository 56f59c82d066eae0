"""Find the dates of files that are to be joined, and count them in the same units.

Times stay numbers, as in the files, so that any calendar and any unit will do.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from xspin.grid.axes import find_dims, text_of
from xspin.grid.declared import LIMITS
from xspin.grid.missing import decode

_START = "time_coverage_start"
"""The attribute in which files that have no time variable give their date."""

_EPOCH = "1970-01-01"

_OTHER_DATE_FORMS = "%Y-%m", "%Y-%j", "%Y/%m/%d", "%d-%b-%Y"
"""As in 2020-01, 2020-031, 2020/01/31 and 31-JAN-2020."""

_SAME_CALENDAR = {
    "": "standard",
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}


def with_dates(
    parts: Sequence[xr.Dataset], paths: Sequence[Path], name: str
) -> tuple[list[xr.Dataset], Hashable, Hashable | None]:
    """Give the files a time coordinate in common units, if they have dates.

    Returns the files, the dimension to join them along, and the name of the
    coordinate, which is None if there are no dates. ``name`` is to be filled.
    """
    clocks = [_time_variable(part, name) for part in parts]
    clock = clocks[0] if len(set(clocks)) == 1 else None
    if clock is not None:
        parts = [part.set_coords(clock) for part in parts]
        parts = _in_common_units(parts, paths, clock)
    dim = _time_dim(parts[0], name, clock)
    single = all(part.sizes.get(dim, 1) == 1 for part in parts)
    # Some products write the same dummy time into every file.
    dummy = clock is None or all(
        part[clock].variable.equals(parts[0][clock].variable) for part in parts
    )
    starts = [_start(part, name) if dummy and single else None for part in parts]
    if None not in starts and (clock is None or len(set(starts)) > 1):
        clock = clock or dim
        dated = zip(parts, starts, strict=True)
        return [_dated(part, clock, dim, start) for part, start in dated], dim, clock
    ways = [(one, start is None) for one, start in zip(clocks, starts, strict=True)]
    if clock is None and len(set(ways)) > 1:
        odd = next(
            path for path, way in zip(paths, ways, strict=True) if way != ways[0]
        )
        raise ValueError(
            f"{odd} does not give its date as {paths[0]} does, so they cannot be put "
            f"in order; give all files the same time variable, or {_START}"
        )
    return list(parts), dim, clock


def _time_variable(ds: xr.Dataset, name: str) -> Hashable | None:
    """The variable that most likely dates the slices of ``ds[name]``."""

    def rank(key: Hashable) -> tuple[bool, ...]:
        variable = ds[key]
        return (
            variable.ndim == 1 and variable.dims[0] in ds[name].dims,
            _counts_time(variable),
            _is_called_time(variable),
            key in ds.dims,
            key in ds.coords,
        )

    def could_date(key: Hashable) -> bool:
        variable = ds[key]
        fits = variable.size == 1 or (variable.ndim == 1 and variable.dims[0] in others)
        marked = _is_called_time(variable) or (
            key in ds.coords and _counts_time(variable)
        )
        return fits and marked and variable.ndim < 2 and _sorts_by_time(variable)

    others = set(ds[name].dims) - set(find_dims(ds[name]))
    candidates = filter(could_date, ds.variables)
    return max(candidates, key=rank, default=None)


def _sorts_by_time(variable: xr.DataArray) -> bool:
    """Whether it holds numbers, or dates as text that start with the year."""
    if variable.dtype.kind in "iuf":
        return True
    texts = variable.values.ravel().astype(str)
    return all(re.match(r"\d{4}-\d\d", text) for text in texts)


def _counts_time(variable: xr.DataArray) -> bool:
    return " since " in text_of(variable, "units")


def _is_called_time(variable: xr.DataArray) -> bool:
    return (
        str(variable.name).lower() in ("time", "t")
        or text_of(variable, "standard_name") == "time"
        or text_of(variable, "axis") == "t"
    )


def _time_dim(ds: xr.Dataset, name: str, clock: Hashable | None) -> Hashable:
    if clock is not None:
        return ds[clock].dims[0] if ds[clock].ndim else clock
    return next((dim for dim in ds[name].dims if str(dim).lower() == "time"), "time")


def _start(ds: xr.Dataset, name: str) -> float | None:
    """The seconds from 1970 to the start of a file's coverage, if it gives one."""
    attrs = ds.encoding.get("inherited", {}) | ds.attrs | ds[name].attrs
    text = str(attrs.get(_START, "")).strip()
    if not text:
        return None
    start = _parse_date(text)
    if start is None:
        raise ValueError(
            f"{ds.encoding.get('source', 'a file')} has {_START}={text!r}, which is no "
            "date like 2020-01-31T12:00Z; correct it, or give the files a time variable"
        )
    return start.replace(tzinfo=start.tzinfo or datetime.UTC).timestamp()


def _parse_date(text: str) -> datetime.datetime | None:
    """A date in ISO 8601, or in another form in which day and month are plain."""
    text = re.sub(r"\s*(UTC|GMT|Z)$", "", text)
    # ESA writes dates such as 202001310000Z, which lack the "T".
    text = re.sub(r"^(\d{8})(\d{4})", r"\1T\2", text)
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    day, _, time = re.sub(r"(?<=\d)T", " ", text).partition(" ")
    for form in _OTHER_DATE_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.datetime.combine(
                datetime.datetime.strptime(day, form),
                datetime.time.fromisoformat(time or "00"),
            )
    return None


def _dated(ds: xr.Dataset, clock: Hashable, dim: Hashable, start: Any) -> xr.Dataset:
    attrs = {
        "standard_name": "time",
        "units": f"seconds since {_EPOCH}",
        "calendar": "standard",
    }
    time = ([dim], [start], attrs) if dim in ds.dims else ((), start, attrs)
    return ds.assign_coords({clock: time})


def _in_common_units(
    parts: Sequence[xr.Dataset], paths: Sequence[Path], clock: Hashable
) -> list[xr.Dataset]:
    """Convert every variable that counts time to the units it has in the first file."""
    first, converted = parts[0], []
    for part, path in zip(parts, paths, strict=True):
        if _calendar(part[clock]) != _calendar(first[clock]):
            raise ValueError(
                f"{path} has the calendar {_calendar(part[clock])!r}, but {paths[0]} "
                f"has {_calendar(first[clock])!r}; convert one with convert_calendar"
            )
        part = part.copy()
        for key in [key for key in part.variables if key in first.variables]:
            ours, theirs = first[key], part[key]
            if text_of(ours, "units") == text_of(theirs, "units"):
                continue
            if key == clock or (_counts_time(ours) and _counts_time(theirs)):
                bounds = theirs.attrs.get("bounds")
                if bounds in part.variables and "units" not in part[bounds].attrs:
                    part[bounds] = _converted(part[bounds], theirs, ours, path)
                part[key] = _converted(theirs, theirs, ours, path)
        converted.append(part)
    return converted


def _calendar(time: xr.DataArray) -> str:
    name = text_of(time, "calendar")
    return _SAME_CALENDAR.get(name, name)


def _date(number: Any, units: str, calendar: str) -> Any:
    return netCDF4.num2date(number, units, calendar)


def _converted(
    values: xr.DataArray, old: xr.DataArray, new: xr.DataArray, path: Path
) -> xr.Variable:
    """``values``, which are in the units of ``old``, in those of ``new``."""
    source, target = (str(one.attrs.get("units", "")) for one in (old, new))
    calendar = text_of(old, "calendar") or "standard"
    if source.startswith("month") and target.startswith("month"):
        calendar = "360_day"  # The only one in which a month is a unit.
    try:
        start = float(netCDF4.date2num(_date(0, source, calendar), target, calendar))
        # One step of each, measured from its own origin, so that no digits are lost.
        old_step, new_step = (
            _date(1, units, calendar) - _date(0, units, calendar)
            for units in (source, target)
        )
    except ValueError as error:
        raise ValueError(
            f"{path} counts {old.name!r} in {source!r}, which cannot be converted to "
            f"the first file's {target!r}; give all files the same units"
        ) from error
    plain = decode(values)
    attrs = {key: value for key, value in plain.attrs.items() if key not in LIMITS}
    if "units" in attrs:
        attrs["units"] = target
    data = (
        plain.data.astype(float) * old_step.total_seconds() / new_step.total_seconds()
    )
    return xr.Variable(values.dims, data + start, attrs)
