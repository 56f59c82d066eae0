"""Give every gap a class, and say how sure that is."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xspin.api import options
from xspin.grid.classes import Binning, Categories, Classes, Thresholds, are_categories
from xspin.grid.field import Field
from xspin.grid.metadata import RESULTS, VARIOGRAMS, Metadata
from xspin.models.protocol import SUMMARIES
from xspin.operations.jobs import Classify
from xspin.tiling import variograms
from xspin.tiling.graph import DaskArray
from xspin.tiling.pixels import Pixels
from xspin.tiling.solve import Solution


def classify(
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
    probabilities: bool = False,
    max_lag: int = 16,
) -> xr.Dataset:
    """Label the observed pixels by their class, and the gaps by their likeliest.

    Parameters
    ----------
    da : xarray.DataArray
        The field. A Dask-backed one gives a lazy result.
    classes : int, optional
        The number of ordered classes, 8 by default. Their thresholds come from the
        whole array, so a label means the same in every slice.
    thresholds : sequence of float, optional
        The inner thresholds instead; a class includes its upper one.
    categories : sequence of int or "auto", optional
        Unordered codes instead; by default ``flag_values``, if the array has them.
    binning : {"width", "quantile"}
        Whether ``classes`` are equally wide, or equally frequent.
    model : {"ising", "potts", "soft", "knn"}, optional
        By default Ising for ordered classes and Potts for categories.
    members : int
        The size of the ensemble. With 1 there is no uncertainty.
    dynamics : {"greedy", "cost", "thermal"}, optional
        How Ising and Potts spins move; greedy for one member and thermal for more.
    max_stencil : int
        The side of the largest square whose majority starts a gap.
    multiscale : bool
        Whether coarse scales inform wide gaps; if not, those start at random.
    k : int
        The number of neighbours for ``model="knn"``.
    seed : int
        The same seed gives the same bits, whatever the chunks.
    dims : (y, x), optional
        The spatial dimensions. All others index independent slices.
    mask : xarray.DataArray, optional
        True where the field exists. Nothing outside it is used or filled.
    periodic : bool, optional
        Whether x wraps; by default, if longitude spans the globe.
    nodata : float, optional
        A value that marks gaps without being declared.
    max_distance : float, optional
        Leave gaps that are more pixels than this from any observation.
    bounds : (low, high), optional
        Limits of the values that soft spins take; either may be None.
    probabilities : bool
        Also return the ``probability`` of every class.
    max_lag : int
        The longest lag of the variograms; 0 leaves them out.

    Returns
    -------
    xarray.Dataset
        ``label`` and ``status``; for an ensemble ``uncertainty`` and ``label_std``;
        per slice the variograms and, for Ising and Potts, the energies.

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
    max_lag = options.whole("max_lag", max_lag, 0, options.MAX_LAG)
    probabilities = options.one_of("probabilities", probabilities, [True, False])
    field.reserve(RESULTS["classify"] + ["class_id", "class_lower", "class_upper"])
    field.reserve(
        ["threshold"] * kind.per_threshold + ["direction", "lag"] * bool(max_lag)
    )
    named = Classes.of(field, *naming)

    job = Classify(
        kind(replace(settings, classes=named.count, ordered=ordered)), probabilities
    )
    arrays = field.stack.deliver(_arrays(field, named, job, max_lag))
    arguments = options.recorded(
        field,
        settings,
        **named.recorded(thresholds, binning),
        model=model,
        bounds=bounds,
        nodata=nodata,
        probabilities=probabilities,
        max_lag=max_lag,
    )
    return _dataset(Metadata(field, "classify", arguments), named, job, arrays)


def _arrays(
    field: Field, named: Classes, job: Classify, lags: int
) -> dict[str, DaskArray]:
    stack, model = field.stack, job.model
    pixels = (
        Pixels.values(stack) if model.reads_values else named.pixels(field, model.bits)
    )
    depth = variograms.reach(stack.raw.shape, lags)
    solution = Solution([job], pixels, named.table, depth)
    maps = solution.maps | {"label": named.coded(solution.maps["label"])}
    arrays = {name: stack.like_input(lazy) for name, lazy in maps.items()}
    tables = {}
    if lags:
        label, status = solution.maps["label"], solution.maps["status"]
        gamma, pairs = variograms.of_result(
            label, status, solution.layout, lags, named.ordered
        )
        for index, name in enumerate(VARIOGRAMS):
            tables[name], tables[f"{name}_pairs"] = gamma[index], pairs[index]
    tables |= solution.summaries() if model.levels else {}
    arrays |= {name: stack.like_slices(table) for name, table in tables.items()}
    return arrays | named.bounds()


def _dataset(
    metadata: Metadata, named: Classes, job: Classify, arrays: dict[str, Any]
) -> xr.Dataset:
    field, variables = metadata.field, {}
    coords = {"class_id": metadata.coordinate("class_id", named.codes)}
    for name, data in arrays.items():
        if name.startswith("class_"):
            coords[name] = metadata.coordinate(name, data, "class_id")
        elif "variogram" in name:
            variables[name] = field.table(data, "direction", "lag")
            coords |= metadata.lags(data.shape[-1])
        elif name in SUMMARIES and job.model.per_threshold:
            variables[name] = field.table(data, "threshold")
            coords["threshold"] = metadata.coordinate("threshold", named.codes[:-1])
        elif name in SUMMARIES:
            variables[name] = field.table(data[..., 0])
        else:
            variables[name] = field.map(data, *["class_id"] * (name == "probability"))
    variables["label"].attrs = named.attrs()
    return metadata.dataset(variables, coords)
