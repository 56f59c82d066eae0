"""A whole slice as a grid of coarse cells, and the way from there back to pixels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xspin.models.pyramid.cells import CELL, cells_of
from xspin.models.pyramid.levels import EAST, SOUTH, Pyramid, full_depth
from xspin.models.survey import Survey
from xspin.models.tile import HALO, Array, Box, Slice, Tile


class CoarseSums:
    """The sums of all blocks of a survey, joined into arrays over the whole slice.

    ``sums``, ``roughness`` and ``moments`` are as in ``BlockSums``. ``linked_sums``
    count only the part of each cell that the cell stands for; see ``MaskedCells``.
    """

    def __init__(self, survey: Survey, slice: Slice) -> None:
        cells = cells_of(Box(0, slice.height, 0, slice.width))
        self.sums = _join(survey, "sums", cells)
        self.roughness = _join(survey, "roughness", cells)
        self.moments = _join(survey, "moments", cells)
        masked = [part for block in survey.blocks for part in block.masked]
        self.linked_sums = self.sums
        faces = np.broadcast_to(~np.uint32(0), (4, *cells.shape))
        unsplit = np.ones(cells.shape, bool)
        if masked:
            self.linked_sums, faces = self.sums.copy(), faces.copy()
        for part in masked:
            place = part.cells.within(cells)
            self.linked_sums[:, *place] = part.sums
            faces[:, *place] = part.faces
            unsplit[place] = part.unsplit
        links = _links_between(faces, slice.periodic)
        self.grid = CoarseGrid(slice, links, unsplit, bool(masked))


def _join(survey: Survey, name: str, cells: Box) -> Array:
    """Join one array of all blocks. If they lack it, return zeros that take no room."""
    first = getattr(survey.blocks[0], name)
    if first is None:
        return np.broadcast_to(np.float32(0), (2, *cells.shape))
    joined = np.zeros((len(first), *cells.shape), first.dtype)
    for block in survey.blocks:
        joined[:, *block.cells.within(cells)] = getattr(block, name)
    return joined


def _links_between(faces: Array, periodic: bool) -> Array:
    """Link two cells if any pixels on their common side touch."""
    east, west, south, north = faces
    links = (east & np.roll(west, -1, axis=1) != 0) * np.uint8(EAST)
    links[:, -1] *= periodic
    links[:-1] |= (south[:-1] & north[1:] != 0) * np.uint8(SOUTH)
    return np.asarray(links)


class CoarseGrid:
    """The geometry of a slice's coarse cells.

    Attributes
    ----------
    links
        The bits ``EAST`` and ``SOUTH``, where a cell touches that neighbour.
    unsplit
        Whether the pixels of a cell that are inside the mask form one piece.
    has_mask
        Whether any pixel of the slice is outside the mask.
    """

    def __init__(
        self, slice: Slice, links: Array, unsplit: Array, has_mask: bool
    ) -> None:
        self.slice, self.links = slice, links
        self.unsplit, self.has_mask = unsplit, has_mask

    def unroll(self, cells: Array) -> Array:
        """Lay a periodic grid out three times, so that its edges are far away."""
        return np.concatenate([cells] * 3, axis=-1) if self.slice.periodic else cells

    def roll(self, cells: Array) -> Array:
        """Undo :meth:`unroll`."""
        width = self.links.shape[1]
        return (cells[..., width:-width] if self.slice.periodic else cells).copy()

    def pyramid(self, linked: bool) -> Pyramid:
        """Build the pyramid above the unrolled cells, with barriers if ``linked``."""
        links = self.unroll(self.links).copy()
        links[:, -1] &= SOUTH
        depth = full_depth(links.shape)
        if linked and self.has_mask:
            return Pyramid(np.ones(links.shape, bool), depth, links)
        return Pyramid.unmasked(links.shape, depth)

    def positions(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Convert pixel positions to cells: cell ``i`` spans ``i`` to ``i + 1``."""
        columns = columns + 0.5
        if self.slice.periodic:
            # The last cell may be narrow. Stretched, it meets the first one.
            width, start = self.slice.width, (self.links.shape[1] - 1) * CELL
            columns %= width
            stretched = start + (columns - start) * CELL / (width - start)
            columns = np.where(columns > start, stretched, columns)
        return (rows + 0.5) / CELL, columns / CELL

    def interpolate(
        self, cells: Array, rows: Array, columns: Array, linked: bool
    ) -> Array:
        """Interpolate a field of cells bilinearly at these rows and columns of pixels.

        With ``linked`` it uses only the neighbours that a cell touches, and gives NaN
        in a cell that the mask splits.
        """
        height, width = cells.shape
        rows, columns = self.positions(rows, columns)
        y, other_y, down = _nearest_two(rows[:, None], height, periodic=False)
        x, other_x, across = _nearest_two(columns, width, self.slice.periodic)
        barriers = linked and self.has_mask
        if barriers:
            touch = self.links[np.minimum(y, other_y), x] & SOUTH
            other_y = np.where(touch, other_y, y)
        west = np.where(across > 0, x, other_x)
        lines = []
        for row in y, other_y:
            own, other = cells[row, x], cells[row, other_x]
            if barriers:
                other = np.where(self.links[row, west] & EAST, other, own)
            lines.append(own + np.abs(across) * (other - own))
        field = lines[0] + np.abs(down) * (lines[1] - lines[0])
        if barriers:
            field[~self.unsplit[y, x]] = np.nan
        return np.asarray(field, np.float32)

    def top_level(self, cells: Array, box: Box, linked: bool) -> Array:
        """Return a field of cells as the top level of the pyramid over ``box``."""
        top, bottom, left, right = box
        centre = (CELL - 1) / 2
        lefts = np.arange(left, right, CELL)
        rows = np.arange(top, bottom, CELL) + centre
        # Where the pyramid has the very same cells, they need no interpolation.
        starts = lefts % self.slice.width
        aligned = (starts % CELL == 0) & (top % CELL == 0)
        if self.slice.periodic:
            aligned &= starts + CELL <= self.slice.width
        field = np.empty((len(rows), len(lefts)), np.float32)
        first = top // CELL
        field[:, aligned] = cells[first : first + len(rows), starts[aligned] // CELL]
        if not aligned.all():
            columns = lefts[~aligned] + centre
            field[:, ~aligned] = self.interpolate(cells, rows, columns, linked)
        return field


def _nearest_two(
    positions: Array, size: int, periodic: bool
) -> tuple[Array, Array, Array]:
    """Return each position's cell, the next nearest, and its offset from the centre."""
    own = np.minimum(positions.astype(int), size - 1)
    offset = positions - own - 0.5
    other = own + np.where(offset > 0, 1, -1)
    return own, other % size if periodic else other.clip(0, size - 1), offset


def solve_with_halo(tile: Tile, box: Box, solve: Callable[[Box], Array]) -> Array:
    """Call ``solve`` on the tile with its halo, and return the part ``box``.

    Cells count from column 0. If a periodic slice is not a whole number of cells wide,
    they do not line up where it wraps. The last tile then fades into a second
    solution, whose cells count from the far end.
    """
    region, width = tile.around(HALO), tile.slice.width
    field = solve(region)[..., *box.within(region)]
    if not (tile.slice.periodic and tile.core.right == width and width % CELL):
        return field
    region = region._replace(left=region.left + width % CELL)
    shifted = solve(region)[..., *box.within(region)]
    fade = (np.arange(box.left, box.right) + 0.5 - tile.core.left) / tile.core.shape[1]
    return np.asarray(field + fade.clip(0, 1).astype(np.float32) * (shifted - field))
