"""One bit for each site of a lattice, so that an operation acts on 256 of them.

The lattice is cut into eight bands, and a byte holds the sites at the same place in
each. A neighbour is then a whole byte away, at the same offset as in the lattice.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import inline, kernel, step
from xspin.compiler.simd import (
    Vector,
    full,
    load,
    ones,
    signed,
    store,
    total,
    where,
)
from xspin.models.spins.lattice import BYTES, RowLayout
from xspin.models.tile import Array


@inline
def band(frame: RowLayout) -> int:
    """The sites in a band, which are the bytes of a plane between its margins."""
    return ((frame.stop - frame.start - 1) // (8 * BYTES) + 1) * BYTES


def new_planes(frame: RowLayout, count: int) -> Array:
    return np.zeros((count, band(frame) + 2 * frame.start), np.uint8)


@step
def pack(sites: Array, above: int, frame: RowLayout, plane: Array) -> None:
    """Set the bits of the sites whose number is ``above`` this one."""
    size = band(frame)
    for i in range(frame.start, frame.start + size, BYTES):
        byte = full(np.uint8(0), BYTES)
        for bit in range(8):
            byte = where(
                load(sites, i + bit * size, BYTES) > above, byte | 1 << bit, byte
            )
        store(plane, i, byte)
    mend(plane, frame, frame.start)


fill_plane = kernel(pack)


@step
def add_to(sites: Array, plane: Array, frame: RowLayout) -> None:
    """Add 1 to the sites whose bit is set."""
    size = band(frame)
    for i in range(frame.start, frame.start + size, BYTES):
        byte = load(plane, i, BYTES)
        for bit in range(8):
            number = load(sites, i + bit * size, BYTES)
            store(
                sites, i + bit * size, where(byte & 1 << bit != 0, number + 1, number)
            )


@step
def mend(plane: Array, frame: RowLayout, reach: int) -> None:
    """Copy the ends of the bands into the margins of their neighbours."""
    size = band(frame)
    for far in range(0, reach, BYTES):
        before, after = frame.start - far - BYTES, frame.start + size + far
        store(plane, before, load(plane, before + size, BYTES) << 1)
        store(plane, after, load(plane, after - size, BYTES) >> 1)


@step
def count_bonds(
    spins: Array, present: Array, core: Array, frame: RowLayout
) -> tuple[int, int]:
    """Count the unlike and all bonds that lead east or south from the core."""
    unlike = bonds = ones(full(np.uint8(0), BYTES))
    for i in range(frame.start, frame.start + band(frame), BYTES):
        here = load(spins, i, BYTES)
        counted = load(present, i, BYTES) & load(core, i, BYTES)
        east = counted & load(present, i + 1, BYTES)
        south = counted & load(present, i + frame.stride, BYTES)
        bonds += ones(east) + ones(south)
        unlike += ones(east & (here ^ load(spins, i + 1, BYTES)))
        unlike += ones(south & (here ^ load(spins, i + frame.stride, BYTES)))
    return signed(total(unlike)), signed(total(bonds))


@inline
def add_bits(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector]:
    """The sum of three planes: its low bit, and the carry."""
    either = a ^ b
    return either ^ c, a & b | either & c
