"""Check the arguments that the verbs share, and choose the model they ask for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from xspin.grid.classes import holds_categories
from xspin.grid.field import Field
from xspin.keywords import Bounds, Dynamics
from xspin.models import registry
from xspin.models.knn import MAX_NEIGHBOURS
from xspin.models.protocol import MAX_MEMBERS, Model, Settings
from xspin.models.spins.lattice import MAX_STENCIL

MAX_LAG = 2**16
MAX_GAP = 2048
"""Every block gets a halo that is as deep as ``max_gap``."""


def whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} must be a whole number from {low} to {high}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name}={value!r} is out of range; use {low} to {high}")
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not (isinstance(value, str | bool | np.bool_) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown; use one of {listed}")
    return choices[choices.index(value)]


def optional(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """None, or one of the ``choices``."""
    return None if value is None else one_of(name, value, choices)


def probability(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(
            f"{name}={value!r} must be a probability above 0 and below 1, such as 0.95"
        )
    return float(value)


def model_named(name: str | None, ordered: bool) -> tuple[str, type[Model]]:
    """The model of that name, or the default for this kind of classes."""
    if name is None:
        name = registry.FOR_ORDERED if ordered else registry.FOR_CATEGORIES
    kind = registry.MODELS[one_of("model", name, list(registry.MODELS))]
    if kind.needs_order and not ordered:
        others = [key for key, one in registry.MODELS.items() if not one.needs_order]
        raise ValueError(
            f"model={name!r} needs ordered classes, but categories have no order; use "
            f"one of {others}, or name ordered classes with classes= or thresholds="
        )
    return name, kind


def value_model(field: Field, name: str | None, verb: str) -> type[Model]:
    """The model of values of that name, or the default one."""
    if holds_categories(field.array):
        raise ValueError(
            f"{verb} gives values between those observed, but the array has "
            f"flag_values={field.array.attrs['flag_values']!r:.60} and so holds "
            "categories; use classify, or delete that attribute"
        )
    names = [key for key, kind in registry.MODELS.items() if kind.reads_values]
    return registry.MODELS[optional("model", name, names) or registry.FOR_VALUES]


def settings(
    field: Field,
    *,
    members: int = 1,
    dynamics: Dynamics | None = None,
    max_stencil: int = 7,
    multiscale: bool = True,
    k: int = 5,
    bounds: Bounds | None = None,
    max_distance: float | None = None,
    max_gap: float | None = None,
    seed: int = 0,
) -> Settings:
    """The checked arguments, as yet without classes."""
    members = whole("members", members, 1, MAX_MEMBERS)
    if dynamics is None:
        dynamics = "greedy" if members == 1 else "thermal"
    if whole("max_stencil", max_stencil, 3, MAX_STENCIL) % 2 == 0:
        raise ValueError(
            f"max_stencil={max_stencil} is even, and such a square has no centre; "
            f"use {max_stencil - 1} or {max_stencil + 1}"
        )
    return Settings(
        members=members,
        dynamics=one_of("dynamics", dynamics, ["greedy", "cost", "thermal"]),
        max_stencil=int(max_stencil),
        multiscale=one_of("multiscale", multiscale, [True, False]),
        k=whole("k", k, 1, MAX_NEIGHBOURS),
        bounds=_bounds(field, bounds),
        max_distance=_max_distance(field, max_distance),
        max_gap=_max_gap(max_gap),
        seed=whole("seed", seed, 0, 2**64 - 1),
    )


def recorded(
    field: Field, checked: Settings | None = None, **others: Any
) -> dict[str, Any]:
    """The arguments as a result records them, with the defaults that were found."""
    found = dataclasses.asdict(checked) if checked else {}
    found.pop("errors", None)
    for internal in "classes", "ordered", "bounds", "external_field", "persistence":
        found.pop(internal, None)
    place = {"periodic": field.periodic, "mask": field.stack.inside is not None}
    return found | others | place


def _bounds(field: Field, bounds: Bounds | None) -> tuple[float, float]:
    """The limits of estimates, which are within any declared valid range too."""
    pair = (None, None) if bounds is None else bounds
    sized = isinstance(pair, tuple | list) and len(pair) == 2
    if not (sized and all(end is None or isinstance(end, Real) for end in pair)):
        raise TypeError(f"bounds={bounds!r} must be (low, high); either may be None")
    low = -math.inf if pair[0] is None else float(pair[0])
    high = math.inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise ValueError(f"bounds={bounds!r} leave no room; low must be below high")
    least, most = field.decoder.bounds
    return min(max(low, least), high), max(min(high, most), low)


def _pixels(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(
            f"{name}={value!r} must be a number of pixels, 0 or more; None fills every "
            "gap"
        )
    return float(value)


def _max_distance(field: Field, value: float | None) -> float | None:
    if value is None:
        return None
    distance = _pixels("max_distance", value)
    # A limit that no gap can reach would only cost a deep halo.
    diagonal = math.hypot(*field.stack.raw.shape[-2:])
    return distance if distance < diagonal else None


def _max_gap(value: float | None) -> float | None:
    if value is None:
        return None
    diameter = _pixels("max_gap", value)
    if diameter > MAX_GAP:
        raise ValueError(
            f"max_gap={value!r} is too large; use at most {MAX_GAP} pixels, or None to "
            "fill every gap"
        )
    return diameter
