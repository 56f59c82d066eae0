"""When each pass over the input may read, so that memory stays flat.

Dask knows no passes. It runs what has just become ready, and else the next *root*: a
task that needs no other. So:

- Passes that shared their reading would hold all of it between them. Each has its own.
- Were the readings roots, Dask might start all slices before it ends one. And since it
  lists the roots behind every task, ordering a thousand blocks would take 1 GB. So
  readings wait for gates, which open a slice at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from xspin.models.tile import Array
from xspin.tiling.graph import Chunks, DaskArray, each_block, regroup, relay

Turn = Callable[[Chunks, Sequence[DaskArray], str], DaskArray]
"""Makes the gates for blocks of these chunks that need these tables, from a token."""


def at_once(chunks: Chunks, tables: Sequence[DaskArray], token: str) -> DaskArray:
    """For a reduction of the whole array."""
    return _roots(((1,),) * len(chunks), token)


def by_slice(chunks: Chunks, tables: Sequence[DaskArray], token: str) -> DaskArray:
    """Each slice has a root, and waits for the tables."""
    return each_block("gate", _open, _roots(_cells(chunks), token), *tables)


def after(plans: DaskArray) -> Turn:
    """Each slice waits for its plan. Its rows open in turn, so few halos are held."""

    def gates(chunks: Chunks, tables: Sequence[DaskArray], token: str) -> DaskArray:
        planned = each_block("planned", _open, plans, dtype=bool)
        return relay(regroup(planned, _cells(chunks)), chunks[-2])

    return gates


def _cells(chunks: Chunks) -> Chunks:
    return *chunks[:-2], (1,), (1,)


def _roots(chunks: Chunks, token: str) -> DaskArray:
    return each_block(f"turn-{token}", np.zeros_like, chunks=chunks)


def _open(_: object, cells: Array, *tables: Array) -> Array:
    return np.ones(cells.shape, bool)
