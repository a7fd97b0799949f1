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
"""How many times in a row a signal may kill a worker before it is ready."""
START_SECONDS = 300.0
"""A first import from a busy shared file system can take minutes."""
_POLL_SECONDS = 0.1
_KILL_SECONDS = 10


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
            self._process.wait(_KILL_SECONDS)
        await super().close()

    def _spawn(self) -> None:
        """Start the program `worker.py`, which makes the file `_ready` once it has connected."""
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
            status = await self._exit_status()
            if status is None:
                self.failure = (
                    f"A local worker was not ready after {START_SECONDS:g} s. "
                    "The machine may be overloaded, or an import may hang."
                )
                return
            failed_starts = 0 if self._ready.exists() else failed_starts + 1
            # A signal may be bad luck, but an error before the first task would only repeat.
            was_signalled = status < 0
            allowed = FAILED_STARTS_ALLOWED if was_signalled else 0
            if failed_starts > allowed:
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

    async def _exit_status(self) -> int | None:
        """Wait until the worker ends. Gives None if it takes too long to become ready."""
        # Counted, not read from a clock, so that time under Ctrl-Z is left out.
        waited = 0.0
        while self._process.poll() is None:
            waited += _POLL_SECONDS
            if waited > START_SECONDS and not self._ready.exists():
                return None
            await asyncio.sleep(_POLL_SECONDS)
        return self._process.returncode
