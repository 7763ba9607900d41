"""A Numba type that holds `LANES` floats, with elementwise arithmetic.

Numba's own vectoriser gives up on, or badly serves, the short loops of this package. A value of
this type is an LLVM vector, which compiles to whatever vector registers the processor has.
An array read or written by lanes needs a last axis of `padded` length. That is checked only if the
environment has PYMC_INVERSE_CHECK_BOUNDS=1.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .cache import CHECK_BOUNDS

LANES = 16

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA, _BIAS = 52, 1023


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"pymc_inverse_lanes{LANES}")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors, a number being repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _lanes:
            value = context.cast(builder, value, kind, numba.float64)
            value = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _define_operator(symbol: Callable, instruction: str) -> None:
    @type_callable(symbol)
    def typer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            suitable = all(isinstance(kind, _Lanes | types.Number) for kind in (a, b))
            return _lanes if suitable and _lanes in (a, b) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _emit(result: Any, kinds: tuple, body: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return body(builder, *_operands(context, builder, signature, args))

    return result(*kinds), generate


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, args, **options)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = [
        context.cast(builder, value, part, numba.intp)
        for value, part in zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True)
    ]
    if CHECK_BOUNDS:
        _check_bounds(context, builder, cgutils.unpack_tuple(builder, array.shape), index)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _check_bounds(context: Any, builder: Any, shape: list[Any], index: list[Any]) -> None:
    """Raise unless every lane lies in the row. A negative index does not count from the end."""
    widths = [1] * (len(shape) - 1) + [LANES]
    for axis, (start, width, length) in enumerate(zip(index, widths, shape, strict=True)):
        last_start = builder.sub(length, length.type(width))
        before = builder.icmp_signed("<", start, start.type(0))
        after = builder.icmp_signed(">", start, last_start)
        with builder.if_then(builder.or_(before, after), likely=False):
            message = f"A load or store of {LANES} lanes is out of bounds along axis {axis}."
            context.call_conv.return_user_exc(builder, IndexError, (message,))


def _addressable(array: Any, index: Any) -> bool:
    return array.dtype == numba.float64 and array.layout == "C" and array.ndim == len(index)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The values from `array[index]` onwards along the last axis; `index` is a tuple."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_lanes(array, index), generate) if _addressable(array, index) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    suitable = _addressable(array, index) and values == _lanes
    return (types.none(array, index, values), generate) if suitable else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _emit(_lanes, (value,), lambda builder, x: x)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over the lanes."""

    def body(builder: Any, x: Any) -> Any:
        double = ir.DoubleType()
        return _call(builder, "vector.reduce.fadd", double, double(-0.0), x, fastmath=["reassoc"])

    return _emit(numba.float64, (x,), body)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _emit(_lanes, (x,), lambda builder, x: _call(builder, "sqrt", _FLOATS, x))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, NaN included."""

    def body(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _emit(_lanes, (a, b, then, otherwise), body)


@intrinsic
def has_wide_registers(typing: Any) -> Any:
    """Whether the target can hold four values of this type with room to spare; a constant."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = "+avx512f" in str(context.codegen().magic_tuple())
        return context.get_constant(numba.boolean, wide)

    return numba.boolean(), generate


def _extreme(a: Any, b: Any, symbol: str) -> Any:
    whole = isinstance(a, types.Integer) and isinstance(b, types.Integer)
    kind = numba.intp if whole else numba.float64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compare = builder.icmp_signed if whole else builder.fcmp_ordered
        return builder.select(compare(symbol, args[1], args[0]), args[1], args[0])

    return kind(kind, kind), generate


@intrinsic
def lesser(typing: Any, a: Any, b: Any) -> Any:
    """`min` of two numbers, which Numba would compile as a function for each mix of types."""
    return _extreme(a, b, "<")


@intrinsic
def greater(typing: Any, a: Any, b: Any) -> Any:
    return _extreme(a, b, ">")


@intrinsic
def split_power(typing: Any, x: Any) -> Any:
    """The integer k nearest to x, and 2^k."""
    result = numba.types.UniTuple(_lanes, 2)

    def body(builder: Any, x: Any) -> Any:
        # Adding 1.5 * 2^52 rounds x into the lowest bits of the sum.
        offset = _FLOATS([1.5 * 2**_MANTISSA + _BIAS] * LANES)
        moved = builder.fadd(x, offset, flags=["contract"])
        bits = builder.shl(builder.bitcast(moved, _INTEGERS), _INTEGERS([_MANTISSA] * LANES))
        parts = builder.fsub(moved, offset, flags=["contract"]), builder.bitcast(bits, _FLOATS)
        return cgutils.pack_array(builder, parts)

    return _emit(result, (x,), body)


@intrinsic
def split_float(typing: Any, x: Any) -> Any:
    """The integer k and the fraction f in [1, 2) for which a positive, normal x is f 2^k."""
    result = numba.types.UniTuple(_lanes, 2)

    def body(builder: Any, x: Any) -> Any:
        def each(value: int) -> Any:
            return _INTEGERS([value] * LANES)

        bits = builder.bitcast(x, _INTEGERS)
        power = builder.sub(builder.lshr(bits, each(_MANTISSA)), each(_BIAS))
        fraction = builder.or_(builder.and_(bits, each(2**_MANTISSA - 1)), each(_BIAS << _MANTISSA))
        parts = builder.sitofp(power, _FLOATS), builder.bitcast(fraction, _FLOATS)
        return cgutils.pack_array(builder, parts)

    return _emit(result, (x,), body)
