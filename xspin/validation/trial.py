"""Fill one set of hidden pixels with one model: the step that ``validate`` repeats."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xspin.api.classify import classify
from xspin.api.discretize import discretize
from xspin.api.predict import predict
from xspin.api.variogram import variogram
from xspin.grid.classes import Classes
from xspin.grid.field import Field
from xspin.grid.mask import align
from xspin.grid.missing import decode
from xspin.models.registry import MODELS
from xspin.tiling.arrays import DaskArray
from xspin.validation import scores
from xspin.validation.blocks import read_again
from xspin.validation.distances import distance_bins
from xspin.warn import quiet

_CLASSIFY_ONLY = "dynamics", "max_stencil", "multiscale"

_SHARED_GAPS = 0.95
"""A covariate shares the field's gaps if it is missing in this share of them."""


class Candidate(NamedTuple):
    """A model with the keywords to call it with, and its name in the result."""

    name: str
    model: str
    keywords: Mapping[str, Any]


class Run(NamedTuple):
    """What a candidate made of one set of hidden pixels."""

    scores: dict[str, Any]
    label: xr.Variable


class Truth:
    """The field before anything is hidden, in values and in its fixed classes.

    Attributes
    ----------
    observed, gaps
        Where there is an observation, and where one is missing inside the mask.
    variogram
        That of the labels, over all slices, unless ``max_lag`` is 0.
    """

    def __init__(
        self, field: Field, classes: Classes, inside: xr.Variable | None, max_lag: int
    ) -> None:
        self.field, self.max_lag = field, max_lag
        self.values = field.decoded().copy(deep=False)
        self.values.attrs = field.value_attrs()
        self.place: dict[str, Any] = {
            "dims": (field.y, field.x),
            "periodic": field.periodic,
        }
        self.naming = classes.recorded(classes.thresholds, "width")
        self.observed = self.values.variable.notnull()
        self.gaps = ~self.observed if inside is None else ~self.observed & inside
        with quiet():
            self.labels = discretize(self.values, **self.naming, **self.place)
        self.variogram = None
        if max_lag:
            found = self.variogram_of(self.labels).compute()
            self.variogram = scores.pooled_variogram(found)

    def variogram_of(self, labels: xr.DataArray) -> xr.DataArray:
        return variogram(labels, self.max_lag, **self.place)

    def with_same_gaps(self, covariate: xr.DataArray) -> xr.DataArray | None:
        """The decoded covariate on the field's grid, if it shares the field's gaps.

        Another band of the same scene does. It would be of no help in a real gap, so
        it must not help under a hidden one.
        """
        if not set(self.values.dims) <= set(covariate.dims):
            return None
        extra = {d: n for d, n in covariate.sizes.items() if d not in self.values.dims}
        aligned = decode(align(self.values.expand_dims(extra), covariate, "covariates"))
        missing = aligned.variable.isnull()
        shared, gaps = dask.compute(
            (missing & self.gaps).data.sum(), self.gaps.data.sum()
        )
        layers = missing.size // self.gaps.size
        return aligned if gaps and shared >= _SHARED_GAPS * gaps * layers else None


