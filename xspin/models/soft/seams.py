"""Solve a tile so that it meets its neighbours, without waiting for them.

First a square round each corner between tiles is solved, then a strip along each edge
between its corners, and last the tile between its strips. Corners and strips lie within
the halo, so neighbouring tiles get the same bits for them. Where their own rims are far
from any observation, those take their values from the coarse grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspin.models.noise import Stream
from xspin.models.pyramid.coarse import CoarseGrid
from xspin.models.pyramid.levels import Pyramid, full_depth
from xspin.models.soft.fitting import Couplings
from xspin.models.soft.holes import Holes
from xspin.models.soft.regions import (
    NARROW,
    RIM,
    SolvedRegion,
    across,
    frame_of,
    is_shared,
    side_of,
)
from xspin.models.soft.solver import Noise, relax
from xspin.models.tile import HALO, Array, Box, Tile, is_gap, is_outside

_HOLE, _WIDE_HOLE = 8, 16
"""The sides of unobserved squares for which a strip must reach half as far as the halo,
and as far. What lies beyond its rim then has next to no effect on its middle."""

_FLAT_HOLE = 64
"""In a hole this wide the field is so flat that it must be solved more precisely, or
else the difference between a tile and its strip would show."""

_NEARLY_EMPTY = 7 / 8
"""The share of gaps beyond which a few steps of the solver are too few."""


class CoarseSolution(NamedTuple):
    """A field on the coarse cells of a slice in which some have no observation."""

    grid: CoarseGrid
    values: Array
    empty: Array
    """1 in the cells without observations, and 0 in the others."""
    holes: Holes | None = None


@dataclass(frozen=True)
class Problem:
    """One field over a slice: the estimate, or the noise of a member."""

    couplings: Couplings
    known: Callable[[Array], Array]
    """Gives the field at the observed pixels of some data, and 0 at the others."""
    unreached: Callable[[Array, Box], Array] | None
    """Gives the field in those parts of the mask that have no observation, or else
    they stay NaN."""
    coarse: CoarseSolution | None = None
    stream: Stream | None = None
    """The source of a member's random forces."""
    steps: int | None = None
    """A limit on the solver's iterations, where a rough answer is enough."""

    def solve(self, tile: Tile, reach: int = 0) -> Array:
        """Return the field on the tile's core and up to ``NARROW`` pixels round it."""
        top, bottom, left, right = core = tile.core
        edges = [Box(y, y, left, right) for y in (top, bottom)]
        edges += [Box(top, bottom, x, x) for x in (left, right)]
        strips = self._seams(tile, edges)
        inner = self._solve_between(tile, core, tile.around(RIM), strips)
        box = tile.around(reach)
        if box == core:
            return self._fade_into_holes(inner.on(core), box)
        points = [Box(y, y, x, x) for y in (top, bottom) for x in (left, right)]
        field = np.empty(box.shape, np.float32)
        for solved in [*self._seams(tile, points).values(), *strips.values(), inner]:
            part = solved.box.meet(box)
            field[part.within(box)] = solved.on(part)
        return self._fade_into_holes(field, box)

    def _seams(self, tile: Tile, lines: list[Box]) -> dict[Box, SolvedRegion]:
        """Solve round those edges or corners that the tile shares with others."""
        return {line: self._seam(tile, line) for line in lines if is_shared(tile, line)}

    def _seam(self, tile: Tile, line: Box) -> SolvedRegion:
        # In a call in memory, the threads of a slice share their seams too.
        memo = tile.memo.get("slice", tile.memo)
        done: dict[Box, SolvedRegion] = memo.setdefault(("seams", self.stream), {})
        is_edge = any(line.shape)
        # Only two tiles share an edge, so it is not needed after the second.
        if seam := done.pop(line, None) if is_edge else done.get(line):
            return seam
        top, bottom, left, right = line
        ends = [Box(top, top, left, left), Box(bottom, bottom, right, right)]
        corners = self._seams(tile, ends) if is_edge else {}
        narrow = across(tile, line, NARROW)
        box = across(tile, line, self._half_width(is_gap(tile.read(narrow))))
        solved = self._solve_between(tile, line, box, corners)
        kept = narrow if is_edge else box
        done[line] = seam = SolvedRegion(kept, solved.on(kept).copy())
        return seam

    def _half_width(self, gaps: Array) -> int:
        """Choose how far a strip reaches, by the ``gaps`` in its narrowest form."""
        if self.steps == 1:
            return HALO // 2 if _is_nearly_empty(gaps) else NARROW
        holes = _empty_squares(gaps, _HOLE)
        if not holes.any():
            return NARROW
        is_wide = not self.steps and _empty_squares(holes, _WIDE_HOLE // _HOLE).any()
        return HALO if is_wide else HALO // 2

    def _solve_between(
        self, tile: Tile, inner: Box, box: Box, seams: dict[Box, SolvedRegion]
    ) -> SolvedRegion:
        """Solve a ``box`` round a tile, edge or corner, between its ``seams``."""
        rims = [] if inner == tile.core else self._coarse_rims(tile, box)
        sides = [(side_of(inner, line), solved) for line, solved in seams.items()]
        beyond = []
        for side, seam in sides:
            part = side.beyond(box.meet(seam.box))
            beyond.append(SolvedRegion(part, seam.on(part)))
        solved = self._solve_region(tile, box, rims, beyond)
        if not (self.steps or self.stream):
            for side, seam in sides:
                side.fade(solved, seam)
        return solved

    def _solve_region(
        self, tile: Tile, box: Box, rims: list[SolvedRegion], seams: list[SolvedRegion]
    ) -> SolvedRegion:
        """Solve in ``box``, with its gaps pinned wherever values are given for them."""
        data = tile.read(box)
        values, gaps = self.known(data), is_gap(data)
        if not gaps.any():
            return SolvedRegion(box, values)
        inside = ~is_outside(data)
        pinned = inside ^ gaps

        def pin(part: Box, field: Array) -> None:
            place = part.within(box)
            taken = gaps[place] & ~np.isnan(field)
            np.copyto(values[place], field, where=taken)
            pinned[place] |= taken

        for rim in rims:
            pin(*rim)
        if spline := self._spline(box):
            weight, field = spline
            pin(box, np.where(weight == 1, field, np.float32(np.nan)))
        for seam in seams:
            pin(*seam)
        pyramid = Pyramid.of(inside, full_depth(box.shape))
        noise = self.stream and Noise(self.stream, box.top, box.left, tile.slice.width)
        steps = self.steps and self.steps * (5 if _is_nearly_empty(gaps) else 1)
        j, kappa = self.couplings.j, self.couplings.kappa
        is_flat = self.coarse and not steps and _empty_squares(gaps, _FLAT_HOLE).any()
        field = relax(pyramid, values, pinned, j, kappa, noise, steps, bool(is_flat))
        # Without a mask, a single pin reaches every pixel.
        if self.unreached and (pyramid.has_mask or np.isnan(field[0, 0])):
            lost = np.isnan(field) & gaps
            if lost.any():
                np.copyto(field, self.unreached(data, box), where=lost)
        return SolvedRegion(box, field)

    def _coarse_rims(self, tile: Tile, box: Box) -> list[SolvedRegion]:
        """Return the coarse solution on the box's rims, and NaN near observations."""
        if self.coarse is None:
            return []
        grid, values, empty, _ = self.coarse
        # The slice's own edges need no rim.
        wider = tile.slice.clip(box.grow(RIM))
        inner = Box(*(2 * own - far for own, far in zip(box, wider, strict=True)))
        rims = []
        for rim in frame_of(box, inner):
            pixels = np.arange(rim.top, rim.bottom), np.arange(rim.left, rim.right)
            rows, columns = (axis.astype(int) for axis in grid.positions(*pixels))
            if empty[rows[0] : rows[-1] + 1, columns].any():
                far = grid.interpolate(empty, *pixels, linked=True) > 0.5
                field = grid.interpolate(values, *pixels, linked=True)
                rims.append(SolvedRegion(rim, np.where(far, field, np.nan)))
        return rims

    def _spline(self, box: Box) -> tuple[Array, Array] | None:
        return self.coarse.holes.on(box) if self.coarse and self.coarse.holes else None

    def _fade_into_holes(self, field: Array, box: Box) -> Array:
        if spline := self._spline(box):
            weight, smooth = spline
            field += weight * (smooth - field)
        return field


def _is_nearly_empty(gaps: Array) -> bool:
    return bool(np.count_nonzero(gaps) > _NEARLY_EMPTY * gaps.size)


def _empty_squares(gaps: Array, side: int) -> Array:
    """Tell for each square of a grid with this spacing whether it is all gaps."""
    for _ in range(2):
        rows = min(side, len(gaps))
        strips = gaps[: len(gaps) // rows * rows].reshape(-1, rows, gaps.shape[1])
        gaps = np.transpose(strips.all(axis=1))
    return gaps
