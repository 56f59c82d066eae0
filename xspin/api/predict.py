"""Values for the gaps, with their standard errors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import xarray as xr

from xspin.api import options
from xspin.grid.classes import as_table
from xspin.grid.field import Field
from xspin.grid.metadata import RESULTS, Metadata
from xspin.models import registry
from xspin.models.protocol import Settings
from xspin.operations.jobs import Predict
from xspin.tiling.pixels import Pixels
from xspin.tiling.solve import Solution


def predict(
    da: xr.DataArray,
    *,
    dims: Sequence[Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: options.Bounds | None = None,
    members: int = 16,
    seed: int = 0,
) -> xr.Dataset:
    """Fill the gaps with the soft-spin model, and say how far off each may be.

    Parameters
    ----------
    da, dims, mask, periodic, nodata, max_distance, bounds
        As for :func:`xspin.classify`.
    members, seed : int
        Accepted as by the other verbs. Nothing is drawn, so neither has an effect.

    Returns
    -------
    xarray.Dataset
        ``estimate``, which equals ``fill``; ``standard_error``, which is 0 where
        observed; and ``status``.

    Examples
    --------
    >>> da = xr.DataArray([[1, 2, 3], [1, float("nan"), 3], [1, 2, 3]])
    >>> result = predict(da)
    >>> print(result.estimate.values[1].round(2))
    [1. 2. 3.]
    >>> print(result.standard_error.values[1] > 0)
    [False  True False]
    """
    field = Field.of(da, dims=dims, mask=mask, periodic=periodic, nodata=nodata)
    settings = options.settings(
        field, members=members, bounds=bounds, max_distance=max_distance, seed=seed
    )
    field.reserve(RESULTS["predict"])
    variables = estimates(field, settings, "predict")
    arguments = options.recorded(
        field, bounds=bounds, max_distance=max_distance, nodata=nodata
    )
    return Metadata(field, "predict", arguments).dataset(variables, {})


def estimates(field: Field, settings: Settings, verb: str) -> dict[str, xr.Variable]:
    """The variables of ``predict``, or for ``fill`` the estimate alone."""
    options.require_values(field, verb)
    job = Predict(registry.MODELS[registry.FOR_VALUES](settings), verb == "predict")
    maps = Solution([job], Pixels.values(field.stack), as_table(None)).maps
    arrays = {name: field.stack.like_input(lazy) for name, lazy in maps.items()}
    return {name: field.map(data) for name, data in field.stack.deliver(arrays).items()}
