"""Looking up many entries of a short table, which AVX-512 can hold in its registers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64
from numba.core import cgutils
from numba.extending import intrinsic

from torchmemq.kernels.fused.jit import Array, loop

SHORT, _LANES = 128, 16
_VECTOR = ir.VectorType(ir.IntType(32), _LANES)


def _picked(builder: Any, table: list[Any], place: Any) -> Any:
    """One instruction picks from two vectors of the table, and the higher bits of ``place`` pick among its results."""
    if (half := len(table) // 2) == 1:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.d.512")
        return builder.call(permute, [table[0], place, table[1]])
    upper = builder.icmp_unsigned("!=", builder.and_(place, _VECTOR([half * _LANES] * _LANES)), _VECTOR(None))
    return builder.select(upper, _picked(builder, table[half:], place), _picked(builder, table[:half], place))


@intrinsic
def _in_registers(typing: Any, table: Any, size: Any, place: Any, out: Any) -> Any:
    """Does as many whole vectors as it can, and returns how many entries that was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.get_value_type(int64)
        if "+avx512f" not in context.codegen().magic_tuple()[2].split(","):
            return whole(0)
        arrays = [context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2, 3)]
        entries, places, found = (builder.bitcast(own.data, _VECTOR.as_pointer()) for own in arrays)
        half, short = (builder.icmp_signed("<=", arguments[1], whole(own)) for own in (SHORT // 2, SHORT))
        vectors = builder.select(short, builder.udiv(arrays[1].nitems, whole(_LANES)), whole(0))
        with builder.if_else(half) as branches:
            for branch, length in zip(branches, (SHORT // 2, SHORT), strict=True):
                with branch:
                    held = [builder.load(cgutils.gep(builder, entries, n), align=4) for n in range(length // _LANES)]
                    with cgutils.for_range(builder, vectors) as turn:
                        picked = _picked(builder, held, builder.load(builder.gep(places, [turn.index]), align=4))
                        builder.store(picked, builder.gep(found, [turn.index]), align=4)
        return builder.mul(vectors, whole(_LANES))

    fitting = all(own.layout == "C" and own.dtype.bitwidth == 32 for own in (table, place, out))
    return (int64(table, int64, place, out), build) if fitting else None


@loop
def look_up(table: Array, size: int, place: Array, out: Array) -> None:
    """``out[i] = table[place[i]]``, in 32 bits. Places are below ``size``. Pad a short table to ``SHORT`` for speed."""
    done = _in_registers(table, size, place, out) if len(table) >= SHORT else 0
    for at in range(np.uint64(done), np.uint64(len(place))):
        out[at] = table[place[at]]
