"""One run at a time on a store, with nothing to clean up after a dead one.

File locks do not reach across the nodes of many clusters, nor into object stores. So a run writes
a claim of its own and then looks for the claims of others; of two runs, at least one sees the
other. A claim from this machine is dead when its process is. One from elsewhere is dead when it
stops being renewed, which needs no agreement between clocks.
"""

import contextlib
import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import psutil

from tfspde.pipeline.errors import RunError
from tfspde.pipeline.store.location import PARTIAL, Location

FOLDER = ".locks"
RENEW_SECONDS = 5.0
DEAD_AFTER_SECONDS = 30.0


@dataclass(frozen=True)
class Claim:
    location: Location
    key: str

    def verify(self) -> None:
        """Raise unless this run still holds the store. Tasks call it before they write."""
        if self.location.read(self.key) is None:
            raise RunError(
                f"this run's lock on {self.location} is not there: another run took the store "
                f"over, or {socket.gethostname()} does not see the same storage"
            )


@contextlib.contextmanager
def locked(location: Location, notify: Callable[[str], None]) -> Iterator[Claim]:
    claim = Claim(location, f"{FOLDER}/{uuid.uuid4().hex}")
    owner = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
    owner["started"] = _started(psutil.Process())
    done = threading.Event()

    def renew() -> None:
        location.write(claim.key, json.dumps(owner | {"renewed": time.time()}).encode())

    def keep_renewing() -> None:
        while not done.wait(RENEW_SECONDS):
            # A full disk or a network fault is for the run itself to report.
            with contextlib.suppress(Exception):
                claim.verify()
                renew()
        release()

    def release() -> None:
        with contextlib.suppress(Exception):
            location.delete(claim.key)
            if location.local:
                os.rmdir(f"{location}/{FOLDER}")

    keeper = threading.Thread(target=keep_renewing, daemon=True)
    try:
        for attempts_left in reversed(range(4)):
            rival = _living_rival(claim, notify)
            if rival is None:
                # A run that is ending may remove the folder between its creation and the write.
                with contextlib.suppress(*([FileNotFoundError] if attempts_left else [])):
                    renew()
                    if not _rivals(claim):
                        break
                location.delete(claim.key)
            if rival is not None or not attempts_left:
                raise RunError(f"{location} is in use by {rival or 'another run'}; wait for it")
            time.sleep(random.uniform(0.02, 0.3))
        keeper.start()
        yield claim
    finally:
        keeping = keeper.is_alive()
        done.set()
        if keeping:
            # The keeper releases the claim, so that storage which hangs cannot hold this thread.
            keeper.join(DEAD_AFTER_SECONDS)
            if keeper.is_alive():
                notify(f"{location} does not answer; its lock is left for the next run to clear")
        else:
            release()


def _rivals(claim: Claim) -> list[str]:
    keys = [f"{FOLDER}/{name}" for name in claim.location.names(FOLDER)]
    return [key for key in keys if key != claim.key and not key.endswith(PARTIAL)]


def _living_rival(claim: Claim, notify: Callable[[str], None]) -> str | None:
    """Who else holds the store, after removing the claims of the dead."""
    for key in _rivals(claim):
        content = claim.location.read(key)
        try:
            owner = json.loads(content or "")
            name = f"process {owner['pid']} on {owner['host']}"
        except (ValueError, KeyError, TypeError):
            claim.location.delete(key)
            continue
        if owner.get("machine") == _machine():
            if _running(owner):
                return name
        else:
            notify(
                f"{name} holds the store; waiting up to {DEAD_AFTER_SECONDS:g} s to see if it lives"
            )
            deadline = time.monotonic() + DEAD_AFTER_SECONDS
            while (now := claim.location.read(key)) is not None and time.monotonic() < deadline:
                if now != content:
                    return name
                time.sleep(DEAD_AFTER_SECONDS / 30)
        claim.location.delete(key)
    return None


def _running(owner: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(owner["pid"])
        same = abs(_started(process) - owner["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _started(process: psutil.Process) -> float:
    """Seconds after boot, which setting the clock does not change. Process ids get reused."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """Equal for processes that can see each other's ids."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
