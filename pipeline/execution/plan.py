"""What a study will cost, and how to cut it into tasks. Nothing here allocates."""

import contextlib
import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.study.compatibility import RECURRENT_STREAM
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.spde.solvers.choice import choose_solver
from tfspde.spde.solvers.costs import measuring_seconds
from tfspde.spde.space.domains.meshed import Meshed

MAX_CHUNK = 8192
_CHUNK_BYTES = 2**24
# What a worker takes with its libraries loaded.
_WORKER_BYTES = 2**28
# Of a chunk, that a task holds at once.
_COPIES = 4
_STORED_BYTES_A_SECOND = 5e8
_SECONDS_A_TRAJECTORY = 1e-5
# Short tasks balance well. In a long run they grow, to keep the number of files down.
_SHORTEST_TASK_SECONDS = 1
_LONGEST_TASK_SECONDS = 60
_TASKS_OF_A_LONG_RUN = 2000
# The client and its scheduler keep up with so many on a slow core (benchmarks/scaling.py).
_TASKS_A_SECOND = 64
# Up to so many workers get a chunk at a time, which balances best.
_FEW_WORKERS = 8
# However little a chunk holds, its files are written and read back.
_LEAST_CHUNK_SECONDS = 0.02
# A trial run is often extended, so its chunks have at least this size.
_USEFUL_CHUNK_BYTES = 2**18
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")


@dataclass(frozen=True)
class Cost:
    """Of one trajectory, with its observables and its storing."""

    seconds: float
    stored_bytes: int
    working_bytes: int
    useful_bytes: int


def trajectory_cost(study_case: StudyCase, *, stepping: bool) -> Cost:
    problem = study_case.problem
    observables = study_case.observables.values()
    solving = choose_solver(problem, stepping=stepping).cost(problem)
    seconds = _SECONDS_A_TRAJECTORY + solving.seconds
    numbers = 0
    for modes, steps in problem.levels:
        states = 1 + len(problem.snapshots)
        measurements = 1 + len(problem.series_steps(steps))
        numbers += states * math.prod(problem.state_shape(modes)) + measurements * len(observables)
        seconds += measurements * measuring_seconds(problem, modes, observables)
    stored_bytes = 8 * numbers
    seconds += stored_bytes / _STORED_BYTES_A_SECOND
    working_bytes = solving.working_bytes
    if isinstance(problem.space, Meshed):
        working_bytes += problem.space.basis.nbytes
    return Cost(seconds, stored_bytes, working_bytes, solving.useful_bytes)


