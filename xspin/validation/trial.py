"""One model on one set of hidden pixels: the step that ``validate`` repeats."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import dask
import numpy as np
import xarray as xr

from xspin.api.classify import classify
from xspin.api.discretize import discretize
from xspin.api.predict import predict
from xspin.api.variogram import variogram
from xspin.grid.classes import Classes
from xspin.grid.field import Field
from xspin.grid.mask import align_mask, mask_or_carried
from xspin.models.registry import MODELS
from xspin.tiling.graph import DaskArray
from xspin.validation import holdout, scores


class Trial:
    """A field with its classes fixed, and what the hidden pixels are compared with.

    ``shared`` options go to both ``classify`` and ``predict``; ``spins`` to the first.
    """

    def __init__(
        self,
        field: Field,
        named: Classes,
        mask: xr.DataArray | None,
        shared: dict[str, Any],
        spins: dict[str, Any],
        max_lag: int,
    ) -> None:
        self._field, self._lags = field, max_lag
        self._values = field.decoded().copy(deep=False)
        self._values.attrs = field.value_attrs()
        mask = mask_or_carried(field.array, mask)
        self._inside = None if mask is None else align_mask(field.array, mask)
        self._place: dict[str, Any] = {
            "dims": (field.y, field.x),
            "periodic": field.periodic,
        }
        self._shared: dict[str, Any] = shared | self._place | {"mask": mask}
        naming = named.recorded(named.thresholds, "width")
        self._options: dict[str, Any] = self._shared | spins | naming | {"max_lag": 0}
        self._truth = discretize(self._values, **naming, **self._place)
        self._observed = self._values.variable.notnull()
        if max_lag:
            self._variogram = scores.pooled_variogram(
                self._variogram_of(self._truth).compute()
            )

    def references(self) -> dict[str, xr.Variable]:
        """The truth's own statistics."""
        if not self._lags:
            return {}
        return {"true_variogram": xr.Variable(("direction", "lag"), self._variogram)}

    def hide(
        self, pattern: str | xr.Variable, share: float, rng: np.random.Generator
    ) -> xr.Variable:
        observed, field = self._observed, self._field
        if isinstance(pattern, xr.Variable):
            hidden: xr.Variable = observed & pattern
        elif pattern == "random":
            hidden = holdout.at_random(observed, share, rng)
        else:
            gaps = ~observed if self._inside is None else ~observed & self._inside
            hidden = holdout.under_moved_gaps(
                observed, gaps, (field.y, field.x), share, rng
            )
        hides, leaves = dask.compute(hidden.data.any(), (observed & ~hidden).data.any())
        if not (hides and leaves):
            raise ValueError(
                f"the pattern hides {'all' if hides else 'none'} of the observed "
                "pixels, so nothing can be scored; change pattern or holdout"
            )
        return hidden

    def run(
        self, model: str, hidden: xr.Variable, seed: int, ks: list[int]
    ) -> tuple[dict[str, Any], xr.Variable]:
        """The model's scores, and its labels."""
        kind, sample = MODELS[model], self._values.where(~hidden)
        options: dict[str, Any] = self._options | {"model": model, "seed": seed}
        found: dict[str, Any] = {}
        if kind.uses_k:
            wrong = partial(self._wrong, sample, hidden, options)
            found["k"] = options["k"] = min(ks, key=wrong) if ks[1:] else ks[0]
        start = perf_counter()
        result = classify(sample, **options, probabilities=options["members"] > 1)
        seconds = perf_counter() - start
        tally = self._tally(scores.tally_labels, hidden, self._truth, result)
        tables = result[[name for name in ("sweeps", "cost") if name in result]]
        if self._lags:
            observed = holdout.reread(self._observed, result["status"].variable)
            seen = result["label"].where(observed, self._truth.attrs["unlabelled"])
            tables["variogram"] = self._variogram_of(
                seen.assign_attrs(self._truth.attrs)
            )
        sums, tables = scores.computed(self._field.stack, tally, tables)
        found |= scores.label_scores(sums)
        # DaskArray labels are made while they are scored.
        found["seconds"] = perf_counter() - start if result["label"].chunks else seconds
        if self._lags:
            found["variogram"] = scores.pooled_variogram(tables["variogram"])
            found["variogram_error"] = scores.variogram_error(
                found["variogram"], self._variogram
            )
        if "cost" in tables:
            sweeps = tables["sweeps"]
            found["sweeps"] = float(sweeps.mean()) * sweeps.sizes.get("threshold", 1)
            found["cost"] = float(tables["cost"].mean())
        if kind.reads_values:
            estimates = predict(sample, **self._shared)
            tally = self._tally(scores.tally_values, hidden, self._values, estimates)
            found |= scores.value_scores(scores.computed(self._field.stack, tally)[0])
        return found, result["label"].variable

    def _wrong(
        self, sample: xr.DataArray, hidden: xr.Variable, options: dict[str, Any], k: int
    ) -> int:
        single: dict[str, Any] = options | {"members": 1, "k": k}
        result = classify(sample, **single)
        tally = self._tally(scores.tally_labels, hidden, self._truth, result)
        return int(scores.computed(self._field.stack, tally)[0]["wrong"])

    @staticmethod
    def _tally(
        count: Callable[..., DaskArray],
        hidden: xr.Variable,
        truth: xr.DataArray,
        result: xr.Dataset,
    ) -> DaskArray:
        """Read the truth as the result comes, or the result would pile up for it."""
        status = result["status"].variable
        given = (holdout.reread(one, status) for one in (hidden, truth.variable))
        return count(*given, result)

    def _variogram_of(self, labels: xr.DataArray) -> xr.DataArray:
        return variogram(labels, self._lags, **self._place)
