"""The search for the couplings whose variogram matches a sample's.

The five *parameters* are the four ``j`` and log κ. SciPy's optimisers, and even plain
NumPy, would take longer for this than it takes to fill a small slice.
"""

from __future__ import annotations

import math

import numpy as np

from xspin.compiler.jit import kernel, step
from xspin.compiler.simd import full, load, store, total
from xspin.models.linear import solve_within
from xspin.models.pyramid.levels import WIDTH
from xspin.models.tile import Array

DEFAULT_J = np.array([0.4, 0.4, 0.1, 0.1])
"""The couplings of the nine-point Laplacian, which has no preferred direction."""

DEFAULT_KAPPA = 2.0
"""A stiffness between that of noisy images and that of smooth model output."""

LOWEST = np.array([0.02, 0.02, 0.02, 0.02, np.log(0.01)])
HIGHEST = np.array([1, 1, 1, 1, np.log(400)])
"""The range of the parameters. A stiffer surface, or one with a direction that is
hardly coupled, overshoots where it meets an edge and fills smooth fields no better."""

_DEFAULT = np.array([*DEFAULT_J, np.log(DEFAULT_KAPPA)])
_PRIOR = 1 / np.array([0.25, 0.25, 0.25, 0.25, 3.0]) ** 2
"""One over the parameters' usual variance about the default. It decides on a small
slice, whose few pairs would otherwise suggest a direction that the field lacks."""

_PENALTY = np.diag(_PRIOR) + 1e4 * np.outer([1, 1, 1, 1, 0], [1, 1, 1, 1, 0])
"""The model ignores a common factor in ``j``; a stiff term keeps their sum at 1."""

_LONGEST_STEP = np.array([1, 1, 1, 1, 2.5])
"""The model is far from linear over longer steps in log κ."""

_MAX_STEPS = 8
_CONVERGED = np.array([0.02, 0.02, 0.02, 0.02, 0.15])
"""A step below this makes no difference to a fill."""

_PARAMETERS = 5


def search(
    target: Array, weights: Array, steps: Array, terms: Array
) -> tuple[Array, float]:
    """Return the likeliest parameters, and the logarithm of ``scale²``.

    ``target`` has the logarithms of the sample's variogram, and ``weights`` their
    precisions, with 0 for those to leave out. ``steps`` and ``terms`` are those of the
    quadrature in :mod:`xspin.models.soft.fitting`, with a row of terms for each target.
    """
    parameters, count = _DEFAULT.copy(), 2 + _PARAMETERS
    spectra = np.empty((1 + _PARAMETERS, steps.shape[1]), np.float32)
    vectors, matrices = np.empty((6, count)), np.empty((3, count, count))
    problem = steps, terms, target, weights
    return parameters, _search(*problem, spectra, *vectors, *matrices, parameters)


@kernel
def _search(
    steps: Array,
    terms: Array,
    target: Array,
    weights: Array,
    spectra: Array,
    j: Array,
    row: Array,
    gradient: Array,
    lowest: Array,
    highest: Array,
    change: Array,
    sums: Array,
    system: Array,
    work: Array,
    parameters: Array,
) -> float:
    """Improve the ``parameters``. The arguments from ``spectra`` on are scratch."""
    amplitude = 0.0
    for _ in range(_MAX_STEPS):
        coupling = parameters[0] + parameters[1] + parameters[2] + parameters[3]
        for direction in range(4):
            j[direction] = parameters[direction] / coupling
        kappa = math.exp(parameters[4])
        _sum_products(j, kappa, steps, terms, target, weights, spectra, row, sums)
        # The mean misfit is the amplitude, so the equations are about the mean.
        amplitude = sums[0, 1] / sums[0, 0]
        for p in range(_PARAMETERS):
            products, mean = sums[2 + p], sums[2 + p, 0] / sums[0, 0]
            gradient[p] = products[1] - mean * sums[0, 1]
            gradient[p] += _PRIOR[p] * (_DEFAULT[p] - parameters[p])
            for q in range(_PARAMETERS):
                system[p, q] = products[2 + q] - mean * sums[0, 2 + q] + _PENALTY[p, q]
            lowest[p] = max(LOWEST[p] - parameters[p], -_LONGEST_STEP[p])
            highest[p] = min(HIGHEST[p] - parameters[p], _LONGEST_STEP[p])
        solve_within(system, gradient, lowest, highest, work, change[:_PARAMETERS])
        converged = True
        for p in range(_PARAMETERS):
            parameters[p] += change[p]
            amplitude -= change[p] * sums[0, 2 + p] / sums[0, 0]
            converged &= abs(change[p]) < _CONVERGED[p]
        if converged:
            break
    return amplitude


@step
def _sum_products(
    j: Array,
    kappa: float,
    steps: Array,
    terms: Array,
    target: Array,
    weights: Array,
    spectra: Array,
    row: Array,
    sums: Array,
) -> None:
    """Add up the weighted products of 1, the misfit and its slopes by the parameters.

    ``spectra`` takes the model's power and its five derivatives at the wave vectors.
    """
    waves = steps.shape[1]
    for p in range(len(row)):
        for q in range(len(row)):
            sums[p, q] = 0
    for k in range(0, waves, WIDTH):
        laplacian = full(np.float32(0), WIDTH)
        for direction in range(4):
            laplacian += j[direction] * load(steps[direction], k, WIDTH)
        bending = laplacian * kappa
        power = 1 / (laplacian * (1 + bending))
        store(spectra[0], k, power)
        for direction in range(4):
            excess = laplacian - load(steps[direction], k, WIDTH)
            store(spectra[1 + direction], k, excess * (1 + 2 * bending) * power * power)
        store(spectra[_PARAMETERS], k, 0 - power * bending / (1 + bending))
    for i in range(len(target)):
        for p in range(len(spectra)):
            integral = full(np.float32(0), WIDTH)
            for k in range(0, waves, WIDTH):
                integral += load(spectra[p], k, WIDTH) * load(terms[i], k, WIDTH)
            row[1 + p] = total(integral) / (row[1] if p else 1.0)
        row[0], row[1] = 1.0, target[i] - math.log(row[1])
        for p in range(len(row)):
            for q in range(len(row)):
                sums[p, q] += weights[i] * row[p] * row[q]
