"""One call of a verb: its arguments are checked here, once, before any work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xspin.api import options
from xspin.grid.classes import Classes, are_categories, as_table
from xspin.grid.field import Field
from xspin.grid.metadata import Metadata
from xspin.models.protocol import Model
from xspin.models.transforms import TRANSFORMS, Transform, Transformed
from xspin.neighbours.inputs import OtherInputs
from xspin.neighbours.residuals import OnResiduals
from xspin.operations.base import Operation
from xspin.tiling.arrays import DaskArray
from xspin.tiling.layout import Layout
from xspin.tiling.pixels import Pixels
from xspin.tiling.progress import progress_bar
from xspin.tiling.solve import ModelInput, Solved, layout_for, solve

_PLACE = "dims", "mask", "periodic", "nodata", "along"
_CLASSES = "classes", "thresholds", "categories", "binning"
_SETTINGS = (
    *("members", "dynamics", "max_stencil", "multiscale", "k", "seed"),
    *("bounds", "max_distance", "max_gap"),
)
_RECORDED_AS_GIVEN = "bounds", "max_distance", "max_gap", "nodata", "transform"


class Call:
    """The checked input and arguments of a verb.

    A verb passes all of its arguments by name. Keywords that it does not have keep
    the value at which they do nothing.
    """

    def __init__(self, verb: str, da: xr.DataArray, **keywords: Any) -> None:
        self.verb, self._keywords = verb, keywords
        self.field = Field.of(da, **self._given(_PLACE))
        self._others = OtherInputs.of(
            self.field, keywords.get("window", 0), keywords.get("covariates")
        )
        if self._others and self._others.lazy:
            stack = replace(self.field.stack, other_lazy_inputs=True)
            self.field = replace(self.field, stack=stack)
        self.settings = options.settings(self.field, **self._given(_SETTINGS))
        transform, progress = keywords.get("transform"), keywords.get("progress")
        self.transform = Transform(options.optional("transform", transform, TRANSFORMS))
        self._progress = options.optional("progress", progress, [True, False])

    def _given(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: self._keywords[name] for name in names if name in self._keywords}

    def has_ordered_classes(self) -> bool:
        """Check that the classes are named in one way, and tell their kind."""
        ordered = not are_categories(self.field, **self._given(_CLASSES))
        if self.transform.name and not ordered:
            raise ValueError(
                f"transform={self.transform.name!r} changes the scale of values, but "
                "categories have none; leave it out"
            )
        return ordered

    def class_model(self, name: str | None) -> tuple[str, type[Model]]:
        """Check the model that is to give classes; return its name and its class."""
        name, kind = options.model_named(name, self.has_ordered_classes())
        if self._others:
            self._others.check_model(name, kind)
        return name, kind

    def classes(self) -> Classes:
        """The classes. This reads the array if ``categories`` is "auto"."""
        given = self._given(_CLASSES)
        return Classes.of(self.field, **given, transform=self.transform.name)

    def model(
        self, kind: type[Model], classes: Classes | None, errors: bool | None = None
    ) -> Model:
        """Set up a model for these classes, or with None for values."""
        settings = self.settings
        if errors is not None:
            settings = settings.for_estimates(errors=errors)
        if classes:
            settings = replace(settings, classes=classes.count, ordered=classes.ordered)
        if self._others:
            settings = replace(settings, external_field=True)
        if not kind.reads_values:
            return kind(settings)
        scaled = replace(settings, bounds=self.transform.bounds(settings.bounds))
        model = OnResiduals(scaled, kind) if self._others else kind(scaled)
        return (
            Transformed(settings, model, self.transform)
            if self.transform.name
            else model
        )

    def solve(
        self, operations: Sequence[Operation], classes: Classes | None, depth: int = 0
    ) -> tuple[Solved, Layout]:
        """Build the lazy results, in blocks that allow a halo of ``depth``."""
        model = operations[0].model
        if classes and not model.reads_values:
            pixels = classes.pixels(self.field, model.bits)
        else:
            pixels = Pixels.values(self.field.stack)
            pixels = replace(pixels, after=classes.awaited if classes else None)
        others = self._others
        extra_bytes = others.extra_bytes(classes) if others else 0
        layout = layout_for(operations[0], pixels, depth, extra_bytes)
        if others:
            solved = others.solve(operations, pixels, layout, classes, self.transform)
            return solved, layout
        thresholds = classes.table if classes else as_table(None)
        return solve(operations, ModelInput.of(pixels, layout), thresholds), layout

    def deliver(self, arrays: Mapping[str, DaskArray]) -> dict[str, Any]:
        """Compute the results together, unless the input is lazy."""
        if self.field.stack.lazy:
            return dict(arrays)
        with progress_bar(self._progress, self.verb):
            return self.field.stack.deliver(arrays)

    def metadata(
        self, classes: Classes | None = None, ensemble: bool = False, **others: Any
    ) -> Metadata:
        """What describes the results. An ``ensemble`` records all of its settings."""
        arguments = {}
        if classes:
            thresholds, binning = (
                self._keywords["thresholds"],
                self._keywords["binning"],
            )
            arguments = classes.recorded(thresholds, binning)
        arguments |= self._given(_RECORDED_AS_GIVEN) | others
        if self._others:
            along = self.field.along
            arguments |= {"along": along and str(along.dim)} | self._others.recorded()
        settings = self.settings if ensemble else None
        recorded = options.recorded(self.field, settings, **arguments)
        return Metadata(self.field, self.verb, recorded)
