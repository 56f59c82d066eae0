"""Fit the couplings of the soft-spin energy to a slice's variogram at short lags.

The energy is ``sᵀ(L + κL²)s / (2 scale²)``. The Laplacian ``L`` sums the squared
steps to the east, south, southeast and southwest, with weights ``j`` that add up to 1.
The stiffness κ penalises curvature, and lets a slope carry on for about √κ pixels.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xspin.models.soft.differences import DIRECTIONS, LAGS, Differences
from xspin.models.soft.gauss_newton import DEFAULT_J, DEFAULT_KAPPA, search
from xspin.models.tile import Array

_MIN_PAIRS = 4
"""A lag with fewer pairs is left out of the fit."""

_MODEL_ERROR = np.broadcast_to(
    0.08 * LAGS / np.array([0.3, 1])[:, None, None], (2, 4, 7)
)
"""How closely the model can match the logarithm of a real variogram. Short lags matter
most for filling, and a trend inflates first differences but not second ones."""

_SAMPLING_VARIANCE = np.broadcast_to(30.0 * LAGS, (2, 4, 7))
"""The variance of that logarithm, times the number of pairs, for a normal field.
It is large because neighbouring pairs, lags and directions share their pixels."""


class Couplings(NamedTuple):
    """The parameters of the energy."""

    j: Array
    kappa: float
    scale: float
    """In the units of the fitted values; 0 if they gave no pairs to tell it from."""
    texture: float = 1.0
    """The mean size of the second differences at lag 1, over that in the model."""


def fit_couplings(differences: Differences) -> Couplings:
    """Match the model's variogram to the sample's, by least squares on logarithms."""
    used = (differences.counts >= _MIN_PAIRS) & (differences.squared > 0)
    if not used.any():
        return Couplings(DEFAULT_J, DEFAULT_KAPPA, 0.0)
    counts, absolute, squared = (sums[used] for sums in differences)
    # Where a few large differences make up the sum, it rests on fewer pairs.
    concentration = np.maximum(squared * counts / (np.pi / 2 * absolute**2), 1)
    sampling = _SAMPLING_VARIANCE[used] * concentration / counts
    target, weights = np.zeros((2, used.size))
    weights[used.ravel()] = 1 / (_MODEL_ERROR[used] ** 2 + sampling)
    target[used.ravel()] = np.log(squared / (2 * counts))
    rule = _quadrature()
    terms = rule.terms.reshape(used.size, -1)
    parameters, amplitude = search(target, weights, rule.steps, terms)
    kappa, scale = np.exp(parameters[4]), np.exp(amplitude / 2)
    j, texture = parameters[:4] / parameters[:4].sum(), 1.0
    if used[1, :, 0].all():
        # Unlike BLAS, `einsum` rounds alike for any number of threads.
        laplacian = np.einsum("d,dk", j.astype(np.float32), rule.steps)
        power = 1 / (laplacian * (1 + float(kappa) * laplacian))
        halved_squares = np.einsum("dk,k", rule.terms[1, :, 0], power)
        expected = scale * np.sqrt(4 / np.pi * halved_squares)
        found = differences.absolute[1, :, 0] / differences.counts[1, :, 0]
        texture = found.sum() / expected.sum()
    return Couplings(j, float(kappa), float(scale), float(texture))


def model_variance(couplings: Couplings, cutoffs: Array) -> Array:
    """Return the variance that the model has above each of several wave numbers.

    ``cutoffs`` are the eigenvalues of ``L`` at those wave numbers. The variance is in
    units of ``scale²``.
    """
    rule, kappa = _quadrature(), couplings.kappa
    laplacian = np.einsum("d,dk", couplings.j, rule.steps)
    # The rule does not resolve lower cutoffs. There L is a quadratic form in the wave
    # vector, and the variance grows by the same amount in each octave.
    resolved = np.maximum(cutoffs, 1e-4)[:, None]
    stiffness = laplacian * (1 + kappa * laplacian) + resolved * (1 + kappa * resolved)
    form = np.einsum("d,da,db", couplings.j, DIRECTIONS, DIRECTIONS)
    growth = np.log(resolved[:, 0] / cutoffs) / (
        4 * np.pi * np.sqrt(np.linalg.det(form))
    )
    return np.asarray((rule.weights / stiffness).sum(axis=1) + growth)


class _Quadrature(NamedTuple):
    """A rule for integrals over half of the plane of wave vectors."""

    weights: Array
    steps: Array
    """Each direction's term of ``L``, as (direction, wave vector)."""
    terms: Array
    """The weights that turn a spectrum into half the mean squared difference, as
    (order, direction, lag, wave vector)."""


@functools.cache
def _quadrature() -> _Quadrature:
    # Midpoints in the square root of the wave number are dense where the power is high.
    roots = (np.arange(20) + 0.5) / 20
    numbers, widths = np.pi * roots**2, 2 * np.pi * roots / len(roots)
    waves = np.stack(np.meshgrid(numbers, np.append(numbers, -numbers))).reshape(2, -1)
    weights = np.outer(np.tile(widths, 2), widths).ravel() / (2 * np.pi**2)
    phases = np.einsum("da,ak", DIRECTIONS, waves)
    squared_steps = 4 * np.sin(phases[:, None] * LAGS[:, None] / 2) ** 2
    terms = np.stack([squared_steps, squared_steps**2]) * weights / 2
    return _Quadrature(weights, squared_steps[:, 0].astype("f4"), terms.astype("f4"))
