"""The threads that help with one large trajectory, and how many of them may.

The caller always works too, and helpers join it as they wake. It waits only for what a helper has
begun, so one that gets no core holds nothing up. If the machine is too busy for threads to gain
anything, `threads_now` advises against them for a while.
"""

import contextlib
import contextvars
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

Task = Callable[[int], object]
"""It is given the number of its thread, from 0 on, by which it can choose buffers."""

# Helpers that have had no work for so long end, so that a process is left without threads.
_IDLE_SECONDS = 0.25
# The shared work of so many seconds tells whether sharing pays.
_TRIAL_SECONDS = 0.25
# It does not if the caller had less than this share of a core: it then waits for a core, for the
# GIL, or for helpers that wait for those.
_LEAST_SHARE = 0.7
# The caller then works alone for a while: briefly after one bad trial, which may be chance, and
# twice as long after each further one.
_FIRST_REST_SECONDS = 0.25
_LONGEST_REST_SECONDS = 5.0

_allowed = contextvars.ContextVar("threads", default=1)


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let what is solved within the block use so many threads, the caller's included."""
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


def threads_allowed() -> int:
    """As `using_threads` has it, or else 1."""
    return _allowed.get()


def threads_now() -> int:
    """As many as are allowed, or 1 while the machine is too busy."""
    allowed = _allowed.get()
    return 1 if allowed > 1 and load.resting else allowed


def share(tasks: Iterable[Task], threads: int) -> None:
    """Run tasks that release the GIL on at most so many threads. An error in any is raised here.

    Tasks are taken from `tasks` one at a time and in order. So a generator may do the part that
    must be sequential, such as drawing from a stream, and yield the rest. Waking a thread takes
    about 0.1 ms, so they should come to far more than that.
    """
    if threads == 1:
        for task in tasks:
            task(0)
        return
    job = _Job(tasks)
    try:
        helpers.want(job, threads - 1)
        for _ in range(threads - 1):
            helpers.invite(job.help)
        job.work(0)
    finally:
        job.close()
    if job.errors:
        raise job.errors[0]


class _Job:
    """The tasks of one call of `share`."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        self.errors: list[BaseException] = []
        self._tasks = iter(tasks)
        self._taking = threading.Lock()
        self._closed = False
        self._numbers = itertools.count(1)
        self._at_work: list[threading.Lock] = []
        # NumPy keeps its treatment of floating-point errors there.
        self._context = contextvars.copy_context()

    def work(self, thread: int) -> None:
        """Run tasks until none is left."""
        while task := self._next_task():
            task(thread)

    def _next_task(self) -> Task | None:
        with self._taking:
            return None if self._closed else next(self._tasks, None)

    def help(self) -> None:
        """`work`, in a helper's thread."""
        at_work = threading.Lock()
        with at_work:
            # Either `close` finds this lock, or `work` finds the job closed.
            self._at_work.append(at_work)
            try:
                self._context.copy().run(self.work, next(self._numbers))
            except BaseException as error:
                self.errors.append(error)
                self._closed = True

    def close(self) -> None:
        """Let no more tasks begin, and wait for those that have."""
        self._closed = True
        for at_work in self._at_work:
            with at_work:
                pass
        # An invitation may be read long after, and should not keep the tasks' arrays until then.
        self._tasks = iter(())


class Helpers:
    """The threads of this process that take up invitations. Callers in several threads share them.

    Attributes:
        wanted: Its one number is the `id` of the job that last wanted them. Compiled code that
            waits for another job's tasks looks at it, and returns.
    """

    def __init__(self) -> None:
        self.wanted = np.zeros(1, dtype=np.int64)
        self._invitations: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def want(self, job: object, count: int) -> None:
        """See that there are so many, and call them away from waiting for other jobs."""
        self.wanted[0] = id(job)
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        # Where the system allows no more threads, the job is done without them.
        with contextlib.suppress(RuntimeError):
            while len(self._threads) < count:
                thread = threading.Thread(target=self._serve, name="tfspde-helper", daemon=True)
                thread.start()
                self._threads.append(thread)

    def invite(self, function: Callable[[], None]) -> None:
        """One of them will call this, sooner or later or never. It must raise nothing."""
        if self._threads:
            self._invitations.put(function)

    def _serve(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._invitations.get(timeout=_IDLE_SECONDS)()


class Load:
    """Whether the threads have lately had the cores that they need."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._processor_seconds = 0.0
        self._rest_until = -math.inf
        self._rest_seconds = 0.0

    @property
    def resting(self) -> bool:
        return time.monotonic() < self._rest_until

    def note(self, seconds: float, processor_seconds: float) -> None:
        """Some shared work took so long, and its caller had a core for so long."""
        self._seconds += seconds
        self._processor_seconds += processor_seconds
        if self._seconds < _TRIAL_SECONDS:
            return
        if self._processor_seconds < _LEAST_SHARE * self._seconds:
            doubled = min(2 * self._rest_seconds, _LONGEST_REST_SECONDS)
            self._rest_seconds = max(doubled, _FIRST_REST_SECONDS)
            self._rest_until = time.monotonic() + self._rest_seconds
        else:
            self._rest_seconds = 0.0
        self._seconds = 0.0
        self._processor_seconds = 0.0


helpers = Helpers()
load = Load()
