"""From one run of a spin classifier to an ensemble, under each dynamics."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from xspin.models.compiled.hashing import stream
from xspin.models.protocol import QUORUM, Ballot, Settings
from xspin.models.scales.survey import Survey
from xspin.models.spins import energy, thermal
from xspin.models.spins.cost import scattered_gaps
from xspin.models.spins.lattice import COAST, GAP, WIDE, Lattice
from xspin.models.spins.thermal import GROUP, HeatBath
from xspin.models.spins.wide import Scales, WideGaps
from xspin.models.tile import Array, Slice, Tile, is_observed

_HIDDEN = 1 / 3
"""The share of gaps that the fit of the coupling needs, and makes if it must."""


class SpinModel(abc.ABC):
    """A classifier that matches the sample's energy. Subclasses give one run."""

    reads_values = False
    group = GROUP
    draws_votes = True
    needs_order: ClassVar[bool]
    per_threshold: ClassVar[bool]
    max_coupling: ClassVar[float]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.levels = settings.classes - 1 if self.per_threshold else 1

    @abc.abstractmethod
    def run(
        self, lattice: Lattice, hints: Array, order: Array, shares: Array, key: int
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


class SpinPlan:
    """The sample's energy, the coupling that matches it, and the coarse scales."""

    def __init__(self, model: SpinModel, survey: Survey, slice: Slice) -> None:
        self._model, self._settings = model, model.settings
        self._key = stream(self._settings.seed, slice.number)
        self._scales = Scales(survey, slice, self._settings)
        mosaic = survey.mosaic(gutter=energy.LONGEST_LAG)
        classes, nested = self._settings.classes, model.per_threshold
        self._shares = energy.unlike_shares(mosaic, classes, nested)
        if self._settings.dynamics == "thermal":
            self._coupling = self._match_energy(mosaic)

    def vote(self, tile: Tile, members: range) -> Ballot:
        settings = self._settings
        lattice, wide = self._prepare(tile)
        if settings.members == 1:
            labels, bonds = next(self._members(lattice, wide, members))
            return Ballot(labels=labels, bonds=bonds[None])
        flat = lattice.new(np.uint16, settings.classes)
        votes = lattice.core(flat)
        counts = np.zeros((settings.members, self._model.levels, 5), np.int64)
        if settings.dynamics == "thermal":
            for group, _, bonds in self._heat(lattice, wide, members, flat):
                counts[group.start : group.stop] = bonds
        else:
            rows, columns = np.nonzero(
                lattice.core(lattice.flags) & (GAP | WIDE) == GAP
            )
            runs = self._members(lattice, wide, members)
            for member, (labels, counts[member]) in zip(members, runs, strict=True):  # noqa: B020
                votes[labels[rows, columns] - 1, rows, columns] += (
                    QUORUM // settings.members
                )
        if wide and 0 in members:
            wide.vote(votes)
        return Ballot(votes=votes, bonds=counts)

    def realize(self, tile: Tile, members: range) -> Array:
        runs = self._members(*self._prepare(tile), members)
        return np.stack([labels for labels, _ in runs])

    def summarize(self, bonds: Array) -> dict[str, Array]:
        return energy.summarize(bonds, self._shares, 1 + self._model.per_threshold)

    def _prepare(self, tile: Tile) -> tuple[Lattice, WideGaps | None]:
        lattice = Lattice(tile, self._settings.max_stencil, self._settings.multiscale)
        return lattice, WideGaps(self._scales, lattice) if lattice.guided else None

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
        order = np.zeros(0, np.intp)
        if self._settings.dynamics == "cost":
            key = stream(self._key, "order", member)
            order = scattered_gaps(lattice.flags, lattice.frame, key)
        hints = lattice.labels[:0] if hints is None else hints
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
        shape = lattice.flags, lattice.frame, model.levels, model.per_threshold
        sample = energy.count_levels(lattice.labels, *shape)
        for group in _groups(members):
            state = thermal.in_lanes(start)
            if wide:
                wide.scatter(state, stream(self._key, "wide", group.start))
            shares = np.zeros(GROUP, np.float32)
            shares[: len(group)] = QUORUM / settings.members
            couplings = np.full(GROUP, self._coupling)
            bath.run(
                state, couplings, stream(self._key, "heat", group.start), votes, shares
            )
            bonds = np.full((len(group), model.levels, 5), thermal.SWEEPS)
            bonds[..., :2] = energy.count_lanes(state, *shape)[: len(group)]
            bonds[..., 2:4] = sample
            yield group, state, bonds

    def _match_energy(self, mosaic: Array) -> float:
        """Find the coupling at which members have the sample's energy: U = 0.

        Each lane tries another one on the survey's windows. Wide gaps are left out,
        since a few sweeps do not settle their energy.
        """
        model, target = self._model, self._shares.sum()
        guess = 1 / (target + 0.3)
        couplings = np.geomspace(guess / 4, min(12 * guess, model.max_coupling), GROUP)
        if target == 0:
            return model.max_coupling
        lattice = self._narrow_gaps(mosaic)
        narrow = np.count_nonzero(lattice.flags & GAP)
        observed = is_observed(mosaic)
        wanted = _HIDDEN - (1 - _HIDDEN) * narrow / observed.sum()
        if wanted > 0:
            chances = np.random.default_rng(self._key).random(mosaic.shape, np.float32)
            lattice = self._narrow_gaps(mosaic * ~(observed & (chances < wanted)))
        state = thermal.in_lanes(self._run(lattice, None, 0)[0])
        bath = HeatBath(lattice, self._settings.classes, model.per_threshold)
        bath.run(state, couplings, stream(self._key, "fit"))
        shape = lattice.flags, lattice.frame, model.levels, model.per_threshold
        unlike, bonds = energy.count_lanes(state, *shape).T
        energies = np.minimum.accumulate(unlike.sum(axis=0)) / max(bonds[0, 0], 1)
        if energies[0] == energies[-1]:
            return float(
                2 * guess if 2 * guess < model.max_coupling else model.max_coupling
            )
        return float(np.exp(np.interp(-target, -energies, np.log(couplings))))

    def _narrow_gaps(self, mosaic: Array) -> Lattice:
        lattice = Lattice(Tile.whole(mosaic), self._settings.max_stencil, True)
        flags = lattice.flags
        flags[flags & WIDE != 0] = 0
        flags &= ~np.uint8(COAST)
        return lattice


def _groups(members: range) -> list[range]:
    return [members[first : first + GROUP] for first in range(0, len(members), GROUP)]
