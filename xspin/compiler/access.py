"""The address of a vector in an array, and the checks that guard it.

A vector is read from consecutive bytes, so a strided row would give wrong numbers
in silence. That is always checked; LLVM moves the check out of the loops. Bounds
are checked only if the environment variable ``XSPIN_CHECK_BOUNDS`` is 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from xspin.compiler.lanes import Lanes
from xspin.compiler.target import CHECK_BOUNDS


def is_row(kind: Any) -> bool:
    """Whether a Numba type is that of an array with one dimension."""
    return isinstance(kind, types.Array) and kind.ndim == 1


def require_contiguous(context: Any, builder: Any, kind: Any, row: Any) -> None:
    """Write code that raises a ValueError if the elements of a row lie apart."""
    if kind.layout == "C":
        return
    model = context.data_model_manager[kind]
    stride = builder.extract_value(model.get(builder, row, "strides"), 0)
    length = model.get(builder, row, "nitems")
    itemsize = np.dtype(kind.dtype.name).itemsize
    apart = builder.icmp_signed("!=", stride, stride.type(itemsize))
    several = builder.icmp_signed(">", length, length.type(1))
    message = "a kernel got an array whose rows are not contiguous; pass a copy"
    _raise_if(context, builder, builder.and_(apart, several), ValueError, message)


def vector_address(
    context: Any, builder: Any, kind: Any, row: Any, index: Any, lanes: Lanes
) -> Any:
    """Write code that gives a pointer to the vector which starts at ``row[index]``."""
    require_contiguous(context, builder, kind, row)
    model = context.data_model_manager[kind]
    if CHECK_BOUNDS:
        end = builder.add(index, index.type(lanes.width))
        before = builder.icmp_signed("<", index, index.type(0))
        beyond = builder.icmp_signed(">", end, model.get(builder, row, "nitems"))
        message = "a vector reaches beyond its array"
        _raise_if(context, builder, builder.or_(before, beyond), IndexError, message)
    first = builder.gep(model.get(builder, row, "data"), [index])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


def _raise_if(
    context: Any, builder: Any, condition: Any, error: type[Exception], message: str
) -> None:
    with builder.if_then(condition, likely=False):
        context.call_conv.return_user_exc(builder, error, (message,))
