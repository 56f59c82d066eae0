"""Weighted sums of rows, and the ridge regression that finds their weights.

None of this goes through BLAS, whose rounding depends on the number of its threads.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import full, load, store, total
from xspin.models.tile import Array
from xspin.neighbours.scales import LANES


def ridge(table: Array, target: int, penalty: float | Array) -> Array:
    """The weights with which the other rows of a table predict the row ``target``.

    The table is (row, cell) in single precision, and the target's weight is 0. The
    ``penalty`` is one for all rows, or one for each.
    """
    products = np.empty((len(table), len(table)))
    _sum_products(table, products)
    right = products[target].copy()
    right[target] = products[target] = products[:, target] = 0
    # The second term keeps the system solvable in spite of rounding.
    products += np.eye(len(table)) * (penalty + 1e-6 * products.max() + 1e-30)
    return np.linalg.solve(products, right).astype(np.float32)


@kernel
def add_weighted(table: Array, weights: Array, out: Array) -> None:
    """Add a weighted sum of the first rows of a table to ``out``."""
    for i in range(0, len(out), LANES):
        summed = load(out, i, LANES)
        for row in range(len(weights)):
            summed += load(table[row], i, LANES) * weights[row]
        store(out, i, summed)


@kernel
def _sum_products(table: Array, products: Array) -> None:
    for first in range(len(table)):
        for second in range(first + 1):
            summed = full(np.float32(0), LANES)
            for i in range(0, table.shape[1], LANES):
                summed += load(table[first], i, LANES) * load(table[second], i, LANES)
            products[first, second] = products[second, first] = total(summed)
