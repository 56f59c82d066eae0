"""The list of gaps that a sweep visits, in the order in which it visits them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import bits, first_bit, load
from xspin.models.spins.lattice import (
    CORE,
    GAP,
    LANES,
    WIDE,
    Lattice,
    RowLayout,
    has_flag,
)
from xspin.models.tile import Array, Box

NO_VOTE = -1


class GapList(NamedTuple):
    """The gaps of one colour of the checkerboard, and then those of the other."""

    sites: Array
    numbers: Array
    """Their places in the slice, for which random numbers are drawn."""
    pixels: Array
    """Their places in the core's votes; ``NO_VOTE`` in the halo and in wide gaps."""


def list_gaps(lattice: Lattice, sweeps: int) -> GapList:
    """List the gaps that can affect the core's bonds within so many sweeps."""
    # A change spreads two pixels in a sweep, and bonds lead one pixel out of the core.
    rows, columns = lattice.tile.around(2 * sweeps).within(lattice.box)
    near = Box(rows.start, rows.stop, columns.start, columns.stop)
    box = lattice.box
    slice_columns = np.arange(box.left, box.right + LANES) % lattice.layout.slice_width
    # Colours go by the slice's own columns, so tiles agree at an odd date line too.
    odd = (slice_columns & 1).astype(np.uint8)
    most = near.shape[0] * near.shape[1]
    sites, pixels = np.empty((2, most), np.int32)
    gaps = GapList(sites, np.empty(most, np.int64), pixels)
    count = _list_gaps(
        lattice.flags, lattice.layout, near, lattice.core_box, slice_columns, odd, *gaps
    )
    return GapList(*(column[:count] for column in gaps))


@kernel
def _list_gaps(
    flags: Array,
    layout: RowLayout,
    near: Box,
    core: Box,
    slice_columns: Array,
    odd: Array,
    sites: Array,
    numbers: Array,
    pixels: Array,
) -> int:
    count = 0
    for colour in range(2):
        for row in range(near.top, near.bottom):
            first_site = layout.start + row * layout.stride
            first_number = (layout.top + row) * layout.slice_width
            first_pixel = (row - core.top) * (core.right - core.left) - core.left
            parity = (layout.top + row + colour) & 1
            for left in range(near.left, near.right, LANES):
                coloured = load(odd, left, LANES) == parity
                lanes = bits(has_flag(flags, first_site + left, GAP) & coloured)
                lanes &= (1 << min(near.right - left, LANES)) - 1
                while lanes:
                    column = left + first_bit(lanes)
                    votes = (flags[first_site + column] & (CORE | WIDE)) == CORE
                    sites[count] = first_site + column
                    numbers[count] = first_number + slice_columns[column]
                    pixels[count] = first_pixel + column if votes else NO_VOTE
                    count += 1
                    lanes &= lanes - 1
    return count
