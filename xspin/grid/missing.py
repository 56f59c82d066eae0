"""Missing values however they are declared, and packed values however far decoded."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xspin.models.tile import Array

SENTINELS = "_FillValue", "missing_value", "nodata", "unlabelled"
LIMITS = "valid_range", "valid_min", "valid_max"
PACKING = "scale_factor", "add_offset", "_Unsigned"


@dataclass(frozen=True)
class Decoder:
    """Turns a block as stored into floats, with NaN where it is missing.

    ``sentinels`` and ``limits`` are in the units of the block.
    """

    stored: np.dtype[Any]
    dtype: np.dtype[Any]
    sentinels: tuple[Any, ...]
    limits: tuple[float, float]
    scale: Any = 1
    offset: Any = 0

    @classmethod
    def of(cls, da: xr.DataArray, nodata: float | None) -> Decoder:
        if da.dtype.kind not in "biuf":
            raise TypeError(
                f"the array holds {da.dtype} values, but real numbers are needed; "
                "convert it first, for example with astype(float) or abs()"
            )
        if nodata is not None and not isinstance(nodata, Real | np.bool_):
            raise TypeError(f"nodata={nodata!r} must be the number that marks a gap")
        stored = da.dtype.newbyteorder("=")
        if stored.kind == "i" and str(da.attrs.get("_Unsigned")).lower() == "true":
            stored = np.dtype(f"u{stored.itemsize}")
        scale, offset = _packing(da.attrs)
        dtype = np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)
        if (scale, offset) != (1, 0):
            dtype = _unpacked_dtype(da)
        numbers = _sentinels(da) + ([] if nodata is None else [nodata])
        sentinels = tuple(dict.fromkeys(_stored_as(numbers, stored, da.dtype)))
        return cls(stored, dtype, sentinels, _limits(da, stored), scale, offset)

    @property
    def bounds(self) -> tuple[float, float]:
        """The valid range in decoded units."""
        low, high = sorted(limit * self.scale + self.offset for limit in self.limits)
        return float(low), float(high)

    def __call__(self, block: Array) -> Array:
        block = np.asarray(block).astype(self.stored, copy=False)
        tests = [block == sentinel for sentinel in self.sentinels]
        low, high = self.limits
        if (low, high) != (-np.inf, np.inf):
            tests.append((block < low) | (block > high))
        values = block.astype(self.dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            # In place and in this order, as xarray does, to give the same bits.
            values = values.copy()
            with np.errstate(over="ignore"):
                values *= self.scale
                values += self.offset
        for missing in tests:
            if missing.any():
                values = np.where(missing, np.nan, values)
        return values


def decoded_attrs(da: xr.DataArray) -> dict[Any, Any]:
    """The attributes that still hold once the values are decoded."""
    packed = _packing(da.attrs) != (1, 0) or _packing(da.encoding) != (1, 0)
    stale = SENTINELS + PACKING + (LIMITS if packed or da.dtype.kind != "f" else ())
    return {name: value for name, value in da.attrs.items() if name not in stale}


def _packing(source: dict[Any, Any]) -> tuple[Any, Any]:
    scale, offset = source.get("scale_factor", 1), source.get("add_offset", 0)
    return np.ravel(scale)[0], np.ravel(offset)[0]


def _unpacked_dtype(da: xr.DataArray) -> np.dtype[Any]:
    attrs = {name: da.attrs[name] for name in PACKING if name in da.attrs}
    empty = xr.Dataset({"values": ("x", np.empty(0, da.dtype), attrs)})
    return np.result_type(xr.decode_cf(empty)["values"].dtype, np.float32)


def _numbers(source: dict[Any, Any], name: str) -> Array:
    numbers = np.ravel(source.get(name, []))
    if source.get(name) is None or numbers.dtype.kind in "biuf":
        return numbers[: None if source.get(name) is not None else 0]
    try:
        return np.array(" ".join(numbers).replace(",", " ").split(), float)
    except (TypeError, ValueError):
        raise ValueError(
            f"the attribute {name}={source[name]!r} is not a number; correct or "
            "delete it"
        ) from None


def _was_unpacked(da: xr.DataArray) -> bool:
    return da.dtype.kind == "f" and _packing(da.encoding) != (1, 0)


def _sentinels(da: xr.DataArray) -> list[Any]:
    sources = [da.attrs] if _was_unpacked(da) else [da.attrs, da.encoding]
    found = [
        n for source in sources for key in SENTINELS for n in _numbers(source, key)
    ]
    if _was_unpacked(da):
        # xarray masks the CF attributes alone, and unpacks any other sentinel.
        scale, offset = _packing(da.encoding)
        unpacked = np.array(found, da.dtype)
        unpacked *= scale
        unpacked += offset
        found = list(unpacked)
    return found


def _stored_as(
    numbers: list[Any], stored: np.dtype[Any], given: np.dtype[Any]
) -> list[Any]:
    """Those of the numbers that the type can hold, in that type."""
    kept = []
    for number in numbers:
        if stored.kind != given.kind and number < 0:  # signed bits of unsigned data
            number = int(number) + 2 ** (8 * stored.itemsize)
        with np.errstate(over="ignore", invalid="ignore"):
            cast = np.asarray(number).astype(stored)[()]
        if np.isfinite(cast) and (stored.kind == "f" or cast == number):
            kept.append(cast)
    return kept


def _limits(da: xr.DataArray, stored: np.dtype[Any]) -> tuple[float, float]:
    span = _numbers(da.attrs, "valid_range")
    if len(span) not in (0, 2):
        raise ValueError(
            f"the attribute valid_range={span.tolist()} must hold two numbers; "
            "correct or delete it"
        )
    low = [*_numbers(da.attrs, "valid_min"), *span[:1]]
    high = [*_numbers(da.attrs, "valid_max"), *span[1:]]
    if not low + high:
        return -np.inf, np.inf
    kind = np.result_type(*low, *high)
    limits = np.array([max(low, default=-np.inf), min(high, default=np.inf)], float)
    unsigned = str((da.attrs | da.encoding).get("_Unsigned")).lower() == "true"
    if unsigned and kind.kind == "i":
        limits[np.isfinite(limits) & (limits < 0)] += 2.0 ** (8 * kind.itemsize)
    # CF wants limits in packed units. Those of a float type on integers are not.
    on_disk = np.dtype(da.encoding.get("dtype", da.dtype))
    whole = (limits == np.round(limits)).all()
    in_packed_units = kind.kind != "f" or on_disk.kind == "f"
    if _was_unpacked(da) and in_packed_units:
        scale, offset = _packing(da.encoding)
        slack = np.array([-0.5, 0.5]) * (on_disk.kind != "f" and whole)
        limits = np.sort((limits + slack) * scale + offset)
    elif not in_packed_units and _packing(da.attrs) != (1, 0):
        scale, offset = _packing(da.attrs)
        limits = np.sort((limits - offset) / scale).round()
    elif _lost_packing(da, kind):
        return -np.inf, np.inf
    return float(limits[0]), float(limits[1])


def _lost_packing(da: xr.DataArray, kind: np.dtype[Any]) -> bool:
    """Whether limits come from a packed file whose scale an operation has dropped."""
    short = kind.kind in "iu" and kind.itemsize <= 2
    lost = short and da.dtype.kind == "f" and "dtype" not in da.encoding
    if lost:
        warnings.warn(
            f"the valid range of {da.name!r} is in {kind} but its values are floats, "
            "and their encoding is gone, so its units are unknown and it is ignored; "
            "pass the array as opened (with mask= instead of where), or delete "
            "valid_range, valid_min and valid_max from its attrs",
            stacklevel=2,
        )
    return lost
