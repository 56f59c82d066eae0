"""Label the observations, and fill nothing."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xspin.api.call import Call
from xspin.api.review import reviewed
from xspin.keywords import (
    Binning,
    Categories,
    Dims,
    Thresholds,
    TransformName,
    documented,
)
from xspin.models.tile import Array, is_outside
from xspin.tiling.arrays import map_blocks


@reviewed("classes", fills=False)
@documented
def discretize(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    transform: TransformName | None = None,
) -> xr.DataArray:
    """Label each observed pixel by its class, as ``classify`` would.

    {parameters}

    Returns
    -------
    xarray.DataArray
        Labels from 1, and 0 in the gaps. Categories keep their codes, and their gaps
        hold the number that the attribute ``unlabelled`` gives.

    Examples
    --------
    >>> da = xr.DataArray([[0.0, 1.0, 2.0], [3.0, float("nan"), 6.0]])
    >>> print(discretize(da, 3).values)
    [[1 1 1]
     [2 0 3]]
    """
    call = Call("discretize", **locals())
    call.has_ordered_classes()
    field, found = call.field, call.classes()
    labels = found.pixels(field).read_first("discretize")
    if field.stack.inside is not None:
        labels = map_blocks("inside", _zero_outside, labels, dtype=labels.dtype)
    data = field.stack.deliver({"label": found.coded(labels)})["label"]

    metadata = call.metadata(found)
    attrs = metadata.describe("label") | found.attrs() | metadata.record(gridded=True)
    return field.like(field.map(data), attrs, "label")


def _zero_outside(labels: Array) -> Array:
    return np.asarray(labels * ~is_outside(labels))
