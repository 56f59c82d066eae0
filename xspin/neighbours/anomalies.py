"""How the departures from a cycle vary in time, and how to interpolate them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xspin.models.tile import Array
from xspin.neighbours.correlations import usual_step

_LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
"""The distances, in slices, at which the variogram is measured."""

_RANGES = 2.0 ** np.arange(7)
"""The anomalies are a sum of noise and of parts that last for this many steps."""

_FILL_NOISE = 0.3
"""A slice whose observed share is ``a`` has the further noise ``0.3 (1 - a) / a``."""


class Anomalies(NamedTuple):
    """A model of the covariance in time."""

    noise: float
    """The variance that no two slices share."""
    variances: Array
    """That of each rough part, and then of each smooth one."""
    step: float
    unseen: float
    """The further variance far from any date that the cycle was fitted to."""

    @classmethod
    def fit(
        cls, anomalies: Array, times: Array, sill: float, held_out: float
    ) -> Anomalies:
        """Fit the variogram of (slice, pixel), by its relative misses.

        ``sill`` is their variance, and ``held_out`` that in cycles which were left out
        of the fit of the cycle.
        """
        step = usual_step(times)
        pairs = [np.array([[np.inf], [sill * anomalies.size], [anomalies.size]])]
        for apart in _LAGS:
            squares = (anomalies[apart:] - anomalies[:-apart]) ** 2 / 2
            lags = (times[apart:] - times[:-apart]) / step
            counts = np.isfinite(squares).sum(axis=1)
            pairs.append(np.array([lags, np.nansum(squares, axis=1), counts]))
        lags, squares, counts = np.concatenate(pairs, axis=1)
        lags = lags.clip(0.25, 100 * _RANGES[-1])
        groups = np.unique(np.rint(2 * np.log2(lags)), return_inverse=True)[1]
        totals = np.bincount(groups, counts) + 1e-30
        lags = np.bincount(groups, lags * counts) / totals
        variogram = np.bincount(groups, squares) / totals
        parts = np.column_stack([np.ones(len(lags)), 1 - _correlations(lags)])
        weights = np.sqrt(totals) / (variogram + 1e-6 * variogram.max() + 1e-20)
        from scipy.optimize import nnls  # slow to import, and seldom needed

        found = nnls(parts * weights[:, None], variogram * weights, maxiter=1000)[0]
        return cls(float(found[0]), found[1:], step, max(held_out - sill, 0.0))

    @property
    def sill(self) -> float:
        return self.noise + float(self.variances.sum()) + 1e-30

    @property
    def persistence(self) -> float:
        """The correlation after one step."""
        return float(self._covariance(np.array(self.step)) / self.sill)

    def krige(self, offsets: Array, shares: Array) -> Array:
        """The weights of slices that lie at these times from the one to be estimated.

        ``shares`` says how much of each was observed. The weights add up to less than
        1, so that an anomaly fades with the distance.
        """
        return np.linalg.solve(
            self._between(offsets, shares), self._covariance(offsets)
        )

    def error(self, weights: Array, offsets: Array, shares: Array) -> float:
        """The variance that these or any other weights leave."""
        between, with_slice = self._between(offsets, shares), self._covariance(offsets)
        left = self.sill + weights @ (between @ weights - 2 * with_slice)
        return max(float(left), 0.0) * (1 + self.unseen / self.sill)

    def _between(self, offsets: Array, shares: Array) -> Array:
        lasting = self.variances.sum()
        noise = (self.noise + _FILL_NOISE * lasting * (1 - shares)) / shares
        between = self._covariance(offsets[:, None] - offsets)
        return np.asarray(between + np.diag(noise + 1e-6 * self.sill))

    def _covariance(self, lags: Array) -> Array:
        return np.asarray(_correlations(lags / self.step) @ self.variances)


def _correlations(lags: Array) -> Array:
    """Exponential ones for each range, and then those of Matérn for smooth fields."""
    scaled = np.abs(lags)[..., None] / _RANGES
    rough = np.exp(-scaled)
    return np.concatenate([rough, (1 + scaled + scaled**2 / 3) * rough], axis=-1)
