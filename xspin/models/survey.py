"""The first pass: what a model must know of a whole slice before any tile.

That is a coarse grid of sums, and a few windows of pixels to fit couplings on.
Cells are anchored at the slice's origin and windows are drawn by their position,
so the survey is the same however the slice was cut into blocks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspin.compiler.hashing import draw
from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.pyramid.levels import Pyramid
from xspin.models.tile import TILE, Array, Box, is_outside, limits, outside_code

LEVELS = 5
CELL = 2**LEVELS
"""Side of a cell of the coarse grid."""

WINDOW = 2 * CELL
WINDOWS = 32
"""How many windows of ``WINDOW`` pixels a side represent a slice."""


class CoastalCells(NamedTuple):
    """Cells of a tile with land, each reduced to one connected part of its water."""

    sums: Array
    faces: Array
    """That part's pixels along the east, west, south and north face, as bits."""
    whole: Array
    """Whether that part is all the water in the cell."""


class BlockSums(NamedTuple):
    """The cells of one block, or of one tile with land."""

    cells: Box
    sums: Array
    """The number of observations, then their sum (one per class for categories)."""
    roughness: Array | None
    """The number of observed bonds, then the sum of their squared steps."""
    moments: Array | None
    """For values: the observations' summed offsets from the centre, down and right."""
    shores: list[tuple[Box, CoastalCells]]


class SamplePatch(NamedTuple):
    rank: tuple[float, int, int]
    data: Array


@dataclass(frozen=True)
class Survey:
    blocks: list[BlockSums]
    sample_patches: list[SamplePatch]

    @property
    def is_empty(self) -> bool:
        """Whether the slice has no observation."""
        return not self.sample_patches

    @property
    def windows(self) -> list[SamplePatch]:
        return self.sample_patches

    @classmethod
    def of(cls, data: Array, box: Box, categories: int, rough: bool) -> Survey:
        """Survey one block. ``categories`` is 0 for anything that has a mean."""
        sums, land = _sums(data, categories)
        roughness = _roughness(data) if rough else None
        shores = list(_shores(data, box, categories)) if land else []
        moments = _moments(data, sums[0]) if data.dtype.kind == "f" else None
        patch = BlockSums(cells_of(box), sums, roughness, moments, shores)
        return cls([patch], _windows(data, box, sums[0]))

    @classmethod
    def merge(cls, surveys: list[Survey]) -> Survey:
        windows = [window for survey in surveys for window in survey.sample_patches]
        windows.sort(key=lambda window: window.rank)
        patches = [patch for survey in surveys for patch in survey.blocks]
        return cls(patches, windows[:WINDOWS])

    def mosaic(self, gutter: int) -> Array:
        """The windows below each other, with ``gutter`` rows of land between."""
        blocks = [window.data for window in self.sample_patches]
        height = sum(len(block) + gutter for block in blocks) - gutter
        width = max(block.shape[1] for block in blocks)
        dtype = blocks[0].dtype
        mosaic, top = np.full((height, width), outside_code(dtype), dtype), 0
        for block in blocks:
            mosaic[top : top + len(block), : block.shape[1]] = block
            top += len(block) + gutter
        return mosaic


