"""Explicit vectors of 16 lanes for numba.

LLVM maps them to whatever the processor has (one AVX-512 register, two of AVX2, four of NEON), so
the kernels do not depend on the auto-vectoriser. Arithmetic operators work lane by lane, and a
scalar operand is repeated over the lanes. Loads and stores check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# numba's type stubs count the typing context among an intrinsic's arguments.
intrinsic: Callable[..., Any] = extending.intrinsic

LANES = 16

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(_I32, LANES)
_LONGS = ir.VectorType(ir.IntType(64), LANES)


class Vector(types.Type):
    """The numba type of `LANES` values of one scalar type."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Vector({scalar})")


floats = Vector(types.float32)
words = Vector(types.uint32)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector == floats else _WORDS)


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if given == vector:
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(empty, context.cast(builder, value, given, vector.scalar), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_WORDS, None))


def _lanewise(vector: Vector, result: Any, given: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """The signature and code of an operation whose operands are all spread to `vector`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_spread(context, builder, v, t, vector) for v, t in zip(values, given, strict=True))
        return emit(builder, *operands)

    return result(*given), generate


def _llvm(builder: Any, name: str, result: Any, *operands: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands, **flags)


def _unary(vector: Vector, result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a: _lanewise(vector, result, (a,), emit))


def _binary(vector: Vector, result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a, b: _lanewise(vector, result, (a, b), emit))


def _operator(symbol: Any, vector: Vector, instruction: str) -> None:
    # "contract" fuses a product and a sum into one instruction, and allows no other rewriting.
    flags = ["contract"] if vector == floats else []
    apply = _binary(vector, vector, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=flags))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if vector in (a, b) else None)


for _symbol, _vector, _instruction in (
    (operator.add, floats, "fadd"),
    (operator.sub, floats, "fsub"),
    (operator.mul, floats, "fmul"),
    (operator.truediv, floats, "fdiv"),
    (operator.add, words, "add"),
    (operator.mul, words, "mul"),
    (operator.and_, words, "and_"),
    (operator.or_, words, "or_"),
    (operator.xor, words, "xor"),
    (operator.lshift, words, "shl"),
    (operator.rshift, words, "lshr"),
):
    _operator(_symbol, _vector, _instruction)


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(builder.zext(a, _LONGS), builder.zext(b, _LONGS))
    return builder.trunc(builder.lshr(product, ir.Constant(_LONGS, [32] * LANES)), _WORDS)


def _lane_sum(builder: Any, a: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{LANES}f32"
    return _llvm(builder, name, ir.FloatType(), ir.FloatType()(-0.0), a, fastmath=["reassoc"])


def _above(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES)), ir.IntType(64))


spread = _unary(floats, floats, lambda builder, a: a)
spread_word = _unary(words, words, lambda builder, a: a)
bits_of = _unary(floats, words, lambda builder, a: builder.bitcast(a, _WORDS))
from_bits = _unary(words, floats, lambda builder, a: builder.bitcast(a, _FLOATS))
to_float = _unary(words, floats, lambda builder, a: builder.sitofp(a, _FLOATS))
sqrt = _unary(floats, floats, lambda builder, a: _llvm(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, a))
lane_sum = _unary(floats, types.float32, _lane_sum)
high_product = _binary(words, words, _high_product)
minimum = _binary(floats, floats, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(floats, floats, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
#: An integer whose bit i says that lane i of the first operand exceeds that of the second.
above = _binary(floats, types.int64, _above)


@intrinsic
def choose(context: Any, lanes: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes whose bit is set in the integer `lanes`, and `b` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.trunc(values[0], ir.IntType(LANES))
        return builder.select(
            builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES)),
            _spread(context, builder, values[1], a, floats),
            _spread(context, builder, values[2], b, floats),
        )

    return floats(types.int64, a, b), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(index, index.type(LANES))])
    return builder.bitcast(start, context.get_value_type(Vector(kind.dtype)).as_pointer())


@intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Overwrite vector number `index` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, Vector(array.dtype)), generate
