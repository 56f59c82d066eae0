"""Check the length of a classic NetCDF file, in which a missing end reads as zeros.

The header gives the place and size of every variable. Its layout is that of Unidata's
"NetCDF Classic and 64-bit Offset Format" and of its extension CDF-5.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))
"""The size of each ``nc_type``, from byte (1) to unsigned 64-bit integer (11)."""


def check_length(path: Path) -> None:
    """Refuse a classic file that ends before its data do. Other files pass."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
        try:
            needed = _Header(file).end_of_data()
        except (EOFError, KeyError, IndexError, OverflowError, OSError) as error:
            raise ValueError(
                f"{path} is truncated or damaged in its header; fetch it again"
            ) from error
    if (size := path.stat().st_size) < needed:
        raise ValueError(
            f"{path} is truncated: it has {size} of {needed} bytes; fetch it again"
        )


class _Header:
    """Reads a header once, from the version byte on."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._integer(1)
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self._count_bytes - 1:  # A stream's length is not recorded.
            records = 0
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]

        ends = [start + size for start, size, in_records in variables if not in_records]
        repeated = [
            (start, size) for start, size, in_records in variables if in_records
        ]
        if records and repeated:
            sizes = [size for _, size in repeated]
            # The variables in a record are padded, unless there is only one.
            stride = sum(map(_padded, sizes)) if len(sizes) > 1 else sizes[0]
            ends += [start + (records - 1) * stride + size for start, size in repeated]
        return max(ends, default=0)

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), 1)

    def _entries(self) -> range:
        """Start a list of dimensions, attributes or variables."""
        self._integer(4)  # The tag that says which of them it is.
        return range(self._count())

    def _dimension(self) -> int:
        """The length of the next dimension, which is 0 for that of the records."""
        self._skip(self._count())
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            item_bytes = _TYPE_BYTES[self._integer(4)]
            self._skip(item_bytes * self._count())

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Its start, its bytes (in one record), and whether it is stored in records."""
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        item_bytes = _TYPE_BYTES[self._integer(4)]
        self._count()  # Its padded size, which overflows for large variables.
        start = self._integer(self._offset_bytes)
        size = item_bytes * math.prod(length for length in shape if length)
        return start, size, 0 in shape


def _padded(size: int) -> int:
    return size + -size % 4
