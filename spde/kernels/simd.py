"""Vectors of float64 for numba: of four numbers, and of a whole row of eight.

The kernels work on regions of one flat array. A compiler cannot tell that those do not overlap,
so it would not vectorise their loops. They are therefore written in vectors, which LLVM maps to
whatever the processor has: a row is one register of AVX-512, or two of AVX2. A lane's arithmetic
is the same either way. `+`, `-`, `*` and `/` act on two vectors of one length, lane by lane.

Each operation here is a numba *intrinsic*: a function that is called while a kernel is compiled,
with the types of the arguments. It gives the operation's signature, and a function that emits its
LLVM instructions. Above each stands what it does in plain NumPy, and that is what runs under
NUMBA_DISABLE_JIT.

An index counts the numbers of a contiguous array of any shape. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

from tfspde.spde.kernels.cache import COMPILED

LANES = 4
"""The numbers in a short vector."""
ROW = 8
"""The numbers in a row of a panel, which is one line of the cache."""

_LANE_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    """numba's name for a vector."""

    def __init__(self, lanes: int) -> None:
        super().__init__(f"tfspde_float64x{lanes}")
        self.lanes = lanes


_vector = _VectorType(LANES)
_row = _VectorType(ROW)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba that a vector is one LLVM value."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.lanes))


def register_lanes(context: Any) -> int:
    """The longest vector that fits one register of the processor for which numba compiles."""
    *_, features = context.codegen().magic_tuple()
    return ROW if "+avx512f" in features.split(",") else LANES


def compiled_form_of(plain: Callable[..., Any]) -> Callable[[Any], Any]:
    """A decorator for an intrinsic, which gives `plain` in its place if nothing is compiled."""
    return lambda definition: extending.intrinsic(definition) if COMPILED else plain


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of array.flat[index], for an intrinsic that begins with those two."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def emit_vector(builder: Any, scalars: Any) -> Any:
    """Emit an LLVM vector of these float64 values."""
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), len(scalars)), ir.Undefined)
    if all(scalar is scalars[0] for scalar in scalars):
        first = builder.insert_element(vector, scalars[0], _LANE_INDEX(0))
        zeros = ir.Constant(ir.VectorType(_LANE_INDEX, len(scalars)), None)
        return builder.shuffle_vector(first, vector, zeros)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _LANE_INDEX(lane))
    return vector


def emit_function(builder: Any, name: str, vectors: Any) -> Any:
    """Emit a call of the function of this name that LLVM has for vectors."""
    kind = vectors[0].type
    shape = ir.FunctionType(kind, [kind] * len(vectors))
    full_name = f"llvm.{name}.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), vectors)


def emit_prefetch(builder: Any, address: Any, *, for_writing: bool = True) -> None:
    """Emit a hint that this address will soon be used. It need not be a valid one."""
    flag = ir.IntType(32)
    into_the_first_cache = flag(3)
    as_data = flag(1)
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    prefetch = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    builder.call(prefetch, [pointer, flag(int(for_writing)), into_the_first_cache, as_data])


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    pointer = context.get_value_type(signature.return_type).as_pointer()
    return builder.load(builder.bitcast(address, pointer), align=8)


