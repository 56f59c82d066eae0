"""Solve a tile so that it meets its neighbours, without waiting for them.

Corners are solved first, then a strip along each edge between its corners, and last
the tile between its strips. Corners and strips lie within the halo, and neighbours
get the same bits for them. Their own rims, where those are far from any observation,
come from the coarse grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspin.models.pyramid.coarse import CoarseGrid
from xspin.models.pyramid.levels import Pyramid, full_depth
from xspin.models.soft.fitting import Couplings
from xspin.models.soft.solver import Noise, relax
from xspin.models.tile import HALO, Array, Box, Tile, is_gap, is_outside

RIM = 2
"""The rings that fix a window's value and slope."""

SHALLOW, _SPACING = 16, 8
"""A strip this narrow will do if no square of that side is all gaps."""

_Solved = tuple[Box, Array]


@dataclass(frozen=True)
class Problem:
    """One field over a slice: the estimate, or the noise of a member."""

    couplings: Couplings
    grid: CoarseGrid
    coarse: Array | None
    """Its values in the cells, if any is without observations."""
    empty: Array
    """1 in those cells, and 0 in the others."""
    known: Callable[[Array], Array]
    """Its values at the observed pixels of some data, and 0 at the others."""
    stranded: Callable[[Array, Box], Array | float]
    """Its values in water that reaches no observation."""
    key: int | None = None
    steps: int | None = None
    """A limit on the solver's work, where a sketch will do."""

    def solve(self, tile: Tile, reach: int = 0) -> Array:
        """The field on the tile's core, and up to ``SHALLOW`` pixels around it."""
        top, bottom, left, right = core = tile.core
        edges = [Box(y, y, left, right) for y in (top, bottom)]
        edges += [Box(top, bottom, x, x) for x in (left, right)]
        strips = [self._seam(tile, edge) for edge in edges if _is_seam(tile, edge)]
        box, field = self._window(tile, core, tile.around(RIM), strips)
        if not reach:
            return field[core.within(box)]
        whole = tile.around(reach)
        points = [Box(y, y, x, x) for y in (top, bottom) for x in (left, right)]
        corners = [self._seam(tile, point) for point in points if _is_seam(tile, point)]
        wider = np.empty(whole.shape, np.float32)
        for source, values in [*corners, *strips, (box, field)]:
            part = source.meet(whole)
            wider[part.within(whole)] = values[part.within(source)]
        return wider

    def _seam(self, tile: Tile, line: Box) -> _Solved:
        """The solution around an edge, or around a corner."""
        solved: dict[Box, _Solved] = tile.memo.setdefault(("seams", self.key), {})
        if line in solved:
            # An edge has no third tile to wait for.
            return solved.pop(line) if any(line.shape) else solved[line]
        top, bottom, left, right = line
        ends = {Box(top, top, left, left), Box(bottom, bottom, right, right)} - {line}
        corners = [self._seam(tile, end) for end in sorted(ends) if _is_seam(tile, end)]
        box = _across(tile, line, SHALLOW)
        gaps = is_gap(tile.read(box))
        if _is_deep(gaps) if self.steps == 1 else _has_hole(gaps):
            box = _across(tile, line, HALO // 2 if self.steps else HALO)
        inner = _across(tile, line, HALO, 0)
        box, field = self._window(tile, inner, box, corners, coarse=True)
        if any(line.shape):
            # The tiles take no more of it than this.
            kept = _across(tile, line, SHALLOW)
            box, field = kept, field[kept.within(box)]
        solved[line] = box, field.copy()
        return solved[line]

    def _window(
        self,
        tile: Tile,
        inner: Box,
        box: Box,
        given: list[_Solved],
        coarse: bool = False,
    ) -> _Solved:
        """Solve in ``box``, whose gaps beyond ``inner`` take what is ``given``."""
        data = tile.read(box)
        values, gaps = self.known(data), is_gap(data)
        if not gaps.any():
            return box, values
        inside = ~is_outside(data)
        pinned, land = inside ^ gaps, not inside.all()
        for part, field in self._rims(tile, box) if coarse else ():
            _pin(values, pinned, gaps, part.within(box), field)
        for source, field in given:
            for part in _beyond(box.meet(source), inner):
                _pin(values, pinned, gaps, part.within(box), field[part.within(source)])
        pyramid = Pyramid.of(inside, full_depth(box.shape))
        noise = None
        if self.key is not None:
            noise = Noise(self.key, box.top, box.left, tile.slice.width)
        # With next to no pins, a sketch would be too loose to meet its neighbours.
        steps = self.steps and self.steps * (5 if _is_deep(gaps) else 1)
        field = relax(pyramid, values, pinned, *self.couplings[:2], noise, steps)
        # Without land, one pin reaches every pixel.
        if not land and not np.isnan(field[0, 0]):
            return box, field
        lost = np.isnan(field) & gaps
        if lost.any():
            np.copyto(field, self.stranded(data, box), where=lost)
        return box, field

    def _rims(self, tile: Tile, box: Box) -> list[_Solved]:
        """The coarse field on the rims inside the slice; NaN where it is not deep."""
        if self.coarse is None:
            return []
        rims = []
        wider = tile.slice.clip(box.grow(RIM))
        inner = Box(
            *(2 * edge - beyond for edge, beyond in zip(box, wider, strict=True))
        )
        for rim in _beyond(box, inner):
            at = np.arange(rim.top, rim.bottom), np.arange(rim.left, rim.right), True
            deep = self.grid.at(self.empty, *at) > 0.5
            if deep.any():
                rims.append(
                    (rim, np.where(deep, self.grid.at(self.coarse, *at), np.nan))
                )
        return rims


def _is_seam(tile: Tile, line: Box) -> bool:
    """Whether an edge or a corner has pixels on all sides."""
    top, bottom, left, right = line
    height, width, periodic, _ = tile.slice
    rows = top < bottom or 0 < top < height
    return rows and (left < right or periodic or 0 < left < width)


def _across(tile: Tile, line: Box, by: int, along: int = RIM) -> Box:
    """The pixels within ``by`` of an edge or corner, and ``along`` past its ends."""
    top, bottom, left, right = line
    down, sideways = (along if size else by for size in line.shape)
    return tile.slice.clip(
        Box(top - down, bottom + down, left - sideways, right + sideways)
    )


def _beyond(box: Box, inner: Box) -> list[Box]:
    """The parts of ``box`` above, below, left and right of ``inner``."""
    top, bottom, left, right = box
    parts = [
        Box(top, min(inner.top, bottom), left, right),
        Box(max(inner.bottom, top), bottom, left, right),
        Box(top, bottom, left, min(inner.left, right)),
        Box(top, bottom, max(inner.right, left), right),
    ]
    return [part for part in parts if min(part.shape) > 0]


def _is_deep(gaps: Array) -> bool:
    return bool(8 * np.count_nonzero(gaps) > 7 * gaps.size)


def _has_hole(gaps: Array) -> bool:
    for _ in range(2):
        side = min(_SPACING, len(gaps))
        bands = gaps[: len(gaps) // side * side].reshape(-1, side, gaps.shape[1])
        gaps = np.transpose(bands.all(axis=1))
    return bool(gaps.any())


def _pin(
    values: Array, pinned: Array, gaps: Array, place: tuple[slice, slice], field: Array
) -> None:
    taken = gaps[place] & ~np.isnan(field)
    np.copyto(values[place], field, where=taken)
    pinned[place] |= taken
