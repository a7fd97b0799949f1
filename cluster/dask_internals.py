"""All that leans on parts of Dask and dask-jobqueue which their manuals do not promise."""

import contextlib
import functools
import importlib
import signal
import uuid
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple


class Call(NamedTuple):
    """One task for `submit_to_any_workers`."""

    function: Callable[..., Any]
    arguments: tuple[object, ...]
    """Dask's futures among them stand for their results."""


@functools.cache
def import_jobqueue() -> ModuleType:
    """dask-jobqueue, without two things that importing it does.

    It writes a file into the user's home, even in a dry run. It also makes Ctrl-C exit with
    status 0, which is an error outside the main thread.
    """
    import dask.config
    import distributed  # noqa: F401  (loaded first, so that only what follows is affected)

    def skip(*arguments: Any, **options: Any) -> Any:
        return None

    ensure_file = dask.config.ensure_file
    set_handler = signal.signal
    dask.config.ensure_file = skip
    signal.signal = skip
    try:
        return importlib.import_module("dask_jobqueue")
    finally:
        dask.config.ensure_file = ensure_file
        signal.signal = set_handler


def has_workers(client: Any) -> bool:
    """Whether any are connected, by the client's own copy of that, so it never blocks."""
    return bool(client._scheduler_identity.get("n_workers"))


def submit_to_any_workers(client: Any, calls: Sequence[Call]) -> list[Any]:
    """Dask's futures for some calls, which are sent in one message and start in their order.

    Each waits on the scheduler until any worker has room. Dask does that by itself only when it has
    more than two tasks of a kind for each thread. Fewer all go to the one worker that holds a
    future among their arguments, and the others must steal them.

    Under a release of Dask whose private parts have changed, they are submitted in its public way.
    """
    try:
        return _submit_as_one_graph(client, calls)
    except (ImportError, AttributeError, TypeError):
        return [client.submit(call.function, *call.arguments, pure=False) for call in calls]


def _submit_as_one_graph(client: Any, calls: Sequence[Call]) -> list[Any]:
    from dask._expr import LLGExpr
    from dask._task_spec import Task, parse_input
    from dask.utils import funcname

    graph = {}
    for function, arguments in calls:
        key = f"{funcname(function)}-{uuid.uuid4().hex}"
        graph[key] = Task(key, function, *map(parse_input, arguments), _data_producer=True)
    futures = client._graph_to_futures(
        # Without a token, Dask would hash all the arguments for one.
        LLGExpr(graph, _determ_token=uuid.uuid4().hex),
        list(graph),
        span_metadata={"collections": [{"type": "Future"}]},
        internal_priority={key: place for place, key in enumerate(graph)},
    )
    return [futures[key] for key in graph]


async def has_ended(future: Any) -> None:
    """Wait until one of Dask's futures has a result or has failed, without fetching anything.

    Under a release of Dask whose private parts have changed, it returns at once.
    """
    with contextlib.suppress(AttributeError):
        await future._state.wait()


def set_least_heartbeat_interval(scheduler: Any, seconds_for: Callable[[int], float]) -> None:
    """Have the workers wait at least `seconds_for(their number)` between two heartbeats.

    Dask has no setting for this. The scheduler names the interval in each of its answers.
    """
    answer_to = scheduler.handlers.get("heartbeat_worker")
    if answer_to is None:  # Another release of Dask keeps its own intervals.
        return

    def heartbeat_worker(**heartbeat: Any) -> dict[str, Any]:
        answer: dict[str, Any] = answer_to(**heartbeat)
        if "heartbeat-interval" in answer:
            least = seconds_for(len(scheduler.workers))
            answer["heartbeat-interval"] = max(answer["heartbeat-interval"], least)
        return answer

    scheduler.handlers["heartbeat_worker"] = heartbeat_worker


def escape_condor_macros(job: Any) -> None:
    """Protect each $ in a job's command, or HTCondor would expand $(...) before the shell."""
    job._command_template = job._command_template.replace("$", "$(DOLLAR)")
