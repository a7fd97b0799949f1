"""The common case of the ziggurat for eight streams at once, in LLVM's vectors.

It does to a row of streams what `_advance` and `_candidate` in `normals` do to one. `simd` says
what an intrinsic is, and `normals` draws how the streams' words lie.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from tfspde.spde.kernels.simd import ROW, emit_prefetch, emit_vector
from tfspde.spde.kernels.ziggurat import LAYER_BITS, LAYERS, WIDTH

STATE_WORDS = 4
"""The rows of `words` that hold the states."""
LAST_BITS = 4
"""The row of `words` that gets each stream's last output."""

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, ROW)
_PAIR = ir.VectorType(ir.DoubleType(), 2)
_REALS = ir.VectorType(ir.DoubleType(), ROW)
# The floats whose last places are worth 2^-31 and 2^-53.
_HIGH_CARRIER = 2.0**21
_LOW_CARRIER = 0.5
# An intrinsic is called without its first argument, which a type checker cannot know.
_intrinsic: Callable[[Any], Any] = extending.intrinsic


@_intrinsic
def sure_rows(
    _: Any, words: Any, tables: Any, out: Any, scales: Any, places: Any, first: Any, end: Any
) -> Any:
    """Write rows of candidates from 8 streams, until one has a candidate that must be settled.

    Gives the number of that row, or `end`. `places` is (start, stride, doublings): row n goes to
    `out` at start + n·stride, times scales[n >> doublings]. Or it is (targets, first scale): row n
    goes to targets[n], times scales[first scale + n]. `first` is below `end`.

    The whole loop is here so that the states stay in registers from row to row.
    """
    is_listed = isinstance(places[0], types.Array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words, tables, out, scales = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], arguments[:4], strict=True)
        )
        members = cgutils.unpack_tuple(builder, arguments[4])
        first, end = arguments[5:]

        in_memory = [_emit_row_of_words(builder, words, word) for word in range(STATE_WORDS)]
        # LLVM turns such variables into registers.
        state = [cgutils.alloca_once_value(builder, builder.load(at, align=8)) for at in in_memory]
        counter = cgutils.alloca_once_value(builder, first)
        body, onward, done = map(builder.append_basic_block, ("body", "onward", "done"))
        builder.branch(body)

        builder.position_at_end(body)
        row = builder.load(counter)
        bits = _emit_advance(builder, state)
        builder.store(bits, _emit_row_of_words(builder, words, LAST_BITS), align=8)
        widths, sure = _emit_look_up(builder, tables, words)
        x = builder.fmul(_emit_places(builder, bits), widths)
        if is_listed:
            targets = context.make_array(places[0])(context, builder, members[0]).data
            scale = builder.load(builder.gep(scales, [builder.add(members[1], row)]))
            target = builder.gep(out, [builder.load(builder.gep(targets, [row]))])
        else:
            start, stride, doublings = members
            scale = builder.load(builder.gep(scales, [builder.lshr(row, doublings)]))
            target = builder.gep(out, [builder.add(start, builder.mul(row, stride))])
            # The next eight streams write here. The processor does not foresee rows so far apart.
            emit_prefetch(builder, builder.gep(target, [_WORD(2 * ROW - 1)]))
        scaled = builder.fmul(x, emit_vector(builder, [scale] * ROW))
        builder.store(scaled, builder.bitcast(target, _REALS.as_pointer()), align=8)
        builder.cbranch(_emit_any_outside(builder, x, sure), done, onward)

        builder.position_at_end(onward)
        next_row = builder.add(row, _WORD(1))
        builder.store(next_row, counter)
        builder.cbranch(builder.icmp_signed("<", next_row, end), body, done)

        builder.position_at_end(done)
        for variable, at in zip(state, in_memory, strict=True):
            builder.store(builder.load(variable), at, align=8)
        return builder.load(counter)

    place_types = places if is_listed else types.UniTuple(types.intp, 3)
    return types.intp(words, tables, out, scales, place_types, types.intp, types.intp), emit


def _each(value: int) -> Any:
    """This word in every lane."""
    return ir.Constant(_WORDS, [value] * ROW)


