"""How numba is made to compile a kernel once, and not again at each level of its calls.

Left alone, numba optimises every function and makes machine code of it, and then does both again
within each caller. It also compiles a function anew for each constant that it is called with. Here
a *part*, which only kernels call, is merely translated. The kernel is then optimised as a whole.

This file and `cache` hold all use of numba's private parts.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing import templates
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import lower_builtin


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel, with that of its parts."""

    def _optimize_functions(self, ll_module: Any) -> None:
        # numba would optimise each function here, before the passes of the whole do it again.
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # numba would make a round before this one, for the sake of reference counts.
        manager = self._codegen._module_pass_manager()
        if isinstance(manager, tuple):
            passes, builder = manager
            passes.run(self._final_module, builder)
        else:  # numba 0.61 has LLVM's older kind of passes.
            manager.run(self._final_module)


class _PartLibrary(_KernelLibrary):
    """The code of a part, which is there to be linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _ShortCompiler(Compiler):
    """numba's passes, without two slow ones that would find nothing to do."""

    def define_pipelines(self) -> Any:
        # The rewrites are of expressions that make arrays, which no kernel can.
        idle: set[type] = {NopythonRewrites}
        constants = self.state.func_id.code.co_consts
        if not any(inspect.iscode(constant) for constant in constants):
            idle.add(InlineClosureLikes)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0] not in idle]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(_ShortCompiler):
    """Gives machine code that can be kept."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class PartCompiler(_ShortCompiler):
    """Gives LLVM's instructions, and no machine code."""

    def compile_extra(self, func: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _PartLibrary(context.codegen(), func.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(func)

        # numba finds the code of a call by its entry point, so each signature needs its own.
        def entry_point(*_: Any) -> NoReturn:
            raise TypeError(f"Only a kernel can call {func.__qualname__}.")

        context.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)


class Part(CPUDispatcher):
    """A function that only kernels call."""

    def add_overload(self, cres: Any) -> None:
        self.overloads[tuple(cres.signature.args)] = cres


class InlinedPart(Part):
    """A part that is typed once for all constants. LLVM still sees them, where it inlines it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        try:
            return super().get_call_template(_without_constants(args), kws)
        except errors.NumbaError:
            # Its types depend on a constant, as when that picks from a mixed tuple.
            return super().get_call_template(args, kws)


def _without_constants(argument_types: Any) -> tuple[Any, ...]:
    return tuple(types.unliteral(kind) for kind in argument_types)


def call_by_address(function: Callable[..., None], address_of: Callable[..., int]) -> None:
    """Let kernels call `function` without holding its code.

    When such a call is first reached, it asks `address_of(function, argument types)` where the code
    is. Both functions are kept in the caller by name, so they must stand at the top of a module.
    """

    class Template(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, kws: Any) -> Any:
            return None if kws else types.none(*_without_constants(args))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(types.none, signature.args).as_pointer()
        name = builder.module.get_unique_name(f"address.{function.__name__}")
        slot = ir.GlobalVariable(builder.module, pointer, name)
        slot.linkage = "internal"
        slot.initializer = pointer(None)

        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            question = functools.partial(address_of, function, signature.args)
            address = _emit_asking(context, builder, question)
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
                convention.return_exc(builder)
            builder.store(builder.bitcast(address, pointer), slot)

        callee = builder.load(slot)
        status, _ = convention.call_function(builder, callee, types.none, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    templates.infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(emit)


def _emit_asking(context: Any, builder: Any, question: Callable[[], int]) -> Any:
    """Emit a call of a Python function that gives an address. That is null if it raises."""
    python = context.get_python_api(builder)
    pickled = python.serialize_object(question)
    return builder.call(_asking_function(context, builder.module, pickled.type), [pickled])


def _asking_function(context: Any, module: Any, pickle_type: Any) -> Any:
    """The LLVM function that makes that call. It stands apart, to keep the callers' loops short."""
    shape = ir.FunctionType(cgutils.voidptr_t, [pickle_type])
    function = cgutils.get_or_insert_function(module, shape, "ask_python")
    if not function.is_declaration:
        return function
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("cold")

    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)
    address = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
    lock = python.gil_ensure()
    question = python.unserialize(function.args[0])
    with builder.if_then(cgutils.is_not_null(builder, question)):
        answer = python.call_function_objargs(question, [])
        python.decref(question)
        with builder.if_then(cgutils.is_not_null(builder, answer)):
            builder.store(python.long_as_voidptr(answer), address)
            python.decref(answer)
    python.gil_release(lock)
    builder.ret(builder.load(address))
    return function
