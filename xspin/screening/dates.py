"""The cells of some consecutive dates, with access to the dates round them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xspin.job.options import SCREEN_REACH
from xspin.models.tile import Array

NEAR = 6
"""How many dates on each side a cell is compared with, in each of two rounds."""

FAR = SCREEN_REACH - 2 * NEAR
"""How many dates on each side show what is usual, and whether clouds spoil anything."""

Planes = dict[str, Array]
"""Named arrays over (band, date, y, x). One that all bands share has a single band."""


@dataclass(frozen=True)
class Dates:
    """One block of dates, among the blocks that lie within its reach.

    Attributes
    ----------
    blocks, own
        The planes of consecutive blocks, which may be held on disk, and the index of
        the block that is worked on.
    positions
        The coordinate of all dates of these blocks.
    before, after
        How many dates on each side may be looked at.
    """

    blocks: Sequence[Mapping[str, Any]]
    own: int
    positions: Array
    before: int
    after: int
    _read: Planes = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self._read:
            self._read[name] = np.asarray(self.blocks[self.own][name])
        return self._read[name]

    @functools.cached_property
    def _starts(self) -> list[int]:
        sizes = [next(iter(block.values())).shape[1] for block in self.blocks]
        return np.cumsum([0, *sizes]).tolist()  # type: ignore[no-any-return]

    def padded(self, name: str, most: int | None = None) -> Array:
        """A plane with ``before`` and ``after`` further dates, or at ``most`` so many.

        It is 0 beyond the ends of the stack.
        """
        before, after = self._sides(most)
        starts, own = self._starts, self[name]
        first, stop = starts[self.own] - before, starts[self.own + 1] + after
        result = np.zeros((len(own), stop - first, *own.shape[2:]), own.dtype)
        for block, start, end in zip(self.blocks, starts, starts[1:], strict=False):
            low, high = max(start, first), min(end, stop)
            if low < high:
                part = block[name][:, low - start : high - start]
                result[:, low - first : high - first] = part
        return result

    def shifted(self, name: str, most: int | None = None) -> dict[int, Array]:
        """The plane at each offset from the own dates, from the earliest on."""
        before, after = self._sides(most)
        padded, count = self.padded(name, most), self[name].shape[1]
        return {
            offset: padded[:, before + offset : before + offset + count]
            for offset in range(-before, after + 1)
        }

    def total(self, name: str, most: int | None = None, own: bool = True) -> Array:
        """The sum of a plane over the dates round each date, with or without it."""
        total = np.zeros_like(self[name])
        for offset, values in self.shifted(name, most).items():
            if offset or own:
                total += values
        return total

    def separations(self) -> dict[int, Array]:
        """How far away the date at each offset is, in mean steps of the window."""
        own = np.arange(self._starts[self.own], self._starts[self.own + 1])
        offsets = np.arange(-self.before, self.after + 1)
        others = (own + offsets[:, None]).clip(0, len(self.positions) - 1)
        dates = self.positions[others]
        step = (dates[-1] - dates[0]) / np.maximum(others[-1] - others[0], 1)
        steps = abs(dates - self.positions[own]) / np.where(step > 0, step, 1)
        columns = steps.astype(np.float32)[..., None, None]
        return dict(zip(offsets.tolist(), columns, strict=True))

    def _sides(self, most: int | None) -> tuple[int, int]:
        if most is None:
            return self.before, self.after
        return min(self.before, most), min(self.after, most)
