"""Regular samples of a slice, which are taken block by block and then put together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xspin.models.tile import Array


class Piece(NamedTuple):
    """One block's part of a grid, whose last two axes start at ``row``, ``column``."""

    row: int
    column: int
    data: Array


def stride_for(shape: Sequence[int], size: int) -> int:
    """The step between the rows and columns of a sample of about ``size`` cells.

    It is odd, so that it does not keep in step with a grid that was refined twofold.
    """
    stride = 1
    while math.prod(-(-length // stride) for length in shape) > size:
        stride += 2
    return stride


def sample(data: Array, top: int, left: int, stride: int) -> Piece:
    """A block's cells whose row and column in the slice divide by ``stride``."""
    rows, columns = (
        slice(-top % stride, None, stride),
        slice(-left % stride, None, stride),
    )
    return Piece(-(-top // stride), -(-left // stride), data[..., rows, columns].copy())


def assemble(pieces: Sequence[Piece]) -> Array:
    """Put the pieces of all blocks together."""
    first = pieces[0].data
    if len(pieces) == 1:
        return first
    height = max(piece.row + piece.data.shape[-2] for piece in pieces)
    width = max(piece.column + piece.data.shape[-1] for piece in pieces)
    whole = np.empty((*first.shape[:-2], height, width), first.dtype)
    for row, column, data in pieces:
        whole[..., row : row + data.shape[-2], column : column + data.shape[-1]] = data
    return whole
