"""Give every gap a class, and say how sure that is."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xspin.api import options
from xspin.api.call import Call
from xspin.api.review import reviewed
from xspin.grid.classes import Classes
from xspin.grid.metadata import RESULTS, VARIOGRAMS, Metadata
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
from xspin.models.protocol import SUMMARIES, Model
from xspin.operations.classify import Classify
from xspin.tiling import variograms
from xspin.tiling.arrays import DaskArray


@reviewed("classes")
@documented
def classify(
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
    probabilities: bool = False,
    max_lag: int = 16,
    max_gap: float | None = None,
    along: Hashable | None = None,
    window: Window = 8,
    covariates: Covariates | None = None,
    transform: TransformName | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Label the observed pixels by their class, and the gaps by their likeliest class.

    {parameters}

    Returns
    -------
    xarray.Dataset
        The maps ``label`` and ``status``, and for an ensemble ``uncertainty`` and
        ``label_std``. For each slice it also has the variograms and, for Ising and
        Potts, the energies.

    Examples
    --------
    >>> nan = float("nan")
    >>> da = xr.DataArray([[1, 1, 9, 9], [nan, 1, 9, nan], [1, 1, 9, 9]])
    >>> result = classify(da, thresholds=[5])
    >>> print(result.label.values)
    [[1 1 2 2]
     [1 1 2 2]
     [1 1 2 2]]
    >>> print(result.status.values[1])
    [1 0 0 1]
    """
    call = Call("classify", **locals())
    model, kind = call.class_model(model)
    max_lag = options.whole("max_lag", max_lag, 0, options.MAX_LAG)
    probabilities = options.one_of("probabilities", probabilities, [True, False])
    call.field.reserve([*RESULTS["classify"], "class_id", "class_lower", "class_upper"])
    if kind.per_threshold:
        call.field.reserve(["threshold"])
    if max_lag:
        call.field.reserve(["direction", "lag"])

    found = call.classes()
    operation = Classify(call.model(kind, found), probabilities)
    arrays = call.deliver(_lazy_results(call, found, operation, max_lag))
    metadata = call.metadata(
        found, ensemble=True, model=model, probabilities=probabilities, max_lag=max_lag
    )
    return _as_dataset(metadata, found, operation.model, arrays)


def _lazy_results(
    call: Call, classes: Classes, operation: Classify, lags: int
) -> dict[str, DaskArray]:
    stack, model = call.field.stack, operation.model
    depth = variograms.halo_depth(stack.raw.shape, lags)
    solved, layout = call.solve([operation], classes, depth)
    maps = solved.maps | {"label": classes.coded(solved.maps["label"])}
    tables = {}
    if lags:
        values, pairs = variograms.of_result(solved, layout, lags, classes.ordered)
        for index, name in enumerate(VARIOGRAMS):
            tables[name], tables[f"{name}_pairs"] = values[index], pairs[index]
    if model.levels:
        tables |= solved.summaries(model)
    return {
        **{name: stack.like_input(array) for name, array in maps.items()},
        **{name: stack.like_slices(table) for name, table in tables.items()},
        **classes.bounds(),
    }


def _as_dataset(
    metadata: Metadata, classes: Classes, model: Model, arrays: dict[str, Any]
) -> xr.Dataset:
    field, variables = metadata.field, {}
    coords = {"class_id": metadata.coordinate("class_id", classes.codes)}
    for name, data in arrays.items():
        if name.startswith("class_"):
            coords[name] = metadata.coordinate(name, data, "class_id")
        elif "variogram" in name:
            variables[name] = field.table(data, "direction", "lag")
            coords |= metadata.lags(data.shape[-1])
        elif name in SUMMARIES and model.per_threshold:
            variables[name] = field.table(data, "threshold")
            coords["threshold"] = metadata.coordinate("threshold", classes.codes[:-1])
        elif name in SUMMARIES:
            variables[name] = field.table(data[..., 0])
        elif name == "probability":
            variables[name] = field.map(data, "class_id")
        else:
            variables[name] = field.map(data)
    variables["label"].attrs = classes.attrs()
    return metadata.dataset(variables, coords)
