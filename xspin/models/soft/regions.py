"""The geometry of tiles' edges and corners, each of which is a box without area."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.models.tile import Array, Box, Tile

RIM = 2
"""How many rings of pixels it takes to fix the value and the slope round a region."""

NARROW = 16
"""Half the width of a strip without holes, and of what is kept of any strip."""

_FADE = np.cos(np.pi / 2 * (np.arange(NARROW, dtype=np.float32) + 0.5) / NARROW) ** 2
"""The weight of a seam's solution, from the seam inwards."""


class SolvedRegion(NamedTuple):
    """A field on a box of the slice."""

    box: Box
    field: Array

    def on(self, part: Box) -> Array:
        """Return a view of the field on a part of the box."""
        return self.field[part.within(self.box)]


class Side(NamedTuple):
    """Where a region ends along an axis: before or after the line at ``position``."""

    axis: int
    position: int
    is_first: bool
    """Whether this is the region's top or left side."""

    def beyond(self, box: Box) -> Box:
        """Return the part of a box that lies outside this side."""
        return self._band(box, -RIM, 0)

    def fade(self, solved: SolvedRegion, seam: SolvedRegion) -> None:
        """Fade a region's field into the seam's field as it nears this side.

        The two agree in value on the side itself, but the solver's small errors leave
        their slopes apart. Without this, a wide gap would show a crease there.
        """
        part = self._band(solved.box.meet(seam.box), 0, NARROW)
        weights = _FADE[: part.shape[self.axis]]
        weights = weights if self.is_first else weights[::-1]
        field = solved.on(part)
        field += np.expand_dims(weights, 1 - self.axis) * (seam.on(part) - field)

    def _band(self, box: Box, near: int, far: int) -> Box:
        """Return the part of a box between two distances inwards from this side."""
        inwards = 1 if self.is_first else -1
        start, stop = sorted(self.position + inwards * step for step in (near, far))
        if self.axis == 0:
            return box.meet(box._replace(top=start, bottom=stop))
        return box.meet(box._replace(left=start, right=stop))


def side_of(inner: Box, line: Box) -> Side:
    """Return the side of a tile or an edge on which its edge or end ``line`` lies."""
    axis = 0 if inner.top < inner.bottom and line.top == line.bottom else 1
    position, start = (line.top, inner.top) if axis == 0 else (line.left, inner.left)
    return Side(axis, position, is_first=position == start)


def is_shared(tile: Tile, line: Box) -> bool:
    """Tell whether an edge or a corner has pixels of the slice on all its sides."""
    top, bottom, left, right = line
    between_rows = top < bottom or 0 < top < tile.slice.height
    between_columns = left < right or tile.slice.periodic or 0 < left < tile.slice.width
    return between_rows and between_columns


def across(tile: Tile, line: Box, by: int, along: int = RIM) -> Box:
    """Return the pixels within ``by`` of an edge or corner, ``along`` past its ends."""
    top, bottom, left, right = line
    down, sideways = (along if size else by for size in line.shape)
    return tile.slice.clip(
        Box(top - down, bottom + down, left - sideways, right + sideways)
    )


def frame_of(box: Box, inner: Box) -> list[Box]:
    """Return the parts of ``box`` above, below, left and right of ``inner``."""
    top, bottom, left, right = box
    parts = [
        Box(top, min(inner.top, bottom), left, right),
        Box(max(inner.bottom, top), bottom, left, right),
        Box(top, bottom, left, min(inner.left, right)),
        Box(top, bottom, max(inner.right, left), right),
    ]
    return [part for part in parts if part.top < part.bottom and part.left < part.right]
