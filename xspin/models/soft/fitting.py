"""The couplings of the soft-spin energy, fitted to a slice's short-range variogram.

The energy is ``sᵀ(L + κL²)s / (2 scale²)``, where ``L`` sums squared steps east,
south, southeast and southwest with weights ``j`` that add up to 1.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xspin.compiler.jit import kernel
from xspin.compiler.simd import count, full, load, total, where
from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.levels import WIDTH
from xspin.models.survey import Survey
from xspin.models.tile import Array, is_observed

DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
LAGS = np.array([1, 2, 3, 4, 6, 8, 16])
MIN_PAIRS = 10
"""A lag with fewer pairs is left out of the fit."""

DEFAULT_J = np.array([0.4, 0.4, 0.1, 0.1])
DEFAULT_KAPPA = 2.0
"""These hold where fewer than ``MIN_LAGS`` lags are left."""
MIN_LAGS = 6

_LOWEST = np.log([1e-3, 1e-3, 1e-3, 1e-3, 1e-2])
_HIGHEST = np.log([1, 1, 1, 1, 1e3])
_ORDERS = 0.3, 1.0
"""The weights of first and of second differences; a trend misleads only the first."""
_CUTOFF = 0.25
"""The eigenvalue of ``L`` at which the finest octave ends."""
_TRIM = 0.95, 1.15, 1.3
"""Factors for a lone gap and the octaves. With the cutoff, they are set so that the
variance agrees with that of realizations, on synthetic gaps of all widths."""
_PRIOR = 0.05
"""The default's weight, in pairs: it settles what the data leave open."""


class Couplings(NamedTuple):
    j: Array
    kappa: float
    scale: float
    """In the data's units; 0 for a constant slice."""
    tails: float = 0.0
    """How far the steps are from a normal distribution, from 0 to 1."""
    excess: tuple[float, ...] = (1.0,)
    """The sample's roughness over the model's, at the lags 1, 2, 4 and so on."""

    def bands(self, levels: int) -> tuple[float, Array]:
        """The variance of a lone gap, and the share that each octave adds to it."""
        floor = 1 / (2 + self.kappa * (4 + 2 * (self.j**2).sum()))
        steps, weights, _ = _spectrum(finest=2.0**-levels)
        stiffness = _stiffness(_dot(self.j, steps), self.kappa)
        cutoffs = _stiffness(_CUTOFF * 4.0 ** -np.arange(levels), self.kappa)
        reach = (weights / (stiffness + cutoffs[:, None])).sum(axis=1)
        variances = np.maximum.accumulate(np.append(floor, reach))
        excess = np.take(self.excess, range(levels + 1), mode="clip")
        excess *= np.take(_TRIM, range(levels + 1), mode="clip")
        variances = np.cumsum(np.diff(variances, prepend=0) * excess)
        return variances[0], (variances[1:] / variances[:-1] - 1).astype(np.float32)


def fit(survey: Survey, cells: CoarseSums) -> Couplings:
    """Match the model's variogram to the sample's, by least squares on logarithms."""
    mosaic = survey.mosaic(gutter=LAGS[-1])
    observed = is_observed(mosaic)
    sample = mosaic[observed].astype(np.float64)
    spread = np.ptp(sample) or 1.0
    values = np.zeros(mosaic.shape, np.float32)
    values[observed] = (sample - sample[0]) / spread
    squares, pairs = _pair_sums(values, observed)
    usable = (pairs >= MIN_PAIRS) & (squares > 0)
    if not usable.any():
        return _unfitted(sample, cells)
    target = np.log(squares[usable] / (2 * pairs[usable]))
    problem = _Problem(target, usable, pairs[usable])
    theta = problem.default if usable.sum() < MIN_LAGS else problem.solve()
    residuals, _, amplitude = problem.evaluate(theta)
    variance = np.exp(amplitude)
    bonds = [0, len(LAGS)]
    if cells.energy and squares[bonds].any():
        # The windows give the shape; the whole slice knows the amplitude better.
        variance *= cells.energy / spread**2 * pairs[bonds].sum() / squares[bonds].sum()
    return Couplings(
        *_parameters(theta),
        spread * np.sqrt(variance),
        _tails(values, observed),
        problem.excess(residuals),
    )


def _tails(values: Array, observed: Array) -> float:
    """Compare the steps' mean size with their mean square, which outliers inflate."""
    steps = np.abs(np.diff(values, axis=0)[observed[1:] & observed[:-1]])
    if len(steps) < 10 * MIN_PAIRS or not steps.any():
        return 0.0
    normal = np.pi / 2 * steps.mean() ** 2 / np.square(steps).mean()
    return float(np.clip(1.5 * (1 - normal), 0, 1))


def _unfitted(sample: Array, cells: CoarseSums) -> Couplings:
    """The default, as wide within a window as the observations are."""
    default = Couplings(DEFAULT_J, DEFAULT_KAPPA, 1.0)
    floor, bands = default.bands(4)
    counts, totals = cells.sums[:2, cells.sums[0] > 0]
    means = totals / counts
    varied = np.ptp(means) > 1e-12 * np.abs(means).max()
    variance = max((sample - sample[0]).var(), means.var() * varied, cells.energy)
    widest = floor * np.prod(1 + bands, dtype=np.float64)
    return default._replace(scale=float(np.sqrt(variance / widest)))


def _parameters(theta: Array) -> tuple[Array, float]:
    j = np.exp(theta[:4])
    return j / j.sum(), float(np.exp(theta[4]))


