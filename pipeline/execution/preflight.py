"""Checking, before any work, that a cluster runs this tfspde and can write this store."""

from collections.abc import Callable
from typing import Any

from tfspde.pipeline.errors import RunError
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.store.lock import Claim

# A first import from a busy shared file system can take minutes.
ANSWER_SECONDS = 300.0


def check_cluster(client: Any, claim: Claim) -> None:
    """Workers that join later are checked by their first task."""
    probe = _probe(code_digest(), claim.location.address, claim.key)

    def answer(who: str, run: Callable[..., Any], *arguments: object, **options: object) -> Any:
        async def ask() -> Any:
            return await run(probe, *arguments, **options)

        try:
            return client.sync(ask, callback_timeout=ANSWER_SECONDS)
        except TimeoutError:
            raise RunError(
                f"{who} gave no answer in {ANSWER_SECONDS:g} s when asked to import tfspde and "
                f"look at the store {claim.location}; a file system may hang there"
            ) from None

    # The scheduler unpacks tasks, so it needs the package too, but it never touches the store.
    if problem := answer("the Dask scheduler", client.run_on_scheduler, False):
        raise RunError(f"the Dask scheduler {problem}")
    for address, problem in answer("a worker", client.run, True, on_error="return").items():
        # A worker that left during the check gives an exception, and is no concern.
        if isinstance(problem, str) and problem:
            raise RunError(f"the worker {address} {problem}")


def _probe(expected: str, address: str, key: str) -> Callable[[bool], str]:
    # A closure over strings travels with its code, so it runs where tfspde cannot be imported.
    def probe(writes: bool) -> str:
        import importlib
        import sys
        import uuid

        try:
            digest = importlib.import_module("tfspde.pipeline.execution.code_digest").code_digest()
            location = importlib.import_module("tfspde.pipeline.store.location").Location(address)
        except Exception as error:
            return f"cannot import tfspde with {sys.executable} ({error}); install it there"
        if digest != expected:
            return f"runs tfspde {digest}, and this process {expected}; install the same on both"
        try:
            if writes and location.read(key) is None:
                return f"does not see the store {location}; put it on storage that all nodes share"
            if writes:
                trial = f"{key}.{uuid.uuid4().hex}.partial"
                location.write(trial, b"trial")
                location.delete(trial)
        except Exception as error:
            return f"cannot write to the store {location}: {error}"
        return ""

    return probe
