"""Tell attributes and GDAL's tags apart by the change that makes them untrue."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

GDAL_STATISTICS = r"STATISTICS_.*|TIFFTAG_M..SAMPLEVALUE"
STATISTICS = rf"actual_range|{GDAL_STATISTICS}"
"""They sum up the values, so they go once the gaps are filled."""

SCALING = (
    r"scale(s|_factor(_err)?)?|offsets?|add_offset(_err)?|calibrated_nt|_Unsigned"
    r"|valid_(range|min|max)"
)
"""They speak of the stored numbers, so they go once those are unpacked."""

GAP_MARKERS = r"_?fill_?value|missing_value|no_?data(_?val(ue)?s?)?"
"""They go once gaps are marked in another way."""

BAND_ORDER = r"NETCDF_DIM_.*|NETCDF_VARNAME"
"""With these GDAL maps the bands to NetCDF's dimensions. Other bands make them go."""

QUANTITY = (
    r"units(_metadata)?|(long|standard)_name|cell_methods|flag_(values|masks|meanings)"
)
"""They say what is measured, so they do not hold for an error or a status."""

REFERENCES = r"ancillary_variables|cell_measures|coordinates|grid_mapping"
"""They name other variables, and go if those are left behind."""


def is_of(name: Any, *kinds: str) -> bool:
    """Whether an attribute is of one of the kinds above, in any case of letters.

    GDAL writes the attribute of a NetCDF variable as ``variable#name``.
    """
    pattern = f"(.*#)?({'|'.join(kinds)})"
    return bool(kinds) and re.fullmatch(pattern, str(name), re.IGNORECASE) is not None


def without(attrs: Mapping[Any, Any], *kinds: str) -> dict[Any, Any]:
    """The attributes that are of none of these kinds."""
    return {name: value for name, value in attrs.items() if not is_of(name, *kinds)}
