"""Short vectors for Numba: one operation acts on 8 to 64 numbers.

LLVM's own vectoriser gives up on stencils with early exits, and may not reorder a
sum of floats. These are plain LLVM vectors instead, which it splits to fit any
processor, with the same result on each. Operators work lane by lane, and a scalar
operand takes the type of the lanes. Nothing checks bounds: arrays need slack.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

Vector = Any
"""Annotates lanes, which exist only in compiled code."""

signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""Widens a scalar. In compiled code ``int`` would keep a byte a byte."""

_INT32 = ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of ``width`` numbers, or of as many truth values."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)

    @property
    def sign(self) -> str:
        """The letter by which LLVM tells float, signed and unsigned operations."""
        if self.is_float:
            return "f"
        return "s" if getattr(self.dtype, "signed", False) else "u"


def _model(manager: Any, lanes: Lanes) -> Any:
    element = manager.lookup(lanes.dtype).get_value_type()
    return models.PrimitiveModel(manager, lanes, ir.VectorType(element, lanes.width))


register_model(Lanes)(_model)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(first, second, indices)


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Return ``value`` as ``lanes``, repeating it if it is a scalar."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return _shuffle(builder, first, empty, [0] * lanes.width)


def _common(*kinds: Any) -> Lanes | None:
    found = {kind for kind in kinds if isinstance(kind, Lanes)}
    return found.pop() if len(found) == 1 else None


def _compare(builder: Any, lanes: Lanes, symbol: str, left: Any, right: Any) -> Any:
    floats = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
    emit = {"f": floats, "s": builder.icmp_signed, "u": builder.icmp_unsigned}
    return emit[lanes.sign](symbol, left, right)


def _binary(function: Any, emit: Callable[..., Any], *, truth: bool = False) -> None:
    """Give lanes the operator ``function``, as ``emit(builder, lanes, a, b)``."""

    def typer(left: Any, right: Any) -> Lanes | None:
        lanes = _common(left, right)
        return Lanes(types.boolean, lanes.width) if lanes and truth else lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        pairs = zip(args, signature.args, strict=True)
        operands = [_spread(context, builder, *pair, lanes) for pair in pairs]
        return emit(builder, lanes, *operands)

    type_callable(function)(lambda context: typer)
    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *operands)(lower)