@dataclass(frozen=True)
class Trial:
    """The truth with some of its observations hidden.

    Attributes
    ----------
    sample
        All that a model gets to see of the field.
    covariates
        All that it gets to see of the covariates.
    bins
        The bin of distance of each hidden pixel, and 0 elsewhere.
    """

    truth: Truth
    sample: xr.DataArray
    covariates: list[xr.DataArray]
    bins: xr.Variable
    seed: int

    @classmethod
    def of(
        cls,
        truth: Truth,
        hidden: xr.Variable,
        covariates: list[tuple[xr.DataArray, bool]],
        seed: int,
    ) -> Trial:
        """Hide pixels in the field, and in the covariates that are marked True."""
        field = truth.field
        bins = distance_bins(truth.observed, hidden, (field.y, field.x), field.periodic)
        seen = [_without(one, hidden) if hide else one for one, hide in covariates]
        return cls(truth, _without(truth.values, hidden), seen, bins, seed)

    def run(self, candidate: Candidate, neighbours: list[int]) -> Run:
        """Score a candidate. One that has a ``k`` takes the best of ``neighbours``."""
        kind = MODELS[candidate.model]
        keywords = {**candidate.keywords, **self.truth.place}
        keywords |= {"model": candidate.model, "seed": self.seed, "progress": False}
        if keywords.get("covariates") is not None:
            keywords["covariates"] = self.covariates
        best = {"k": self._best_k(keywords, neighbours)} if kind.uses_k else {}
        found, label = self._score_labels(keywords | best)
        if kind.reads_values:
            found |= self._score_values(keywords)
        return Run(best | found, label)

    def _classify(self, keywords: dict[str, Any]) -> xr.Dataset:
        ensemble = keywords["members"] > 1
        return classify(
            self.sample,
            **keywords,
            **self.truth.naming,
            max_lag=0,
            probabilities=ensemble,
        )

    def _best_k(self, keywords: dict[str, Any], neighbours: list[int]) -> int:
        def wrong(k: int) -> int:
            result = self._classify(keywords | {"members": 1, "k": k})
            tally = self._tally(scores.tally_labels, self.truth.labels, result)
            return int(self._compute(tally)[0]["wrong"].sum())

        return min(neighbours, key=wrong) if len(neighbours) > 1 else neighbours[0]

    def _score_labels(
        self, keywords: dict[str, Any]
    ) -> tuple[dict[str, Any], xr.Variable]:
        truth, start = self.truth, perf_counter()
        result = self._classify(keywords)
        seconds = perf_counter() - start

        tables = result[[name for name in ("sweeps", "cost") if name in result]]
        if truth.max_lag:
            # The real gaps are left out, since the truth has no labels there.
            observed = read_again(truth.observed, result["status"].variable)
            labels = result["label"].where(observed, truth.labels.attrs["unlabelled"])
            labels.attrs = truth.labels.attrs
            tables["variogram"] = truth.variogram_of(labels)
        tally = self._tally(scores.tally_labels, truth.labels, result)
        sums, tables = self._compute(tally, tables)

        found = scores.label_scores(sums)
        # Lazy labels are made only while they are scored.
        found["seconds"] = perf_counter() - start if result["label"].chunks else seconds
        if truth.variogram is not None:
            found["variogram"] = scores.pooled_variogram(tables["variogram"])
            found["variogram_error"] = scores.variogram_error(
                found["variogram"], truth.variogram
            )
        if "cost" in tables:
            sweeps = tables["sweeps"]
            found["sweeps"] = float(sweeps.mean()) * sweeps.sizes.get("threshold", 1)
            found["cost"] = float(tables["cost"].mean())
        return found, result["label"].variable

    def _score_values(self, keywords: dict[str, Any]) -> dict[str, Any]:
        shared = {key: keywords[key] for key in keywords if key not in _CLASSIFY_ONLY}
        result = predict(self.sample, **shared, interval=scores.INTERVAL)
        tally = self._tally(scores.tally_values, self.truth.values, result)
        return scores.value_scores(self._compute(tally)[0])

    def _tally(
        self, count: Callable[..., DaskArray], truth: xr.DataArray, result: xr.Dataset
    ) -> DaskArray:
        """Read the truth as the result comes, or the result would pile up for it."""
        status = result["status"].variable
        return count(
            read_again(self.bins, status), read_again(truth.variable, status), result
        )

    def _compute(
        self, tally: DaskArray, tables: xr.Dataset | None = None
    ) -> tuple[scores.Tally, xr.Dataset]:
        """Compute a tally, and in the same pass the tables of the same result."""
        tables = xr.Dataset() if tables is None else tables.copy()
        lazy = {
            str(name): variable.data
            for name, variable in tables.variables.items()
            if variable.chunks is not None
        }
        arrays = self.truth.field.stack.compute(lazy | {"tally": tally})
        for name in lazy:
            tables.variables[name].data = arrays[name]
        return arrays["tally"].item(), tables


def _without(da: xr.DataArray, hidden: xr.Variable) -> xr.DataArray:
    return da.copy(deep=False, data=da.variable.where(~hidden, np.nan).data)
