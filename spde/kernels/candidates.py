"""The common case of the ziggurat for eight streams at once, in LLVM's vectors.

It does to a row of streams what `_advance` and `_candidate` in `normals` do to one. `simd` says
what an intrinsic is, and `normals` draws how the streams' words lie.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import types

from tfspde.spde.kernels.simd import ROW, emit_vector
from tfspde.spde.kernels.ziggurat import LAYER_BITS, LAYERS, SCALE, SURE

STATE_WORDS = 4
"""The rows of `words` that hold the states."""
LAST_BITS = 4
"""The row of `words` that gets each stream's last output."""

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, ROW)
_HALF_WORDS = ir.VectorType(ir.IntType(32), ROW)
_REALS = ir.VectorType(ir.DoubleType(), ROW)
# An intrinsic is called without its first argument, which a type checker cannot know.
_intrinsic: Callable[[Any], Any] = extending.intrinsic


@_intrinsic
def row_of_candidates(_: Any, words: Any, tables: Any, out: Any, index: Any, scale: Any) -> Any:
    """Advance 8 streams, and write their candidates times `scale` to `out` from `index` on.

    True if any candidate lies outside the sure part of its layer, and so must be settled.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(argument: int) -> Any:
            array_type = context.make_array(signature.args[argument])
            return array_type(context, builder, arguments[argument]).data

        bits = _emit_advance(builder, data(0))
        scales, sure = _emit_look_up(builder, data(1), bits)
        x = builder.fmul(_emit_places(builder, bits), scales)

        scaled = builder.fmul(x, emit_vector(builder, [arguments[4]] * ROW))
        target = builder.gep(data(2), [arguments[3]])
        builder.store(scaled, builder.bitcast(target, _REALS.as_pointer()), align=8)
        return _emit_any_outside(builder, x, sure)

    return types.boolean(words, tables, out, types.intp, types.float64), emit


def _each(value: int) -> Any:
    """This word in every lane."""
    return ir.Constant(_WORDS, [value] * ROW)


def _emit_advance(builder: Any, words: Any) -> Any:
    """Emit one step of SFC64 for each stream. Gives their bits."""
    rows = []
    for row in range(LAST_BITS + 1):
        start = builder.gep(words, [_WORD(ROW * row)])
        rows.append(builder.bitcast(start, _WORDS.as_pointer()))
    a, b, c, count = (builder.load(row, align=8) for row in rows[:STATE_WORDS])

    bits = builder.add(builder.add(a, b), count)
    rotated = builder.or_(builder.shl(c, _each(24)), builder.lshr(c, _each(40)))
    next_a = builder.xor(b, builder.lshr(b, _each(11)))
    next_b = builder.add(c, builder.shl(c, _each(3)))
    next_c = builder.add(rotated, bits)
    next_count = builder.add(count, _each(1))

    for value, row in zip([next_a, next_b, next_c, next_count, bits], rows, strict=True):
        builder.store(value, row, align=8)
    return bits


def _emit_look_up(builder: Any, tables: Any, bits: Any) -> tuple[Any, Any]:
    """Emit the `SCALE` and the `SURE` width of the layer that each lane's low bits choose."""
    scales = []
    sure = []
    for lane in range(ROW):
        word = builder.extract_element(bits, ir.IntType(32)(lane))
        column = builder.gep(tables, [builder.and_(word, _WORD(LAYERS - 1))])
        scales.append(builder.load(builder.gep(column, [_WORD(SCALE * LAYERS)])))
        sure.append(builder.load(builder.gep(column, [_WORD(SURE * LAYERS)])))
    return emit_vector(builder, scales), emit_vector(builder, sure)


def _emit_places(builder: Any, bits: Any) -> Any:
    """Emit the top 54 bits of each lane as a signed odd number, in float64.

    They are converted in two parts, as most processors convert only vectors of 32 bits.
    """
    low_bits = 32 - LAYER_BITS
    high = builder.lshr(bits, _each(32))
    low = builder.and_(builder.lshr(bits, _each(LAYER_BITS)), _each(2**low_bits - 1))
    low = builder.or_(low, _each(1))

    high = builder.sitofp(builder.trunc(high, _HALF_WORDS), _REALS)
    low = builder.sitofp(builder.trunc(low, _HALF_WORDS), _REALS)
    shifted = builder.fmul(high, ir.Constant(_REALS, [2.0**low_bits] * ROW))
    return builder.fadd(shifted, low)


def _emit_any_outside(builder: Any, x: Any, limits: Any) -> Any:
    """Emit whether |x| ≥ limit in any lane."""
    without_sign = builder.and_(builder.bitcast(x, _WORDS), _each(2**63 - 1))
    outside = builder.fcmp_ordered(">=", builder.bitcast(without_sign, _REALS), limits)
    flags = builder.bitcast(outside, ir.IntType(ROW))
    return builder.icmp_unsigned("!=", flags, flags.type(0))
