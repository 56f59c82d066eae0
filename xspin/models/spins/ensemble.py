"""From one run of a spin classifier to an ensemble, under each dynamics."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np

from xspin.compiler.hashing import stream
from xspin.models.binning import whole_labels
from xspin.models.protocol import QUORUM, Ballot, Plan
from xspin.models.spins import energy, thermal
from xspin.models.spins.cost import shuffled_gaps
from xspin.models.spins.coupling import fit_coupling
from xspin.models.spins.lattice import GAP, WIDE, Lattice
from xspin.models.spins.members import NO_TALLY, Tally, in_groups, repeat_for_group
from xspin.models.spins.system import SpinSystem
from xspin.models.spins.wide import CoarseScales, WideGaps
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice, Tile
from xspin.models.votes import by_pixel, new_votes


def sample_patches(survey: Survey, model: SpinSystem) -> Array:
    """A mosaic of a slice's sample patches, as plain labels."""
    return whole_labels(survey.mosaic(gutter=energy.LONGEST_LAG), model.bits)


class SpinPlan(Plan):
    """What the tiles of a slice share.

    Attributes
    ----------
    key
        The slice's stream of random numbers.
    shares
        The sample's share of unlike bonds at each level.
    coupling
        The J of the thermal dynamics.
    """

    key: int
    coupling = 0.0

    def __init__(self, model: SpinSystem, patches: Array) -> None:
        self.model, self.settings = model, model.settings
        classes = self.settings.classes
        self.shares = energy.unlike_shares(patches, classes, model.per_threshold)

    @abc.abstractmethod
    def ensemble(self, tile: Tile) -> TileEnsemble:
        """Prepare the members of one tile."""

    def vote(self, tile: Tile, members: range) -> Ballot:
        return self.ensemble(tile).vote(members)

    def realize(self, tile: Tile, members: range) -> Array:
        runs = self.ensemble(tile).each_member(members)
        return np.stack([labels for labels, _ in runs])

    def summarize(self, bonds: Array) -> dict[str, Array]:
        return energy.summarize(bonds, self.shares, self.model.per_threshold)


class LoneSlicePlan(SpinPlan):
    """The plan of a slice that is filled from its own observations alone."""

    def __init__(self, model: SpinSystem, survey: Survey, slice: Slice) -> None:
        patches = sample_patches(survey, model)
        super().__init__(model, patches)
        self.key = stream(self.settings.seed, slice.number)
        self._coarse_scales = CoarseScales(survey, slice, self.settings, model.bits)
        if self.settings.dynamics == "thermal":
            self.coupling = fit_coupling(model, patches, self.shares, self.key)

    def ensemble(self, tile: Tile) -> TileEnsemble:
        settings = self.settings
        # Beside a wide gap the votes of a few sweeps are too sure, so that fringe gets
        # its votes from soft spins too, which know the distance to the observations.
        fringe = settings.ordered and settings.members > 1
        lattice = Lattice(
            tile, self.model.bits, settings.max_stencil, settings.multiscale, fringe
        )
        wide = self._coarse_scales.wide_gaps(lattice) if lattice.needs_pyramid else None
        return TileEnsemble(self, lattice, wide)


