"""Ising and Potts with a prior, which is what other slices and covariates say.

The prior gives each class of each gap a probability p, and adds the term -log p to
the site's energy. For ordered classes p comes from the bell curve in the tile's
layers. For categories it is the layer ``likelihood`` times the share of each category
among the slice's own observations nearby.
"""

from __future__ import annotations

import abc
import math

import numpy as np

from xspin.compiler.hashing import stream
from xspin.models.protocol import QUORUM
from xspin.models.spins import energy, prior_cost
from xspin.models.spins.cost import shuffled_gaps
from xspin.models.spins.coupling import guess_coupling
from xspin.models.spins.draws import draw_by_chance
from xspin.models.spins.ensemble import SpinPlan, TileEnsemble, sample_patches
from xspin.models.spins.history import history_of
from xspin.models.spins.lattice import GAP, WIDE, Lattice
from xspin.models.spins.members import Tally
from xspin.models.spins.prior_sweeps import PriorSweeps, Terms
from xspin.models.spins.system import SpinSystem
from xspin.models.spins.thermal import SWEEPS
from xspin.models.spins.wide import category_interpolator
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile
from xspin.models.votes import by_pixel, new_votes, vote_bell

_COUPLING_SHARE = 0.15
"""The share of the usual coupling J that the bonds keep. The prior already knows the
slice's own observations, and at full strength the bonds would count them twice."""

_PULL = 3.0
"""The energy that a wide gap pays for each class that it moves from its member's own
draw. Without it, the sweeps would draw all members back to the prior's mean."""

_TAILS = 0.5
"""The share of heavy tails in the prior's bell curve; see ``error_cdf``."""

_SURPRISE = 0.1
"""The probability that all categories share evenly, so that one which is not observed
nearby can still win if the other slices favour it."""


class PriorPlan(SpinPlan):
    """The plan of a slice whose gaps each have a probability for every class."""

    def __init__(self, model: SpinSystem, survey: Survey, slice: Slice) -> None:
        super().__init__(model, sample_patches(survey, model))
        self.coupling = _COUPLING_SHARE * guess_coupling(self.shares)
        # All slices use this stream. Their ``history`` gives each its own numbers.
        self.key = stream(self.settings.seed, "field")
        persistence = self.settings.persistence
        if not self.settings.ordered:
            # Cutting normal noise into categories weakens its correlation by the
            # arcsine law, so the noise must be more persistent than they are.
            persistence = math.sin(math.pi / 2 * persistence)
        self.history = history_of(slice.number, persistence)

    @abc.abstractmethod
    def probabilities(self, lattice: Lattice, gaps: Array) -> Array:
        """Votes for the ``gaps`` of the lattice's box, as (class, row, column)."""

    def ensemble(self, tile: Tile) -> TileEnsemble:
        lattice = Lattice(tile, self.model.bits, self.settings.max_stencil, True)
        gaps = (lattice.view(lattice.flags) & GAP) != 0
        if gaps.any():
            chances = self.probabilities(lattice, gaps)
        else:
            chances = np.zeros((self.settings.classes, *gaps.shape), np.uint16)
        return _PriorEnsemble(self, lattice, _PriorGaps(lattice, chances, self))

    @staticmethod
    def as_votes(weights: Array, gaps: Array) -> Array:
        """Turn weights, as (class, gap), into the result of ``probabilities``."""
        votes = np.zeros((len(weights), *gaps.shape), np.uint16)
        votes[:, gaps] = weights * (QUORUM / weights.sum(axis=0)) + 0.5
        return votes


class OrderedPriorPlan(PriorPlan):
    """Ordered classes under the bell curves in a tile's layers."""

    def __init__(
        self, model: SpinSystem, survey: Survey, slice: Slice, thresholds: Array
    ) -> None:
        super().__init__(model, survey, slice)
        self._thresholds = thresholds

    def probabilities(self, lattice: Lattice, gaps: Array) -> Array:
        mean = lattice.tile.read_layer("mean", lattice.box)
        deviation = lattice.tile.read_layer("deviation", lattice.box)
        votes = new_votes(self.settings.classes, gaps.shape)
        vote_bell(mean, deviation, _TAILS, self._thresholds, gaps, votes)
        return by_pixel(votes, gaps.shape)


