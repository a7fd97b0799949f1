"""Solving in a task that may outlive its worker: it saves its progress, and goes on from there."""

import contextlib
import dataclasses
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.store import checkpoints
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.lock import Claim
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.solvers.choice import COMPILED, STEPPING, Solve, Solving, resolved_engine
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.progress import Progress
from tfspde.spde.solvers.saving import MisfitError

VARIABLE = "TFSPDE_CHECKPOINT_SECONDS"
DEFAULT_SECONDS = 120.0
# A task looks at the clock, and at its worker, after about so many seconds of stepping.
_PIECE_SECONDS = 0.25
# Between two checkpoints it steps for at least so many times as long as saving one takes.
_STEPPING_A_SAVING = 20
# A retiring job has a margin of 20 s or more, so a task that needs less than this stays.
_FINISHING_SECONDS = 10.0
# Each job takes a task so much further at least, however soon it retires.
_LEAST_SECONDS_A_JOB = 2.0
# Parts of a problem that need not be in a checkpoint's name. A named sampler is in it otherwise.
_DECIDED_BY_THE_CASE = ("equation", "start", "noise_method")
# In the text of a function. It differs from process to process.
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


def seconds_between_checkpoints() -> float:
    """As the environment of this process has it."""
    text = os.environ.get(VARIABLE) or str(DEFAULT_SECONDS)
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"{VARIABLE} = {text!r} must be a positive number of seconds, or inf")


@dataclass(frozen=True)
class Checkpoints:
    """Where the tasks of one case keep their progress."""

    location: Location
    claim: Claim
    case: str
    """What tells the case from any other, of any store."""
    seconds: float

    @contextlib.contextmanager
    def solving(self) -> Iterator[Solve]:
        """A way to solve, for one task. Its checkpoints go when the block ends without an error."""
        task = _Task(self)
        try:
            yield task.solve
        except _HandBack:
            from distributed import Reschedule

            raise Reschedule from None
        for name in task.on_disk:
            checkpoints.delete(self.location, name)


class _HandBack(BaseException):
    """The task is saved, and is to go on elsewhere. No handler of a solver's errors may take it."""


class _Task:
    """The solves of one task. Those that have finished are saved with the one that has not."""

    def __init__(self, place: Checkpoints) -> None:
        self.on_disk: set[str] = set()
        self._place = place
        self._unsaved: dict[str, Progress] = {}
        self._next_save = time.monotonic() + place.seconds
        self._knows_of_retirement = False

    def solve(
        self,
        solver: Solving,
        seed: int,
        trajectories: list[int],
        path_request: PathRequest = NO_PATHS,
    ) -> list[Outcome]:
        if not trajectories or not isinstance(solver, Engine) or resolved_engine() != COMPILED:
            return solver.solve(seed, trajectories, path_request)
        from tfspde.spde.solvers.stepping import Stepper

        assert isinstance(solver, Stepper)
        name = self._name(solver, (seed, trajectories, path_request))
        progress = self._resumed(name, lambda: solver.begin(seed, trajectories, path_request))
        # What a Python function takes is not known beforehand, so there the clock sets the pieces.
        by_the_clock = any(program.routine.callbacks for program in solver.levels)
        piece = 1
        if not by_the_clock:
            a_batch = STEPPING.cost(solver.problem).seconds * solver.batch
            piece = math.ceil(progress.intervals * min(_PIECE_SECONDS / a_batch, 1))

        began = time.monotonic()
        left_at_first = progress.intervals_left
        while not progress.finished:
            before = time.monotonic()
            progress.advance(piece)
            now = time.monotonic()
            if by_the_clock:
                piece = _next_piece(piece, now - before, progress.intervals)
            self._unsaved[name] = progress
            done = left_at_first - progress.intervals_left
            self._look_up(now - began, (now - began) * progress.intervals_left / done)
        return progress.outcomes

    def _name(self, engine: Engine, arguments: tuple[object, ...]) -> str:
        """It follows from all that decides the result, so no other solve finds the checkpoint."""
        problem = engine.problem
        settings = [
            getattr(problem, field.name)
            for field in dataclasses.fields(problem)
            if field.name not in _DECIDED_BY_THE_CASE
        ]
        code = code_digest(), problem.scheme.step.__module__, engine.sampler.method
        description = repr((self._place.case, code, settings, arguments))
        return checkpoints.name_for(_ADDRESS.sub("", description))

    def _resumed(self, name: str, begin: Callable[[], Progress]) -> Progress:
        progress = begin()
        saved = checkpoints.read(self._place.location, name)
        if saved is None:
            return progress
        self.on_disk.add(name)
        try:
            progress.restore(saved)
        except MisfitError:
            return begin()
        return progress

    def _look_up(self, seconds_spent: float, seconds_left: float) -> None:
        """Between two pieces: save if that is due, and leave a job that retires."""
        retiring = seconds_spent > _LEAST_SECONDS_A_JOB and _worker_retires()
        if retiring and not self._knows_of_retirement:
            self._knows_of_retirement = True
            if self._save() and seconds_left > _FINISHING_SECONDS:
                raise _HandBack
        elif time.monotonic() >= self._next_save:
            self._save()

    def _save(self) -> bool:
        """Whether it worked. A full disk is for the writing of the results to report."""
        began = time.monotonic()
        self._place.claim.verify()
        with contextlib.suppress(OSError):
            for name in list(self._unsaved):
                checkpoints.write(self._place.location, name, self._unsaved[name].saved())
                self.on_disk.add(name)
                del self._unsaved[name]
        now = time.monotonic()
        self._next_save = now + max(self._place.seconds, _STEPPING_A_SAVING * (now - began))
        return not self._unsaved


def _next_piece(piece: int, seconds: float, most: int) -> int:
    """The intervals of the next piece, after one that took these seconds."""
    if seconds < _PIECE_SECONDS / 2:
        return min(2 * piece, most)
    return max(1, int(piece * _PIECE_SECONDS / seconds))


def _worker_retires() -> bool:
    from distributed import Status, get_worker

    try:
        return bool(get_worker().status == Status.closing_gracefully)
    except ValueError:  # This is no worker.
        return False
