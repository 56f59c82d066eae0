"""From one run of a spin classifier to an ensemble, under each dynamics."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from xspin.compiler.hashing import stream
from xspin.models.binning import fraction_bits, whole_labels
from xspin.models.protocol import QUORUM, Ballot, Model, Plan, Settings
from xspin.models.spins import energy, thermal
from xspin.models.spins.cost import scattered_gaps
from xspin.models.spins.lattice import COAST, GAP, WIDE, Lattice
from xspin.models.spins.thermal import GROUP, HeatBath
from xspin.models.spins.wide import Scales, WideGaps, scales_of
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile, is_observed
from xspin.models.votes import by_pixel, new_votes

_SHARED = 2**25
"""A slice with more pixels has its coarse scales solved once, for all workers. A
smaller one waits for its first wide gap, which may never come."""

_TRIALS = 3
"""Couplings that are tried on the way to the sample's energy."""

_HIDDEN = 1 / 3
"""The share of gaps that the fit of the coupling needs, and makes if it must."""


class SpinModel(Model):
    """A classifier that matches the sample's energy. Subclasses give one run."""

    group = GROUP
    draws_votes = True
    max_coupling: ClassVar[float]

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.levels = settings.classes - 1 if self.per_threshold else 1
        self.bits = fraction_bits(settings.classes) if settings.ordered else 0

    @abc.abstractmethod
    def run(
        self,
        lattice: Lattice,
        hints: Array | None,
        order: Array | None,
        shares: Array,
        key: int,
    ) -> tuple[Array, Array]:
        """Label every gap, and count bonds as (level, 5).

        Gaps with ``hints`` start from those. With an ``order`` of sites the run
        lowers the cost; without, it is greedy. ``shares`` of unlike bonds stand in
        for those of a sample that has none.
        """

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> SpinPlan:
        return SpinPlan(self, survey, slice)


