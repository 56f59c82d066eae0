"""The keywords of the verbs: their types, and one description of each.

This module imports nothing heavy, so that the accessor can use it at no cost.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, TypeVar

import xarray as xr
from numpy.typing import NDArray

Binning = Literal["width", "quantile"]
Bounds = tuple[float | None, float | None]
Categories = Sequence[int] | NDArray[Any] | Literal["auto"]
Covariates = xr.DataArray | Sequence[xr.DataArray] | xr.Dataset
Dims = Sequence[Hashable]
Dynamics = Literal["greedy", "cost", "thermal"]
Pattern = Literal["random", "gaps"] | xr.DataArray
Thresholds = Sequence[float] | NDArray[Any] | float
TransformName = Literal["log", "sqrt"]
Window = int | tuple[int, int]

DEFAULT_WINDOW = 8

Names = Hashable | Sequence[Hashable]
NamedCovariates = Covariates | str | Sequence[xr.DataArray | str]

# Each entry has the type on its first line, and the meaning below. One that is named
# "verb.keyword" or "Dataset.keyword" replaces the general entry there.
_PARAMETERS = {
    "da": """xarray.DataArray
        The field, with gaps. An array that is backed by Dask gives a lazy result.""",
    "names": """hashable or list of hashable
        The variables to work on. Where it is optional, the default is the only
        variable that is a grid, apart from the mask and the covariates.""",
    "name": """hashable, optional
        The variable to work on. It may be left out if only one is a grid.""",
    "classes": """int, optional
        The number of ordered classes, from 2 to 512; the default is 8. Their
        thresholds come from the whole array, so a label means the same in every
        slice.""",
    "thresholds": """sequence of float, optional
        The increasing thresholds between the classes, instead of their number. A
        class includes its upper threshold.""",
    "categories": """sequence of int or "auto", optional
        The codes of unordered classes, such as land cover. The default is the
        attribute ``flag_values``, if the array has it. "auto" reads the array to
        find them.""",
    "binning": """{"width", "quantile"}
        Whether the ``classes`` are equally wide or equally frequent.""",
    "model": """{"ising", "potts", "soft", "knn"}, optional
        The default is Ising for ordered classes and Potts for categories.""",
    "values.model": """str, optional
        A model of values. The default, and the only one built in, is "soft".""",
    "members": """int
        The size of the ensemble, from 1 to 1024. One member gives no uncertainty.""",
    "values.members": """int
        Accepted as by the other verbs. It has no effect, since nothing is drawn.""",
    "dynamics": """{"greedy", "cost", "thermal"}, optional
        The rule by which Ising and Potts spins change. The default is "greedy" for
        one member and "thermal" for more.""",
    "max_stencil": """int
        The side of the largest square whose majority gives a gap its first label. It
        is odd, from 3 to 15.""",
    "multiscale": """bool
        Whether wide gaps start from a smooth interpolation. If not, they start at
        random, as in the paper.""",
    "k": """int
        The number of neighbours for ``model="knn"``, from 1 to 100.""",
    "seed": """int
        Chooses the random numbers. A seed gives the same result for any chunks.""",
    "values.seed": """int
        Accepted as by the other verbs. It has no effect, since nothing is drawn.""",
    "dims": """(hashable, hashable), optional
        The two spatial dimensions. By default they are found from the coordinates'
        attributes and names.""",
    "mask": """xarray.DataArray, optional
        True where the field exists, such as the sea. Nothing outside it is used or
        filled, and observations there do not appear in the result.""",
    "Dataset.mask": """xarray.DataArray or str, optional
        True where the field exists, such as the sea; or the name of such a variable.
        Nothing outside it is used or filled.""",
    "refine.mask": """xarray.DataArray, optional
        True where the field exists. It is refined too, and is returned as the
        coordinate ``mask``, which the other verbs then use.""",
    "periodic": """bool, optional
        Whether x wraps round. By default it does if the longitudes span the globe.""",
    "nodata": """float, optional
        A value that marks gaps although no attribute declares it.""",
    "max_distance": """float, optional
        Leave unfilled the gaps that are more pixels than this from any observation.
        With ``along``, an observation in any slice of the window counts.""",
    "max_gap": """float, optional
        Leave unfilled every pixel that a disc without observations can cover, if the
        disc is more than this many pixels across. Unlike ``max_distance``, this
        fills no fringe round a large gap. Beyond the edge nothing is observed. The
        width counts from observation to observation, so a stripe 3 wide needs 4.""",
    "bounds": """(float or None, float or None), optional
        The lowest and the highest value that the field can take, such as
        ``(0, None)`` for rain. They apply to soft spins.""",
    "along": """hashable, optional
        A dimension, such as time, whose slices inform each other. Its coordinate gives
        their order and spacing. By default each slice is filled alone.""",
    "window": """int or (int, int)
        With ``along``, how many slices on each side are used, up to 64; or how many
        before and after. ``(8, 0)`` uses nothing from the future, provided that any
        classes are named by ``thresholds``.""",
    "covariates": """xarray.DataArray, list of them, or xarray.Dataset, optional
        Other fields on the same grid that may explain this one, such as elevation.
        They may have gaps. One with ``flag_values`` is taken as categories.""",
    "Dataset.covariates": """DataArray, str, list of these, or Dataset, optional
        Other fields on the same grid that may explain this one, or the names of such
        variables. They may have gaps. One with ``flag_values`` holds categories.""",
    "transform": """{"log", "sqrt"}, optional
        Model the field on this scale, as suits skewed data. Results are in the
        input's units: an estimate is the median, and ``classes`` are equally wide on
        the transformed scale.""",
    "interval": """float, optional
        A probability, such as 0.95. It adds the variables ``lower`` and ``upper``,
        between which the truth lies with that probability.""",
    "probabilities": """bool
        Whether to return the ``probability`` of every class too.""",
    "max_lag": """int
        The longest lag of the variograms, in pixels. 0 leaves them out.""",
    "variogram.max_lag": """int
        The longest lag, in pixels.""",
    "progress": """bool, optional
        Whether a call that computes for more than two seconds shows a progress bar.
        By default it does in a terminal or a notebook.""",
    "factor": """int or (int, int)
        How many times finer the grid becomes. A pair is for y and x.""",
    "models": """str or sequence of str, optional
        The models to compare. The default is all that suit the call.""",
    "holdout": """float
        The share of the observations to hide; for ``pattern="gaps"``, the largest.""",
    "pattern": """{"random", "gaps"} or xarray.DataArray
        What to hide: single pixels, or gaps like the field's own (those of other slices
        if possible), or the pixels where this array is true.""",
    "repeats": """int
        How often to hide and score, each time with other pixels and another seed.""",
    "validate.k": """int or sequence of int
        The numbers of neighbours, of which k-NN takes the best in each repeat.""",
    "compare": """bool
        Whether to score each model a second time, on the same hidden pixels, without
        ``along``, ``covariates`` and ``transform``. Those scores have names such as
        "soft plain".""",
    "spread": """bool
        Whether to return the labels' standard deviation over the repeats, as a map.""",
}

Function = TypeVar("Function", bound=Callable[..., Any])


def documented(function: Function) -> Function:
    """Replace ``{parameters}`` in a verb's docstring by a section on its parameters."""
    if function.__doc__ is None:  # as under `python -OO`
        return function
    verb = function.__name__
    scopes = [verb, "values" if verb in ("fill", "predict") else ""]
    if "DatasetAccessor" in function.__qualname__:
        scopes.append("Dataset")
    lines = ["Parameters", "----------"]
    for name in inspect.signature(function).parameters:
        if name != "self":
            keys = [f"{scope}.{name}" for scope in scopes]
            key = next((key for key in keys if key in _PARAMETERS), name)
            kind, meaning = _PARAMETERS[key].split("\n", 1)
            lines.append(f"{name} : {kind}")
            lines.append(textwrap.indent(textwrap.dedent(meaning), "    "))
    text = inspect.cleandoc(function.__doc__)
    function.__doc__ = text.replace("{parameters}", "\n".join(lines))
    return function


def arguments_of(method_locals: dict[str, Any]) -> dict[str, Any]:
    """A method's arguments by name, given its ``locals()`` before any assignment."""
    return {name: value for name, value in method_locals.items() if name != "self"}
