"""Names that have moved to :mod:`xspin.tiling.arrays`."""

from xspin.tiling.arrays import Chunks, DaskArray, Index, edges

__all__ = ["Chunks", "DaskArray", "Index", "edges"]
