"""The members of an ensemble, each of which is a complete field."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xspin.api.call import Call
from xspin.api.review import reviewed
from xspin.keywords import (
    Binning,
    Bounds,
    Categories,
    Covariates,
    Dims,
    Dynamics,
    Thresholds,
    TransformName,
    Window,
    documented,
)
from xspin.operations.simulate import Simulate


@reviewed("classes")
@documented
def simulate(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    thresholds: Thresholds | None = None,
    categories: Categories | None = None,
    binning: Binning = "width",
    model: str | None = None,
    members: int = 16,
    dynamics: Dynamics | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    k: int = 5,
    seed: int = 0,
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    max_gap: float | None = None,
    along: Hashable | None = None,
    window: Window = 8,
    covariates: Covariates | None = None,
    transform: TransformName | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Fill the gaps once for each member, with the texture of the observations.

    {parameters}

    Returns
    -------
    xarray.DataArray
        Labels with a leading dimension ``realization``. For ``model="soft"`` it holds
        values instead, unless ``classes`` or ``thresholds`` is given.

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
    call = Call("simulate", **locals())
    model, kind = call.class_model(model)
    field = call.field
    field.reserve(["realization"])

    names_classes = classes is not None or thresholds is not None or binning != "width"
    found = call.classes() if names_classes or not kind.reads_values else None
    chosen, count = call.model(kind, found), call.settings.members
    operations = [
        Simulate(chosen, range(first, min(first + kind.group, count)))
        for first in range(0, count, kind.group)
    ]
    solved, _ = call.solve(operations, found)
    fields = solved.maps["realizations"]
    fields = field.stack.like_input(found.coded(fields) if found else fields)
    variable = field.map(call.deliver({"fields": fields})["fields"], "realization")

    metadata = call.metadata(found, ensemble=True, model=model)
    record = metadata.record(gridded=True)
    if found:
        attrs = metadata.describe("label") | found.attrs() | record
        result = field.like(variable, attrs, "label")
    else:
        result = field.like(variable, field.value_attrs() | record, da.name)
    numbers = np.arange(count, dtype=np.int32)
    return result.assign_coords(realization=metadata.coordinate("realization", numbers))
