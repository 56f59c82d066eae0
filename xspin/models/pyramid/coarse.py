"""A whole slice as a grid of cells, and the way from there back to a tile."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xspin.compiler.jit import kernel
from xspin.models.pyramid.levels import EAST, SOUTH, Pyramid, full_depth
from xspin.models.survey import CELL, Survey, cells_of
from xspin.models.tile import HALO, Array, Box, Slice, Tile


class CoarseSums:
    """A survey put together: sums over cells, which only planning needs.

    ``sums`` ignore the mask's barriers; ``linked_sums`` respect them.
    """

    def __init__(self, survey: Survey, slice: Slice) -> None:
        grid = cells_of(Box(0, slice.height, 0, slice.width))
        self.sums = _gathered(survey, "sums", grid)
        self.roughness = _gathered(survey, "roughness", grid)
        self.moments = _gathered(survey, "moments", grid)
        bonds, energy = self.roughness.sum(axis=(1, 2))
        self.energy = float(energy / max(bonds, 1))
        """The mean squared step between observed neighbours; 0 if unknown."""
        shores = [shore for patch in survey.blocks for shore in patch.shores]
        self.linked_sums = self.sums.copy() if shores else self.sums
        faces = np.broadcast_to(~np.uint32(0), (4, *grid.shape))
        faces = faces.copy() if shores else faces
        whole = np.ones(grid.shape, bool)
        for cells, shore in shores:
            self.linked_sums[:, *cells.within(grid)] = shore.sums
            faces[:, *cells.within(grid)] = shore.faces
            whole[cells.within(grid)] = shore.whole
        self.grid = CoarseGrid(
            slice, _links(faces, slice.periodic), whole, bool(shores)
        )


def _gathered(survey: Survey, name: str, grid: Box) -> Array:
    """One array of all patches together; zeros that take no room if they lack it."""
    first = getattr(survey.blocks[0], name)
    if first is None:
        return np.broadcast_to(np.float32(0), (2, *grid.shape))
    whole = np.zeros((len(first), *grid.shape), first.dtype)
    for patch in survey.blocks:
        whole[:, *patch.cells.within(grid)] = getattr(patch, name)
    return whole


def _links(faces: Array, periodic: bool) -> Array:
    east, west, south, north = faces
    links = (east & np.roll(west, -1, axis=1) != 0) * np.uint8(EAST)
    links[:, -1] *= periodic
    links[:-1] |= (south[:-1] & north[1:] != 0) * np.uint8(SOUTH)
    return np.asarray(links)


class CoarseGrid:
    """The geometry of the cells: their links, and which are one piece of water."""

    def __init__(self, slice: Slice, links: Array, whole: Array, land: bool) -> None:
        self.slice, self.links, self.whole, self.land = slice, links, whole, land

    def unroll(self, cells: Array) -> Array:
        """Lay a periodic grid out three times, so that its edges are far away."""
        return np.concatenate([cells] * 3, axis=-1) if self.slice.periodic else cells

    def roll(self, cells: Array) -> Array:
        """Undo :meth:`unroll`."""
        width = self.links.shape[1]
        return (cells[..., width:-width] if self.slice.periodic else cells).copy()

    def pyramid(self, linked: bool) -> Pyramid:
        """The pyramid above the unrolled cells, with or without their barriers."""
        links = self.unroll(self.links).copy()
        links[:, -1] &= SOUTH
        depth = full_depth(links.shape)
        if linked and self.land:
            return Pyramid(np.ones(links.shape, bool), depth, links)
        return Pyramid.open(links.shape, depth)

    def at(self, cells: Array, rows: Array, columns: Array, linked: bool) -> Array:
        """Interpolate a field of cells at the grid of these pixel positions.

        With ``linked``, only along links, and to NaN in a cell that land splits.
        """
        width = self.slice.width
        columns = (columns + 0.5) % width if self.slice.periodic else columns + 0.5
        # The last cell may be narrow; stretched, it meets the first at the date line.
        start = (self.links.shape[1] - 1) * CELL
        if self.slice.periodic:
            stretched = start + (columns - start) * CELL / (width - start)
            columns = np.where(columns > start, stretched, columns)
        field = np.empty((len(rows), len(columns)), np.float32)
        _interpolate(
            np.ascontiguousarray(cells, np.float32),
            self.links,
            self.whole,
            (rows + 0.5) / CELL,
            columns / CELL,
            linked,
            self.slice.periodic,
            field,
        )
        return field

    def over(self, cells: Array, box: Box, linked: bool) -> Array:
        """A field of cells as the top level of the pyramid over ``box``."""
        top, bottom, left, right = box
        centre = (CELL - 1) / 2
        lefts = np.arange(left, right, CELL)
        rows = np.arange(top, bottom, CELL) + centre
        # Where the pyramid has the very same cells, they need no interpolation.
        _, width, periodic, _ = self.slice
        starts = lefts % width
        same = (starts % CELL == 0) & ((starts + CELL <= width) | (not periodic))
        same &= top % CELL == 0
        field = np.empty((len(rows), len(lefts)), np.float32)
        field[:, same] = cells[top // CELL :][: len(rows), starts[same] // CELL]
        if not same.all():
            field[:, ~same] = self.at(cells, rows, lefts[~same] + centre, linked)
        return field


def in_halo(tile: Tile, box: Box, solve: Callable[[Box], Array]) -> Array:
    """Solve on the tile with its halo, and return the part ``box``.

    Cells count from column 0. If a periodic slice is no whole number of them, they
    do not line up at the date line, so the last tile fades into a solution whose
    cells count from the far end.
    """
    window, width = tile.around(HALO), tile.slice.width
    field = solve(window)[..., *box.within(window)]
    if not (tile.slice.periodic and tile.core.right == width and width % CELL):
        return field
    window = window._replace(left=window.left + width % CELL)
    other = solve(window)[..., *box.within(window)]
    span = tile.core.shape[1]
    fade = (np.arange(box.left, box.right) + 0.5 - tile.core.left) / span
    return np.asarray(field + fade.clip(0, 1).astype(np.float32) * (other - field))


@kernel
def _interpolate(
    cells: Array,
    links: Array,
    whole: Array,
    rows: Array,
    columns: Array,
    linked: bool,
    periodic: bool,
    field: Array,
) -> None:
    height, width = cells.shape
    for i in range(len(rows)):
        y = min(int(rows[i]), height - 1)
        down = rows[i] - y - 0.5
        y2 = min(max(y + (1 if down > 0 else -1), 0), height - 1)
        for j in range(len(columns)):
            x = min(int(columns[j]), width - 1)
            right = columns[j] - x - 0.5
            x2 = x + (1 if right > 0 else -1)
            x2 = x2 % width if periodic else min(max(x2, 0), width - 1)
            west = x if right > 0 else x2
            far = y2 if not linked or links[min(y, y2), x] & SOUTH else y
            near_x = x2 if not linked or links[y, west] & EAST else x
            far_x = x2 if not linked or links[far, west] & EAST else x
            a = cells[y, x] + abs(right) * (cells[y, near_x] - cells[y, x])
            b = cells[far, x] + abs(right) * (cells[far, far_x] - cells[far, x])
            field[i, j] = (
                a + abs(down) * (b - a) if whole[y, x] or not linked else np.nan
            )
