"""The ``.spin`` accessors, which forward to the verbs and keep no state.

Their methods import a verb when it is first called, because Numba and matplotlib
would make ``import xspin`` take a second longer.
"""

from xspin.accessor.dataarray import SpinDataArrayAccessor
from xspin.accessor.dataset import SpinDatasetAccessor

__all__ = ["SpinDataArrayAccessor", "SpinDatasetAccessor"]
