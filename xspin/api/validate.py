"""Score the models on observed pixels that are hidden from them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

import xarray as xr


def validate(
    da: xr.DataArray,
    classes: int | None = None,
    *,
    models: str | Sequence[str] | None = None,
    holdout: float = 0.33,
    pattern: Literal["random", "gaps"] | xr.DataArray = "random",
    repeats: int = 5,
    k: int | Sequence[int] = range(1, 13),
    spread: bool = False,
    progress: bool | None = None,
    thresholds: Sequence[float] | None = None,
    categories: Sequence[int] | Literal["auto"] | None = None,
    binning: Literal["width", "quantile"] = "width",
    members: int = 16,
    dynamics: Literal["greedy", "cost", "thermal"] | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    seed: int = 0,
    dims: tuple[Hashable, Hashable] | None = None,
    mask: xr.DataArray | None = None,
    periodic: bool | None = None,
    nodata: float | None = None,
    max_distance: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    max_lag: int = 16,
) -> xr.Dataset:
    """Hide observed pixels, fill them with each model, and score the outcome.

    The result is computed. Its scores have the dimensions ``(model, repeat)``:
    ``misclassification``, ``brier``, ``calibration_error``, ``histogram_error``,
    ``variogram_error``, ``seconds`` and ``pixels``; with soft spins ``rmse``,
    ``mae``, ``crps`` and ``coverage``; with knn ``k``; with Ising or Potts ``sweeps``
    and ``cost``. A score is NaN for a model that has none, and absent if no model has
    it. Other variables have further dimensions.
    """
