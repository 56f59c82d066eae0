"""``da.spin``."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xspin.keywords import (
    Binning,
    Bounds,
    Categories,
    Covariates,
    Dims,
    Dynamics,
    Pattern,
    Thresholds,
    TransformName,
    Window,
    arguments_of,
    documented,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@xr.register_dataarray_accessor("spin")
class SpinDataArrayAccessor:
    """Fill the gaps in this array. Each method is the xspin function of its name."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @documented
    def classify(
        self,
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
        """Label the observed pixels by their class, and the gaps by their likeliest.

        {parameters}

        Returns
        -------
        xarray.Dataset
            The maps ``label`` and ``status``, and for an ensemble ``uncertainty`` and
            ``label_std``. For each slice it also has the variograms and, for Ising and
            Potts, the energies.

        See Also
        --------
        xspin.classify : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.classify import classify

        return classify(self._array, **arguments)

    @documented
    def discretize(
        self,
        classes: int | None = None,
        *,
        thresholds: Thresholds | None = None,
        categories: Categories | None = None,
        binning: Binning = "width",
        dims: Dims | None = None,
        mask: xr.DataArray | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        transform: TransformName | None = None,
    ) -> xr.DataArray:
        """Label each observed pixel by its class, as ``classify`` would.

        {parameters}

        Returns
        -------
        xarray.DataArray
            Labels from 1, and 0 in the gaps. Categories keep their codes.

        See Also
        --------
        xspin.discretize : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.discretize import discretize

        return discretize(self._array, **arguments)

    @documented
    def fill(
        self,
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
        model: str | None = None,
        progress: bool | None = None,
    ) -> xr.DataArray:
        """Fill each gap with its likeliest value.

        {parameters}

        Returns
        -------
        xarray.DataArray
            The array with values in its gaps. Integers become floats. Pixels that stay
            unfilled or lie outside the mask are NaN.

        See Also
        --------
        xspin.fill : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.fill import fill

        return fill(self._array, **arguments)

    @documented
    def predict(
        self,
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
            ``estimate``, ``standard_error`` and ``status``. With ``interval`` it also
            has ``lower`` and ``upper``.

        See Also
        --------
        xspin.predict : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.predict import predict

        return predict(self._array, **arguments)

    @documented
    def refine(
        self,
        factor: int | tuple[int, int],
        *,
        dims: Dims | None = None,
        mask: xr.DataArray | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
    ) -> xr.DataArray:
        """Insert gaps between the pixels, ready for ``classify`` or ``fill``.

        {parameters}

        Returns
        -------
        xarray.DataArray
            The array on the finer grid, with NaN on the new nodes.

        See Also
        --------
        xspin.refine : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.refine import refine

        return refine(self._array, **arguments)

    @documented
    def simulate(
        self,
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
            Labels with a leading dimension ``realization``. For ``model="soft"`` it
            holds values instead, unless ``classes`` or ``thresholds`` is given.

        See Also
        --------
        xspin.simulate : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.simulate import simulate

        return simulate(self._array, **arguments)

    @documented
    def validate(
        self,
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
        mask: xr.DataArray | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        max_distance: float | None = None,
        bounds: Bounds | None = None,
        max_lag: int = 16,
        max_gap: float | None = None,
        along: Hashable | None = None,
        window: Window = 8,
        covariates: Covariates | None = None,
        transform: TransformName | None = None,
        compare: bool = False,
    ) -> xr.Dataset:
        """Hide observed pixels, fill them with each model, and score the outcome.

        {parameters}

        Returns
        -------
        xarray.Dataset
            Scores over ``(model, repeat)``, with NaN where a model has none.

        See Also
        --------
        xspin.validate : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.validation.validate import validate

        return validate(self._array, **arguments)

    @documented
    def variogram(
        self,
        max_lag: int = 16,
        *,
        categories: Categories | None = None,
        dims: Dims | None = None,
        mask: xr.DataArray | None = None,
        periodic: bool | None = None,
        nodata: float | None = None,
        progress: bool | None = None,
    ) -> xr.DataArray:
        """Compute half the mean squared difference of the pixels a lag apart.

        {parameters}

        Returns
        -------
        xarray.DataArray
            The variogram, with the dimensions ``(..., direction, lag)``.

        See Also
        --------
        xspin.variogram : The same as a function, with an example.
        """
        arguments = arguments_of(locals())
        from xspin.api.variogram import variogram

        return variogram(self._array, **arguments)

    def plot(self, **options: Any) -> Figure:
        """Draw the array, such as a result of ``fill``, ``simulate`` or ``variogram``.

        The options are those of :func:`xspin.plot.plot`.
        """
        from xspin.plot import plot

        return plot(self._array, **options)