def _dot(j: Array, steps: Array) -> Array:
    # Not through BLAS, whose rounding depends on the number of its threads.
    return np.asarray(np.einsum("d,dk", j, steps))


def _stiffness(laplacian: Array, kappa: float) -> Array:
    return np.asarray(laplacian * (1 + kappa * laplacian))


class _Problem:
    """Levenberg-Marquardt on the logarithms of ``j`` and κ.

    SciPy's takes ten times as long, which hundreds of tiny slices would feel.
    """

    default = np.log([*DEFAULT_J, DEFAULT_KAPPA])

    def __init__(self, target: Array, usable: Array, pairs: Array) -> None:
        self._target, self._usable = target, usable
        self._steps, _, terms = _spectrum(finest=2.0**-7)
        self._terms = terms[usable]
        self._weights = np.outer(_ORDERS, np.tile(1 / LAGS, 4)).ravel()[usable]
        self._prior = np.sqrt(_PRIOR / pairs.mean())

    def evaluate(self, theta: Array) -> tuple[Array, Array, float]:
        """The residuals, their Jacobian, and the logarithm of the best amplitude."""
        j, kappa = _parameters(theta)
        laplacian = _dot(j, self._steps)
        power = 1 / _stiffness(laplacian, kappa)
        by_j = j[:, None] * (self._steps - laplacian) * (1 + 2 * kappa * laplacian)
        slopes = np.vstack([by_j, kappa * laplacian**2]) * power**2
        variogram = np.einsum("ik,k", self._terms, power)
        misfit = self._target - np.log(variogram)
        jacobian = np.einsum("ik,jk", self._terms, slopes) / variogram[:, None]
        share = self._weights**2 / (self._weights**2).sum()
        amplitude = share @ misfit
        residuals = np.append(
            self._weights * (misfit - amplitude), self._prior * (theta - self.default)
        )
        jacobian = self._weights[:, None] * (jacobian - share @ jacobian)
        return residuals, np.vstack([jacobian, self._prior * np.eye(5)]), amplitude

    def excess(self, residuals: Array) -> tuple[float, ...]:
        """What the fit leaves in the second differences, at each power of two."""
        misfit = np.zeros(len(self._usable))
        misfit[self._usable] = residuals[:-5] / self._weights
        means = misfit.reshape(2, 4, -1)[1].mean(axis=0)[LAGS & LAGS - 1 == 0]
        return tuple(np.exp(means).clip(0.7, 2.5).tolist())

    def solve(self) -> Array:
        theta, damping = self.default, 1e-3
        residuals, jacobian, _ = self.evaluate(theta)
        for _ in range(40):
            normal = jacobian.T @ jacobian + damping * np.eye(5)
            move = np.linalg.solve(normal, -jacobian.T @ residuals).clip(-1, 1)
            trial = np.clip(theta + move, _LOWEST, _HIGHEST)
            new, slopes, _ = self.evaluate(trial)
            gain = 1 - (new @ new) / (residuals @ residuals)
            if gain > 0:
                theta, residuals, jacobian = trial, new, slopes
            if abs(gain) < 1e-3:
                break
            damping *= 0.25 if gain > 0 else 8
        return theta


@functools.cache
def _spectrum(finest: float) -> tuple[Array, Array, Array]:
    """Quadrature over wave vectors, graded towards 0 down to ``finest``.

    Returns each direction's share of ``L`` at the nodes, the nodes' weights, and
    the weights that give half the mean squared difference per order, direction and lag.
    """
    octaves = 2.0 ** np.arange(np.log2(finest), -1.5, 0.5)
    edges = np.concatenate([[0], octaves, np.linspace(0.5, np.pi, 18)])
    k, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    grid = np.stack(np.meshgrid(k, np.append(k, -k))).reshape(2, -1)
    weights = np.outer(np.tile(widths, 2), widths).ravel() / (2 * np.pi**2)
    phase = DIRECTIONS @ grid
    steps = 4 * np.sin(phase[:, None] * LAGS[:, None] / 2) ** 2
    terms = np.stack([steps, steps**2]) * weights / 2
    return 4 * np.sin(phase / 2) ** 2, weights, terms.reshape(-1, len(weights))


def _pair_sums(values: Array, observed: Array) -> Array:
    """Sum and count the squared differences, per order, direction and lag."""
    stride = values.shape[1] + LAGS[-1]
    # Gaps are NaN, and the rows of them below let every pair be read.
    field = np.full((len(values) + 2 * LAGS[-1] + 3, stride), np.nan, np.float32)
    np.copyto(field[: len(values), : values.shape[1]], values, where=observed)
    offsets = np.outer(DIRECTIONS[:, 0] * stride + DIRECTIONS[:, 1], LAGS).ravel()
    sums = np.zeros((2, 2, len(offsets)))
    _add_differences(field.ravel(), len(values) * stride, offsets, sums)
    return sums.reshape(2, -1)


@kernel
def _add_differences(field: Array, size: int, offsets: Array, sums: Array) -> None:
    for index, by in enumerate(offsets):
        steps = bends = full(np.float32(0), WIDTH)
        pairs = triples = 0
        for i in range(0, size, WIDTH):
            middle = load(field, i + by, WIDTH)
            step = middle - load(field, i, WIDTH)
            bend = load(field, i + 2 * by, WIDTH) - middle - step
            steps += where(step == step, step * step, 0)
            bends += where(bend == bend, bend * bend, 0)
            pairs, triples = pairs + count(step == step), triples + count(bend == bend)
        sums[0, 0, index], sums[0, 1, index] = total(steps), total(bends)
        sums[1, 0, index], sums[1, 1, index] = pairs, triples
