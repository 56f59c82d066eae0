"""Fit a few harmonics of a cycle to each pixel, from sums over the record.

Pixels are the last axis of every array here, and each one's result depends on that
pixel alone, to the last bit.
"""

from __future__ import annotations

import functools

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import dense
from xspin.models.tile import Array

HARMONICS = 3
"""A pixel's own cycle has this many. More gained nothing on the real series."""

TERMS = 2 * HARMONICS + 1
"""A constant, and a cosine and a sine for each harmonic."""

WAVES = 4 * HARMONICS + 1
"""A product of two terms is a sum of these waves, which reach twice the frequency."""

PLANES = TERMS + WAVES
"""How many numbers a pixel has, in its sums and in its fit."""

FREQUENCIES = (np.arange(WAVES) + 1) // 2

_CONSTANT_PENALTY = 0.01
"""Keeps the equations solvable for a pixel that was never observed."""

_MAX_LEVERAGE = 0.5 / _CONSTANT_PENALTY
"""Above this, no observation has informed a pixel's fit."""

_STRIP = 2**10
"""This many pixels are worked on at once, which stay in the cache."""


def waves_at(phases: Array) -> Array:
    """The waves as (phase, wave), for phases that count whole cycles."""
    angles = 2 * np.pi * np.outer(phases % 1, FREQUENCIES)
    is_sine = (np.arange(WAVES) % 2 == 0) & (FREQUENCIES > 0)
    return np.where(is_sine, np.sin(angles), np.cos(angles))


def sums_of(values: Array, waves: Array, weights: Array) -> Array:
    """The sums over some slices that a fit needs. Those of two runs can be added.

    ``values`` are (slice, pixel), and are not finite in the gaps. The slices have
    these ``waves`` and ``weights``.
    """
    observed, weighted = np.isfinite(values), waves.T * weights
    sums = np.zeros((PLANES, values.shape[1]), np.float32)
    _add_product(weighted[:TERMS], np.where(observed, values, 0), sums[:TERMS])
    _add_product(weighted, observed, sums[TERMS:])
    return sums


def fit(sums: Array, penalty: float) -> Array:
    """Each pixel's ridge regression: its coefficients, and then those of its leverage.

    The leverage at a phase is the share that an observation there has in its own
    fitted value. The ``penalty`` on a harmonic grows with the square of its frequency.
    """
    fitted, products = np.zeros_like(sums), _products()
    ridge = np.diag(penalty * FREQUENCIES[:TERMS] ** 2 + _CONSTANT_PENALTY)
    for start in range(0, sums.shape[1], _STRIP):
        strip = np.s_[:, start : start + _STRIP]
        normal = np.zeros((TERMS**2, sums[strip].shape[1]), np.float32)
        _add_product(products, sums[TERMS:][strip], normal)
        inverse = _inverse(normal.reshape(TERMS, TERMS, -1) + ridge[..., None])
        fitted[:TERMS][strip] = sum(inverse * sums[:TERMS][strip][:, None])
        _add_product(products.T, inverse.reshape(TERMS**2, -1), fitted[TERMS:][strip])
    return fitted


def evaluate(fitted: Array, waves: Array, own: Array, weights: Array) -> Array:
    """The fitted values as (slice, pixel), each without that slice's ``own`` values.

    A slice that helped to fit its own cycle would agree with it too well where it is
    observed, and trust it too far in its gaps. ``weights`` are those that the slices
    had in the sums. The result is NaN at pixels that no other slice has observed.
    """
    values, leverage = np.zeros((2, len(waves), fitted.shape[1]), np.float32)
    _add_product(waves[:, :TERMS], fitted[:TERMS], values)
    _add_product(waves, fitted[TERMS:], leverage)
    observed = np.isfinite(own)
    share = leverage * observed * weights.astype(np.float32)[:, None]
    values -= share * np.where(observed, own, 0)
    rest = np.float32(1) - share
    return np.asarray(values / np.where(leverage < _MAX_LEVERAGE * rest, rest, np.nan))


@functools.cache
def _products() -> Array:
    """The product of each two terms as a sum of waves, as (term and term, wave)."""
    waves = waves_at(np.arange(WAVES) / WAVES)
    products = waves[:, :TERMS, None] * waves[:, None, :TERMS]
    # The exact factors are multiples of a half.
    factors = np.linalg.solve(waves, products.reshape(WAVES, -1)).T
    return np.asarray(np.rint(2 * factors) / 2)


def _inverse(matrices: Array) -> Array:
    """Invert positive definite matrices, which are (row, column, pixel), in place.

    For so small a size this takes a tenth of the time of ``np.linalg.inv``.
    """
    for pivot in range(len(matrices)):
        column = matrices[:, pivot].copy()
        matrices[:, pivot] = 0
        matrices[pivot, pivot] = 1
        row = matrices[pivot] / column[pivot]
        matrices -= column[:, None] * row
        matrices[pivot] = row
    return matrices


def _add_product(factors: Array, planes: Array, out: Array) -> None:
    """``out += factors @ planes``. A library's order of sums would vary with shapes."""
    factors, planes = factors.astype(np.float32), planes.astype(np.float32, order="C")
    _multiply(factors, planes, out)


@kernel
def _multiply(factors: Array, planes: Array, out: Array) -> None:
    for start in range(0, out.shape[1], _STRIP):
        for row in range(len(out)):
            total = dense(out[row, start : start + _STRIP])
            for term in range(len(planes)):
                factor, plane = factors[row, term], dense(planes[term, start:])
                if factor:
                    for pixel in range(len(total)):
                        total[pixel] += factor * plane[pixel]