@dataclass(frozen=True)
class Plan:
    study: Study
    costs: tuple[Cost, ...]
    """For each case."""
    chunk: int
    budget: int
    """The most memory that a worker may use."""

    @property
    def spare_bytes(self) -> int:
        """What a solver may use beyond its needs."""
        useful = max(cost.useful_bytes for cost in self.costs)
        return max(0, min(useful, self.budget - self.least_bytes))

    @property
    def free_bytes(self) -> int:
        """What a worker with nothing else to do may use."""
        return self.budget - _WORKER_BYTES

    @property
    def task_bytes(self) -> int:
        """The most that a worker process holds."""
        return self.least_bytes + self.spare_bytes

    @property
    def least_bytes(self) -> int:
        needs = (
            cost.working_bytes + _COPIES * self.chunk * cost.stored_bytes for cost in self.costs
        )
        return _WORKER_BYTES + max(needs)

    def chunks(self, targets: Sequence[int]) -> int:
        return sum(math.ceil(target / self.chunk) for target in targets)

    def chunks_a_task(self, case: int, chunks: int, workers: int) -> int:
        """So many that the scheduler keeps up, unless that leaves a worker none of the `chunks`.

        The chunks themselves do not follow the workers, since the rounding of sums follows them.
        """
        if workers <= _FEW_WORKERS:
            return 1
        chunk_seconds = max(self.chunk * self.costs[case].seconds, _LEAST_CHUNK_SECONDS)
        task_seconds = workers / _TASKS_A_SECOND
        return max(1, min(round(task_seconds / chunk_seconds), chunks // workers))

    def disk_bytes(self, targets: Sequence[int]) -> int:
        return self.chunks(targets) * self.chunk * self.costs[0].stored_bytes

    def files(self, targets: Sequence[int]) -> int:
        study = self.study
        states = 2 if study.snapshots else 1
        arrays = states + len(study.observables) * (2 if study.every else 1)
        return self.chunks(targets) * len(study.levels) * arrays

    def seconds(self, targets: Sequence[int]) -> float:
        return sum(cost.seconds * target for cost, target in zip(self.costs, targets, strict=True))

    def advice_on_noise(self) -> str | None:
        """What would help, if the noise is drawn several times over for want of memory."""
        useful = max(cost.useful_bytes for cost in self.costs)
        if self.spare_bytes >= useful:
            return None
        advice = (
            "a trajectory's noise does not fit in a worker's memory, so it is drawn several times "
            f"over, which is slower; give a worker {size_text(self.least_bytes + useful)}"
        )
        if self.study.noise_stream >= RECURRENT_STREAM:
            return advice
        return (
            f"{advice}, or write sampling.stream = {RECURRENT_STREAM} for a new store, which draws "
            "most noise step by step"
        )

    def check_memory(self) -> None:
        if self.least_bytes > self.budget:
            cure = "fewer modes or steps" if self.chunk == 1 else "a smaller --chunk on a new store"
            raise InputError(
                f"a task of {self.chunk} trajectory(ies) needs about {size_text(self.task_bytes)} "
                f"of memory, and a worker may use {size_text(self.budget)}; use {cure}, or "
                "more memory"
            )

    def check_disk(self, location: Location, targets: Sequence[int]) -> None:
        if not location.local:
            return
        needed = self.disk_bytes(targets)
        folder = Path(location.address)
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        free = shutil.disk_usage(nearest).free
        if needed > free:
            # What the store holds already is only counted if it matters, as that takes a while.
            files = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
            needed -= sum(file.stat().st_size for file in files)
        if needed > free:
            raise InputError(
                f"the study needs {size_text(needed)} more on the disk of {location}, which has "
                f"{size_text(free)} free; ask for fewer trajectories, or store it elsewhere"
            )


def make_plan(
    study: Study, *, stepping: bool, chunk: int | None, budget: int, expected: int
) -> Plan:
    """`expected` is about how many trajectories a case will have; `budget` is bytes a worker."""
    costs = [trajectory_cost(study_case, stepping=stepping) for study_case in study_cases(study)]
    return Plan(study, tuple(costs), chunk or _chunk(study, costs, budget, expected), budget)


def _chunk(study: Study, costs: Sequence[Cost], budget: int, expected: int) -> int:
    """The trajectories of a task."""
    stored_bytes = costs[0].stored_bytes
    run_seconds = expected * sum(cost.seconds for cost in costs)
    task_seconds = max(run_seconds / _TASKS_OF_A_LONG_RUN, _SHORTEST_TASK_SECONDS)
    by_time = min(task_seconds, _LONGEST_TASK_SECONDS) / max(cost.seconds for cost in costs)
    free_bytes = budget - _WORKER_BYTES - max(cost.working_bytes for cost in costs)
    by_memory = free_bytes / _COPIES / stored_bytes
    most = max(1, int(min(by_time, by_memory, _CHUNK_BYTES / stored_bytes, MAX_CHUNK)))

    evenly_split = math.ceil(expected / math.ceil(expected / most))
    chunk = max(evenly_split, min(most, _USEFUL_CHUNK_BYTES // stored_bytes))
    # Trajectories are stepped a batch at a time, and a part of one costs as much as the whole.
    batch = study.space.batch
    if batch < chunk < expected:
        return chunk - chunk % batch
    if chunk < batch <= by_memory and (study.domain or study.every):
        return batch
    return chunk


def machine_memory() -> int:
    """Bytes that this process may use, with the limits of its container or job."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def parse_size(size: str | int) -> int:
    from dask.utils import parse_bytes

    text = str(size).strip()
    # Dask would read a unit alone as one of it.
    if text[:1].isdigit():
        with contextlib.suppress(ValueError, OverflowError):
            if (count := parse_bytes(text)) > 0:
                return count
    raise InputError(f"memory = {size!r} is not a size; write, say, 2GB or 500MiB")


def size_text(size: float) -> str:
    # What would be rounded up to 1000 takes the next unit.
    digits = math.log10(max(size, 1) * 1.001)
    power = min(int(digits // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_UNITS[power]}"


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
