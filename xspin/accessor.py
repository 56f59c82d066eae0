"""The ``.spin`` accessors. They forward to the verbs and keep no state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Verb:
    """The function of the same name in ``xspin.api``, bound to the array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(
        self, accessor: SpinDataArrayAccessor | None, owner: type
    ) -> Callable[..., Any]:
        verb: Callable[..., Any] = getattr(import_module("xspin"), self._name)
        return verb if accessor is None else MethodType(verb, accessor._array)


@xr.register_dataarray_accessor("spin")
class SpinDataArrayAccessor:
    """``da.spin``: each method is the ``xspin`` function of the same name."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    classify = _Verb()
    discretize = _Verb()
    fill = _Verb()
    predict = _Verb()
    refine = _Verb()
    simulate = _Verb()
    validate = _Verb()
    variogram = _Verb()


@xr.register_dataset_accessor("spin")
class SpinDatasetAccessor:
    """``ds.spin``: add results to a Dataset as new variables, and draw them."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def classify(
        self,
        names: Hashable | Sequence[Hashable],
        classes: int | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Add ``<name>_label``, ``<name>_status`` and so on for each name.

        The options are those of :func:`xspin.classify`; ``mask`` may also name a
        variable of this Dataset.
        """
        from xspin.api.classify import classify
        from xspin.api.dataset import add_results

        return add_results(self._dataset, names, classify, classes=classes, **options)

    def predict(
        self, names: Hashable | Sequence[Hashable], **options: Any
    ) -> xr.Dataset:
        """Add ``<name>_estimate``, ``<name>_standard_error`` and ``<name>_status``.

        The options are those of :func:`xspin.predict`; ``mask`` may also name a
        variable of this Dataset.
        """
        from xspin.api.dataset import add_results
        from xspin.api.predict import predict

        return add_results(self._dataset, names, predict, **options)

    def plot(self, *args: Any, **options: Any) -> Figure:
        """Draw a result of ``classify``, ``predict`` or ``validate``.

        The arguments are those of :func:`xspin.plot.plot`.
        """
        from xspin.plot import plot

        return plot(self._dataset, *args, **options)
