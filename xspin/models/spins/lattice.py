"""A tile of labels as flat arrays, in which a neighbour is a constant offset.

Land and the margins hold label 0, which bonds with nothing. The row stride is odd,
so the two colours of the checkerboard are the even and the odd positions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xspin.models.compiled.jit import inline, kernel, step
from xspin.models.compiled.lanes import count, load, maximum, store, where
from xspin.models.tile import Array, Box, Tile, outside_code

BYTES = 64
"""Lanes of a vector of labels."""

MAX_STENCIL = 15
"""The largest stencil whose counts fit a byte."""

REACH = 16
"""The halo that stencils and sweeps use; only the pyramid needs more."""

GAP, CORE, WIDE, COAST = 1, 2, 4, 8
"""Flags of a site. A gap is *wide* if it lies in a 5×5 square without observations,
and on the *coast* if its stencil might look across land."""

CHECKER = np.arange(BYTES + 1, dtype=np.uint8) % 2
_MARGIN = MAX_STENCIL // 2


class Frame(NamedTuple):
    """Where the rows lie in the flat arrays, and in the slice."""

    start: int
    stop: int
    stride: int
    top: int
    left: int
    slice_width: int


class Lattice:
    """The observed ``labels`` around a tile, and the ``flags`` of every site."""

    def __init__(self, tile: Tile, max_stencil: int, multiscale: bool) -> None:
        self.tile, self.box = tile, tile.around(REACH)
        height, width = self.box.shape
        stride = width + _MARGIN | 1
        start = -(-(_MARGIN + 1) * stride // BYTES) * BYTES
        self.frame = Frame(
            start,
            start + height * stride,
            stride,
            self.box.top,
            self.box.left,
            tile.slice.width,
        )
        data = tile.read(self.box)
        outside = outside_code(data.dtype)
        self.labels = self.new(data.dtype)
        self.view(self.labels)[...] = data
        self.flags = self.new(np.uint8)
        self.view(self.flags)[...] = GAP
        self.core(self.flags)[...] = GAP | CORE
        land = self.new(np.uint8)
        if _take_land(self.labels, self.flags, land, outside, self.frame):
            _mark(self.flags, land, max_stencil // 2, COAST, self.frame)
        if multiscale:
            self._mark_wide(min(max_stencil // 2, 2))
        self.guided = bool(self.flags.max() >= WIDE)
        """Whether any gap starts from the pyramid rather than from its stencil."""

    def _mark_wide(self, radius: int) -> None:
        remote = _remote(self.labels, self.flags, radius, self.frame)
        # On the halo's rim, a square only looks empty.
        inner = self.tile.around(REACH - radius).within(self.box)
        if self.view(remote)[inner].any():
            seeds = self.new(np.uint8)
            self.view(seeds)[inner] = self.view(remote)[inner]
            _mark(self.flags, seeds, radius, WIDE, self.frame)

    def new(self, dtype: DTypeLike, *lead: int) -> Array:
        size = self.frame.stop + self.frame.start + 2 * BYTES
        return np.zeros((*lead, size), dtype)

    def view(self, flat: Array, box: Box | None = None) -> Array:
        """The last axis of a flat array as the rows and columns of ``box``."""
        rows = flat[..., self.frame.start : self.frame.stop]
        grid = rows.reshape(*flat.shape[:-1], -1, self.frame.stride)
        return grid[..., *(box or self.box).within(self.box)]

    def core(self, flat: Array) -> Array:
        return self.view(flat, self.tile.core)


@inline
def position(frame: Frame, site: int) -> int:
    """Number a site by its place in the slice, the same in every tile."""
    row, column = divmod(site - frame.start, frame.stride)
    width = frame.slice_width
    return (frame.top + row) * width + (frame.left + column) % width


@inline
def parity(frame: Frame, colour: int) -> int:
    """The parity of the positions that have this colour on the slice's board."""
    return (frame.top + frame.left + colour) & 1


@inline
def ring(radius: int, index: int, stride: int) -> int:
    """The offset of one of the ``4 * radius`` opposite pairs on a square ring."""
    along = index - radius
    if along <= radius:
        return radius * stride + along
    return (along - 2 * radius) * stride + radius


@kernel
def _take_land(
    labels: Array, flags: Array, land: Array, outside: int, frame: Frame
) -> int:
    """Move land from ``labels`` to ``land``, and leave ``GAP`` on the gaps alone."""
    found = 0
    for i in range(frame.start, frame.stop, BYTES):
        label, flag = load(labels, i, BYTES), load(flags, i, BYTES)
        store(flags, i, where(label == 0, flag, flag & CORE))
        if count(label == outside):
            found += 1
            store(labels, i, where(label == outside, 0, label))
            store(land, i, where(label == outside, flag, 0))
    return found


@step
def _dilate(marks: Array, radius: int, frame: Frame) -> Array:
    """The largest value in the square around each site."""
    wide, square = np.zeros_like(marks), np.zeros_like(marks)
    for source, target, by in (marks, wide, 1), (wide, square, frame.stride):
        for i in range(frame.start, frame.stop, BYTES):
            most = load(source, i, BYTES)
            for offset in range(by, (radius + 1) * by, by):
                most = maximum(most, load(source, i - offset, BYTES))
                most = maximum(most, load(source, i + offset, BYTES))
            store(target, i, most)
    return square


@kernel
def _remote(labels: Array, flags: Array, radius: int, frame: Frame) -> Array:
    """Find the gaps with no observation in the square around them."""
    nearest, remote = _dilate(labels, radius, frame), np.zeros_like(flags)
    for i in range(frame.start, frame.stop, BYTES):
        gap = load(flags, i, BYTES) & GAP
        store(remote, i, where(load(nearest, i, BYTES) == 0, gap, 0))
    return remote


@kernel
def _mark(flags: Array, seeds: Array, radius: int, bit: int, frame: Frame) -> None:
    """Set ``bit`` on the gaps near a seed."""
    near = _dilate(seeds, radius, frame)
    for i in range(frame.start, frame.stop, BYTES):
        flag = load(flags, i, BYTES)
        chosen = (load(near, i, BYTES) != 0) & (flag & GAP != 0)
        store(flags, i, where(chosen, flag | bit, flag))
