"""What a model must do. No other layer knows one model from another."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import NamedTuple

from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile

QUORUM = 60000
"""The votes that a pixel's classes share. Integers add up the same in any order."""

MAX_MEMBERS = 1024

SUMMARIES = "energy", "sample_energy", "cost", "sweeps"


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
    bounds: tuple[float, float] = (-math.inf, math.inf)
    seed: int = 0
    max_distance: float | None = None
    external_field: bool = False
    """Whether tiles of labels carry an external field; see ``Model``."""
    persistence: float = 0.0
    """The correlation, from 0 to 1, between a member's noise in this slice and its
    noise in the slice whose ``number`` is one lower."""


class Ballot(NamedTuple):
    """What some members make of the gaps in a tile's core.

    A single run gives its ``labels``; an ensemble gives ``votes`` as from
    ``new_votes``. Models with an energy count ``bonds`` as (member, level, 5): unlike
    and all bonds of the result, the same of the sample, and sweeps.
    """

    labels: Array | None = None
    votes: Array | None = None
    bonds: Array | None = None

    def join(self, other: Ballot) -> Ballot:
        """The ballot of both, which are of different members of an ensemble."""
        return Ballot(
            *(a if b is None else a + b for a, b in zip(self, other, strict=True))
        )


class Plan(abc.ABC):
    """A model that has seen the survey of one slice, and can solve its tiles."""

    @abc.abstractmethod
    def vote(self, tile: Tile, members: range) -> Ballot:
        """Classify the gaps. Ballots of disjoint ``members`` can be joined."""

    @abc.abstractmethod
    def realize(self, tile: Tile, members: range) -> Array:
        """One field per member, as (member, row, column), of the data's type."""

    def summarize(self, bonds: Array) -> dict[str, Array]:
        """The ``SUMMARIES``, per level, that a slice's summed ``bonds`` stand for."""
        return {}


class ValuePlan(Plan):
    """The plan of a model that reads values, and can therefore estimate them."""

    @abc.abstractmethod
    def estimate(self, tile: Tile) -> Array:
        """The likeliest value of each gap."""

    @abc.abstractmethod
    def standard_error(self, tile: Tile) -> Array:
        """How far from the truth the estimate is likely to be."""

    tails = 0.0
    """The shape of the errors' distribution, as ``xspin.models.votes`` takes it."""


class Model(abc.ABC):
    """The attributes tell the other layers what a model needs and gives."""

    reads_values = False
    """Whether tiles hold values rather than labels."""
    bits = 0
    """The bits of a fraction that it wants below each label; see ``bin_values``."""
    needs_order = False
    """Whether it is meaningless for categories."""
    uses_k = False
    """Whether ``validate`` should look for its best ``k``."""
    takes_external_field = False
    """Whether a model of labels can use ``along`` and ``covariates``.

    For ordered classes its tiles then have the layers ``mean`` and ``deviation``, in
    the units of the thresholds: a bell curve for each gap. For categories they have
    ``likelihood``, as (class, row, column): how well each class explains what other
    slices and the covariates show at the pixel. The largest at a pixel is 1.
    """
    group = 16
    """How many members it realizes together."""
    draws_votes = False
    """Whether votes come from members, rather than from a formula."""
    levels = 0
    """How many energies it matches."""
    per_threshold = False
    """Whether those are one for each threshold."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abc.abstractmethod
    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> Plan:
        """Prepare a slice that has observations, and realizations of ``members``."""
