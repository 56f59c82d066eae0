"""Let a first guess stand in for the prior of slices that have too few observations.

A slice's own observations say how far it can trust each predictor. A slice without
them cannot, so the seasons and the flow each bring an estimate and an error for it.
"""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.tile import Array
from xspin.neighbours.residuals import PRIOR, PRIOR_ERROR
from xspin.neighbours.surroundings import Prior
from xspin.neighbours.window import once_per_slice
from xspin.tiling.arrays import DaskArray, map_blocks, map_slices
from xspin.tiling.scratch import Scratch


class Trust(NamedTuple):
    """How far one slice takes the first guess, and what then holds for the slice."""

    share: float
    prior: SlicePrior | None
    unknown_error: float = 0.0
    """The further standard error where the guess does not rest on observations."""


def with_guess(
    prior: Prior,
    guess: DaskArray,
    trusts: DaskArray,
    scratch: Scratch,
    known: DaskArray | None = None,
) -> Prior:
    """Move each slice's prior towards a ``guess``, as far as its ``Trust`` says."""
    layers, trusts, dtype = dict(prior.layers), once_per_slice(trusts), guess.dtype
    mean = map_blocks("guess", _blend, layers[PRIOR], guess, trusts, dtype=dtype)
    layers[PRIOR] = scratch.hold(mean)
    if known is not None and PRIOR_ERROR in layers:
        arrays = layers[PRIOR_ERROR], known, trusts
        error = map_blocks("guess-error", _widen, *arrays, dtype=dtype)
        layers[PRIOR_ERROR] = scratch.hold(error)
    slices = map_slices("guess-prior", attrgetter("prior"), trusts)
    return replace(prior, layers=layers, slices=slices)


def _blend(mean: Array, guess: Array, trusts: Array) -> Array:
    if not any(trust.share for trust in trusts.flat):
        return np.asarray(mean)
    mean, guess = np.array(mean), np.asarray(guess)
    for index in np.ndindex(mean.shape[:-2]):
        if share := trusts[*index, 0, 0].share:
            blend = (1 - share) * mean[index] + share * guess[index]
            np.copyto(mean[index], blend, where=np.isfinite(blend))
    return mean


def _widen(error: Array, known: Array, trusts: Array) -> Array:
    error, known = np.array(error), np.asarray(known)
    for index in np.ndindex(error.shape[:-2]):
        if further := trusts[*index, 0, 0].unknown_error:
            np.hypot(error[index], further, out=error[index], where=~known[index])
    return error