def _emit_spread(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number = builder.load(_address(context, builder, signature, arguments))
    return emit_vector(builder, [number] * signature.return_type.lanes)


def _emit_constant(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return emit_vector(builder, [arguments[0]] * signature.return_type.lanes)


@compiled_form_of(lambda array, index: array.flat[index : index + LANES])
def load(_: Any, array: Any, index: Any) -> Any:
    """The short vector that begins at this index."""
    return _vector(array, types.intp), _emit_load


@compiled_form_of(lambda array, index: array.flat[index : index + ROW])
def load_row(_: Any, array: Any, index: Any) -> Any:
    """The row that begins at this index."""
    return _row(array, types.intp), _emit_load


@compiled_form_of(lambda array, index, value: array.put(range(index, index + len(value)), value))
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector of either length from this index on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[2]
        address = _address(context, builder, signature, arguments)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@compiled_form_of(lambda array, index: np.full(LANES, array.flat[index]))
def spread(_: Any, array: Any, index: Any) -> Any:
    """The number at this index, in every lane of a short vector."""
    return _vector(array, types.intp), _emit_spread


@compiled_form_of(lambda array, index: np.full(ROW, array.flat[index]))
def spread_row(_: Any, array: Any, index: Any) -> Any:
    """The number at this index, in every lane of a row."""
    return _row(array, types.intp), _emit_spread


@compiled_form_of(lambda array, index: array.flat[index])
def entry(_: Any, array: Any, index: Any) -> Any:
    """The number at this index, without the test for a negative index that numba would add."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), emit


@compiled_form_of(lambda array, index: None)
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Say that this index will soon be written to. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, _address(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@compiled_form_of(lambda array, index: None)
def prefetch_to_read(_: Any, array: Any, index: Any) -> Any:
    """Say that this index will soon be read. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        emit_prefetch(builder, address, for_writing=False)
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@compiled_form_of(lambda value: np.full(LANES, value))
def constant(_: Any, value: Any) -> Any:
    """A number in every lane of a short vector."""
    return _vector(types.float64), _emit_constant


@compiled_form_of(lambda value: np.full(ROW, value))
def constant_row(_: Any, value: Any) -> Any:
    """A number in every lane of a row."""
    return _row(types.float64), _emit_constant


@compiled_form_of(lambda a, b, c, d: np.array([a, b, c, d]))
def pack(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The vector of these four numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_vector(builder, arguments)

    return _vector(*[types.float64] * LANES), emit


@compiled_form_of(np.sum)
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, taken pair by pair."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [builder.extract_element(arguments[0], _LANE_INDEX(n)) for n in range(value.lanes)]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return sums[0]

    return types.float64(value), emit


@compiled_form_of(lambda a, b, c, d: np.transpose([a, b, c, d]))
def transposed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the matrix with these four rows."""
    four_vectors = types.UniTuple(_vector, LANES)

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        def picked(first: Any, second: Any, lanes: list[int]) -> Any:
            """Lanes 0 to 3 are those of `first`, and 4 to 7 those of `second`."""
            mask = ir.Constant(ir.VectorType(_LANE_INDEX, LANES), lanes)
            return builder.shuffle_vector(first, second, mask)

        upper_even = picked(rows[0], rows[1], [0, 4, 2, 6])  # a0 b0 a2 b2
        lower_even = picked(rows[2], rows[3], [0, 4, 2, 6])  # c0 d0 c2 d2
        upper_odd = picked(rows[0], rows[1], [1, 5, 3, 7])  # a1 b1 a3 b3
        lower_odd = picked(rows[2], rows[3], [1, 5, 3, 7])  # c1 d1 c3 d3
        columns = [
            picked(upper_even, lower_even, [0, 1, 4, 5]),
            picked(upper_odd, lower_odd, [0, 1, 4, 5]),
            picked(upper_even, lower_even, [2, 3, 6, 7]),
            picked(upper_odd, lower_odd, [2, 3, 6, 7]),
        ]
        return context.make_tuple(builder, four_vectors, columns)

    return four_vectors(a, b, c, d), emit


def _llvm_function(name: str) -> Callable[..., Any]:
    """An `emit` that calls the function of this name that LLVM has for vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_function(builder, name, arguments)

    return emit


@compiled_form_of(lambda a, b, c: a * b + c)
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, with one rounding where the processor can."""
    return a(a, a, a), _llvm_function("fmuladd")


@compiled_form_of(np.rint)
def nearest(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return value(value), _llvm_function("rint")


@compiled_form_of(np.abs)
def magnitude(_: Any, value: Any) -> Any:
    return value(value), _llvm_function("fabs")


@compiled_form_of(np.sqrt)
def square_root(_: Any, value: Any) -> Any:
    return value(value), _llvm_function("sqrt")


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Let a Python operator between two vectors mean this LLVM instruction."""

    @compiled_form_of(operation)
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return a(a, a), emit

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        if isinstance(a, _VectorType) and a == b:
            return lambda a, b: apply(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
