"""The record of the observations that ``screen`` has rejected, at one bit a pixel."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from xspin.compiler.jit import kernel
from xspin.models.tile import Array
from xspin.operations.status import FILLED, REPLACED
from xspin.tiling.arrays import (
    Chunks,
    DaskArray,
    Index,
    block_region,
    edges,
    map_blocks,
)
from xspin.tiling.graphs import rechunk

CELL = 4
"""The side of a cell. Its 16 pixels are the bits of one integer, row by row."""


@dataclass(frozen=True)
class Rejected:
    """``bits`` has the axes of a stack, with one element for each cell of a slice."""

    bits: DaskArray

    def for_blocks(self, chunks: Chunks) -> DaskArray:
        """For each block of pixels in these chunks, the cells that cover it."""
        bits, sizes = self.bits, list(chunks[:-2])
        for axis in (bits.ndim - 2, bits.ndim - 1):
            spans = [
                range(start // CELL, -(-stop // CELL))
                for start, stop in itertools.pairwise(edges(chunks[axis]))
            ]
            sizes.append(tuple(map(len, spans)))
            if sum(sizes[-1]) > bits.shape[axis]:
                # A cell on the border of two blocks belongs to both.
                bits = bits[(slice(None),) * axis + (np.concatenate(spans),)]
        return rechunk(bits, tuple(sizes))

    def mark(self, status: DaskArray) -> DaskArray:
        """The status, with its own code for the rejected pixels that were filled."""
        bits = self.for_blocks(status.chunks)
        task = partial(_mark, status.chunks)
        return map_blocks("replaced", task, status, bits, dtype=status.dtype)


def rejected_in_block(bits: Array, chunks: Chunks, block_id: Index) -> Array:
    """Which pixels of a block are rejected, given the cells that cover it."""
    rows, columns = (
        slice(span.start % CELL, span.start % CELL + span.stop - span.start)
        for span in block_region(chunks[-2:], block_id[-2:])
    )
    return unpack(bits)[..., rows, columns]


def unpack(bits: Array) -> Array:
    """The pixels of the cells, as booleans.

    >>> unpack(np.array([[0b0001_0000_0000_0110]], np.uint16)).astype(int)
    array([[0, 1, 1, 0],
           [0, 0, 0, 0],
           [0, 0, 0, 0],
           [1, 0, 0, 0]])
    """
    *leading, height, width = bits.shape
    cells = np.array(bits, np.uint16, order="C").reshape(-1, width)
    words = np.empty((CELL * len(cells), width), np.uint32)
    _unpack(cells, words)
    return words.view(bool).reshape(*leading, CELL * height, CELL * width)


def _mark(chunks: Chunks, status: Array, bits: Array, block_id: Index) -> Array:
    replaced = rejected_in_block(bits, chunks, block_id) & (status == FILLED)
    return np.asarray(status + replaced * status.dtype.type(REPLACED - FILLED))


@kernel
def _unpack(cells: Array, words: Array) -> None:
    for row in range(len(words)):
        source, target, shift = cells[row // CELL], words[row], CELL * (row % CELL)
        for i in range(len(source)):
            # The product moves each of four bits into a byte of its own.
            target[i] = ((source[i] >> shift) & 15) * 0x204081 & 0x1010101
