"""How slices are cut into tiles, and tiles are grouped into Dask blocks.

Tiles belong to the algorithm and depend on a slice's shape alone. Blocks may follow
the input's chunks and the machine, since they cannot change a result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from xspin.models.tile import HALO, TILE, Box, Slice
from xspin.tiling.graph import Chunks, Index, edges

BLOCK_BYTES = 64 * 2**20
"""What the pixels of a block may take, going in and coming out."""

_TILES = 8
"""Smaller chunks are joined into blocks of so many tiles, which spares most tasks."""

_BLOCKS_PER_CORE = 4
_SMALLEST = 2**14
"""Pixels below which a task costs more than it gains."""


@dataclass(frozen=True)
class Layout:
    """The blocks of an array whose last two axes are y and x."""

    chunks: Chunks
    periodic: bool

    @classmethod
    def of(cls, given: Chunks, periodic: bool, depth: int, weight: int) -> Layout:
        """Blocks near the ``given`` chunks, for pixels of ``weight`` bytes.

        Each is at least ``depth`` across, unless it is the only one on its axis.
        """
        *slices, height, width = (sum(sizes) for sizes in given)
        share = math.prod(slices) * height * width // (_BLOCKS_PER_CORE * CPU_COUNT)
        pixels = max(min(BLOCK_BYTES // weight, share), _SMALLEST)
        rows, columns = (_tiles_in(max(sizes)) for sizes in given[-2:])
        columns = max(columns, min(math.ceil(_TILES / rows), _tiles_in(width)))
        while rows * columns > max(pixels // TILE**2, 1):
            # Long rows copy fastest.
            if 2 * rows > columns or columns == 1:
                rows = math.ceil(rows / 2)
            else:
                columns = math.ceil(columns / 2)
        least = math.ceil(depth / TILE)
        chunks = [
            _cut(size, max(tiles, least) * TILE, depth)
            for size, tiles in ((height, rows), (width, columns))
        ]
        room = pixels // (chunks[0][0] * chunks[1][0])
        # Slices are never joined: computing one must not read another.
        for sizes in reversed(given[:-2]):
            parts = (_cut(size, max(room, 1), 0) for size in sizes)
            chunks.insert(0, tuple(itertools.chain.from_iterable(parts)))
            room //= max(chunks[0])
        return cls(tuple(chunks), periodic)

    @property
    def shape(self) -> Index:
        return tuple(sum(sizes) for sizes in self.chunks)

    @property
    def cells(self) -> Chunks:
        """The chunks of an array with one cell for each slice of each block."""
        return *self.chunks[:-2], *((1,) * len(sizes) for sizes in self.chunks[-2:])

    def box(self, block: Index) -> Box:
        rows, columns = map(edges, self.chunks[-2:])
        *_, i, j = block
        return Box(rows[i], rows[i + 1], columns[j], columns[j + 1])

    def slices(self, block: Index) -> Iterator[tuple[Index, Slice]]:
        """Each slice of a block, with its index there."""
        *counts, height, width = self.shape
        spans = list(zip(self.chunks[:-2], block, strict=False))
        starts = [sum(sizes[:i]) for sizes, i in spans]
        for index in np.ndindex(*(sizes[i] for sizes, i in spans)):
            number = 0
            for count, start, offset in zip(counts, starts, index, strict=True):
                number = number * count + start + offset
            yield index, Slice(height, width, self.periodic, number)

    def tiles(self, block: Index) -> list[Box]:
        top, bottom, left, right = self.box(block)
        rows = itertools.pairwise(edges(_cut(bottom - top, TILE, HALO)))
        columns = itertools.pairwise(edges(_cut(right - left, TILE, HALO)))
        return [
            Box(top + a, top + b, left + c, left + d)
            for (a, b), (c, d) in itertools.product(rows, columns)
        ]


def _tiles_in(size: int) -> int:
    return len(_cut(size, TILE, HALO))


def _cut(size: int, step: int, least: int) -> tuple[int, ...]:
    """Parts of ``step``; a rest below ``least`` joins the last of them."""
    count, rest = divmod(size, step)
    if count and rest < max(least, 1):
        return (step,) * (count - 1) + (step + rest,)
    return (step,) * count + (rest,)
