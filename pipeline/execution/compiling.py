"""Saying once, where a run was started, that kernels are compiled there or on any worker."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from tfspde.spde.kernels import notice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TOPIC = "tfspde-compiling"


def telling_the_client(task: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator for a task that may compile. On a worker, that is then an event of Dask's."""

    @functools.wraps(task)
    def telling(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        from distributed import get_worker

        try:
            worker = get_worker()
        except ValueError:  # It was called directly.
            return task(*arguments, **keywords)
        with notice.sent_to(lambda: worker.log_event(_TOPIC, notice.LINE)):
            return task(*arguments, **keywords)

    return telling


@contextlib.contextmanager
def hearing_the_workers(client: Any, listener: Callable[[], None]) -> Iterator[None]:
    """Within this, call `listener` whenever a task that is `telling_the_client` must compile."""
    client.subscribe_topic(_TOPIC, lambda _: listener())
    try:
        yield
    finally:
        if client.status == "running":
            client.unsubscribe_topic(_TOPIC)
