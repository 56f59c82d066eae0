"""The paper's baseline: a gap takes the commonest class of its k nearest pixels."""

from __future__ import annotations

import functools

import numpy as np

from xspin.compiler.hashing import below, draw, stream
from xspin.compiler.jit import kernel
from xspin.models.protocol import QUORUM, Ballot, Model, Plan, Settings
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.interpolation import Interpolator
from xspin.models.soft.fitting import DEFAULT_J
from xspin.models.survey import Survey
from xspin.models.tile import HALO, Array, Slice, Tile, is_outside, outside_code
from xspin.models.votes import by_pixel, new_votes

MAX_NEIGHBOURS = 100


class Neighbours(Model):
    uses_k = True

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> NeighboursPlan:
        return NeighboursPlan(self.settings, survey, slice)


class NeighboursPlan(Plan):
    """Searches as far as the halo; a gap with nothing that near asks the pyramid."""

    def __init__(self, settings: Settings, survey: Survey, slice: Slice) -> None:
        self._settings = settings
        self._key = stream(settings.seed, slice.number)
        self._guide = Interpolator(
            CoarseSums(survey, slice), DEFAULT_J, categories=not settings.ordered
        )

    def vote(self, tile: Tile, members: range) -> Ballot:
        near = self._search(tile)
        classes = self._settings.classes
        if self._settings.members == 1:
            return Ballot(labels=_majority(near, classes))
        votes = new_votes(classes, tile.core.shape)
        _tally(near, by_pixel(votes, tile.core.shape))
        return Ballot(votes=votes)

    def realize(self, tile: Tile, members: range) -> Array:
        """Each member copies one of the neighbours; a single one, their majority."""
        near = self._search(tile)
        if self._settings.members == 1:
            return _majority(near, self._settings.classes)[None]
        corner = tile.core.top, tile.core.left, tile.slice.width
        fields = np.empty((len(members), *tile.core.shape), near.dtype)
        for member, field in zip(members, fields, strict=True):
            _copy(near, *corner, stream(self._key, "copy", member), field)
        return fields

    def _search(self, tile: Tile) -> Array:
        """The labels of each gap's neighbours, nearest first, as (row, column, k)."""
        frame, box = tile.core.grow(HALO), tile.around(HALO)
        data = tile.read(box)
        labels = np.full(frame.shape, outside_code(data.dtype))
        labels[box.within(frame)] = data
        water = np.zeros(frame.shape, np.int32)
        water[box.within(frame)] = _waters(~is_outside(data))
        near = np.zeros((*tile.core.shape, self._settings.k), data.dtype)
        corner = tile.core.top, tile.core.left, tile.slice.width
        if _gather(labels, water, _spiral(), *corner, self._key, near):
            first = near[..., 0]
            fallback = self._guide.likeliest(self._guide(tile, tile.core))
            np.copyto(first, fallback, "unsafe", first == 0)
        return near


def _waters(inside: Array) -> Array | int:
    """Number the connected parts of the mask."""
    if inside.all():
        return 1
    from scipy.ndimage import label

    return np.asarray(label(inside)[0])


@functools.cache
def _spiral() -> Array:
    """Steps (down, right) within the halo by distance, one of each four turns."""
    down, right = np.mgrid[: HALO + 1, 1 : HALO + 1].reshape(2, -1)
    squares = down**2 + right**2
    order = np.argsort(squares, kind="stable")[: (squares <= HALO**2).sum()]
    return np.column_stack([down, right])[order].astype(np.int16)


@kernel
def _gather(
    labels: Array,
    water: Array,
    spiral: Array,
    top: int,
    left: int,
    width: int,
    key: int,
    near: Array,
) -> int:
    """Fill in ``near``, and count the gaps that found nothing."""
    lost = 0
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            y, x = row + HALO, column + HALO
            if labels[y, x]:
                continue
            # Equally distant pixels take turns from a random side.
            side = draw(key, (top + row) * width + left + column) & 3
            found = 0
            for step in range(4 * len(spiral)):
                down, right = spiral[step >> 2, 0], spiral[step >> 2, 1]
                if (step + side) & 1:
                    down, right = right, -down
                if (step + side) & 2:
                    down, right = -down, -right
                label = labels[y + down, x + right]
                if label and water[y + down, x + right] == water[y, x]:
                    near[row, column, found] = label
                    found += 1
                    if found == near.shape[2]:
                        break
            lost += found == 0
    return lost


def _majority(near: Array, classes: int) -> Array:
    """The commonest label; of several the lowest, which gives the paper's figures."""
    winner = np.empty(near.shape[:2], near.dtype)
    _elect(near, np.zeros(classes + 1, np.int32), winner)
    return winner


@kernel
def _elect(near: Array, counts: Array, winner: Array) -> None:
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            line, best = near[row, column], near[row, column, 0]
            for label in line:
                counts[label] += label > 0
            for label in line:
                if counts[label] + (0 < label < best) > counts[best]:
                    best = label
            for label in line:
                counts[label] = 0
            winner[row, column] = best


@kernel
def _tally(near: Array, votes: Array) -> None:
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            for label in near[row, column]:
                if label:
                    votes[label - 1, row, column] += QUORUM // near.shape[2]


@kernel
def _copy(
    near: Array, top: int, left: int, width: int, key: int, labels: Array
) -> None:
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            found = 0
            for label in near[row, column]:
                found += label > 0
            word = draw(key, (top + row) * width + left + column)
            labels[row, column] = near[row, column, below(word, found)]
