"""Random numbers without state: each is a hash of what it is drawn for.

A *stream* names the seed, the slice, the purpose and the member; a draw adds the
pixel's position in the slice. So two tiles draw the same numbers where they
overlap, in any order. The mixers use the constants of SplitMix64 (Steele, Lea and
Flood 2014) and of Wellons's ``lowbias32``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xspin.compiler.jit import inline
from xspin.compiler.simd import Vector, convert

_GOLDEN = 0x9E3779B97F4A7C15
_FIRST = 0xBF58476D1CE4E5B9
_SECOND = 0x94D049BB133111EB
_WORD = 2**64 - 1


def stream(*parts: int | str) -> int:
    """The key of a stream: 63 bits from non-negative integers and short names.

    >>> stream(0, "ties", 1) == stream(0, "ties", 1) != stream(1, "ties", 0)
    True
    """
    key = 0
    for part in parts:
        word = int.from_bytes(part.encode()) if isinstance(part, str) else part
        key = (key + word + _GOLDEN) & _WORD
        key = ((key ^ (key >> 30)) * _FIRST) & _WORD
        key = ((key ^ (key >> 27)) * _SECOND) & _WORD
        key ^= key >> 31
    return key >> 1


@inline
def draw(key: Any, counter: Any) -> Any:
    """The stream's number at ``counter``: 63 random bits, and a key in its turn.

    Outside compiled code, the counter must be an array.
    """
    word = np.uint64(key) + np.uint64(counter + 1) * np.uint64(_GOLDEN)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(_FIRST)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(_SECOND)
    return np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(1))


@inline
def below(word: int, limit: int) -> int:
    """Turn a draw into an integer from 0 to ``limit - 1``."""
    return ((word & 0xFFFFFFFF) * limit) >> 32


@inline
def normal(word: int) -> float:
    """Turn a draw into a bell-shaped number with mean 0 and variance 1.

    It is the sum of six uniform numbers of ten bits each, centred and scaled.
    """
    parts = 0
    for part in range(6):
        parts += (word >> (10 * part)) & 1023
    return (parts - 3 * 1023) * (2 / (1024**2 - 1)) ** 0.5  # type: ignore[no-any-return]


@inline
def scramble(words: Vector) -> Vector:
    """Hash lanes of 32 bits; the high bits are the best."""
    words *= 0x7FEB352D
    return (words ^ (words >> 15)) * 0x846CA68B


@inline
def uniform(words: Vector) -> Vector:
    """Turn lanes of hashed words into floats from 0 up to 1."""
    return convert(convert(words >> 9, np.int32), np.float32) * 2.0**-23
