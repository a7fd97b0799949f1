"""The program of one local worker. It is run by its path, with its orders on standard input."""

import asyncio
import gc
import logging
import os
import pickle
import shutil
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.25


def exit_with_client(pid: int, scratch: str) -> None:
    """Wait until the client's process is gone, however it ended, and then end this one."""
    import psutil

    # Not by waiting for a pipe to close: on Windows, NumPy and SciPy cannot be loaded while a
    # thread is blocked on standard input.
    with suppress(psutil.NoSuchProcess):
        client = psutil.Process(pid)
        while client.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def serve(options: dict[str, Any], ready: Path) -> None:
    """Run the worker, and make the file `ready` once it has connected."""
    from distributed import Worker

    # What the imports made is never garbage, so the collector need not look at it again.
    gc.freeze()
    gc.enable()
    async with Worker(**options) as worker:
        ready.touch()
        await worker.finished()


def main() -> None:
    orders = pickle.load(sys.stdin.buffer)
    sys.path[:] = orders["path"]
    watcher = threading.Thread(
        target=exit_with_client, args=(orders["client"], orders["scratch"]), daemon=True
    )
    watcher.start()

    # The imports to come make many objects and little garbage.
    gc.disable()
    import dask

    dask.config.update(dask.config.config, pickle.loads(orders["config"]))
    dask.config.update(dask.config.config, dask.config.collect_env())
    dask.config.set({"distributed.worker.http.routes": []})
    # A task's exception reaches the client anyway.
    logging.disable(logging.CRITICAL)
    asyncio.run(serve(pickle.loads(orders["options"]), Path(orders["ready"])))


if __name__ == "__main__":
    main()
