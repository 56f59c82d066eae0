"""``ds.spin``."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xspin.keywords import (
    Binning,
    Bounds,
    Categories,
    Dims,
    Dynamics,
    NamedCovariates,
    Names,
    Pattern,
    Thresholds,
    TransformName,
    Window,
    arguments_of,
    documented,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("spin")
class SpinDatasetAccessor:
    """Fill the gaps in variables of this Dataset, and draw the results."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @documented
    def classify(
        self,
        names: Names,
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
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        probabilities: bool = False,
        max_lag: int = 16,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: NamedCovariates | None = None,
        transform: TransformName | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Label the observed pixels by their class, and the gaps by their likeliest.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The Dataset with ``<name>_label``, ``<name>_status`` and the other results
            for each name.

        See Also
        --------
        xspin.classify : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.classify import classify
        from xspin.api.dataset import add_results

        return add_results(self._dataset, verb=classify, **arguments)

    @documented
    def discretize(
        self,
        names: Names | None = None,
        classes: int | None = None,
        *,
        thresholds: Thresholds | None = None,
        categories: Categories | None = None,
        binning: Binning = "width",
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        transform: TransformName | None = None,
    ) -> xr.Dataset:
        """Label each observed pixel by its class, as ``classify`` would.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The Dataset with ``<name>_label`` for each name.

        See Also
        --------
        xspin.discretize : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import add_results
        from xspin.api.discretize import discretize

        return add_results(self._dataset, verb=discretize, **arguments)

    @documented
    def fill(
        self,
        names: Names | None = None,
        *,
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        members: int = 16,
        seed: int = 0,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: NamedCovariates | None = None,
        transform: TransformName | None = None,
        model: str | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Fill each gap with its likeliest value.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The Dataset, in which each named variable is replaced by the filled one.

        See Also
        --------
        xspin.fill : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import replace_variables
        from xspin.api.fill import fill

        return replace_variables(self._dataset, verb=fill, **arguments)

    @documented
    def predict(
        self,
        names: Names,
        *,
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        members: int = 16,
        seed: int = 0,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: NamedCovariates | None = None,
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
            The Dataset with ``<name>_estimate``, ``<name>_standard_error`` and
            ``<name>_status`` for each name. With ``interval`` it also has
            ``<name>_lower`` and ``<name>_upper``.

        See Also
        --------
        xspin.predict : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import add_results
        from xspin.api.predict import predict

        return add_results(self._dataset, verb=predict, **arguments)

    @documented
    def refine(
        self,
        names: Names,
        factor: int | tuple[int, int],
        *,
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
    ) -> xr.Dataset:
        """Insert gaps between the pixels, ready for ``classify`` or ``fill``.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The named variables on the finer grid.

        See Also
        --------
        xspin.refine : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import gather_results
        from xspin.api.refine import refine

        return gather_results(self._dataset, verb=refine, **arguments)

    @documented
    def simulate(
        self,
        names: Names | None = None,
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
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: NamedCovariates | None = None,
        transform: TransformName | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Fill the gaps once for each member, with the texture of the observations.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The Dataset with ``<name>_realizations`` for each name.

        See Also
        --------
        xspin.simulate : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import add_results
        from xspin.api.simulate import simulate

        return add_results(self._dataset, verb=simulate, **arguments)

    @documented
    def validate(
        self,
        name: Hashable | None = None,
        classes: int | None = None,
        *,
        models: str | Sequence[str] | None = None,
        holdout: float = 0.33,
        pattern: Pattern = "random",
        repeats: int = 5,
        k: int | Sequence[int] = range(1, 13),
        spread: bool = False,
        progress: bool | None = None,
        thresholds: Thresholds | None = None,
        categories: Categories | None = None,
        binning: Binning = "width",
        members: int = 16,
        dynamics: Dynamics | None = None,
        max_stencil: int = 7,
        multiscale: bool = True,
        seed: int = 0,
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        max_lag: int = 16,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: NamedCovariates | None = None,
        transform: TransformName | None = None,
        compare: bool = False,
    ) -> xr.Dataset:
        """Hide observed pixels, fill them with each model, and score the outcome.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The scores of the variable, over ``(model, repeat)``.

        See Also
        --------
        xspin.validate : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import apply_to_one
        from xspin.validation.validate import validate

        return apply_to_one(self._dataset, verb=validate, **arguments)

    @documented
    def variogram(
        self,
        names: Names | None = None,
        max_lag: int = 16,
        *,
        categories: Categories | None = None,
        dims: Dims | None = None,
        mask: xr.DataArray | str | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Compute half the mean squared difference of the pixels a lag apart.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The Dataset with ``<name>_variogram`` and ``<name>_variogram_pairs`` for
            each name.

        See Also
        --------
        xspin.variogram : The function for one variable, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.dataset import add_results
        from xspin.api.variogram import variogram

        return add_results(self._dataset, verb=variogram, **arguments)

    def plot(self, *args: Any, **options: Any) -> Figure:
        """Draw the result of any verb that this Dataset holds.

        The arguments are those of :func:`xspin.plot.plot`.
        """
        from xspin.plot import plot

        return plot(self._dataset, *args, **options)
