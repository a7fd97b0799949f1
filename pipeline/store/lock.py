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
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.storage import PARTIAL

FOLDER = ".locks"
RENEW_SECONDS = 5.0
DEAD_AFTER_SECONDS = 30.0
"""Several renewals, so that a slow file system does not cost a living run its store."""
# How often a claim from another machine is read in that time.
_LOOKS = 30
# Two runs that claim a store at once both step back, for a random time between these seconds.
_BACK_OFF_SECONDS = (0.02, 0.3)
_ATTEMPTS = 4
# The system rounds the time of its boot, so a process's start seems to move by up to this.
_START_JITTER_SECONDS = 2

Notify = Callable[[str], None]


@dataclass(frozen=True)
class Claim:
    """The file by which a run holds a store."""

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
def locked(location: Location, notify: Notify) -> Iterator[Claim]:
    """Hold the store for the length of the block. Raises `RunError` if another run has it."""
    claim = Claim(location, f"{FOLDER}/{uuid.uuid4().hex}")
    owner = _this_process()
    done = threading.Event()
    keeper = threading.Thread(target=_keep, args=(claim, owner, done), daemon=True)
    try:
        _acquire(claim, owner, notify)
        keeper.start()
        yield claim
    finally:
        is_kept = keeper.is_alive()
        done.set()
        if is_kept:
            # The keeper releases the claim, so that storage which hangs cannot hold this thread.
            keeper.join(DEAD_AFTER_SECONDS)
            if keeper.is_alive():
                notify(f"{location} does not answer; its lock is left for the next run to clear")
        else:
            _release(claim)


def _acquire(claim: Claim, owner: dict[str, Any], notify: Notify) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        rival = _living_rival(claim, notify)
        if rival is not None:
            raise RunError(f"{claim.location} is in use by {rival}; wait for it")
        try:
            _renew(claim, owner)
            if not _other_claims(claim):
                return
        except FileNotFoundError:
            # A run that is ending may remove the folder between its creation and the write.
            if attempt == _ATTEMPTS:
                raise
        claim.location.delete(claim.key)
        if attempt < _ATTEMPTS:
            time.sleep(random.uniform(*_BACK_OFF_SECONDS))
    raise RunError(f"{claim.location} is in use by another run; wait for it")


def _keep(claim: Claim, owner: dict[str, Any], done: threading.Event) -> None:
    """Renew the claim until the run is done, and then release it."""
    while not done.wait(RENEW_SECONDS):
        # A full disk or a network fault is for the run itself to report.
        with contextlib.suppress(Exception):
            claim.verify()
            _renew(claim, owner)
    _release(claim)


def _renew(claim: Claim, owner: dict[str, Any]) -> None:
    content = json.dumps(owner | {"renewed": time.time()})
    claim.location.write(claim.key, content.encode())


def _release(claim: Claim) -> None:
    with contextlib.suppress(Exception):
        claim.location.delete(claim.key)
        if claim.location.local:
            os.rmdir(f"{claim.location.address}/{FOLDER}")


def _other_claims(claim: Claim) -> list[str]:
    keys = [f"{FOLDER}/{name}" for name in claim.location.names(FOLDER)]
    return [key for key in keys if key != claim.key and not key.endswith(PARTIAL)]


def _living_rival(claim: Claim, notify: Notify) -> str | None:
    """Who else holds the store, if anyone does. The claims of the dead are removed."""
    location = claim.location
    for key in _other_claims(claim):
        content = location.read(key)
        try:
            owner = json.loads(content or "")
            name = f"process {owner['pid']} on {owner['host']}"
        except (ValueError, KeyError, TypeError):
            location.delete(key)
            continue
        if owner.get("machine") == _machine():
            is_alive = _is_running(owner)
        else:
            notify(
                f"{name} holds the store; waiting up to {DEAD_AFTER_SECONDS:g} s to see if it lives"
            )
            is_alive = _gets_renewed(location, key, content)
        if is_alive:
            return name
        location.delete(key)
    return None


def _gets_renewed(location: Location, key: str, first_content: bytes | None) -> bool:
    """Watch a claim until it changes, is released, or has been still for too long."""
    deadline = time.monotonic() + DEAD_AFTER_SECONDS
    while True:
        content = location.read(key)
        if content is None or time.monotonic() >= deadline:
            return False
        if content != first_content:
            return True
        time.sleep(DEAD_AFTER_SECONDS / _LOOKS)


def _this_process() -> dict[str, Any]:
    """What a claim says of its owner."""
    return {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": _started(psutil.Process()),
    }


def _is_running(owner: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(owner["pid"])
        # Process ids get reused, so the start must match too.
        is_same = abs(_started(process) - owner["started"]) < _START_JITTER_SECONDS
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _started(process: psutil.Process) -> float:
    """When a process started, in seconds after boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """A name that processes share only if they can see each other's ids."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
