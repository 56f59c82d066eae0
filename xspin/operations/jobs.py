"""Names that have moved to :mod:`xspin.operations.status`."""

from xspin.operations.status import FILLED, UNFILLED

__all__ = ["FILLED", "UNFILLED"]
