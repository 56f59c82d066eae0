"""From a DataArray to a stack of slices, and from arrays back to variables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xspin.grid.axes import find_dims, warn_if_no_map
from xspin.grid.declared import with_plain_flags
from xspin.grid.globe import spans_globe
from xspin.grid.mask import align_mask, mask_or_carried
from xspin.grid.missing import Decoder, decode, decoded_attrs, has_band_packing
from xspin.models.tile import is_valid
from xspin.tiling.stack import Stack


@dataclass(frozen=True)
class Field:
    """An input that has been checked, with its spatial dimensions found."""

    array: xr.DataArray
    y: Hashable
    x: Hashable
    decoder: Decoder
    stack: Stack

    @classmethod
    def of(
        cls,
        da: xr.DataArray,
        *,
        dims: Sequence[Hashable] | None = None,
        mask: Any = None,
        periodic: bool | None = None,
        nodata: float | None = None,
    ) -> Field:
        if not isinstance(da, xr.DataArray):
            raise TypeError(
                f"the data are a {type(da).__name__}; pass an xarray.DataArray"
            )
        y, x = find_dims(da, dims)
        if not da.size:
            raise ValueError(
                f"the array has the sizes {dict(da.sizes)} and so no pixels; check the "
                "selection, whose slices must run the way the coordinates do"
            )
        if periodic not in (None, True, False):
            raise TypeError(f"periodic={periodic!r} must be True, False or None")
        if has_band_packing(da):
            da, nodata = decode(da, nodata), None
        decoder = Decoder.of(da, nodata)
        da, mask = with_plain_flags(da), mask_or_carried(da, mask)
        if dims is None:
            warn_if_no_map(da, y, x)
        order = [dim for dim in da.dims if dim not in (y, x)] + [y, x]
        inside = None
        if mask is not None:
            aligned = align_mask(da, mask)
            places = tuple(
                slice(None) if dim in aligned.dims else None for dim in order
            )
            inside = aligned.transpose(*order, missing_dims="ignore").data[places]
        periodic = spans_globe(da, y, x) if periodic is None else bool(periodic)
        # A shallow copy, since reading a file's values would cache them in the input.
        raw = da.variable.copy(deep=False).transpose(*order).data
        return cls(da, y, x, decoder, Stack(raw, inside, decoder, periodic))

    @property
    def periodic(self) -> bool:
        return self.stack.periodic

    @property
    def slice_dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.array.dims if dim not in (self.y, self.x))

    def decoded(self) -> xr.DataArray:
        """The input as floats, with NaN for all that is missing or outside the mask."""
        values = self.stack.read(_blanked, name="decoded", dtype=self.decoder.dtype)
        data = self.stack.deliver({"values": values})["values"]
        return self.like(self.map(data), decoded_attrs(self.array), self.array.name)

    def value_attrs(self) -> dict[Any, Any]:
        """The input's attributes that hold for values filled in."""
        stale = (
            "ancillary_variables",
            "actual_range",
            "flag_values",
            "flag_meanings",
            "xspin_classes",
        )
        attrs = decoded_attrs(self.array)
        return {name: value for name, value in attrs.items() if name not in stale}

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse an input that already uses one of the names that a result needs."""
        for name in names:
            if name in self.array.dims or name in self.array.coords:
                kind = "dimension" if name in self.array.dims else "coordinate"
                raise ValueError(
                    f"the array has a {kind} {name!r}, a name that the result needs; "
                    f"rename it first, as in da.rename({name}='{name}_in')"
                )

    def map(self, data: Any, *lead: Hashable) -> xr.Variable:
        """A gridded result, with the input's order of dimensions after ``lead``."""
        variable = xr.Variable((*lead, *self.slice_dims, self.y, self.x), data)
        return variable.transpose(*lead, *self.array.dims)

    def table(self, data: Any, *trail: Hashable) -> xr.Variable:
        """A result for each slice."""
        return xr.Variable((*self.slice_dims, *trail), data)

    def like(
        self, variable: xr.Variable, attrs: dict[Any, Any], name: Hashable | None
    ) -> xr.DataArray:
        """A gridded result with the input's coordinates."""
        result = xr.DataArray(variable, self.array.coords, name=name)
        result.attrs = attrs
        return result


def _blanked(values: Any, inside: Any) -> Any:
    kept = is_valid(values)
    return np.where(kept if inside is None else kept & inside, values, np.nan)
