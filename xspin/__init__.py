"""Fill the gaps in large gridded data with spin models.

Importing the package adds a ``.spin`` accessor to xarray's DataArray and Dataset.
"""

import sys
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xspin.exceptions import ConvergenceWarning, InputWarning
from xspin.version import __version__

if TYPE_CHECKING:
    from xspin import plot, tutorial
    from xspin.api.classify import classify
    from xspin.api.discretize import discretize
    from xspin.api.fill import fill
    from xspin.api.predict import predict
    from xspin.api.refine import refine
    from xspin.api.simulate import simulate
    from xspin.api.variogram import variogram
    from xspin.validation.validate import validate

__all__ = [
    "ConvergenceWarning",
    "InputWarning",
    "__version__",
    "classify",
    "discretize",
    "fill",
    "plot",
    "predict",
    "refine",
    "simulate",
    "tutorial",
    "validate",
    "variogram",
]

# The command needs no accessor, and importing xarray would slow its `--help`.
_started = Path([*sys.argv, ""][0]).stem
if _started != "xspin" and not (
    _started == "-m" and ("-m", "xspin") in pairwise(sys.orig_argv)
):
    import_module("xspin.accessor")


def __getattr__(name: str) -> Any:
    # All loads on first use: Dask, Numba and matplotlib take a while to import.
    if name in ("plot", "tutorial"):
        return import_module(f"xspin.{name}")
    if name == "validate":
        return import_module("xspin.validation.validate").validate
    if name in __all__:
        return getattr(import_module(f"xspin.api.{name}"), name)
    raise AttributeError(f"module 'xspin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
