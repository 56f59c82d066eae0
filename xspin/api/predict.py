"""Values for the gaps, with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xspin.api import options
from xspin.api.call import Call
from xspin.api.review import reviewed
from xspin.keywords import (
    Bounds,
    Covariates,
    Dims,
    TransformName,
    Window,
    documented,
)
from xspin.operations.base import Operation
from xspin.operations.predict import Predict


@reviewed("values")
@documented
def predict(
    da: xr.DataArray,
    *,
    dims: Dims | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    members: int = 16,
    seed: int = 0,
    max_gap: float | None = None,
    along: Hashable | None = None,
    window: Window = 8,
    covariates: Covariates | None = None,
    transform: TransformName | None = None,
    interval: float | None = None,
    model: str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fill each gap with its likeliest value, and say how far off that may be.

    {parameters}

    Returns
    -------
    xarray.Dataset
        ``estimate``, which equals the result of ``fill``; ``standard_error``, which
        is 0 where observed; and ``status``. With ``interval`` it also has ``lower``
        and ``upper``.

    Examples
    --------
    >>> da = xr.DataArray([[1, 2, 3], [1, float("nan"), 3], [1, 2, 3]])
    >>> result = predict(da, interval=0.9)
    >>> print(result.estimate.values[1].round(2))
    [1. 2. 3.]
    >>> print((result.upper > result.lower).values[1])
    [False  True False]
    """
    call = Call("predict", **locals())
    kind = options.value_model(call.field, model, "predict")
    interval = options.probability("interval", interval)
    operation = Predict(call.model(kind, None, errors=True), interval)
    call.field.reserve(operation.outputs(call.field.decoder.dtype))
    variables = value_maps(call, operation)
    return call.metadata(interval=interval, model=model).dataset(variables, {})


def value_maps(call: Call, operation: Operation) -> dict[str, xr.Variable]:
    """The results of an operation on values, on the input's dimensions."""
    field = call.field
    solved, _ = call.solve([operation], None)
    maps = {name: field.stack.like_input(array) for name, array in solved.maps.items()}
    return {name: field.map(data) for name, data in call.deliver(maps).items()}
