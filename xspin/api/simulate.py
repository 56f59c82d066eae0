"""The members of an ensemble, each a whole field."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xspin.api import options
from xspin.grid.classes import (
    Binning,
    Categories,
    Classes,
    Thresholds,
    are_categories,
    as_table,
)
from xspin.grid.field import Field
from xspin.grid.metadata import Metadata
from xspin.operations.jobs import Simulate
from xspin.tiling.pixels import Pixels
from xspin.tiling.solve import Solution


def simulate(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    model: str | None = None,
    members: int = 16,
    dynamics: options.Dynamics | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    k: int = 5,
    seed: int = 0,
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: options.Bounds | None = None,
) -> xr.DataArray:
    """Fill the gaps once for each member, with the texture of the observations.

    The parameters are those of :func:`xspin.classify`.

    Returns
    -------
    xarray.DataArray
        Labels with a leading dimension ``realization``; or values, for
        ``model="soft"`` when neither ``classes`` nor ``thresholds`` is given.

    Examples
    --------
    >>> da = xr.DataArray([[1, 1, 9], [1, float("nan"), 9]], dims=("y", "x"))
    >>> fields = simulate(da, 2, members=3)
    >>> fields.dims
    ('realization', 'y', 'x')
    >>> print(fields.values[:, 0])
    [[1 1 2]
     [1 1 2]
     [1 1 2]]
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    naming = classes, thresholds, categories, binning
    ordered = not are_categories(field, *naming)
    model, kind = options.model_named(model, ordered)
    settings = options.settings(
        field,
        members=members,
        dynamics=dynamics,
        max_stencil=max_stencil,
        multiscale=multiscale,
        k=k,
        bounds=bounds,
        max_distance=max_distance,
        seed=seed,
    )
    field.reserve(["realization"])
    unnamed = classes is None and thresholds is None and binning == "width"
    named = None if kind.reads_values and unnamed else Classes.of(field, *naming)

    chosen = kind(
        replace(settings, classes=named.count if named else 0, ordered=ordered)
    )
    everyone = range(settings.members)
    jobs = [
        Simulate(chosen, everyone[i : i + kind.group]) for i in everyone[:: kind.group]
    ]
    pixels = Pixels.values(field.stack)
    if named and not kind.reads_values:
        pixels = named.pixels(field, chosen.bits)
    table = named.table if named else as_table(None)
    fields = Solution(jobs, pixels, table).maps["realizations"]
    fields = field.stack.like_input(named.coded(fields) if named else fields)
    variable = field.map(
        field.stack.deliver({"fields": fields})["fields"], "realization"
    )

    given = named.recorded(thresholds, binning) if named else {}
    arguments = options.recorded(
        field, settings, **given, model=model, bounds=bounds, nodata=nodata
    )
    metadata = Metadata(field, "simulate", arguments)
    attrs = metadata.describe("label") | named.attrs() if named else field.value_attrs()
    result = field.like(
        variable, attrs | metadata.record(gridded=True), "label" if named else da.name
    )
    numbers = np.arange(settings.members, dtype=np.int32)
    return result.assign_coords(realization=metadata.coordinate("realization", numbers))