def cells_of(box: Box) -> Box:
    """The cells under a box that starts on a cell's corner."""
    top, bottom, left, right = (-(-edge // CELL) for edge in box)
    return Box(top, bottom, left, right)


def _sums(data: Array, categories: int) -> tuple[Array, bool]:
    """Sum the cells, and tell whether there is any land."""
    shape = cells_of(Box(0, data.shape[0], 0, data.shape[1])).shape
    values = data.dtype.kind == "f"
    sums = np.zeros((1 + (categories or 1), *shape), "f8" if values else "f4")
    columns = np.zeros((2, data.shape[1]), "f8" if values else "u2")
    land = _add_cells(data, limits(data), *columns, sums)
    if categories:
        sums[1] = 0
        _count_classes(data, sums)
    return sums, land


def _roughness(data: Array) -> Array:
    shape = cells_of(Box(0, data.shape[0], 0, data.shape[1])).shape
    sums = np.zeros((2, *shape))
    _add_bonds(data, limits(data), *np.zeros((2, data.shape[1])), sums)
    return sums


def _moments(values: Array, counts: Array) -> Array:
    moments = np.zeros((2, *counts.shape), np.float32)
    _add_moments(values, counts, moments)
    return moments


def _shores(
    data: Array, box: Box, categories: int
) -> Iterable[tuple[Box, CoastalCells]]:
    for top in range(box.top, box.bottom, TILE):
        for left in range(box.left, box.right, TILE):
            part = Box(top, top + TILE, left, left + TILE).meet(box)
            pixels = data[part.within(box)]
            inside = ~is_outside(pixels)
            if inside.all():
                continue
            kept = Pyramid(inside, LEVELS).kept()
            sums, _ = _sums(
                np.where(kept, pixels, outside_code(data.dtype)), categories
            )
            whole = _by_cell(kept).any((1, 3)) & ~_by_cell(inside & ~kept).any((1, 3))
            yield cells_of(part), CoastalCells(sums, _faces(kept), np.asarray(whole))


def _by_cell(pixels: Array, mode: str = "constant") -> Array:
    """Reshape to (cell row, row, cell column, column)."""
    padding = [(0, -size % CELL) for size in pixels.shape]
    padded: Array = np.pad(pixels, padding, mode)  # type: ignore[call-overload]
    return padded.reshape(len(padded) // CELL, CELL, -1, CELL)


def _faces(kept: Array) -> Array:
    cells = _by_cell(kept, "edge")
    upright = [cells[:, :, :, side].transpose(0, 2, 1) for side in (-1, 0)]
    level = [cells[:, side] for side in (-1, 0)]
    packed = np.packbits(np.stack(upright + level), axis=-1)
    return np.ascontiguousarray(packed).view(np.uint32)[..., 0]


def _windows(data: Array, box: Box, counts: Array) -> list[SamplePatch]:
    """Draw windows without replacement, each as likely as it has observations."""
    rank = _rank_windows(counts, box.top // WINDOW, box.left // WINDOW)
    windows = []
    for flat in np.argsort(rank, axis=None, kind="stable")[:WINDOWS].tolist():
        row, column = divmod(flat, rank.shape[1])
        if np.isfinite(rank[row, column]):
            top, left = row * WINDOW, column * WINDOW
            place = float(rank[row, column]), box.top + top, box.left + left
            pixels = data[top : top + WINDOW, left : left + WINDOW].copy()
            windows.append(SamplePatch(place, pixels))
    return windows


def _rank_windows(counts: Array, top: int, left: int) -> Array:
    for axis in range(2):
        counts = np.add.reduceat(counts, range(0, counts.shape[axis], 2), axis)
    rows, columns = np.indices(counts.shape)
    chance = (draw(top + rows, left + columns) + 1.0) / 2.0**63
    with np.errstate(divide="ignore"):
        return np.asarray((1e-9 - np.log(chance)) / counts)


@kernel
def _add_cells(
    data: Array, limits: Array, counts: Array, totals: Array, sums: Array
) -> bool:
    # Summing down the columns first vectorises without reordering any sum.
    low, high, nothing = limits[0], limits[1], totals[0]
    land = False
    for row in range(len(data)):
        line = dense(data[row])
        for column in range(len(line)):
            value = line[column]
            seen = (value > low) & (value < high)
            land |= value == high
            counts[column] += seen
            totals[column] += value if seen else nothing
        if row % CELL == CELL - 1 or row == len(data) - 1:
            for column in range(len(line)):
                sums[0, row // CELL, column // CELL] += counts[column]
                sums[1, row // CELL, column // CELL] += totals[column]
                counts[column] = totals[column] = 0
    return land


@kernel
def _count_classes(labels: Array, sums: Array) -> None:
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            label = labels[row, column]
            if 0 < label < len(sums):
                sums[label, row // CELL, column // CELL] += 1


@kernel
def _add_bonds(
    data: Array, limits: Array, counts: Array, totals: Array, sums: Array
) -> None:
    # Bonds between cells are left out: the other cell may be in another block.
    low, high = limits[0], limits[1]
    height, width = data.shape
    for row in range(height):
        last = row % CELL == CELL - 1 or row == height - 1
        for down in range(1 if last else 2):
            line, other = dense(data[row]), dense(data[row + down, 1 - down :])
            for column in range(len(other)):
                a, b = line[column], other[column]
                seen = (a > low) & (a < high) & (b > low) & (b < high)
                seen &= (down == 1) | (column & CELL - 1 != CELL - 1)
                change = np.float64(a) - np.float64(b)
                counts[column] += seen
                totals[column] += change * change if seen else 0.0
        if last:
            for column in range(width):
                sums[0, row // CELL, column // CELL] += counts[column]
                sums[1, row // CELL, column // CELL] += totals[column]
                counts[column] = totals[column] = 0


@kernel
def _add_moments(values: Array, counts: Array, moments: Array) -> None:
    for row in range(len(values)):
        line = dense(values[row])
        for cell in range(counts.shape[1]):
            if counts[row // CELL, cell] == CELL**2:
                continue
            seen = along = np.int32(0)
            part = line[cell * CELL : (cell + 1) * CELL]
            for column in range(len(part)):
                finite = np.int32(abs(part[column]) < np.inf)
                seen = np.int32(seen + finite)
                along = np.int32(along + finite * np.int32(column))
            moments[0, row // CELL, cell] += seen * (row % CELL - (CELL - 1) / 2)
            moments[1, row // CELL, cell] += along - seen * (CELL - 1) / 2
