"""What a model must do. No other layer knows one model from another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from xspin.models.scales.survey import Survey
from xspin.models.tile import Array, Slice, Tile

QUORUM = 60000
"""The votes that a pixel's classes share. Integers add up the same in any order."""


@dataclass(frozen=True)
class Settings:
    """The checked arguments of a call; each model reads those it needs."""

    classes: int = 0
    ordered: bool = True
    members: int = 1
    dynamics: str = "greedy"
    max_stencil: int = 7
    multiscale: bool = True
    k: int = 5
    bounds: tuple[float | None, float | None] = (None, None)
    seed: int = 0


class Ballot(NamedTuple):
    """What some members make of the gaps in a tile's core.

    A single run gives its ``labels``; an ensemble gives ``votes`` as (class, row,
    column). ``bonds`` are counts as (member, level, 5), for models with an energy:
    unlike and all bonds of the result, the same of the sample, and sweeps.
    """

    labels: Array | None = None
    votes: Array | None = None
    bonds: Array | None = None


class Plan(Protocol):
    """A model that has seen the survey of one slice, and can solve its tiles."""

    def vote(self, tile: Tile, members: range) -> Ballot:
        """Classify the gaps. Ballots of disjoint ``members`` can be added."""

    def realize(self, tile: Tile, members: range) -> Array:
        """One field per member, as (member, row, column), of the data's type."""


class Model(Protocol):
    reads_values: ClassVar[bool]
    """Whether tiles hold values rather than labels."""
    needs_order: ClassVar[bool]
    """Whether it is meaningless for categories."""
    group: ClassVar[int | None]
    """How many members run together; None if votes need no members."""
    levels: int
    """How many energies it matches: one per threshold, one in all, or none."""
    per_threshold: ClassVar[bool]
    settings: Settings

    def __init__(self, settings: Settings) -> None: ...

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array | None, members: range
    ) -> Plan:
        """Prepare a slice that has observations, and realizations of ``members``."""

    def summarize(self, bonds: Array, plan: Any) -> dict[str, Array]:
        """The variables per level that a slice's summed ``bonds`` stand for."""
