"""The passes that give categories their prior, and what a window has seen."""

from __future__ import annotations

import functools
from functools import partial
from typing import Any

import numpy as np

from xspin.models.prior import SlicePrior
from xspin.models.tile import Array, is_observed, is_outside
from xspin.neighbours import transitions
from xspin.neighbours.sampling import Piece, assemble, sample, stride_for
from xspin.neighbours.surroundings import LabelPrior, Surroundings
from xspin.neighbours.transitions import SAMPLE_PIXELS, Transitions
from xspin.neighbours.window import Window, join_lists, once_per_slice
from xspin.tiling.arrays import DaskArray, Index, map_blocks, map_slices, merge_blocks
from xspin.tiling.layout import Layout


def category_prior(
    labels: DaskArray, classes: int, surroundings: Surroundings
) -> LabelPrior:
    """How well each category explains what the window and the covariates show."""
    layout, windows, covariates = (
        surroundings.layout,
        surroundings.windows,
        surroundings.covariates,
    )
    fitted = map_slices(
        "plan-prior",
        partial(_fit, classes, [covariate.codes for covariate in covariates]),
        windows.gather(_samples(labels, layout)),
        *(_samples(covariate.values, layout) for covariate in covariates),
    )
    arrays = [
        _per_slice(labels),
        once_per_slice(fitted),
        *(_per_slice(covariate.values) for covariate in covariates),
    ]
    chunks = (classes,), *layout.chunks
    likelihood = windows.map("prior", _likelihood, *arrays, chunks=chunks, dtype="f4")
    likeliest = windows.map(
        "likeliest", _likeliest, *arrays, chunks=layout.chunks, dtype=labels.dtype
    )
    return LabelPrior(
        {"likelihood": surroundings.scratch.hold(likelihood)},
        likeliest,
        map_slices("slice-prior", _slice_prior, fitted),
    )


def observed_in_window(data: DaskArray, surroundings: Surroundings) -> DaskArray:
    """Where any slice of each window has an observation."""
    windows, pixels = surroundings.windows, _per_slice(data)
    observed = windows.map("observed", _any, pixels, chunks=data.chunks, dtype=bool)
    return surroundings.scratch.hold(observed)


def _any(block_id: Index, window: Window) -> Array:
    observed = (is_observed(np.asarray(one)) for one in window.items)
    return functools.reduce(np.logical_or, observed)


def _per_slice(array: DaskArray) -> DaskArray:
    """A per-slice array that holds each block's pixels."""
    chunks = Layout(array.chunks, periodic=False).per_slice_chunks
    return map_blocks("slices", _as_objects, array, chunks=chunks)


def _as_objects(block: Array) -> Array:
    objects = np.empty((*block.shape[:-2], 1, 1), object)
    for index in np.ndindex(block.shape[:-2]):
        objects[*index, 0, 0] = block[index]
    return objects


def _samples(array: DaskArray, layout: Layout) -> DaskArray:
    """A per-slice array that holds a regular sample of each slice."""
    task = partial(_sample_block, layout, stride_for(layout.shape[-2:], SAMPLE_PIXELS))
    chunks = Layout(array.chunks, layout.periodic).per_slice_chunks
    pieces = map_blocks("survey-sample", task, array, chunks=chunks)
    return map_slices("sample", assemble, merge_blocks("sample", pieces, join_lists))


def _sample_block(layout: Layout, stride: int, block: Array, block_id: Index) -> Array:
    box, pieces = layout.box(block_id), np.empty((*block.shape[:-2], 1, 1), object)
    for index in np.ndindex(block.shape[:-2]):
        piece: Piece = sample(np.asarray(block[index]), box.top, box.left, stride)
        pieces[*index, 0, 0] = [piece]
    return pieces


def _fit(
    classes: int, codes: list[Array | None], window: Window, *covariates: Array
) -> Transitions:
    pairs = list(zip(covariates, codes, strict=True))
    return transitions.fit(
        window.items, window.positions, window.target, classes, pairs
    )


def _slice_prior(fitted: Transitions) -> SlicePrior:
    return SlicePrior(persistence=fitted.persistence)


def _likelihood(
    block_id: Index, window: Window, fitted: Transitions, *covariates: Array
) -> Array:
    slices = list(map(np.asarray, window.items))
    return fitted.likelihood(slices, list(map(np.asarray, covariates)))


def _likeliest(block_id: Index, window: Window, *_: Any) -> Array:
    """The slice's own labels, or else those of the nearest slice that is observed."""
    labels = np.array(window.items[window.target])
    indices = np.argsort(
        np.abs(window.positions - window.positions[window.target]), kind="stable"
    )
    for other in (np.asarray(window.items[index]) for index in indices):
        np.copyto(labels, other, where=(labels == 0) & ~is_outside(other))
    return labels
