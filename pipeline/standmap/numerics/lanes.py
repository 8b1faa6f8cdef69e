"""A SIMD vector type for numba kernels: 32 float32 or 16 float64 values that move as one.

numba's own vectoriser gives up on exponentials and keeps sums in memory. With this type a kernel
is written for one pixel or plot and runs on a vector of them, on any processor. Plain numbers
mix with vectors and take their precision. Loads and stores are not bounds-checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.extending import models, overload, register_model

from standmap.arrays import Floats

SINGLES = 32
DOUBLES = 16
# The vector sums that a hot loop should keep. AVX-512 needs four to stay busy; without it, four
# overflow the registers and halve the speed.
SUMS = 4 if binding.get_host_cpu_features().get("avx512f") else 2
UNIT = 32767  # numbers within +-1 are stored in 16 bits as multiples of 1 / UNIT
# An intrinsic is defined with a typing context that its callers do not pass.
intrinsic: Any = extending.intrinsic
_FLAGS = ("contract", "nsz")


def padded(values: Floats) -> Floats:
    """A float32 copy, with zeros that make the last axis whole vectors."""
    *rest, length = values.shape
    result = np.zeros((*rest, length + -length % SINGLES), np.float32)
    result[..., :length] = values
    return result


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.width = SINGLES if dtype == types.float32 else DOUBLES
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _widen(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes.width), None)
    return builder.shuffle_vector(first, empty, zeros)


def _accessors(whole_vectors: bool) -> tuple[Any, Any]:
    """Load from and store to a C-contiguous array, whatever its shape."""

    def address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(signature.args[0].dtype)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        offset = builder.mul(index, index.type(lanes.width if whole_vectors else 1))
        pointer = context.get_value_type(lanes).as_pointer()
        return builder.bitcast(builder.gep(data, [offset]), pointer)

    def read(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(address(context, builder, signature, arguments), align=4)

        return (Lanes(array.dtype)(array, index), generate) if array.layout == "C" else None

    def write(_: Any, array: Any, index: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            builder.store(arguments[2], address(context, builder, signature, arguments), align=4)
            return context.get_dummy_value()

        suits = array.layout == "C" and vector == Lanes(array.dtype)
        return (types.void(array, index, vector), generate) if suits else None

    return intrinsic(read), intrinsic(write)


load, store = _accessors(whole_vectors=True)  # the index counts vectors
load_at, store_at = _accessors(whole_vectors=False)  # the index counts numbers


@intrinsic
def load_integers(_: Any, array: Any, index: Any) -> Any:
    """As `load_at`, from an array of integers, converted to float32."""
    lanes = Lanes(types.float32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
        kind = ir.VectorType(context.get_value_type(array.dtype), SINGLES)
        whole = builder.load(
            builder.bitcast(builder.gep(data, [offset]), kind.as_pointer()), align=2
        )
        return builder.sitofp(whole, context.get_value_type(lanes))

    return (lanes(array, index), generate) if array.layout == "C" else None


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """A vector of one number, in the precision of `like`, an array or a vector."""
    lanes = Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widen(context, builder, arguments[1], signature.args[1], lanes)

    return lanes(like, number), generate


def _signature(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """Type an operation on vectors and numbers, and widen the numbers before `emit` sees them."""
    found = {kind for kind in kinds if isinstance(kind, Lanes)}
    if len(found) != 1:
        return None
    lanes = found.pop()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, lanes) for pair in pairs))

    return (result or lanes)(*kinds), generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _signature(emit, a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _signature(emit, a, b))


def _llvm(name: str, builder: Any, vector: Any) -> Any:
    kind, module = vector.type, builder.module
    name = f"llvm.{name}.v{kind.count}f{32 if kind.count == SINGLES else 64}"
    function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
    return builder.call(function, [vector])


def _emit_exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^k 2^f, with k whole and a Taylor series for |f| <= 1/2. Saturates at the ends."""
    width = x.type.count
    bits, mantissa, bias, degree = (32, 23, 127, 6) if width == SINGLES else (64, 52, 1023, 12)

    def constant(number: float, kind: Any = x.type) -> Any:
        return ir.Constant(kind, [number] * width)

    power = builder.fmul(x, constant(1 / math.log(2)))
    for sense, end in (("<", constant(2.0 - bias)), (">", constant(float(bias)))):
        power = builder.select(builder.fcmp_ordered(sense, power, end), end, power)
    whole = _llvm("rint", builder, power)
    fraction = builder.fsub(power, whole)
    series = constant(math.log(2) ** degree / math.factorial(degree))
    for order in reversed(range(degree)):
        term = constant(math.log(2) ** order / math.factorial(order))
        series = builder.fadd(builder.fmul(series, fraction, flags=_FLAGS), term, flags=_FLAGS)
    integers = ir.VectorType(ir.IntType(bits), width)
    exponent = builder.fptosi(whole, ir.VectorType(ir.IntType(32), width))
    exponent = builder.add(builder.sext(exponent, integers), constant(bias, integers))
    scale = builder.bitcast(builder.shl(exponent, constant(mantissa, integers)), x.type)
    return builder.fmul(series, scale)


def _emit_any_below(builder: Any, a: Any, b: Any) -> Any:
    packed = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


exp = _unary(_emit_exp)
sqrt = _unary(lambda builder, a: _llvm("sqrt", builder, a))
absolute = _unary(lambda builder, a: _llvm("fabs", builder, a))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def if_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _signature(emit, a, b, then, otherwise)


@intrinsic
def any_below(_: Any, a: Any, b: Any) -> Any:
    return _signature(_emit_any_below, a, b, result=types.boolean)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a vector's lanes, added in halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], vector.width // 2
        while half:
            picks = ir.VectorType(ir.IntType(32), half)
            low, high = (
                builder.shuffle_vector(value, value, picks(list(range(start, start + half))))
                for start in (0, half)
            )
            value, half = builder.fadd(low, high), half // 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


def _define_operator(instruction: str, *operators: Any) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: operation(a, b)
        return None

    for symbol in operators:
        overload(symbol)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
