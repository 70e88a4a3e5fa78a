"""Vectors of 16 whole numbers for kernels, where Numba's own loops would be several times slower.

They have the operators ``+ - * & ^ >>``, which wrap at 32 bits, and the functions below. A plain number stands for 16 equal
ones. Each function is written for LLVM, which makes do with narrower instructions on other processors than AVX-512.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
SHORT = 128
"""AVX-512 can hold a table of this many entries in its registers."""
_INT, _LONG = ir.IntType(32), ir.IntType(64)
_WORDS, _LONGS = ir.VectorType(_INT, LANES), ir.VectorType(_LONG, LANES)
_FLOATS, _DOUBLES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.DoubleType(), LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)


class _Lanes(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"lanes{bits}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(kind.bits), LANES))


_NARROW, _WIDE = _Lanes(32), _Lanes(64)


class _Code:
    """LLVM's builder, with a few more instructions."""

    def __init__(self, context: Any, builder: Any) -> None:
        self._builder, self.avx512 = builder, "+avx512f" in context.codegen().magic_tuple()[2].split(",")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._builder, name)

    def named(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(cgutils.get_or_insert_function(self.module, kind, f"llvm.{name}"), arguments)

    def picked(self, first: Any, second: Any, places: Any) -> Any:
        return self.shuffle_vector(first, second, ir.VectorType(_INT, len(places))(list(places)))

    def vector(self, value: Any, kind: Any = _WORDS) -> Any:
        if isinstance(value.type, ir.VectorType):
            return self.bitcast(value, kind)
        if isinstance(value.type, ir.IntType):
            return self.vector(self.spread(self.trunc(value, _INT)), kind)
        return self.spread(value)

    def spread(self, value: Any) -> Any:
        one = self.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
        return self.picked(one, one, [0] * LANES)

    def place(self, array: Any, at: Any) -> Any:
        return self.bitcast(self.gep(array, [at]), _WORDS.as_pointer())


def _operation(result: Any = _NARROW) -> Callable[[Callable[..., Any]], Any]:
    """Makes a function for kernels from one that writes its code. Whole numbers come as 64 bits, arrays as addresses."""

    def decorate(write: Callable[..., Any]) -> Any:
        def typer(*arguments: Any) -> Any:
            arrays = (argument for argument in arguments if isinstance(argument, types.Array))
            return (
                result if all(argument.layout == "C" and argument.dtype.bitwidth == 32 for argument in arrays) else None
            )

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    value = builder.bitcast(context.make_array(kind)(context, builder, value).data, _INT.as_pointer())
                values.append(
                    context.cast(builder, value, kind, types.int64) if isinstance(kind, types.Integer) else value
                )
            found = write(_Code(context, builder), *values)
            return context.get_dummy_value() if result is types.none else found

        vars(typer)["__signature__"] = inspect.Signature(list(inspect.signature(write).parameters.values())[1:])
        type_callable(write)(lambda context: typer)
        lower_builtin(write, types.VarArg(types.Any))(lower)
        return write

    return decorate


def _operator(symbol: Any, instruction: str) -> None:
    def typer(first: Any, second: Any) -> Any:
        fits = first == second or (first == _NARROW and isinstance(second, types.Integer))
        return first if isinstance(first, _Lanes) and fits else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        return getattr(builder, instruction)(first, _Code(context, builder).vector(second, first.type))

    type_callable(symbol)(lambda context: typer)
    for kind in (_Lanes, types.Integer):
        lower_builtin(symbol, _Lanes, kind)(lower)


for _name, _instruction in {
    "add": "add",
    "sub": "sub",
    "mul": "mul",
    "and_": "and_",
    "xor": "xor",
    "rshift": "lshr",
}.items():
    _operator(getattr(operator, _name), _instruction)


@_operation()
def filled(code: Any, value: Any) -> Any:
    return code.vector(value)


@_operation()
def counted(code: Any) -> Any:
    """0, 1, … 15."""
    return _WORDS(list(range(LANES)))


@_operation()
def load(code: Any, array: Any, at: Any) -> Any:
    """Return the bits of ``array.flat[at : at + 16]``, which must all exist."""
    return code.load(code.place(array, at), align=4)


@_operation(types.none)
def store(code: Any, array: Any, at: Any, value: Any) -> None:
    code.store(code.vector(value), code.place(array, at), align=4)


def _gathered(code: Any, table: Any, place: Any) -> Any:
    if code.avx512:
        every = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        start = code.bitcast(table, cgutils.voidptr_t)
        return code.named("x86.avx512.mask.gather.dpi.512", _WORDS, _WORDS(None), start, place, every, _INT(4))
    found = _WORDS(None)
    for lane in map(_INT, range(LANES)):
        entry = code.gep(table, [code.zext(code.extract_element(place, lane), _LONG)])
        found = code.insert_element(found, code.load(entry), lane)
    return found


def _permuted(code: Any, table: Any, first: int, size: int, place: Any) -> Any:
    """Permute a table. One instruction picks from two of its vectors, and the higher bits of ``place`` pick among the results."""
    if (half := size // 2) == LANES:
        low, high = (load(code, table, _LONG(at)) for at in (first, first + LANES))
        return code.named("x86.avx512.vpermi2var.d.512", _WORDS, low, place, high)
    upper = code.icmp_unsigned("!=", code.and_(place, _WORDS([half] * LANES)), _WORDS(None))
    return code.select(upper, *(_permuted(code, table, at, half, place) for at in (first + half, first)))


@_operation()
def gather(code: Any, table: Any, place: Any) -> Any:
    """Return ``table.flat[place]``."""
    return _gathered(code, table, place)


@_operation()
def look_up(code: Any, table: Any, first: Any, size: Any, place: Any) -> Any:
    """Return ``table.flat[first + place]``, for places below ``size``. There must be ``SHORT`` entries from ``first`` on."""
    table = code.gep(table, [first])
    if not code.avx512:
        return _gathered(code, table, place)
    found = cgutils.alloca_once(code, _WORDS)
    with code.if_else(code.icmp_signed("<=", size, _LONG(SHORT // 2))) as (shortest, longer):
        with shortest:
            code.store(_permuted(code, table, 0, SHORT // 2, place), found)
        with longer, code.if_else(code.icmp_signed("<=", size, _LONG(SHORT))) as (short, long):
            with short:
                code.store(_permuted(code, table, 0, SHORT, place), found)
            with long:
                code.store(_gathered(code, table, place), found)
    return code.load(found)


@_operation()
def below(code: Any, value: Any, limit: Any) -> Any:
    """Set all bits in the lanes where the comparison holds, and none elsewhere."""
    return code.sext(code.icmp_signed("<", value, code.vector(limit)), _WORDS)


@_operation()
def lesser(code: Any, first: Any, second: Any) -> Any:
    return code.named("smin.v16i32", _WORDS, first, second)


@_operation(_WIDE)
def widened(code: Any, value: Any) -> Any:
    """Widen the lanes to 64 bits, without a sign. The results can only be added to each other, and summed."""
    return code.zext(value, _LONGS)


@_operation(types.int64)
def total(code: Any, value: Any) -> Any:
    kind = value.type.element
    return code.sext(code.named(f"vector.reduce.add.v16{kind}", kind, value), _LONG)


@_operation(types.int64)
def least(code: Any, value: Any) -> Any:
    return code.sext(code.named("vector.reduce.smin.v16i32", _INT, value), _LONG)


def _running(code: Any, join: Callable[[Any, Any], Any], value: Any, before: Any) -> Any:
    for shift in (1, 2, 4, 8):
        value = join(value, code.picked(_WORDS(None), value, range(LANES - shift, 2 * LANES - shift)))
    return join(value, code.picked(before, before, [LANES - 1] * LANES))


@_operation()
def running_sum(code: Any, value: Any, before: Any) -> Any:
    """Return the running sum, which goes on from the last of the sums ``before``."""
    return _running(code, code.add, value, before)


@_operation()
def running_most(code: Any, value: Any, before: Any) -> Any:
    """Return the running maximum, without a sign, which goes on from the last one before."""
    return _running(code, lambda *pair: code.named("umax.v16i32", _WORDS, *pair), value, before)


@_operation()
def share_of(code: Any, fraction: Any, whole: Any) -> Any:
    """Return ``fraction · whole / 2³²``, without a sign and rounded down."""
    product = code.mul(code.zext(fraction, _LONGS), code.zext(code.vector(whole), _LONGS))
    return code.trunc(code.lshr(product, _LONGS([32] * LANES)), _WORDS)


@_operation()
def add_floats(code: Any, first: Any, second: Any) -> Any:
    """Add the float32 numbers that have these bits."""
    return code.vector(code.fadd(code.vector(first, _FLOATS), code.vector(second, _FLOATS)))


@_operation()
def scaled(code: Any, value: Any, factor: Any, most: Any) -> Any:
    """Return ``int(min(value · factor, most))`` in float32."""
    product, most = code.fmul(code.sitofp(value, _FLOATS), code.vector(factor)), code.vector(most)
    return code.fptosi(code.select(code.fcmp_ordered("<", product, most), product, most), _WORDS)


@_operation()
def along_line(code: Any, value: Any, slope: Any, start: Any) -> Any:
    """Return ``int(value · slope + start)`` in float64."""
    return code.fptosi(
        code.fadd(code.fmul(code.sitofp(value, _DOUBLES), code.vector(slope)), code.vector(start)), _WORDS
    )


# Points of a grid, whose x is the upper 16 bits and whose y the lower, each with a sign.


@_operation()
def shifted(code: Any, point: Any, by: Any) -> Any:
    return code.vector(code.add(code.vector(point, _HALVES), code.vector(by, _HALVES)))


@_operation()
def within(code: Any, point: Any, corner: Any) -> Any:
    """Return the nearest point between 0 and ``corner``."""
    positive = code.named("smax.v32i16", _HALVES, code.vector(point, _HALVES), _HALVES(None))
    return code.vector(code.named("smin.v32i16", _HALVES, positive, code.vector(corner, _HALVES)))


@_operation()
def apart(code: Any, point: Any, other: Any) -> Any:
    """Return the distance along each axis."""
    difference = code.sub(code.vector(point, _HALVES), code.vector(other, _HALVES))
    return code.vector(code.named("abs.v32i16", _HALVES, difference, ir.IntType(1)(0)))


@_operation()
def dot(code: Any, point: Any, other: Any) -> Any:
    long = ir.VectorType(_INT, 2 * LANES)
    product = code.mul(*(code.sext(code.vector(factor, _HALVES), long) for factor in (point, other)))
    return code.add(*(code.picked(product, product, range(first, 2 * LANES, 2)) for first in (0, 1)))
