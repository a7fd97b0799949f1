"""The program of one local worker. It is run by its path, and reads its orders on standard input.

The client holds the other end of that pipe, so the end of input means that the client is gone.
"""

import asyncio
import gc
import logging
import os
import pickle
import shutil
import sys
import threading
from pathlib import Path
from typing import Any


def exit_with_client(scratch: str) -> None:
    # Not through sys.stdin, whose lock would be held when the interpreter shuts down.
    while os.read(0, 1):
        pass
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


async def serve(options: dict[str, Any], ready: Path) -> None:
    from distributed import Worker

    gc.freeze()
    gc.enable()
    async with Worker(**options) as worker:
        ready.touch()
        await worker.finished()


def main() -> None:
    orders = pickle.load(sys.stdin.buffer)
    threading.Thread(target=exit_with_client, args=(orders["scratch"],), daemon=True).start()
    sys.path[:] = orders["path"]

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
