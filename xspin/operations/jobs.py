"""Names that have moved to :mod:`xspin.operations.status`."""

from xspin.operations.status import FILLED, OBSERVED, OUTSIDE, UNFILLED

__all__ = ["FILLED", "OBSERVED", "OUTSIDE", "UNFILLED"]
