"""From pixels to cells of 4×4, on which screening works, and back to pixels.

Clouds, shadows and haze are wider than a cell. Cells cost a sixteenth of the time and
memory of pixels, which is what lets screening look at many dates.
"""

from __future__ import annotations

import numpy as np

from xspin.compiler.jit import inline, kernel
from xspin.compiler.simd import dense
from xspin.models.tile import Array
from xspin.screening.dates import Planes
from xspin.screening.filters import broad_mean, ratio
from xspin.tiling.rejected import CELL, unpack

MEAN, SPREAD, OBSERVED, MISSING = range(4)
"""The planes of a summary. The last two hold bits, which floats can hold exactly."""

MAX_FRINGE = 10
"""A pixel that lies this many pixels from a cloud is no part of its fringe."""

FRINGE_DECAY = 2.5
"""The distance in pixels over which a fringe is taken to fade by a factor of e."""

_CLOUDINESS_RADIUS = 4
"""Shadows and haze are expected within so many regions of a cloud."""

_DISTANCES = np.sqrt(np.arange(MAX_FRINGE**2 + 1, dtype=np.float32))
_CLOSENESS = np.exp((1 - _DISTANCES) / FRINGE_DECAY) * (_DISTANCES < MAX_FRINGE)


def summarise(values: Array) -> Array:
    """The four planes of a summary, for values with NaN in gaps and inf outside."""
    *leading, height, width = values.shape
    shape = -(-height // CELL), -(-width // CELL)
    summary = np.empty((4, *leading, *shape), np.float32)
    rows = np.full((CELL, CELL * shape[1]), np.inf, np.float32)
    for index in np.ndindex(*leading):
        plane = values[index]
        # A transposed input has rows that the kernel cannot read.
        plane = plane.view() if plane.strides[-1] == plane.itemsize else plane.copy()
        plane.flags.writeable = False  # One compiled variant then serves all input.
        _summarise(plane, rows, summary[:, *index])
    return summary


def describe(summary: Array) -> Planes:
    """What each date shows on its own, from a summary over (plane, band, date, y, x).

    Returns
    -------
    dict
        For each band, a cell's ``mean``, ``spread``, the bits of its ``observed``
        pixels, and their ``share``. For all bands together, the bits of its ``clouds``,
        its ``area`` inside the mask, the mean ``distance`` of its observations from a
        cloud, their ``closeness`` to one, and the ``cloudiness`` of the surroundings.
    """
    by_band = summary[OBSERVED].astype(np.uint16)
    observed = np.bitwise_or.reduce(by_band, keepdims=True)
    gaps = np.bitwise_or.reduce(summary[MISSING].astype(np.uint16), keepdims=True)
    area = share_of(observed | gaps)
    clouds = _without_specks(gaps & ~observed)
    means = np.empty((2, *observed.shape), np.float32)
    for date in range(observed.shape[1]):
        squares = _squared_distances(clouds[0, date])
        _average(squares, observed[0, date], _DISTANCES, _CLOSENESS, means[:, 0, date])
    return {
        "mean": summary[MEAN],
        "spread": summary[SPREAD],
        "share": ratio(share_of(by_band), area),
        "observed": by_band,
        "clouds": clouds,
        "area": area,
        "distance": means[0],
        "closeness": means[1],
        "cloudiness": broad_mean(
            ratio(share_of(clouds), area), area, _CLOUDINESS_RADIUS
        ),
    }


def share_of(bits: Array) -> Array:
    """The share of a cell's pixels whose bits are set."""
    return np.asarray(np.bitwise_count(bits) * np.float32(1 / CELL**2))


def choose_pixels(observed: Array, clouds: Array, width: Array, spoilt: Array) -> Array:
    """The bits of the observations within ``width`` of a cloud, or over half spoilt.

    Both are interpolated between the cells, so that the cells leave no trace.
    """
    bits = np.zeros(clouds.shape, np.uint16)
    for date in np.ndindex(clouds.shape[:-2]):
        if width[date].any() or spoilt[date].max() > 0.5:
            planes = np.pad([width[date], spoilt[date]], ((0,), (1,), (1,)), "edge")
            bits[date] = observed[date]
            _choose(_squared_distances(clouds[date]), planes, bits[date])
    return bits


def _without_specks(gaps: Array) -> Array:
    """The gaps that hold a square of 2×2. Single pixels and thin lines are no cloud."""
    last_column, last_row = np.uint16(0x8888), np.uint16(0xF000)
    pairs = gaps >> 1 & ~last_column
    pairs[..., :-1] |= gaps[..., 1:] << 3 & last_column
    pairs &= gaps
    corners = pairs >> CELL
    corners[..., :-1, :] |= pairs[..., 1:, :] << 12 & last_row
    corners &= pairs
    pairs = corners | corners << CELL
    pairs[..., 1:, :] |= corners[..., :-1, :] >> 12
    squares = pairs | (pairs & ~last_column) << 1
    squares[..., 1:] |= (pairs[..., :-1] & last_column) >> 3
    return np.asarray(squares)


def _squared_distances(clouds: Array) -> Array:
    """Each pixel's squared distance from a cloud, up to that of ``MAX_FRINGE``."""
    pixels = unpack(clouds).view(np.uint8)
    line = np.full(pixels.shape[1] + 2 * MAX_FRINGE, MAX_FRINGE**2, np.uint8)
    _measure_distances(pixels, line)
    return pixels


@kernel
def _summarise(values: Array, rows: Array, summary: Array) -> None:
    height, width = values.shape
    for top in range(summary.shape[1]):
        for row in range(CELL):
            target = dense(rows[row])
            if CELL * top + row < height:
                source = dense(values[CELL * top + row])
                for i in range(width):
                    target[i] = source[i]
            else:
                for i in range(width):
                    target[i] = np.inf
        for cell in range(summary.shape[2]):
            total, squares, count, observed, missing = 0.0, 0.0, 0, 0, 0
            for bit in range(CELL**2):
                value = np.float64(rows[bit // CELL, CELL * cell + bit % CELL])
                seen = bool(abs(value) < np.inf)
                kept = value if seen else 0.0
                total, squares, count = (
                    total + kept,
                    squares + kept * kept,
                    count + seen,
                )
                observed |= seen << bit
                missing |= (value != value) << bit
            mean = total / max(count, 1)
            variance = max(squares / max(count, 1) - mean * mean, 0.0)
            summary[MEAN, top, cell], summary[SPREAD, top, cell] = mean, variance**0.5
            summary[OBSERVED, top, cell], summary[MISSING, top, cell] = (
                observed,
                missing,
            )


@kernel
def _measure_distances(pixels: Array, line: Array) -> None:
    """Find the distances along each column, and then the nearest over each row."""
    height, width = pixels.shape
    far, one = np.uint8(MAX_FRINGE), np.uint8(1)
    for row in range(height):
        own = dense(pixels[row])
        for i in range(width):
            own[i] = np.uint8(0) if own[i] else far
    for step in range(2 * height - 2):
        row, other = step + 1, step
        if row >= height:
            row, other = 2 * height - 3 - step, 2 * height - 2 - step
        own, beside = dense(pixels[row]), dense(pixels[other])
        for i in range(width):
            own[i] = min(own[i], np.uint8(beside[i] + one))
    middle = dense(line[MAX_FRINGE : MAX_FRINGE + width])
    for row in range(height):
        own = dense(pixels[row])
        for i in range(width):
            middle[i] = own[i] = own[i] * own[i]
        for shift in range(1, MAX_FRINGE):
            left = dense(line[MAX_FRINGE - shift :])
            right, across = dense(line[MAX_FRINGE + shift :]), np.uint8(shift * shift)
            for i in range(width):
                own[i] = min(own[i], np.uint8(min(left[i], right[i]) + across))


@kernel
def _average(
    squares: Array, observed: Array, distances: Array, closeness: Array, means: Array
) -> None:
    for top in range(observed.shape[0]):
        for cell in range(observed.shape[1]):
            bits, y, x = observed[top, cell], CELL * top, CELL * cell
            distance, close, count = np.float32(0), np.float32(0), 0
            if bits and _nearest_corner(squares, y, x) == MAX_FRINGE**2:
                distance, count = np.float32(MAX_FRINGE), 1
            elif bits:
                for bit in range(CELL**2):
                    if bits >> bit & 1:
                        square = squares[y + bit // CELL, x + bit % CELL]
                        distance += distances[square]
                        close, count = close + closeness[square], count + 1
            means[0, top, cell] = distance / max(count, 1)
            means[1, top, cell] = close / max(count, 1)


@inline
def _nearest_corner(squares: Array, y: int, x: int) -> int:
    top, bottom, last = squares[y], squares[y + CELL - 1], x + CELL - 1
    return min(min(top[x], top[last]), min(bottom[x], bottom[last]))  # type: ignore[no-any-return]


@kernel
def _choose(squares: Array, planes: Array, bits: Array) -> None:
    """Clear the bits to keep. The width and the spoiling come with a border of 1."""
    for top in range(bits.shape[0]):
        for cell in range(bits.shape[1]):
            if not bits[top, cell]:
                continue
            y, x = CELL * top, CELL * cell
            least, most = np.float32(1), np.float32(0)
            for near in range(9):
                spoilt = planes[1, top + near // 3, cell + near % 3]
                least, most = min(least, spoilt), max(most, spoilt)
            if most <= 0.5 and _nearest_corner(squares, y, x) == MAX_FRINGE**2:
                bits[top, cell] = 0
            elif least <= 0.5:
                for bit in range(CELL**2):
                    row, column = bit // CELL, bit % CELL
                    width = _at_pixel(planes[0], top + 1, cell + 1, row, column)
                    spoilt = _at_pixel(planes[1], top + 1, cell + 1, row, column)
                    if spoilt <= 0.5 and squares[y + row, x + column] >= width * width:
                        bits[top, cell] &= ~(1 << bit)


@inline
def _at_pixel(plane: Array, top: int, cell: int, row: int, column: int) -> float:
    down, across = (row + 0.5) / CELL - 0.5, (column + 0.5) / CELL - 0.5
    other, beside = top + (1 if down > 0 else -1), cell + (1 if across > 0 else -1)
    own = plane[top, cell] + abs(across) * (plane[top, beside] - plane[top, cell])
    far = plane[other, cell] + abs(across) * (plane[other, beside] - plane[other, cell])
    return float(own + abs(down) * (far - own))
