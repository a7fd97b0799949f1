"""Vectors of four float64 for numba.

The kernels work on regions of one flat array. A compiler cannot tell that those do not overlap,
so it would not vectorise their loops. LLVM maps these vectors to whatever the processor has.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 4
ROW = 8
"""The numbers in a row of a panel: two vectors, and one line of the cache."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class _VectorType(types.Type):
    pass


_vector = _VectorType("tfspde_float64x4")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _spread(builder: Any, scalar: Any) -> Any:
    result = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        result = builder.insert_element(result, scalar, ir.IntType(32)(lane))
    return result


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 4]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + 4] = value"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """array[index] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, builder.load(_address(context, builder, signature, arguments)))

    return _vector(array, types.intp), emit


@intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index], without numba's allowance for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), emit


@intrinsic
def constant(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float64), lambda _, builder, __, values: _spread(builder, values[0])


@intrinsic
def pack(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_VECTOR, ir.Undefined)
        for lane, scalar in enumerate(arguments):
            result = builder.insert_element(result, scalar, ir.IntType(32)(lane))
        return result

    return _vector(*[types.float64] * LANES), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(value), emit


@intrinsic
def transposed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the matrix with these four rows."""
    result = types.UniTuple(_vector, LANES)

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        def mixed(first: Any, second: Any, *lanes: int) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
            return builder.shuffle_vector(first, second, mask)

        even = [mixed(rows[n], rows[n + 1], 0, 4, 2, 6) for n in (0, 2)]
        odd = [mixed(rows[n], rows[n + 1], 1, 5, 3, 7) for n in (0, 2)]
        columns = [
            mixed(pair[0], pair[1], *lanes)
            for lanes in ((0, 1, 4, 5), (2, 3, 6, 7))
            for pair in (even, odd)
        ]
        return context.make_tuple(builder, result, columns)

    return result(a, b, c, d), emit


@intrinsic
def row_of_candidates(_: Any, words: Any, tables: Any, out: Any, index: Any, scale: Any) -> Any:
    """`normals._advance` and `_candidate` for 8 streams, times `scale`. True if any must settle."""
    whole, short, real = (
        ir.VectorType(t, ROW) for t in (ir.IntType(64), ir.IntType(32), ir.DoubleType())
    )

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        arrays = [context.make_array(signature.args[n])(context, b, arguments[n]) for n in range(3)]
        layers = b.extract_value(arrays[1].shape, 1)

        def each(value: float, kind: Any = whole) -> Any:
            return ir.Constant(kind, [value] * ROW)

        def small(bits: Any) -> Any:
            return b.sitofp(b.trunc(bits, short), real)

        places = [
            b.bitcast(b.gep(arrays[0].data, [layers.type(ROW * n)]), whole.as_pointer())
            for n in range(5)
        ]
        first, second, third, count = (b.load(place, align=8) for place in places[:4])
        bits = b.add(b.add(first, second), count)
        updated = (
            b.xor(second, b.lshr(second, each(11))),
            b.add(third, b.shl(third, each(3))),
            b.add(b.or_(b.shl(third, each(24)), b.lshr(third, each(40))), bits),
            b.add(count, each(1)),
            bits,
        )
        for value, place in zip(updated, places, strict=True):
            b.store(value, place, align=8)
        widths = limits = ir.Constant(real, ir.Undefined)
        for lane in map(ir.IntType(32), range(ROW)):
            layer = b.and_(
                b.extract_element(bits, lane),
                b.sub(layers, layers.type(1)),
            )
            at = b.gep(arrays[1].data, [layer])
            widths = b.insert_element(widths, b.load(at), lane)
            limits = b.insert_element(limits, b.load(b.gep(at, [layers])), lane)
        # The top 54 bits in two parts, as most processors convert only vectors of 32 bits.
        low = small(b.or_(b.and_(b.lshr(bits, each(10)), each(2**22 - 1)), each(1)))
        x = b.fmul(b.fadd(b.fmul(small(b.lshr(bits, each(32))), each(2.0**22, real)), low), widths)
        scales = b.shuffle_vector(half := _spread(b, arguments[4]), half, each(0, short))
        b.store(
            b.fmul(x, scales),
            b.bitcast(b.gep(arrays[2].data, [arguments[3]]), real.as_pointer()),
            align=8,
        )
        size = b.bitcast(b.and_(b.bitcast(x, whole), each(2**63 - 1)), real)
        outside = b.bitcast(b.fcmp_ordered(">=", size, limits), ir.IntType(ROW))
        return b.icmp_unsigned("!=", outside, outside.type(0))

    return types.boolean(words, tables, out, types.intp, types.float64), emit


def _llvm(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v4f64")
        return builder.call(function, arguments)

    return emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""
    return _vector(a, b, c), _llvm("fmuladd")


@intrinsic
def nearest(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _vector(value), _llvm("rint")


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return _vector(value), _llvm("fabs")


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return _vector(value), _llvm("sqrt")


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _vector(a, b), lambda _, builder, __, values: getattr(builder, instruction)(*values)

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
