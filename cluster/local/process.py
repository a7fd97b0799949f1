"""Keeps one local worker alive, in the place of Dask's nanny.

A nanny starts its worker through `multiprocessing`, which runs the user's script again in the
child, writes to `os.environ` and lets Ctrl-C reach the worker. A plain subprocess does none of it.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
from distributed.deploy.spec import ProcessInterface

from tfspde.cluster.environment import WORKER_ENVIRONMENT

FAILED_STARTS_ALLOWED = 10
START_SECONDS = 300.0


class LocalProcess(ProcessInterface):
    """A worker class for `LocalCluster`. `failure` is set once restarting has been given up."""

    def __init__(self, scheduler: str, *, name: int, scratch: str, **options: Any) -> None:
        super().__init__()
        self.failure: str | None = None
        self._name = name
        self._scratch = scratch
        self._options = {**options, "scheduler_ip": scheduler, "local_directory": scratch}
        self._starts = 0

    async def start(self) -> None:
        self._spawn()
        self._watcher = asyncio.create_task(self._restart_on_exit())
        await super().start()

    async def close(self) -> None:
        self._watcher.cancel()
        # An orderly stop would wait for the running task, whose result nobody wants any more.
        self._process.kill()
        # One that is stuck in a file system's call dies only when that returns.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        await super().close()

    def _spawn(self) -> None:
        self._starts += 1
        name = f"local-{self._name}-{self._starts}"
        self._ready = Path(self._scratch, f"{name}.ready")
        orders = {
            "client": os.getpid(),
            "path": sys.path,
            "scratch": self._scratch,
            "ready": str(self._ready),
            # Pickled apart, because they can be read only once the path is set.
            "config": pickle.dumps({"distributed": dask.config.get("distributed")}),
            "options": pickle.dumps({**self._options, "name": name}),
        }
        # Not a pipe: writing to one waits for the worker.
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            pickle.dump(orders, file)
            file.seek(0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
                stdin=file,
                env=os.environ | WORKER_ENVIRONMENT,
                start_new_session=True,
            )

    async def _restart_on_exit(self) -> None:
        failed_starts = 0
        while True:
            # Counted, not read from a clock, so that time under Ctrl-Z is left out.
            waited = 0.0
            while (status := self._process.poll()) is None:
                if (waited := waited + 0.1) > START_SECONDS and not self._ready.exists():
                    self.failure = (
                        f"A local worker was not ready after {START_SECONDS:g} s. "
                        "The machine may be overloaded, or an import may hang."
                    )
                    return
                await asyncio.sleep(0.1)
            failed_starts = 0 if self._ready.exists() else failed_starts + 1
            # A signal may be bad luck, but an error before the first task would only repeat.
            if failed_starts > (FAILED_STARTS_ALLOWED if status < 0 else 0):
                self.failure = (
                    f"A local worker ended with status {status} before it was ready. "
                    "Its own message, if it left one, is on standard error."
                )
                return
            try:
                self._spawn()
            except OSError as error:
                self.failure = f"A local worker could not be restarted: {error}"
                return
