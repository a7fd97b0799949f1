"""How many threads one trajectory may take: in this process, and on a worker."""

import contextlib
import os

from tfspde.pipeline.errors import InputError
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.costs import useful_threads
from tfspde.spde.threads import using_threads

VARIABLE = "TFSPDE_THREADS"
# By these, users and other pools of processes ask libraries to hold back.
_COMMON_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def usable_cores() -> int:
    """Those of this process, by its affinity and by the quota of its container or job."""
    from dask.system import cpu_count

    return int(cpu_count())


def chosen_limit() -> int | None:
    """The most threads that the environment allows tfspde by name, if it says."""
    text = os.environ.get(VARIABLE, "")
    count = _count(text)
    if text and count is None:
        raise InputError(f"{VARIABLE} = {text!r} must be a whole number, 1 or more")
    return count


def local_limit() -> int | None:
    """The most threads that the environment allows on this machine, if it says."""
    # OpenMP takes a list, whose first entry is for the outermost loops.
    texts = [os.environ.get(name, "").partition(",")[0] for name in _COMMON_VARIABLES]
    return chosen_limit() or min(filter(None, map(_count, texts)), default=None)


def threads_here(problem: Problem) -> int:
    """For solving a problem in this process, one trajectory after the other."""
    useful = useful_threads(problem, problem.levels[-1])
    if useful == 1:
        return 1
    return min(useful, usable_cores(), local_limit() or useful)


def on_a_worker(threads: int) -> contextlib.AbstractContextManager[None]:
    """Lets a task use the threads that the run gave it, as far as its worker has the cores."""
    return using_threads(min(threads, usable_cores()) if threads > 1 else 1)


def _count(text: str) -> int | None:
    text = text.strip()
    return int(text) if text.isdecimal() and int(text) > 0 else None
