"""The dimension along which slices inform each other: its order and its spacing."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspin.models.tile import Array


@dataclass(frozen=True)
class Along:
    """A dimension whose slices are worked on in the order of its coordinate.

    Attributes
    ----------
    order
        The indices that sort the slices. Equal dates keep their order.
    positions
        The sorted coordinate, as floats of which only the differences matter.
    """

    dim: Hashable
    order: Array
    positions: Array

    @classmethod
    def of(
        cls, da: xr.DataArray, dim: Hashable, spatial: tuple[Hashable, ...]
    ) -> Along:
        others = [name for name in da.dims if name not in spatial]
        remedy = f"use one of {others}" if others else "it needs a stack of slices"
        if not isinstance(dim, Hashable) or dim not in da.dims:
            raise ValueError(
                f"along={dim!r} is not among the dimensions {da.dims}; {remedy}"
            )
        if dim in spatial:
            raise ValueError(
                f"along={dim!r} is one of the spatial dimensions {spatial}; {remedy}, "
                "or name the spatial ones with dims="
            )
        positions = _positions(da[dim].values)
        if not np.isfinite(positions).all():
            raise ValueError(
                f"along={dim!r} has a coordinate with missing values, so its slices "
                f"have no order; correct it, or remove it with drop_vars({dim!r})"
            )
        order = np.argsort(positions, kind="stable")
        return cls(dim, order, positions[order])

    def sort(self, array: Any) -> Any:
        """Sort the third axis from the end, unless the array is repeated along it."""
        return _take(array, self.order)

    def unsort(self, array: Any, axis: int = -3) -> Any:
        """Put sorted slices back into the input's order."""
        return _take(array, np.argsort(self.order), axis)


def _take(array: Any, order: Array, axis: int = -3) -> Any:
    steps = np.diff(order)
    if array.shape[axis] == 1 or (steps == 1).all():
        return array
    index = slice(None, None, -1) if (steps == -1).all() else order
    return array[(slice(None),) * (axis % array.ndim) + (index,)]


def _positions(values: Array) -> Array:
    """A coordinate as floats. Names, such as those of bands, are simply counted."""
    if values.dtype.kind in "fiu":
        return values.astype(float)
    if values.dtype.kind in "Mm":
        origin = np.zeros((), values.dtype)
        return np.asarray((values - origin) / np.timedelta64(1, "s"), float)
    if all(hasattr(value, "timetuple") for value in values):
        # Dates of cftime or datetime. A fixed origin gives each part of a stack the
        # same numbers as the whole.
        origin = values[0].replace(year=1970, month=1, day=1)
        if hasattr(origin, "hour"):
            origin = origin.replace(hour=0, minute=0, second=0, microsecond=0)
        return np.array([(value - origin).total_seconds() for value in values])
    return np.arange(len(values), dtype=float)
