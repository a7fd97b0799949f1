"""Vectors of four float64 for numba, and the decorator that compiles the kernels.

The kernels work on regions of one flat array. A compiler cannot tell that those do not overlap,
so it would not vectorise their loops. LLVM maps these vectors to whatever the processor has.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with NumPy's rules for errors, without the GIL and without reference counts."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no folder that the cache can be written to.
        return numba.njit(**options)(function)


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
