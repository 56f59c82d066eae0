"""When each pass over the input may read, so that memory stays flat.

Dask knows no passes. It runs what has just become ready, and else the next *root*: a
task that needs no other. Three things follow.

- Passes that shared their reading would hold all of it between them.
- A pass without roots would run whole as soon as it could, and its results would pile
  up waiting for whatever the user combines them with.
- To order a graph, Dask lists the roots behind every task. Many roots behind a
  reduction and many after it take memory quadratic in the blocks: 1 GB for a thousand.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xspin.models.tile import Array
from xspin.tiling.graph import Chunks, Lazy, each_block, regroup, relay
from xspin.tiling.reread import reread

_FEW = 16
"""Blocks that stay roots: only then can Dask narrow a reading to a later selection."""


class Turn:
    """The only pass, which shares its reading with all else that is computed."""

    def reading(self, array: Lazy, name: str) -> Lazy:
        return array

    def gates(self, chunks: Chunks, token: str) -> list[Lazy]:
        """What the blocks wait for."""
        return []


class _Whole(Turn):
    """A reduction of the whole array, from one root."""

    def reading(self, array: Lazy, name: str) -> Lazy:
        return reread(array, name, one_root=array.npartitions > _FEW)


class _Slices(Turn):
    """A reduction of each slice, from a root for each."""

    def reading(self, array: Lazy, name: str) -> Lazy:
        return reread(array, name)

    def gates(self, chunks: Chunks, token: str) -> list[Lazy]:
        return [_roots((*chunks[:-2], (1,), (1,)), token)]


@dataclass(frozen=True)
class Blocks(Turn):
    """The last pass, from a root for each block, once any ``plans`` are made."""

    plans: Lazy | None = None

    def reading(self, array: Lazy, name: str) -> Lazy:
        return reread(array, name)

    def gates(self, chunks: Chunks, token: str) -> list[Lazy]:
        if self.plans is None:
            return [_roots(chunks, token)]
        done = each_block("planned", _done, self.plans, dtype=bool)
        done = regroup(done, (*chunks[:-2], (1,), (1,)))
        # Rows that open in turn are swept in turn, so that few halos are held.
        return [_roots(chunks, token), relay(done, chunks[-2])]


ONLY, WHOLE, SLICES = Turn(), _Whole(), _Slices()


def _roots(chunks: Chunks, token: str) -> Lazy:
    return each_block(f"turn-{token}", bool, chunks=chunks)


def _done(_: object, cells: Array) -> Array:
    return np.ones(cells.shape, bool)