class TileEnsemble:
    """The members of one tile. ``wide`` is None if no gap needs the pyramid."""

    def __init__(self, plan: SpinPlan, lattice: Lattice, wide: WideGaps | None) -> None:
        self.plan, self.model, self.settings = plan, plan.model, plan.settings
        self.lattice, self.wide = lattice, wide
        self._heat_bath: thermal.HeatBath | None = None

    def vote(self, members: range) -> Ballot:
        """The labels of a single run, or the votes of some members of an ensemble."""
        settings = self.settings
        if settings.members == 1:
            labels, counts = next(self.each_member(members))
            return Ballot(labels=labels, bonds=counts[None])
        votes = new_votes(settings.classes, self.lattice.tile.core.shape)
        shape = settings.members, self.model.levels, energy.COUNTS
        bonds = np.zeros(shape, np.int64)
        if settings.dynamics == "thermal":
            for group, _, counts in self._thermal_groups(members, votes):
                bonds[group.start : group.stop] = counts
        else:
            flags = self.lattice.core(self.lattice.flags)
            narrow_gaps = np.nonzero((flags & (GAP | WIDE)) == GAP)
            grid = by_pixel(votes, flags.shape)
            runs = self.each_member(members)
            for member, (labels, counts) in zip(members, runs, strict=True):
                chosen = labels[narrow_gaps] - 1
                grid[chosen, *narrow_gaps] += QUORUM // settings.members
                bonds[member] = counts
        # Wide gaps get all their votes at once, in the first member's ballot.
        if self.wide and 0 in members:
            self.wide.vote(votes)
        return Ballot(votes=votes, bonds=bonds)

    def each_member(self, members: range) -> Iterator[tuple[Array, Array]]:
        """Yield each member's labels on the core, and its counts of bonds."""
        core = self.lattice.core
        if self.settings.dynamics == "thermal":
            for group, state, counts in self._thermal_groups(members):
                for lane in range(len(group)):
                    yield core(state[:, lane]).copy(), counts[lane]
            return
        for group in in_groups(members):
            for member, hints in zip(group, self._starts(group), strict=True):
                labels, counts = self._run(hints, member)
                yield core(labels), counts

    def _starts(self, group: range) -> list[Array | None]:
        """The labels from which each member starts the gaps that need the pyramid."""
        if not self.wide:
            return [None] * len(group)
        if self.settings.members == 1:
            return [self.wide.hints]
        state = repeat_for_group(self.wide.hints)
        self._draw_wide_gaps(state, group)
        return [state[:, lane].copy() for lane in range(len(group))]

    def _draw_wide_gaps(self, state: Array, group: range) -> None:
        if self.wide:
            self.wide.draw(state, stream(self.plan.key, "wide", group.start))

    def _run(self, hints: Array | None, member: int) -> tuple[Array, Array]:
        """One run that is greedy or lowers the cost; see ``SpinSystem.run``."""
        key, order = self.plan.key, None
        if self.settings.dynamics == "cost":
            order = shuffled_gaps(self.lattice, stream(key, "order", member))
        return self.model.run(
            self.lattice, hints, order, self.plan.shares, stream(key, "run", member)
        )

    def _thermal_groups(
        self, members: range, votes: Array | None = None
    ) -> Iterator[tuple[range, Array, Array]]:
        """Yield each group of members, its state and its counts of bonds.

        The members add to ``votes``. The next group overwrites the state.
        """
        lattice, levels = self.lattice, self.model.levels
        nested = self.model.per_threshold
        start = self._thermal_start()
        sample = energy.count_levels(lattice.labels, lattice, levels, nested)
        state = None
        for group in in_groups(members):
            state = repeat_for_group(start, state)
            self._draw_wide_gaps(state, group)
            share = QUORUM / self.settings.members
            tally = NO_TALLY if votes is None else Tally(votes, len(group), share)
            sweeps = self._sweep(state, group, tally)
            result = energy.count_members(state, lattice, levels, nested)[: len(group)]
            yield group, state, energy.join_counts(result, sample, sweeps)

    def _thermal_start(self) -> Array:
        labels, _ = self._run(self.wide.hints if self.wide else None, member=0)
        return labels

    def _sweep(self, state: Array, group: range, tally: Tally) -> int:
        """Run the heat bath on a group, and return the number of sweeps."""
        if self._heat_bath is None:
            classes, nested = self.settings.classes, self.model.per_threshold
            self._heat_bath = thermal.HeatBath(self.lattice, classes, nested)
        key = stream(self.plan.key, "heat", group.start)
        self._heat_bath.run(state, self.plan.coupling, key, tally)
        return self._heat_bath.sweeps
