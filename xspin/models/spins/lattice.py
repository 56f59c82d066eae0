"""A tile of labels as flat arrays, in which a neighbour is a constant offset.

Land and the margins hold label 0, which bonds with nothing. The row stride is odd,
so the two colours of the checkerboard are the even and the odd positions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import Vector, count, load, store, where
from xspin.models.tile import Array, Box, Tile, outside_code

BYTES = 32
"""Lanes of a vector of labels."""

MAX_STENCIL = 15
"""The largest stencil whose counts fit a byte."""

REACH = 16
"""The halo that stencils and sweeps use; only the pyramid needs more."""

GAP, CORE, WIDE, COAST = 1, 2, 4, 8
"""Flags of a site. A gap is *wide* if it lies in a 7×7 square without observations,
and on the *coast* if its stencil might look across land."""

_CHECKER = np.arange(BYTES + 1, dtype=np.uint8) % 2
_MARGIN = MAX_STENCIL // 2


class RowLayout(NamedTuple):
    """Where the rows lie in the flat arrays, and in the slice."""

    start: int
    stop: int
    stride: int
    top: int
    left: int
    slice_width: int


class Lattice:
    """The observed ``labels`` around a tile, and the ``flags`` of every site."""

    def __init__(
        self, tile: Tile, bits: int, max_stencil: int, multiscale: bool
    ) -> None:
        self.tile, self.box = tile, tile.around(REACH)
        height, width = self.box.shape
        stride = width + _MARGIN | 1
        start = -(-(_MARGIN + 1) * stride // BYTES) * BYTES
        corner = self.box.top, self.box.left, tile.slice.width
        self.frame = RowLayout(start, start + height * stride, stride, *corner)
        data = tile.read(self.box)
        self.labels = self.new(data.dtype)
        self.view(self.labels)[...] = data
        self.flags, land = self.new(np.uint8, 2)
        self.view(self.flags)[...] = GAP
        self.core(self.flags)[...] = GAP | CORE
        self.guided = False
        """Whether any gap starts from the pyramid rather than from its stencil."""
        outside = int(outside_code(data.dtype))
        if _take_land(self.labels, self.flags, land, outside, bits, self.frame):
            self._mark(land, max_stencil // 2, COAST)
        if multiscale:
            self._mark_wide(min(max_stencil // 2, 3))

    def _mark_wide(self, radius: int) -> None:
        nearest = self.dilate(self.labels, radius, radius)
        if not _count_remote(nearest, self.flags, self.frame):
            return
        # On the halo's rim, a square only looks empty.
        inner, seeds = self.tile.around(REACH - radius), self.new(np.uint8)
        remote = (self.view(nearest, inner) == 0).view(np.uint8)
        self.view(seeds, inner)[...] = remote & self.view(self.flags, inner)
        self._mark(seeds, radius, WIDE)

    def _mark(self, seeds: Array, radius: int, bit: int) -> None:
        """Set ``bit`` on the gaps near a seed."""
        near = (self.dilate(seeds, radius, radius) != 0).view(np.uint8)
        self.flags |= (near & self.flags) * np.uint8(bit)
        self.guided = bool(self.flags.max() >= WIDE)

    def dilate(self, marks: Array, rows: int, columns: int) -> Array:
        """The bits that are set within so many rows and columns of each site."""
        wide, square = self.new(marks.dtype, 2)
        _smear(marks, wide, columns, 1, self.frame)
        _smear(wide, square, rows, self.frame.stride, self.frame)
        return square  # type: ignore[no-any-return]

    def new(self, dtype: DTypeLike, *lead: int) -> Array:
        return np.zeros((*lead, self.frame.stop + self.frame.start + 9 * BYTES), dtype)

    def view(self, flat: Array, box: Box | None = None) -> Array:
        """The last axis of a flat array as the rows and columns of ``box``."""
        rows = flat[..., self.frame.start : self.frame.stop]
        grid = rows.reshape(*flat.shape[:-1], -1, self.frame.stride)
        return grid[..., *(box or self.box).within(self.box)]

    def core(self, flat: Array) -> Array:
        return self.view(flat, self.tile.core)

    @property
    def inner(self) -> Box:
        """The core in the lattice's own rows and columns."""
        rows, columns = self.tile.core.within(self.box)
        return Box(rows.start, rows.stop, columns.start, columns.stop)


@inline
def position(frame: RowLayout, site: Any) -> Any:
    """Number a site by its place in the slice, the same in every tile."""
    row = (site - frame.start) // frame.stride
    column = site - frame.start - row * frame.stride
    width = frame.slice_width
    return (frame.top + row) * width + (frame.left + column) % width


@inline
def coloured(frame: RowLayout, colour: int) -> Vector:
    """Which lanes of a vector have this colour on the slice's checkerboard."""
    return load(_CHECKER, frame.top + frame.left + colour & 1, BYTES) == 0


@inline
def ring(radius: int, index: int, stride: int) -> int:
    """The offset of one of the ``4 * radius`` opposite pairs on a square ring."""
    along = index - radius
    if along <= radius:
        return radius * stride + along
    return (along - 2 * radius) * stride + radius


@kernel
def _take_land(
    labels: Array, flags: Array, land: Array, outside: int, bits: int, frame: RowLayout
) -> int:
    """Move land to ``land``, drop fractions, and leave ``GAP`` on the gaps alone."""
    found = 0
    for i in range(frame.start, frame.stop, BYTES):
        label, flag = load(labels, i, BYTES), load(flags, i, BYTES)
        store(flags, i, where(label == 0, flag, flag & CORE))
        store(labels, i, where(label == outside, 0, label >> bits))
        if count(label == outside):
            found += 1
            store(land, i, where(label == outside, flag, 0))
    return found


@kernel
def _count_remote(nearest: Array, flags: Array, frame: RowLayout) -> int:
    remote = 0
    for i in range(frame.start, frame.stop, BYTES):
        remote += count(
            (load(nearest, i, BYTES) == 0) & (load(flags, i, BYTES) & GAP != 0)
        )
    return remote


@kernel
def _smear(
    source: Array, target: Array, radius: int, by: int, frame: RowLayout
) -> None:
    for i in range(frame.start, frame.stop, BYTES):
        marks = load(source, i, BYTES)
        for turn in range(1, radius + 1):
            marks |= load(source, i - turn * by, BYTES)
            marks |= load(source, i + turn * by, BYTES)
        store(target, i, marks)
