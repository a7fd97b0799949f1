"""Vectors of four float64 for numba.

The kernels work on regions of one flat array. A compiler cannot tell that those do not overlap,
so it would not vectorise their loops. They are therefore written in vectors, which LLVM maps to
whatever the processor has. `+`, `-`, `*` and `/` act on two vectors lane by lane.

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
"""The numbers in a vector."""
ROW = 8
"""The numbers in a row of a panel: two vectors, and one line of the cache."""

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    """numba's name for a vector."""


_vector = _VectorType("tfspde_float64x4")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba that a vector is one LLVM value."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


def _compiled_form_of(plain: Callable[..., Any]) -> Callable[[Any], Any]:
    """A decorator for an intrinsic, which gives `plain` in its place if nothing is compiled."""
    return lambda definition: extending.intrinsic(definition) if COMPILED else plain


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of array.flat[index], for an intrinsic that begins with those two."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _vector_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return builder.bitcast(address, _LLVM_VECTOR.as_pointer())


def emit_vector(builder: Any, scalars: Any) -> Any:
    """Emit an LLVM vector of these float64 values."""
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), len(scalars)), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _LANE_INDEX(lane))
    return vector


@_compiled_form_of(lambda array, index: array.flat[index : index + LANES])
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that begins at this index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, arguments), align=8)

    return _vector(array, types.intp), emit


@_compiled_form_of(lambda array, index, value: array.put(range(index, index + LANES), value))
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector from this index on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _vector_address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@_compiled_form_of(lambda array, index: np.full(LANES, array.flat[index]))
def spread(_: Any, array: Any, index: Any) -> Any:
    """The number at this index, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments))
        return emit_vector(builder, [number] * LANES)

    return _vector(array, types.intp), emit


@_compiled_form_of(lambda array, index: array.flat[index])
def entry(_: Any, array: Any, index: Any) -> Any:
    """The number at this index, without the test for a negative index that numba would add."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), emit


@_compiled_form_of(lambda value: np.full(LANES, value))
def constant(_: Any, value: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_vector(builder, [arguments[0]] * LANES)

    return _vector(types.float64), emit


@_compiled_form_of(lambda a, b, c, d: np.array([a, b, c, d]))
def pack(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The vector of these four numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_vector(builder, arguments)

    return _vector(*[types.float64] * LANES), emit


@_compiled_form_of(np.sum)
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [builder.extract_element(arguments[0], _LANE_INDEX(n)) for n in range(LANES)]
        first_half = builder.fadd(lanes[0], lanes[1])
        second_half = builder.fadd(lanes[2], lanes[3])
        return builder.fadd(first_half, second_half)

    return types.float64(value), emit


@_compiled_form_of(lambda a, b, c, d: np.transpose([a, b, c, d]))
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
        shape = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v4f64")
        return builder.call(function, arguments)

    return emit


@_compiled_form_of(lambda a, b, c: a * b + c)
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, with one rounding where the processor can."""
    return _vector(a, b, c), _llvm_function("fmuladd")


@_compiled_form_of(np.rint)
def nearest(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _vector(value), _llvm_function("rint")


@_compiled_form_of(np.abs)
def magnitude(_: Any, value: Any) -> Any:
    return _vector(value), _llvm_function("fabs")


@_compiled_form_of(np.sqrt)
def square_root(_: Any, value: Any) -> Any:
    return _vector(value), _llvm_function("sqrt")


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Let a Python operator between two vectors mean this LLVM instruction."""

    @_compiled_form_of(operation)
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _vector(a, b), emit

    @overload(operation)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the lambda's very signature
        if a == _vector and b == _vector:
            return lambda a, b: apply(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
