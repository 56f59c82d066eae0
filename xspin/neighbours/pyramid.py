"""Laplacian pyramids, which split a field into spatial scales.

Each level is the one below it, blurred by the binomial filter (1, 4, 6, 4, 1) and
halved. A scale is the difference between a level and the next one, expanded. The blur
is normalised by the mask, so that nothing outside the mask enters a scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.tile import Array

WEIGHTED, AREA, OBSERVED = range(3)
"""The planes of a level: its values times their area, the share of each cell that is
inside the mask, and the share that is observed."""

Planes = Array | tuple[Array, Array, Array]
"""A level, as one array. The finest may keep its two masks apart, as bytes."""

_TINY = np.float32(1e-20)


class Scale(NamedTuple):
    """One scale of a field."""

    values: Array
    known: Array
    """How far each cell rests on observations, from 0 to 255."""
    area: Array


def planes_of(values: Array, inside: Array, observed: Array) -> Array:
    """The finest level of a field that is complete inside its mask."""
    planes = np.zeros((3, *values.shape), np.float32)
    np.copyto(planes[WEIGHTED], values, where=inside)
    planes[AREA], planes[OBSERVED] = inside, observed
    return planes


def values_of(planes: Planes) -> Array:
    """The values of a level, with 0 outside the mask."""
    if isinstance(planes, tuple):
        return planes[WEIGHTED].copy()
    values = np.maximum(planes[AREA], _TINY)
    return np.asarray(np.divide(planes[WEIGHTED], values, out=values))


def known_share(planes: Array) -> Array:
    """The observed share of each cell's part inside the mask."""
    return np.asarray(planes[OBSERVED] / np.maximum(planes[AREA], _TINY))


def as_scale(values: Array, planes: Planes) -> Scale:
    """The scale that has these values on the cells of a level."""
    scale = Scale(values, np.empty(values.shape, np.uint8), planes[AREA])
    _finish_scale(scale.values, planes[AREA], planes[OBSERVED], scale.known)
    return scale


def split(planes: Planes, count: int, wrap: bool) -> tuple[list[Scale], Array]:
    """Take the finest ``count`` scales off a level; also return the level left."""
    scales, values = [], values_of(planes)
    for _ in range(count):
        coarser = reduce(planes, wrap)
        coarser_values = values_of(coarser)
        add_expanded(values, -coarser_values, wrap)
        scales.append(as_scale(values, planes))
        planes, values = coarser, coarser_values
    return scales, np.asarray(planes, np.float32)


def collapse(scales: Sequence[Array], wrap: bool) -> Array:
    """Add up scales, given from fine to coarse. They are overwritten."""
    field = scales[-1]
    for scale in reversed(scales[:-1]):
        add_expanded(scale, field, wrap)
        field = scale
    return field


def halved(shape: tuple[int, ...], times: int = 1) -> tuple[int, ...]:
    """The shape of the level that is ``times`` above."""
    return tuple(-(-size >> times) for size in shape)


def reduce(planes: Planes, wrap: bool) -> Array:
    """Blur planes, and keep the even rows and columns. ``wrap`` makes x a circle."""
    if isinstance(planes, tuple):
        return np.concatenate([reduce(plane[None], wrap) for plane in planes])
    coarser = np.empty((len(planes), *halved(planes.shape[1:])), np.float32)
    _reduce(planes, wrap, np.empty(planes.shape[2] + 5, np.float32), coarser)
    return coarser


def add_expanded(fine: Array, coarse: Array, wrap: bool) -> None:
    """Interpolate a level to the cells of the one below it, and add it to that."""
    _add_expanded(coarse, wrap, np.empty(coarse.shape[1] + 2, np.float32), fine)


@kernel
def _finish_scale(values: Array, area: Array, observed: Array, known: Array) -> None:
    for row in range(len(values)):
        line, out = dense(values[row]), dense(known[row])
        areas, seen = dense(area[row]), dense(observed[row])
        for column in range(len(line)):
            size = np.float32(areas[column])
            share = np.float32(seen[column]) / (size if size > _TINY else _TINY)
            out[column] = np.int32(share * np.float32(255) + np.float32(0.5))
            line[column] = line[column] if size > np.float32(0) else np.float32(0)


@kernel
def _reduce(planes: Array, wrap: bool, line: Array, coarser: Array) -> None:
    count, height, width = planes.shape
    four, six, norm = np.float32(4), np.float32(6), np.float32(1 / 256)
    middle = dense(line[2 : width + 2])
    for plane in range(count):
        for row in range(coarser.shape[1]):
            for column in range(len(line)):
                line[column] = 0
            for offset in range(max(-2, -2 * row), min(3, height - 2 * row)):
                source = dense(planes[plane, 2 * row + offset])
                weight = six if offset == 0 else four if offset & 1 else np.float32(1)
                for column in range(width):
                    middle[column] += weight * np.float32(source[column])
            for margin in range(2 if wrap else 0):
                line[1 - margin] = middle[(2 * width - 1 - margin) % width]
                line[width + 2 + margin] = middle[margin % width]
            out = dense(coarser[plane, row])
            for column in range(len(out)):
                outer = line[2 * column] + line[2 * column + 4]
                inner = line[2 * column + 1] + line[2 * column + 3]
                out[column] = (outer + four * inner + six * line[2 * column + 2]) * norm


@kernel
def _add_expanded(coarse: Array, wrap: bool, line: Array, fine: Array) -> None:
    height, width = coarse.shape
    middle = dense(line[1 : width + 1])
    four, six, norm = np.float32(4), np.float32(6), np.float32(1 / 64)
    for row in range(len(fine)):
        above = dense(coarse[max((row >> 1) - 1, 0)])
        here = dense(coarse[row >> 1])
        below = dense(coarse[min((row >> 1) + 1, height - 1)])
        if row & 1:
            for column in range(width):
                middle[column] = four * (here[column] + below[column])
        else:
            for column in range(width):
                middle[column] = above[column] + six * here[column] + below[column]
        line[0] = middle[width - 1 if wrap else 0]
        line[width + 1] = middle[0 if wrap else width - 1]
        out = dense(fine[row])
        for column in range(len(out) >> 1):
            left, centre, right = line[column], line[column + 1], line[column + 2]
            out[2 * column] += (left + six * centre + right) * norm
            out[2 * column + 1] += four * (centre + right) * norm
        if len(out) & 1:
            last = line[width - 1] + six * line[width] + line[width + 1]
            out[len(out) - 1] += last * norm