def _arithmetic(name: str, instruction: str) -> None:
    def emit(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
        return getattr(builder, "f" * lanes.is_float + instruction)(left, right)

    _binary(getattr(operator, name), emit)
    _binary(getattr(operator, "i" + name.rstrip("_")), emit)


def _comparison(name: str, symbol: str) -> None:
    def emit(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
        return _compare(builder, lanes, symbol, left, right)

    _binary(getattr(operator, name), emit, truth=True)


def _extreme(function: Any, symbol: str) -> None:
    def emit(builder: Any, lanes: Lanes, left: Any, right: Any) -> Any:
        first = _compare(builder, lanes, symbol, left, right)
        return builder.select(first, left, right)

    _binary(function, emit)


def minimum(left: Vector, right: Vector) -> Vector:
    """The smaller of two, lane by lane."""


def maximum(left: Vector, right: Vector) -> Vector:
    """The larger of two, lane by lane."""


def plus(left: Vector, right: Vector) -> Vector:
    """The unsigned sum, which stops at the type's largest number."""


def minus(left: Vector, right: Vector) -> Vector:
    """The unsigned difference, which stops at 0."""


def _llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call an intrinsic of LLVM that is overloaded on a vector of integers."""
    vector = args[0].type
    kind = ir.FunctionType(result, [arg.type for arg in args])
    name = f"llvm.{name}.v{vector.count}{vector.element}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), args
    )


_binary(plus, lambda builder, _, a, b: _llvm(builder, "uadd.sat", a.type, a, b))
_binary(minus, lambda builder, _, a, b: _llvm(builder, "usub.sat", a.type, a, b))
for _name in "add", "sub", "mul", "and_", "or_", "xor":
    _arithmetic(_name, _name)
_arithmetic("truediv", "div")
_arithmetic("rshift", "lshr")
_arithmetic("lshift", "shl")
for _pair in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _comparison(*_pair)
_comparison("ne", "!=")
_extreme(minimum, "<")
_extreme(maximum, ">")


def _primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Register ``definition``, which maps argument types to a signature and code."""
    registered: Callable[..., Any] = intrinsic(prefer_literal=True)(definition)
    return registered


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@_primitive
def load(typer: Any, array: Any, index: Any, width: Any) -> Any:
    """``array.flat[index : index + width]``, for a constant ``width``."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1])
        pointer = builder.bitcast(address, context.get_value_type(lanes).as_pointer())
        return builder.load(pointer, align=1)

    return lanes(array, types.intp, width), emit


@_primitive
def store(typer: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes to ``array.flat``, from ``index`` on."""
    if lanes.dtype != array.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        pointer = builder.bitcast(address, args[2].type.as_pointer())
        builder.store(args[2], pointer, align=1)

    return types.none(array, types.intp, lanes), emit


@_primitive
def dense(typer: Any, line: Any) -> Any:
    """Promise that a row of a view is contiguous, so that loops over it vectorise."""
    result = line.copy(layout="C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return imputils.impl_ret_borrowed(context, builder, result, args[0])

    return result(line), emit


@_primitive
def full(typer: Any, value: Any, width: Any) -> Any:
    """``width`` copies of a scalar, in its type."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(types.unliteral(value), width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], value, lanes)

    return lanes(value, width), emit


@_primitive
def where(typer: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane; one of the two choices may be a scalar."""
    lanes = _common(yes, no)
    if lanes is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _spread(context, builder, args[1], yes, lanes)
        second = _spread(context, builder, args[2], no, lanes)
        return builder.select(args[0], first, second)

    return lanes(mask, yes, no), emit


@_primitive
def convert(typer: Any, source: Any, dtype: Any) -> Any:
    """``astype``, to a scalar type such as ``np.int32`` or to an array's ``dtype``."""
    target = Lanes(dtype.dtype, source.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if source.is_float != target.is_float:
            name = "fptosi" if source.is_float else f"{source.sign}itofp"
        else:
            growth = target.dtype.bitwidth - getattr(source.dtype, "bitwidth", 1)
            if growth == 0:
                return args[0]
            if growth < 0:
                name = "fptrunc" if source.is_float else "trunc"
            else:
                name = {"f": "fpext", "s": "sext", "u": "zext"}[source.sign]
        return getattr(builder, name)(args[0], context.get_value_type(target))

    return target(source, dtype), emit


@_primitive
def bits(typer: Any, mask: Any) -> Any:
    """The mask as an integer, with lane 0 as its lowest bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(mask), emit


@_primitive
def count(typer: Any, mask: Any) -> Any:
    """The number of true lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.zext(builder.ctpop(packed), ir.IntType(64))

    return types.int64(mask), emit


@_primitive
def ones(typer: Any, lanes: Any) -> Any:
    """The number of set bits in every eight bytes."""
    words = Lanes(types.uint64, lanes.width * lanes.dtype.bitwidth // 64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(args[0], context.get_value_type(words))
        return _llvm(builder, "ctpop", packed.type, packed)

    return words(lanes), emit


def _pick(context: Any, builder: Any, table: Any, index: Any) -> Any:
    """``table[index]`` for 16 bytes, which is one instruction on most processors."""
    # For some x86 targets, LLVM does not see that in the loop below.
    if "+ssse3" in context.codegen().magic_tuple()[2]:
        kind = ir.FunctionType(table.type, [table.type] * 2)
        name = "llvm.x86.ssse3.pshuf.b.128"
        shuffle = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(shuffle, [table, index])
    picked = ir.Constant(table.type, ir.Undefined)
    for lane in map(_INT32, range(table.type.count)):
        entry = builder.zext(builder.extract_element(index, lane), ir.IntType(64))
        found = builder.extract_element(table, entry)
        picked = builder.insert_element(picked, found, lane)
    return picked


@_primitive
def lookup(typer: Any, low: Any, high: Any, index: Any) -> Any:
    """Words from a table of 16, which is given as its low and its high bytes."""
    words = Lanes(types.uint16, index.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lows, highs = (_pick(context, builder, half, args[2]) for half in args[:2])
        order = [lane // 2 + lane % 2 * index.width for lane in range(2 * index.width)]
        paired = _shuffle(builder, lows, highs, order)
        return builder.bitcast(paired, context.get_value_type(words))

    return words(low, high, index), emit


@_primitive
def first_bit(typer: Any, word: Any) -> Any:
    """The position of the lowest set bit; ``word &= word - 1`` then clears it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit


def _reduction(function: Any, name: str) -> Callable[..., Any]:
    """Make a primitive that folds lanes into a scalar, half against half."""

    def definition(typer: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, width = args[0], lanes.width
            if lanes.sign == "u":
                return _llvm(
                    builder, f"vector.reduce.{name}", value.type.element, value
                )
            while width > 1:
                width //= 2
                half = Lanes(lanes.dtype, width)
                parts = [
                    _shuffle(builder, value, value, list(range(start, start + width)))
                    for start in (0, width)
                ]
                fold = context.get_function(function, half(half, half))
                value = fold(builder, parts)
            return builder.extract_element(value, _INT32(0))

        return lanes.dtype(lanes), emit

    return _primitive(definition)


total = _reduction(operator.add, "add")
lowest = _reduction(minimum, "umin")
highest = _reduction(maximum, "umax")


def _permutation(order: Callable[[int], list[int]]) -> Callable[..., Any]:
    """Make a primitive that picks the lanes ``order(width)``."""

    def definition(typer: Any, lanes: Any) -> Any:
        picks = order(lanes.width)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _shuffle(builder, args[0], args[0], picks)

        return Lanes(lanes.dtype, len(picks))(lanes), emit

    return _primitive(definition)


evens = _permutation(lambda width: list(range(0, width, 2)))
odds = _permutation(lambda width: list(range(1, width, 2)))
doubled = _permutation(lambda width: [lane // 2 for lane in range(2 * width)])
