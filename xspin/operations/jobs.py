"""What each verb makes of a tile: a model's answer, merged with the observations.

A plan of None stands for a slice without observations, whose gaps stay open.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import Vector, convert, dense, load, store, where
from xspin.models.binning import bin_values, label_dtype
from xspin.models.protocol import Ballot, Model, Plan, ValuePlan
from xspin.models.tile import (
    HALO,
    Array,
    Tile,
    is_observed,
    is_outside,
    outside_code,
)
from xspin.models.votes import by_pixel, count_votes
from xspin.operations.distance import within

OBSERVED, FILLED, UNFILLED, OUTSIDE = range(4)
"""The values of ``status``."""


class Map(NamedTuple):
    """A gridded output: its type, and the sizes of any axes before the input's."""

    dtype: np.dtype[Any]
    lead: tuple[int, ...] = ()


class Job(Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def members(self) -> range:
        """The members whose realizations it needs."""

    @property
    def needs_spread(self) -> bool:
        """Whether the plan must know how rough the slice is."""

    def maps(self, dtype: np.dtype[Any]) -> dict[str, Map]:
        """Its outputs for data of this type."""

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> Array | None:
        """Write the tile's core to ``out``, and return any counts of bonds."""


def halo_depth(model: Model) -> int:
    return max(HALO, math.ceil(model.settings.max_distance or 0))


@dataclass(frozen=True)
class Classify:
    model: Model
    probabilities: bool = False
    members = range(0)

    @property
    def needs_spread(self) -> bool:
        return self.model.reads_values or self.model.settings.members > 1

    def maps(self, dtype: np.dtype[Any]) -> dict[str, Map]:
        settings, real = self.model.settings, np.dtype(np.float32)
        maps = {"label": Map(label_dtype(settings.classes)), "status": _STATUS}
        if settings.members > 1:
            maps["uncertainty"] = Map(real)
        if settings.members > 1 and settings.ordered:
            maps["label_std"] = Map(real)
        if self.probabilities:
            maps["probability"] = Map(real, (settings.classes,))
        return maps

    def run(
        self,
        plan: Plan | None,
        tile: Tile,
        thresholds: Array,
        out: dict[str, Array],
        ballot: Ballot | None = None,
    ) -> Array | None:
        """As for any job; a ``ballot`` saves the vote if others have held it."""
        known = _known_labels(self.model, tile, thresholds)
        if plan is None:
            ballot = Ballot(labels=np.zeros_like(known))
        elif ballot is None:
            ballot = plan.vote(tile, range(self.model.settings.members))
        guess, spreads = ballot.labels, [np.zeros((), np.float32)] * 2
        if ballot.votes is not None:
            guess, *spreads = count_votes(ballot.votes, known.shape, known.dtype)
        assert guess is not None
        label, status = out["label"], out["status"]
        _merge_labels(self.model, tile, known, guess, label, status)
        for name, spread in zip(("uncertainty", "label_std"), spreads, strict=True):
            if name in out:
                _blank(spread, status, out[name])
        if self.probabilities:
            _probabilities(ballot.votes, label, status, out["probability"])
        return ballot.bonds


@dataclass(frozen=True)
class Simulate:
    """Realizations as labels, or as values if the model has no classes."""

    model: Model
    members: range

    @property
    def needs_spread(self) -> bool:
        return Classify(self.model).needs_spread

    def maps(self, dtype: np.dtype[Any]) -> dict[str, Map]:
        classes = self.model.settings.classes
        kind = label_dtype(classes) if classes else dtype
        return {"realizations": Map(kind, (len(self.members),))}

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> None:
        labelled = self.model.settings.classes > 0
        known = (
            _known_labels(self.model, tile, thresholds)
            if labelled
            else tile.read(tile.core)
        )
        nothing = np.zeros_like(known) if labelled else known
        fields = (
            plan.realize(tile, self.members) if plan else [nothing] * len(self.members)
        )
        status = np.empty(known.shape, np.int8)
        for field, target in zip(fields, out["realizations"], strict=True):
            if not labelled:
                _merge_values(self.model, tile, field, target, status)
                continue
            guess = bin_values(field, thresholds) if field.dtype.kind == "f" else field
            _merge_labels(self.model, tile, known, guess, target, status)


@dataclass(frozen=True)
class Predict:
    model: Model
    errors: bool
    members = range(0)
    needs_spread = True

    def maps(self, dtype: np.dtype[Any]) -> dict[str, Map]:
        maps = {"estimate": Map(dtype), "standard_error": Map(dtype), "status": _STATUS}
        return maps if self.errors else {"estimate": Map(dtype)}

    def run(
        self, plan: Plan | None, tile: Tile, thresholds: Array, out: dict[str, Array]
    ) -> None:
        solver, data = cast("ValuePlan | None", plan), tile.read(tile.core)
        status = out["status"] if self.errors else np.empty(data.shape, np.int8)
        estimate = solver.estimate(tile) if solver else data
        _merge_values(self.model, tile, estimate, out["estimate"], status)
        if self.errors:
            error = solver.standard_error(tile) if solver else np.zeros_like(data)
            _blank(error * (status == FILLED), status, out["standard_error"])


_STATUS = Map(np.dtype(np.int8))


def _known_labels(model: Model, tile: Tile, thresholds: Array) -> Array:
    data = tile.read(tile.core)
    if not model.reads_values:
        return data
    labels = bin_values(data, thresholds)
    labels[is_outside(data)] = outside_code(labels.dtype)
    return labels


def _near(model: Model, tile: Tile) -> Array | None:
    """Which pixels of the core ``max_distance`` allows to be filled."""
    distance = model.settings.max_distance
    if distance is None:
        return None
    if "near" not in tile.memo:
        tile.memo["near"] = within(is_observed(tile.data), float(distance))
    near: Array = tile.memo["near"][tile.core.within(tile.extent)]
    return near


def _merge_labels(
    model: Model, tile: Tile, known: Array, guess: Array, label: Array, status: Array
) -> None:
    near = _near(model, tile)
    guess = guess if near is None else guess * near
    _choose_labels(
        known, guess, int(outside_code(known.dtype)), model.bits, label, status
    )


def _merge_values(
    model: Model, tile: Tile, guess: Array, value: Array, status: Array
) -> None:
    near = _near(model, tile)
    guess = guess if near is None else np.where(near, guess, np.nan)
    _choose_values(tile.read(tile.core), guess, value, status)


@kernel
def _choose_labels(
    known: Array, guess: Array, outside: int, bits: int, label: Array, status: Array
) -> None:
    width = known.shape[1]
    for row in range(len(known)):
        old, new, out = known[row], guess[row], (label[row], status[row])
        for i in range(0, width - 31, 32):
            _choose(load(old, i, 32), load(new, i, 32), outside, bits, *out, i)
        for i in range(width - width % 32, width):
            _choose(load(old, i, 1), load(new, i, 1), outside, bits, *out, i)


@inline
def _choose(
    known: Vector,
    guess: Vector,
    outside: int,
    bits: int,
    label: Array,
    status: Array,
    i: int,
) -> None:
    state = where(known == 0, where(guess == 0, UNFILLED, guess & 0 | FILLED), OBSERVED)
    store(status, i, convert(where(known == outside, OUTSIDE, state), np.int8))
    store(label, i, where(known == 0, guess, where(known == outside, 0, known >> bits)))


@kernel
def _choose_values(known: Array, guess: Array, value: Array, status: Array) -> None:
    for row in range(len(known)):
        old, new = dense(known[row]), dense(guess[row])
        values, states = dense(value[row]), dense(status[row])
        for i in range(len(old)):
            seen, guessed = old[i], new[i]
            gap = FILLED if guessed == guessed else UNFILLED
            states[i] = OUTSIDE if seen == np.inf else OBSERVED if seen == seen else gap
            # Infinity less itself is NaN, in the values' own precision.
            kept = seen - seen if seen == np.inf else seen
            values[i] = kept if seen == seen else guessed


def _blank(spread: Array, status: Array, out: Array) -> None:
    """Write a spread that is 0 where observed, with NaN where nothing is known."""
    out[...] = spread
    if status.max() > FILLED:
        out[status > FILLED] = np.nan


def _probabilities(
    votes: Array | None, label: Array, status: Array, out: Array
) -> None:
    for index, plane in enumerate(out):
        np.equal(label, index + 1, out=plane)
    if votes is not None:
        votes = by_pixel(votes, label.shape)
        whole = votes.sum(axis=0, dtype=np.float32)
        np.divide(votes, whole, out=out, where=status == FILLED)
    np.copyto(out, np.nan, where=status > FILLED)