class SpinPlan(Plan):
    """The sample's energy, the coupling that matches it, and the coarse scales."""

    def __init__(self, model: SpinModel, survey: Survey, slice: Slice) -> None:
        self._model, self._settings = model, model.settings
        self._key = stream(self._settings.seed, slice.number)
        solve = functools.partial(scales_of, survey, slice, self._settings, model.bits)
        shared = slice.height * slice.width > _SHARED and self._settings.multiscale
        self._scales = solve() if shared else _Postponed(solve)
        mosaic = whole_labels(survey.mosaic(gutter=energy.LONGEST_LAG), model.bits)
        classes, nested = self._settings.classes, model.per_threshold
        self._shares = energy.unlike_shares(mosaic, classes, nested)
        if self._settings.dynamics == "thermal":
            self._coupling = self._match_energy(mosaic)

    def vote(self, tile: Tile, members: range) -> Ballot:
        settings = self._settings
        lattice, wide = self._prepare(tile)
        if settings.members == 1:
            labels, bonds = next(self._members(lattice, wide, members))
            return Ballot(labels=np.ascontiguousarray(labels), bonds=bonds[None])
        votes = new_votes(settings.classes, tile.core.shape)
        counts = np.zeros((settings.members, self._model.levels, 5), np.int64)
        if settings.dynamics == "thermal":
            for group, _, bonds in self._heat(lattice, wide, members, votes):
                counts[group.start : group.stop] = bonds
        else:
            gaps = np.nonzero(lattice.core(lattice.flags) & (GAP | WIDE) == GAP)
            grid = by_pixel(votes, tile.core.shape)
            runs = self._members(lattice, wide, members)
            for member, (labels, bonds) in zip(members, runs, strict=True):
                grid[labels[gaps] - 1, *gaps] += QUORUM // settings.members
                counts[member] = bonds
        if wide and 0 in members:
            wide.vote(votes)
        return Ballot(votes=votes, bonds=counts)

    def realize(self, tile: Tile, members: range) -> Array:
        runs = self._members(*self._prepare(tile), members)
        return np.stack([labels.copy() for labels, _ in runs])

    def summarize(self, bonds: Array) -> dict[str, Array]:
        return energy.summarize(bonds, self._shares, 1 + self._model.per_threshold)

    def _prepare(self, tile: Tile) -> tuple[Lattice, WideGaps | None]:
        settings, bits = self._settings, self._model.bits
        lattice = Lattice(tile, bits, settings.max_stencil, settings.multiscale)
        return lattice, self._scales(lattice) if lattice.guided else None

    def _members(
        self, lattice: Lattice, wide: WideGaps | None, members: range
    ) -> Iterator[tuple[Array, Array]]:
        """The labels on the core and the bond counts of each member."""
        if self._settings.dynamics == "thermal":
            for _, state, bonds in self._heat(lattice, wide, members):
                yield from zip(lattice.core(state.T), bonds, strict=False)
            return
        for group in _groups(members):
            starts = None
            if wide and self._settings.members > 1:
                starts = thermal.in_lanes(wide.hints)
                wide.scatter(starts, stream(self._key, "wide", group.start))
            for member in group:
                hints = wide.hints if wide else None
                if starts is not None:
                    hints = starts[:, member - group.start].copy()
                labels, bonds = self._run(lattice, hints, member)
                yield lattice.core(labels), bonds

    def _run(
        self, lattice: Lattice, hints: Array | None, member: int
    ) -> tuple[Array, Array]:
        order = None
        if self._settings.dynamics == "cost":
            key = stream(self._key, "order", member)
            order = scattered_gaps(lattice.flags, lattice.frame, key)
        key = stream(self._key, "run", member)
        return self._model.run(lattice, hints, order, self._shares, key)

    def _heat(
        self,
        lattice: Lattice,
        wide: WideGaps | None,
        members: range,
        votes: Array | None = None,
    ) -> Iterator[tuple[range, Array, Array]]:
        """Warm the greedy state; give each group, its state and its bond counts."""
        model, settings = self._model, self._settings
        start, _ = self._run(lattice, wide.hints if wide else None, 0)
        bath = HeatBath(lattice, settings.classes, model.per_threshold)
        shape = lattice, model.levels, model.per_threshold
        sample = energy.count_sample(*shape)
        state = None
        for group in _groups(members):
            state = thermal.in_lanes(start, state)
            if wide:
                wide.scatter(state, stream(self._key, "wide", group.start))
            shares = np.zeros(GROUP, np.float32)
            shares[: len(group)] = QUORUM / settings.members
            key = stream(self._key, "heat", group.start)
            bath.run(state, self._coupling, key, votes, shares)
            bonds = np.full((len(group), model.levels, 5), thermal.SWEEPS)
            bonds[..., :2] = energy.count_members(state, *shape)[: len(group)]
            bonds[..., 2:4] = sample
            yield group, state, bonds

    def _match_energy(self, mosaic: Array) -> float:
        """Find the coupling at which members have the sample's energy: U = 0.

        It is found by secants, on the survey's windows. Wide gaps are left out, since
        a few sweeps do not settle their energy.
        """
        model, target = self._model, self._shares.sum()
        if target == 0:
            return model.max_coupling
        lattice = self._narrow_gaps(mosaic)
        narrow = np.count_nonzero(lattice.flags & GAP)
        observed = is_observed(mosaic)
        wanted = _HIDDEN - (1 - _HIDDEN) * narrow / observed.sum()
        if wanted > 0:
            chances = np.random.default_rng(self._key).random(mosaic.shape, np.float32)
            lattice = self._narrow_gaps(mosaic * ~(observed & (chances < wanted)))
        start, _ = self._run(lattice, None, 0)
        bath = HeatBath(lattice, self._settings.classes, model.per_threshold)

        def misfit(log_coupling: float) -> float:
            state = thermal.in_lanes(start)
            bath.run(state, math.exp(log_coupling), stream(self._key, "fit"))
            counts = energy.count_members(
                state, lattice, model.levels, model.per_threshold
            )
            unlike, bonds = counts[..., 0].sum() / GROUP, counts[0, 0, 1]
            return math.log((unlike + 1) / (bonds * target + 1))

        guess = math.log(1 / (target + 0.3))
        return math.exp(_root(misfit, guess, guess - 1.5, math.log(model.max_coupling)))

    def _narrow_gaps(self, mosaic: Array) -> Lattice:
        lattice = Lattice(Tile.whole(mosaic), 0, self._settings.max_stencil, True)
        flags = lattice.flags
        flags[flags & WIDE != 0] = 0
        flags &= ~np.uint8(COAST)
        return lattice


class _Postponed:
    """Coarse scales that are solved when a lattice first asks for them."""

    def __init__(self, solve: Callable[[], Scales]) -> None:
        self._solve = solve
        self._scales: Scales | None = None

    def __call__(self, lattice: Lattice) -> WideGaps:
        self._scales = self._scales or self._solve()
        return self._scales(lattice)


def _root(misfit: Callable[[float], float], x: float, low: float, high: float) -> float:
    """Approach the zero of a falling function, whose slope is about -1/2."""
    slope, last = -0.5, None
    for _ in range(_TRIALS):
        y = misfit(x)
        if last is not None and x != last[0]:
            slope = min((y - last[1]) / (x - last[0]), -0.02)
        last, x = (x, y), min(max(x - min(max(y / slope, -0.7), 0.7), low), high)
        if abs(y) < 0.005:
            break
    return x


def _groups(members: range) -> list[range]:
    return [members[first : first + GROUP] for first in range(0, len(members), GROUP)]
