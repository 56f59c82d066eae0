"""Label the observations, and fill nothing."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xspin.api import options
from xspin.grid.classes import Binning, Categories, Classes, Thresholds
from xspin.grid.field import Field
from xspin.grid.metadata import Metadata
from xspin.models.tile import Array, is_outside
from xspin.tiling.graph import DaskArray
from xspin.tiling.turns import by_slice


def discretize(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
) -> xr.DataArray:
    """Label each observed pixel by its class, as ``classify`` would.

    Parameters
    ----------
    da, classes, thresholds, categories, binning, dims, mask, periodic, nodata
        As for :func:`xspin.classify`.

    Returns
    -------
    xarray.DataArray
        Labels from 1, and 0 in the gaps. Categories keep their codes, and their gaps
        hold the attribute ``unlabelled``.

    Examples
    --------
    >>> da = xr.DataArray([[0.0, 1.0, 2.0], [3.0, float("nan"), 6.0]])
    >>> print(discretize(da, 3).values)
    [[1 1 1]
     [2 0 3]]
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    named = Classes.of(field, classes, thresholds, categories, binning)
    turn = by_slice if isinstance(named.thresholds, DaskArray) else None
    labels = named.pixels(field).read("discretize", turn=turn)
    if mask is not None:
        labels = labels.map_blocks(_without_land, meta=labels._meta)
    data = field.stack.deliver({"label": named.coded(labels)})["label"]

    arguments = options.recorded(
        field, **named.recorded(thresholds, binning), nodata=nodata
    )
    metadata = Metadata(field, "discretize", arguments)
    attrs = metadata.describe("label") | named.attrs() | metadata.record(gridded=True)
    return field.like(field.map(data), attrs, "label")


def _without_land(labels: Array) -> Array:
    return np.asarray(labels * ~is_outside(labels))
