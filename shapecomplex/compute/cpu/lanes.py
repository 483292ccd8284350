"""Sixteen float32 values as one Numba value.

Left to itself, LLVM vectorises few of our loops, and none that calls ``exp``. With an explicit
vector type a kernel reads like its formula, and LLVM maps it to AVX-512, AVX2 or NEON.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from shapecomplex.compute.caching import cached

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)  # a * b + c becomes one instruction; nothing is reordered

# 2^f on [-1/2, 1/2], highest power first: relative error 2e-7, and exactly 1 at 0.
_EXP2 = (1.3264727e-3, 9.6715129e-3, 5.5507336e-2, 0.24022242, 0.69314698, 1.0)
# log2(1 + f) / f on [√½ - 1, √2 - 1], highest power first: the product errs by 1e-7.
_LOG2 = (
    -0.14275973, 0.23265258, -0.24927182, 0.28728888, -0.36022518, 0.48091671, -0.72135293, 1.442695
)  # fmt: skip
_BITS_OF_ROOT_HALF = 0x3F3504F3
# Kernel values stay above 2^-60, so that their products are never denormal, which is slow.
_LOWEST_EXPONENT = -60.0
# Adding this rounds a float32 to a whole number, which is then in the lowest bits.
_ROUNDER = 1.5 * 2**23

# For what only kernels call. Wrappers for Python would take a third of the time to compile.
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inline = numba.njit(error_model="numpy", forceinline=True, **_INTERNAL)
internal = numba.njit(error_model="numpy", **_INTERNAL)


def jit(kernel: Callable[..., Any]) -> Any:
    return cached(numba.njit, kernel, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_constant(0.0), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, [0] * LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _is_packed(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes that start at ``array[index]``. ``index`` is a tuple, and is not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_FLOATS)

    return (_lanes(array, index), emit) if _is_packed(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), emit) if _is_packed(array) else None


@intrinsic
def zeros(_: Any) -> Any:
    return _lanes(), lambda *_: _constant(0.0)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _by_halves(builder: Any, vector: Any, join: Callable[[Any, Any], Any], left: int = 1) -> Any:
    count = LANES
    while count > left:
        count //= 2
        mask = ir.VectorType(ir.IntType(32), count)
        low = builder.shuffle_vector(vector, vector, mask(list(range(count))))
        high = builder.shuffle_vector(vector, vector, mask(list(range(count, 2 * count))))
        vector = join(low, high)
    return [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(left)]


def _polynomial(builder: Any, coefficients: tuple[float, ...], x: Any) -> Any:
    value = _constant(coefficients[0])
    for coefficient in coefficients[1:]:
        product = builder.fmul(value, x, flags=_FUSE)
        value = builder.fadd(product, _constant(coefficient), flags=_FUSE)
    return value


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_halves(builder, args[0], builder.fadd)[0]

    return types.float32(_lanes), emit


@intrinsic
def two_totals(_: Any, value: Any) -> Any:
    """The sum of the even lanes, and that of the odd."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _by_halves(builder, args[0], builder.fadd, 2)
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 2)(_lanes), emit


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """The largest of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_halves(builder, args[0], partial(_larger, builder))[0]

    return types.float32(_lanes), emit


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda _, builder, __, args: _larger(builder, *args)


@intrinsic
def below(_: Any, first: Any, second: Any) -> Any:
    """A bit for each lane in which the first is less than the second, which may be a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        less = builder.fcmp_ordered("<", args[0], _widen(context, builder, args[1], second))
        bits = builder.bitcast(less, ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_lanes, second), emit


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The lowest of the bits that are set. ``bits &= bits - 1`` then drops it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.intp(types.intp), emit


@intrinsic
def log2(_: Any, value: Any) -> Any:
    """For x > 0: its exponent, and a polynomial in what is left."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, shift = builder.bitcast(args[0], _INTS), ir.Constant(_INTS, [23] * LANES)
        above = builder.sub(bits, ir.Constant(_INTS, [_BITS_OF_ROOT_HALF] * LANES))
        exponent = builder.ashr(above, shift)
        rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
        fraction = builder.fsub(rest, _constant(1.0))
        part = builder.fmul(_polynomial(builder, _LOG2, fraction), fraction, flags=_FUSE)
        return builder.fadd(part, builder.sitofp(exponent, _FLOATS), flags=_FUSE)

    return _lanes(_lanes), emit


@intrinsic
def exp2(_: Any, value: Any) -> Any:
    """2^x for x <= 0: a polynomial in the fraction, with the whole part added to its exponent."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = _larger(builder, args[0], _constant(_LOWEST_EXPONENT))
        rounded = builder.fadd(x, _constant(_ROUNDER))
        fraction = builder.fsub(x, builder.fsub(rounded, _constant(_ROUNDER)))
        power = _polynomial(builder, _EXP2, fraction)
        exponent = builder.shl(builder.bitcast(rounded, _INTS), ir.Constant(_INTS, [23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(power, _INTS), exponent), _FLOATS)

    return _lanes(_lanes), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a = _widen(context, builder, args[0], left)
            b = _widen(context, builder, args[1], right)
            return getattr(builder, instruction)(a, b, flags=_FUSE)

        return _lanes(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _lanes in (left, right) else None

    for name in operators:
        overload(name, strict=False, jit_options={"forceinline": True, **_INTERNAL})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