class CategoryPriorPlan(PriorPlan):
    """Categories under the likelihoods in a tile's layers."""

    def __init__(self, model: SpinSystem, survey: Survey, slice: Slice) -> None:
        super().__init__(model, survey, slice)
        self._interpolator = category_interpolator(survey, slice)

    def probabilities(self, lattice: Lattice, gaps: Array) -> Array:
        nearby = self._interpolator(lattice.tile, lattice.box)[:, gaps]
        likelihood = lattice.tile.read_layer("likelihood", lattice.box)[:, gaps]
        shares = np.full(likelihood.shape, _SURPRISE / len(likelihood), np.float32)
        shares[self._interpolator.channels] += (1 - _SURPRISE) * nearby.clip(0, 1)
        return self.as_votes(shares * likelihood, gaps)


class _PriorGaps:
    """The prior on one lattice. It serves as the ``WideGaps`` of its ensemble.

    Attributes
    ----------
    chances
        The probabilities, which add up to ``QUORUM``, as (class, row, column).
    hints
        The likeliest label of every gap, whether wide or not, and 0 elsewhere.
    """

    def __init__(self, lattice: Lattice, chances: Array, plan: PriorPlan) -> None:
        self._lattice, self._plan, self.chances = lattice, plan, chances
        self.hints = lattice.zeros(lattice.labels.dtype)
        lattice.view(self.hints)[...] = chances.argmax(axis=0) + 1
        self.hints *= lattice.flags & GAP

    def draw(self, state: Array, key: int) -> None:
        labels = np.arange(1, len(self.chances) + 1)
        history, ordered = self._plan.history, self._plan.settings.ordered
        draw_by_chance(
            self._lattice, state, key, history, self.chances, labels, ordered
        )

    def vote(self, votes: Array) -> None:
        lattice = self._lattice
        wide = (lattice.core(lattice.flags) & WIDE) != 0
        core = self.chances[:, *lattice.tile.core.within(lattice.box)]
        np.copyto(by_pixel(votes, wide.shape), core, where=wide)


class _PriorEnsemble(TileEnsemble):
    """The members of one tile, with the prior in each of the three dynamics."""

    def __init__(self, plan: PriorPlan, lattice: Lattice, prior: _PriorGaps) -> None:
        super().__init__(plan, lattice, prior)
        self._prior, self._history = prior, plan.history
        # A single greedy run seeks the likeliest labels, and has no draw to keep to.
        draws = self.settings.members > 1 or self.settings.dynamics == "thermal"
        terms = Terms(
            coupling=plan.coupling,
            pull=_PULL if draws else 0.0,
            nested=self.model.per_threshold,
            ordered=self.settings.ordered,
        )
        self._sweeps = PriorSweeps(lattice, prior.chances, terms)

    def _run(self, hints: Array | None, member: int) -> tuple[Array, Array]:
        assert hints is not None
        lattice, chances = self.lattice, self._prior.chances
        levels, nested = self.model.levels, self.model.per_threshold
        labels, sweeps = self._sweeps.descend(lattice.labels | hints)
        sample = energy.count_levels(lattice.labels, lattice, levels, nested)
        result = energy.count_levels(labels, lattice, levels, nested)
        if self.settings.dynamics == "cost":
            measured = sample[:, 0] / np.maximum(sample[:, 1], 1)
            shares = np.where(sample[:, 1] > 0, measured, self.plan.shares)
            excess = result[:, 0] - result[:, 1] * shares
            key = stream(self.plan.key, "cost", member, lattice.tile.slice.number)
            order = shuffled_gaps(lattice, stream(key, "order"))
            sweeps += prior_cost.lower_cost(
                lattice, labels, chances, order, nested, excess, key
            )
            result = energy.count_levels(labels, lattice, levels, nested)
        return labels, energy.join_counts(result, sample, sweeps)

    def _thermal_start(self) -> Array:
        return np.asarray(self.lattice.labels | self._prior.hints)

    def _sweep(self, state: Array, group: range, tally: Tally) -> int:
        key = stream(self.plan.key, "heat", group.start)
        self._sweeps.heat(state, key, self._history, tally)
        return SWEEPS
