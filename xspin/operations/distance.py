"""Which pixels lie within a Euclidean distance of an observation."""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import kernel
from xspin.models.tile import Array


def within(observed: Array, distance: float) -> Array:
    """Exact and in linear time, with a tenth of the memory of SciPy's transform.

    The nearest observation in a column, ``d`` rows off, reaches
    ``sqrt(distance² - d²)`` columns to either side.
    """
    height, width = observed.shape
    rows = np.arange(int(min(distance, height - 1)) + 1)
    reach = np.minimum(np.sqrt(distance**2 - rows**2) + 1e-9, width)
    near = np.zeros(observed.shape, bool)
    _spread(
        observed, np.append(reach, -1).astype(np.int32), np.empty(width, np.int32), near
    )
    return near


@kernel
def _spread(observed: Array, reach: Array, rows_off: Array, near: Array) -> None:
    height, width = observed.shape
    limit = len(reach) - 1
    for downwards in True, False:
        rows_off[:] = limit
        for turn in range(height):
            row = turn if downwards else height - 1 - turn
            left = -1
            for column in range(width):
                off = 0 if observed[row, column] else min(rows_off[column] + 1, limit)
                rows_off[column] = off
                left = max(left - 1, reach[off])
                near[row, column] |= left >= 0
            left = -1
            for column in range(width - 1, -1, -1):
                left = max(left - 1, reach[rows_off[column]])
                near[row, column] |= left >= 0
