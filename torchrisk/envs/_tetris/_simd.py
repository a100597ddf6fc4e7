"""Vectors for numba, written as LLVM vector instructions.

LLVM lowers them to what the processor has: one AVX-512 or AVX2 register, or two NEON. Relying on
the loop vectoriser instead would leave the kernel's speed to its cost model.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Wider vectors would spill narrow registers, and pad a piece's 9, 17 or 34 placements further.
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
_I32 = ir.IntType(32)


class Vector(types.Type):
    """The numba type of `LANES` int32 or float32 values."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Vector({element})")


Ints, Floats = Vector(types.int32), Vector(types.float32)


def _llvm(vector: Vector) -> Any:
    return ir.VectorType(_I32 if vector == Ints else ir.FloatType(), LANES)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    """`value` as a vector, repeating it if it is a scalar."""
    if given == vector:
        return value
    scalar = context.cast(builder, value, given, vector.element)
    first = builder.insert_element(ir.Constant(_llvm(vector), None), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_llvm(Ints), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _binary(on_ints: Any, on_floats: Any = None, result: Vector | None = None) -> Any:
    """An elementwise operation on two vectors, or on a vector and a scalar."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            operands = [_spread(context, builder, *pair, vector) for pair in pairs]
            return (on_ints if vector == Ints else on_floats)(builder, *operands)

        return (result or vector)(left, right), generate

    return operation


def _unary(result: Any, build: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        return result(value), lambda context, builder, signature, args: build(builder, args[0])

    return operation


def _overload(symbol: Any, operation: Any) -> None:
    def apply(left: Any, right: Any) -> Any:
        return operation(left, right)

    @overload(symbol)
    def select(left: Any, right: Any) -> Any:
        return apply if isinstance(left, Vector) or isinstance(right, Vector) else None


_B = ir.IRBuilder
for _symbols, _operation in (
    ((operator.add, operator.iadd), _binary(_B.add, _B.fadd)),
    ((operator.sub, operator.isub), _binary(_B.sub, _B.fsub)),
    ((operator.mul, operator.imul), _binary(_B.mul, _B.fmul)),
    ((operator.and_, operator.iand), _binary(_B.and_)),
    ((operator.or_, operator.ior), _binary(_B.or_)),
    ((operator.xor, operator.ixor), _binary(_B.xor)),
    ((operator.lshift,), _binary(_B.shl)),
    ((operator.rshift,), _binary(_B.lshr)),
):
    for _symbol in _symbols:
        _overload(_symbol, _operation)

maximum = _binary(
    lambda b, x, y: b.select(b.icmp_signed(">", x, y), x, y),
    lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y),
)
# All ones in the lanes where the first is at most the second.
at_most = _binary(
    lambda b, x, y: b.sext(b.icmp_signed("<=", x, y), _llvm(Ints)),
    lambda b, x, y: b.sext(b.fcmp_ordered("<=", x, y), _llvm(Ints)),
    Ints,
)


def _byte_counts(builder: Any, vector: Any) -> Any:
    """The set bits of each byte, which every processor counts faster than those of a lane."""
    parts = builder.bitcast(vector, ir.VectorType(ir.IntType(8), 4 * LANES))
    counts = _call(builder, f"llvm.ctpop.v{4 * LANES}i8", parts.type, parts)
    return builder.bitcast(counts, vector.type)


byte_counts = _unary(Ints, _byte_counts)
# These two take one int32.
bit_count = _unary(types.int32, _B.ctpop)
bit_length = _unary(types.int32, lambda b, x: b.sub(_I32(32), b.ctlz(x, ir.IntType(1)(0))))
to_floats = _unary(Floats, lambda b, x: b.sitofp(x, _llvm(Floats)))
to_ints = _unary(Ints, lambda b, x: b.fptosi(x, _llvm(Ints)))
from_bits = _unary(Floats, lambda b, x: b.bitcast(x, _llvm(Floats)))
to_bits = _unary(Ints, lambda b, x: b.bitcast(x, _llvm(Ints)))


def _any_lane(builder: Any, vector: Any) -> Any:
    lanes = builder.icmp_signed("!=", vector, ir.Constant(vector.type, None))
    packed = builder.bitcast(lanes, ir.IntType(LANES))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def _fold(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """A reduction in a fixed order, so that every processor rounds it alike."""

    def build(builder: Any, vector: Any) -> Any:
        for distance in [step for step in (8, 4, 2, 1) if step < LANES]:
            partners = ir.Constant(_llvm(Ints), [lane ^ distance for lane in range(LANES)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, partners))
        return builder.extract_element(vector, _I32(0))

    return _unary(types.float32, build)


any_lane = _unary(types.boolean, _any_lane)
lane_sum = _fold(_B.fadd)
lane_max = _fold(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    vector = Floats if isinstance(value, types.Float) else Ints
    return vector(value), lambda context, builder, _, args: _spread(
        context, builder, args[0], value, vector
    )


def _address(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    start = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(LANES))])
    return builder.bitcast(start, _llvm(Vector(array.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """The `row`-th run of `LANES` elements of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, Vector(array.dtype)), generate
