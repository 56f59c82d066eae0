"""The Numba type of a short vector, and its operators.

A vector holds 8 to 64 numbers, its *lanes*, and an operator acts on all of them at
once. A scalar operand is converted to the type of the lanes and repeated. ``>>``
shifts in zeros, whatever the type. A comparison gives a vector of truth values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

INT32 = ir.IntType(32)

Emitter = Callable[[Any, "Lanes", Any, Any], Any]
"""Writes the code of an operator: ``emit(builder, lanes, left, right)``."""


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of ``width`` numbers, or of as many truth values."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)

    @property
    def letter(self) -> str:
        """The letter by which LLVM tells float, signed and unsigned operations."""
        if self.is_float:
            return "f"
        return "s" if getattr(self.dtype, "signed", False) else "u"


def _data_model(manager: Any, lanes: Lanes) -> Any:
    element = manager.lookup(lanes.dtype).get_value_type()
    return models.PrimitiveModel(manager, lanes, ir.VectorType(element, lanes.width))


register_model(Lanes)(_data_model)


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Pick lanes from two vectors that are laid end to end."""
    indices = ir.Constant(ir.VectorType(INT32, len(order)), order)
    return builder.shuffle_vector(first, second, indices)


def broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Return a ``value`` of type ``kind`` as a vector, repeated if it is a scalar."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(empty, scalar, INT32(0))
    return shuffle(builder, first, empty, [0] * lanes.width)


def common_type(*kinds: Any) -> Lanes | None:
    """The one type of vector among some operands; None if there is none, or two."""
    found = {kind for kind in kinds if isinstance(kind, Lanes)}
    return found.pop() if len(found) == 1 else None


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call an intrinsic of LLVM that is overloaded on its first argument, a vector."""
    vector = args[0].type
    element = {"float": "f32", "double": "f64"}.get(str(vector.element), vector.element)
    return call_by_name(builder, f"llvm.{name}.v{vector.count}{element}", result, *args)


def call_by_name(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call a function that LLVM knows, and declare it if this is its first use."""
    if name not in builder.module.globals:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        ir.Function(builder.module, kind, name)
    return builder.call(builder.module.globals[name], args)


def compare(builder: Any, lanes: Lanes, symbol: str, left: Any, right: Any) -> Any:
    """Compare as NumPy does: NaN fails every comparison but ``!=``."""
    if lanes.letter == "s":
        return builder.icmp_signed(symbol, left, right)
    if lanes.letter == "u":
        return builder.icmp_unsigned(symbol, left, right)
    if symbol == "!=":
        return builder.fcmp_unordered(symbol, left, right)
    return builder.fcmp_ordered(symbol, left, right)


def define_binary(function: Any, emit: Emitter, *, gives_truth: bool = False) -> None:
    """Define ``function`` for two vectors, and for a vector and a scalar."""

    def result_type(left: Any, right: Any) -> Lanes | None:
        lanes = common_type(left, right)
        return Lanes(types.boolean, lanes.width) if lanes and gives_truth else lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = common_type(*signature.args)
        assert lanes is not None
        left = broadcast(context, builder, args[0], signature.args[0], lanes)
        right = broadcast(context, builder, args[1], signature.args[1], lanes)
        return emit(builder, lanes, left, right)

    type_callable(function)(lambda context: result_type)
    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *operands)(lower)


def _define_arithmetic(plain: Any, in_place: Any, instruction: str) -> None:
    def emit(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
        name = f"f{instruction}" if lanes.is_float else instruction
        return getattr(builder, name)(left, right)

    define_binary(plain, emit)
    define_binary(in_place, emit)


def _define_comparison(function: Any, symbol: str) -> None:
    def emit(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
        return compare(builder, lanes, symbol, left, right)

    define_binary(function, emit, gives_truth=True)


_define_arithmetic(operator.add, operator.iadd, "add")
_define_arithmetic(operator.sub, operator.isub, "sub")
_define_arithmetic(operator.mul, operator.imul, "mul")
_define_arithmetic(operator.truediv, operator.itruediv, "div")
_define_arithmetic(operator.and_, operator.iand, "and_")
_define_arithmetic(operator.or_, operator.ior, "or_")
_define_arithmetic(operator.xor, operator.ixor, "xor")
_define_arithmetic(operator.rshift, operator.irshift, "lshr")
_define_arithmetic(operator.lshift, operator.ilshift, "shl")
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.eq, "==")
_define_comparison(operator.ne, "!=")
