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
from xspin.models.tile import Array

DEFAULT_J = np.array([0.4, 0.4, 0.1, 0.1])
"""The couplings of the nine-point Laplacian, which has no preferred direction."""

DEFAULT_KAPPA = 2.0
"""A stiffness between that of noisy images and that of smooth model output."""

_MIN_PAIRS = 4
"""A lag with fewer pairs is left out of the fit."""

_LOWEST = np.array([0.02, 0.02, 0.02, 0.02, np.log(0.01)])
_HIGHEST = np.array([1, 1, 1, 1, np.log(400)])
"""The range of ``j`` and of log κ. A stiffer surface, or one with a direction that is
hardly coupled, overshoots where it meets an edge and fills smooth fields no better."""

_DEFAULT = np.array([*DEFAULT_J, np.log(DEFAULT_KAPPA)])
_PRIOR_DEVIATION = np.array([0.25, 0.25, 0.25, 0.25, 3.0])
"""How far ``j`` and log κ usually are from the default. This prior decides on a small
slice, whose few pairs would otherwise suggest a direction that the field lacks."""

_MODEL_ERROR = np.broadcast_to(
    0.08 * LAGS / np.array([0.3, 1])[:, None, None], (2, 4, 7)
)
"""How closely the model can match the logarithm of a real variogram. Short lags matter
most for filling, and a trend inflates first differences but not second ones."""

_SAMPLING_VARIANCE = np.broadcast_to(30.0 * LAGS, (2, 4, 7))
"""The variance of that logarithm, times the number of pairs, for a normal field.
It is large because neighbouring pairs, lags and directions share their pixels."""

_MAX_STEPS = 8
_CONVERGED = np.array([0.02, 0.02, 0.02, 0.02, 0.15])
"""A step of ``j`` and log κ below this makes no difference to a fill."""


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
    weights = 1 / (_MODEL_ERROR[used] ** 2 + sampling)
    target = np.log(squared / (2 * counts))
    parameters, amplitude = _gauss_newton(target, weights, _quadrature().terms[used])
    kappa, scale = np.exp(parameters[4]), np.exp(amplitude / 2)
    j, texture = parameters[:4] / parameters[:4].sum(), 1.0
    if used[1, :, 0].all():
        power = _spectrum_and_slopes(parameters)[0]
        halved_squares = np.einsum("dk,k", _quadrature().terms[1, :, 0], power)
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


def _gauss_newton(target: Array, weights: Array, terms: Array) -> tuple[Array, float]:
    """Return the likeliest ``j`` and log κ, and the logarithm of ``scale²``.

    SciPy's optimisers take ten times as long, which a stack of small slices would feel.
    Products go through ``einsum``, because the rounding of BLAS can depend on its
    number of threads.
    """
    parameters, shares = _DEFAULT, weights / weights.sum()
    prior = 1 / _PRIOR_DEVIATION**2
    # The model ignores a common factor in j; a stiff penalty keeps their sum at 1.
    penalty = np.diag(prior)
    penalty[:4, :4] += 1e4
    for _ in range(_MAX_STEPS):
        # Row 0 is the misfit, and the other rows are its slopes by the parameters.
        rows = np.einsum("pk,ik", _spectrum_and_slopes(parameters), terms).T.astype(
            float
        )
        rows[1:] /= rows[0]
        rows[0] = target - np.log(rows[0])
        means = np.einsum("pi,i", rows, shares)
        rows -= means[:, None]
        products = np.einsum("pi,qi", rows * weights, rows)
        gradient = products[0, 1:] + prior * (_DEFAULT - parameters)
        step = _bounded_step(parameters, products[1:, 1:] + penalty, gradient)
        parameters = parameters + step
        if (np.abs(step) < _CONVERGED).all():
            break
    return parameters, means[0] - (means[1:] * step).sum()


def _bounded_step(parameters: Array, hessian: Array, gradient: Array) -> Array:
    """Return the Newton step, with parameters that would leave their range held."""
    lowest, highest = _LOWEST - parameters, _HIGHEST - parameters
    # The model is far from linear over longer steps in log κ.
    lowest[4], highest[4] = max(lowest[4], -2.5), min(highest[4], 2.5)
    while True:
        step = np.linalg.solve(hessian, gradient)
        allowed = np.minimum(np.maximum(step, lowest), highest)
        held = np.abs(step - allowed) > 1e-9
        if not held.any():
            return np.asarray(allowed)
        hessian[held], gradient[held] = np.eye(5)[held], allowed[held]


def _spectrum_and_slopes(parameters: Array) -> Array:
    """Return the model's power at the wave vectors, and its five derivatives."""
    steps = _quadrature().steps
    j = (parameters[:4] / parameters[:4].sum()).astype(np.float32)
    laplacian = np.einsum("d,dk", j, steps)
    bending = laplacian * np.float32(np.exp(parameters[4]))
    rows = np.empty((6, len(laplacian)), np.float32)
    rows[0] = power = 1 / (laplacian * (1 + bending))
    rows[1:5] = (laplacian - steps) * ((1 + 2 * bending) * power * power)
    rows[5] = -power * bending / (1 + bending)
    return rows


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
