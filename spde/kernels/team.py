"""Several threads that take the tasks of one program in turn.

Waking a thread takes as long as a short phase of a step. So the threads stay in this loop, and
agree by a few counters, which run on from one step to the next:

    finished  ≤  taken  ≤  released

A task may be taken once it is released and all tasks of earlier phases are finished. A thread
takes none that it cannot begin at once, and looks only so often for one before it returns. So none
depends on another's coming, and none spins for long.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import kernel
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.simd import entry

# The places of the counters.
RELEASED = 0
TAKEN = 1
FINISHED = 2
COUNTERS = 3

TASK_LENGTH = 3
"""A task is its first row of the table, the row after its last, and its phase's first task."""

_ORDERING = "seq_cst"
_HAS_PAUSE = platform.machine().lower() in ("x86_64", "amd64")
# Its annotations do not know that callers leave out the first argument.
_intrinsic: Any = extending.intrinsic


@kernel
def take_tasks(
    work: Floats,
    indices: Integers,
    table: Integers,
    tasks: Integers,
    counters: Integers,
    release: int,
    until: int,
    patience: int,
    wanted: Integers,
    job: int,
) -> bool:
    """Release so many more tasks, and take some until `until` are finished in all.

    Returns False before that, if it has looked `patience` times in a row and found nothing to do,
    or if it finds nothing while wanted[0] is not `job`.
    """
    if release:
        _add(counters, RELEASED, release)
    looks = 0
    while True:
        finished = _read(counters, FINISHED)
        if finished >= until:
            return True
        number = _read(counters, TAKEN)
        place = number % len(tasks)
        at = TASK_LENGTH * place
        phase_start = number - place + entry(tasks, at + 2)
        if number < _read(counters, RELEASED) and phase_start <= finished:
            if _move_on(counters, TAKEN, number):
                run_table(work, indices, table[entry(tasks, at) : entry(tasks, at + 1)])
                _add(counters, FINISHED, 1)
                looks = 0
        elif looks < patience and _read(wanted, 0) == job:
            looks += 1
            _pause()
        else:
            return False


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@_intrinsic
def _read(_: Any, counters: Any, place: Any) -> Any:
    """A counter. What its last writer did before is then visible too."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), _ORDERING, 8)

    return types.int64(counters, types.intp), emit


@_intrinsic
def _add(_: Any, counters: Any, place: Any, amount: Any) -> Any:
    """Add to a counter, in one go."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.atomic_rmw("add", address, arguments[2], _ORDERING)

    return types.int64(counters, types.intp, types.int64), emit


@_intrinsic
def _move_on(_: Any, counters: Any, place: Any, value: Any) -> Any:
    """Add 1 to a counter if it still has this value, in one go. Gives whether it had."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        before = arguments[2]
        after = builder.add(before, before.type(1))
        return builder.extract_value(builder.cmpxchg(address, before, after, _ORDERING), 1)

    return types.boolean(counters, types.intp, types.int64), emit


@_intrinsic
def _pause(_: Any) -> Any:
    """Tell the processor that this thread only waits, so that it favours its core's other one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _HAS_PAUSE:
            shape = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, shape, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        return context.get_dummy_value()

    return types.none(), emit