def _emit_row_of_words(builder: Any, words: Any, row: int) -> Any:
    """Emit the address of one word of all 8 streams."""
    return builder.bitcast(builder.gep(words, [_WORD(ROW * row)]), _WORDS.as_pointer())


def _emit_advance(builder: Any, state: Sequence[Any]) -> Any:
    """Emit one step of SFC64 for each stream, on the variables of its words. Gives their bits."""
    a, b, c, count = map(builder.load, state)

    bits = builder.add(builder.add(a, b), count)
    rotated = builder.or_(builder.shl(c, _each(24)), builder.lshr(c, _each(40)))
    next_a = builder.xor(b, builder.lshr(b, _each(11)))
    next_b = builder.add(c, builder.shl(c, _each(3)))
    next_c = builder.add(rotated, bits)
    next_count = builder.add(count, _each(1))

    for value, variable in zip([next_a, next_b, next_c, next_count], state, strict=True):
        builder.store(value, variable)
    return bits


def _emit_look_up(builder: Any, tables: Any, words: Any) -> tuple[Any, Any]:
    """Emit the `WIDTH` and the `SURE` width of the layer that each lane's last bits choose."""
    pairs = []
    for lane in range(ROW):
        # Atomic only so that LLVM reads it from memory, which is quicker than out of a vector.
        word = builder.load_atomic(
            builder.gep(words, [_WORD(ROW * LAST_BITS + lane)]), "monotonic", 8
        )
        layer = builder.and_(word, _WORD(LAYERS - 1))
        width = builder.gep(tables, [builder.add(layer, _WORD(WIDTH * LAYERS))])
        pairs.append(builder.load(builder.bitcast(width, _PAIR.as_pointer()), align=8))

    def joined(left: Any, right: Any) -> Any:
        return _picked(builder, left, right, range(2 * left.type.count))

    # With every second pair in each, the last step stays within the halves of a register.
    even = joined(joined(pairs[0], pairs[2]), joined(pairs[4], pairs[6]))
    odd = joined(joined(pairs[1], pairs[3]), joined(pairs[5], pairs[7]))
    firsts = [0, 8, 2, 10, 4, 12, 6, 14]
    seconds = [place + 1 for place in firsts]
    return _picked(builder, even, odd, firsts), _picked(builder, even, odd, seconds)


def _picked(builder: Any, left: Any, right: Any, places: Sequence[int]) -> Any:
    """Emit the vector of these entries of two vectors that stand end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(left, right, mask)


def _emit_places(builder: Any, bits: Any) -> Any:
    """Emit the top 54 bits of each lane as a signed odd number, over 2^53.

    Most processors cannot convert vectors of 64 bits. So the top 32 bits and the other 22 are
    written into the fractions of two floats, whose last places are worth just as much as theirs.
    """

    def word_of(number: float) -> int:
        return int(np.float64(number).view(np.uint64))

    # Flipping the sign bit adds 1 to the signed number.
    high = builder.xor(builder.lshr(bits, _each(32)), _each(word_of(_HIGH_CARRIER) | 2**31))
    low = builder.and_(builder.lshr(bits, _each(LAYER_BITS)), _each(2 ** (32 - LAYER_BITS) - 1))
    low = builder.or_(low, _each(word_of(_LOW_CARRIER) | 1))

    added = ir.Constant(_REALS, [_HIGH_CARRIER + 1 + _LOW_CARRIER] * ROW)
    exact_part = builder.fsub(builder.bitcast(high, _REALS), added)
    return builder.fadd(exact_part, builder.bitcast(low, _REALS))


def _emit_any_outside(builder: Any, x: Any, limits: Any) -> Any:
    """Emit whether |x| ≥ limit in any lane."""
    without_sign = builder.and_(builder.bitcast(x, _WORDS), _each(2**63 - 1))
    outside = builder.fcmp_ordered(">=", builder.bitcast(without_sign, _REALS), limits)
    flags = builder.bitcast(outside, ir.IntType(ROW))
    return builder.icmp_unsigned("!=", flags, flags.type(0))
