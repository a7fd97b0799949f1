"""A step of one large trajectory, taken by several threads.

This does for one step what `kernels.machine.advance` does for many, with the same kernels and the
same arithmetic. Only the sum of squares that tells a blow-up is added up in another order, and no
result holds that. The caller takes in the noise while the helpers begin with what needs none:

    caller    noise ──────► slices ──► from_grid(0) ──► COMBINE ──► blow-up? Python
    helpers   to_grid(0) ─► slices ──► from_grid(0) ──► COMBINE ──► wait a little for the next step
"""

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.sharing import SharedPhase, SharedRoutine
from tfspde.spde.kernels.machine import advance
from tfspde.spde.kernels.pointwise import BLOCK
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.kernels.team import COUNTERS, TASK_LENGTH, take_tasks
from tfspde.spde.kernels.white import NOT_DRAWN, WhiteNoise
from tfspde.spde.solvers.level_program import NONE, LevelProgram
from tfspde.spde.threads import helpers, load

# A thread looks for a task for so long, which bridges what Python does between two steps.
_PATIENCE_SECONDS = 1e-3
# After that a helper leaves, and the caller sleeps for so long at a time.
_NAP_SECONDS = 1e-4
# The looks that are timed, to know how many those seconds hold.
_TIMED_LOOKS = 10_000
_FOR_EVER = 2**62

_NO_STOPS = np.zeros(0, dtype=np.int64)
_NOTHING_KEPT = np.zeros((1, 0, 0, 0))


class SharedStep:
    """Steps the one work array in `works`, which the shared routine's program has made."""

    def __init__(self, program: LevelProgram, routine: SharedRoutine, works: Floats) -> None:
        self._program = program
        self._works = works
        (self._work,) = works
        self._team = Team(routine, self._work)
        self._stages = [callback.stage() for _, callback in program.routine.callbacks]
        self._phases = routine.phases
        self._has_stepped = False

        loop = program.loop
        self._noise_loop = loop._replace(steps=np.full_like(loop.steps, NONE))
        self._closing_loop = loop._replace(columns=loop.columns[:0])
        self._other_norms = routine.copies.get(loop.norms, [])
        self._tasks_without_noise = 0
        for phase in routine.phases[0]:
            if loop.noise in phase.regions:
                break
            self._tasks_without_noise += phase.tasks

    def take(
        self, noise: tuple[Any, ...], white: WhiteNoise, interval: int, blown: Integers
    ) -> bool:
        """Take in an interval's noise, and take the step that it ends. False after a blow-up.

        `noise`, `white` and `blown` are as `advance` takes them.
        """
        began = time.perf_counter()
        processor_began = time.thread_time()
        routine = self._program.routine
        step = int(self._program.loop.steps[interval])

        def run_loop(loop: Any, to_draw: WhiteNoise) -> bool:
            code = routine.indices, routine.table[:0], loop
            intervals = interval, interval + 1
            kept = _NO_STOPS, _NOTHING_KEPT
            return advance(self._works, *code, *noise, *intervals, blown, *kept, to_draw)

        # As with one thread, the tables before a callback have their clock from `Clock.set`.
        now = self._program.problem.start_time + step * self._program.tau
        if self._stages:
            routine.clock.set(self._works, now)
        else:
            self._set_clock(step)
        self._team.release(self._tasks_without_noise)
        run_loop(self._noise_loop, white)
        for phases, stage in zip(self._phases, self._stages, strict=False):
            self._team.finish(phases)
            stage(self._works, now, np.ones(1, dtype=bool))
        if self._stages:
            self._set_clock(step)
        self._team.finish(self._phases[-1])
        self._gather_norms()
        alive = run_loop(self._closing_loop, NOT_DRAWN)

        # The first step may load or compile kernels, which says nothing of the machine.
        if self._has_stepped:
            load.note(time.perf_counter() - began, time.thread_time() - processor_began)
        self._has_stepped = True
        return alive

    def _set_clock(self, step: int) -> None:
        loop = self._program.loop
        for part, register in enumerate(loop.clock.tolist()):
            self._work[register : register + BLOCK] = loop.by_step[step, part]

    def _gather_norms(self) -> None:
        norms = self._program.loop.norms
        with np.errstate(all="ignore"):
            for other in self._other_norms:
                self._work[norms : norms + ROW] += self._work[other : other + ROW]
                self._work[other : other + ROW] = 0


class Team:
    """The caller and its helpers, who go through a routine's tasks again and again."""

    def __init__(self, routine: SharedRoutine, work: Floats) -> None:
        self._routine = routine
        self._work = work
        self._counters = np.zeros(COUNTERS, dtype=np.int64)
        self._released = 0
        self._finished = 0
        self._absent = list(range(1, len(routine.tables)))
        """The numbers of the threads that are neither here nor invited."""
        self._errors: list[BaseException] = []
        self._patience = _patience()

    def release(self, count: int) -> None:
        """Let the helpers begin with so many more tasks, which are whole phases."""
        if count:
            self._released += count
            self._take_tasks(0, count, self._finished)
            self._invite()

    def finish(self, phases: Sequence[SharedPhase]) -> None:
        """Do the next phases, of which some may be released already.

        Between two of them the helpers go on, while Python hears of signals and of their errors.
        """
        end = self._finished + sum(phase.tasks for phase in phases)
        self.release(end - self._released)
        for phase in phases:
            self._finished += phase.tasks
            if self._absent:
                self._invite()
            patience = self._patience
            while not self._take_tasks(0, 0, self._finished, patience):
                if self._errors:
                    raise self._errors[0]
                time.sleep(_NAP_SECONDS)
                patience = 0

    def _invite(self) -> None:
        helpers.want(self, len(self._routine.tables) - 1)
        for _ in range(len(self._absent)):
            helpers.invite(functools.partial(self._help, self._absent.pop()))

    def _help(self, thread: int) -> None:
        try:
            self._take_tasks(thread, 0, _FOR_EVER, self._patience)
        except BaseException as error:
            self._errors.append(error)
        else:
            self._absent.append(thread)

    def _take_tasks(self, thread: int, release: int, until: int, patience: int = 0) -> bool:
        routine = self._routine
        code = self._work, routine.indices, routine.tables[thread], routine.tasks
        return take_tasks(*code, self._counters, release, until, patience, helpers.wanted, id(self))


@functools.cache
def _patience() -> int:
    """How many looks for a task take `_PATIENCE_SECONDS`. Processors differ 50 times in that."""
    zeros = np.zeros(COUNTERS, dtype=np.int64)
    tasks = np.zeros((1, TASK_LENGTH), dtype=np.int64)
    least = math.inf
    for _ in range(3):
        began = time.perf_counter()
        take_tasks(np.zeros(1), zeros, tasks[:0], tasks, zeros, 0, 1, _TIMED_LOOKS, zeros, 0)
        least = min(least, time.perf_counter() - began)
    return math.ceil(_TIMED_LOOKS * _PATIENCE_SECONDS / least)
