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
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import Posed, posed_cases
from tfspde.spde.model.observables import Integral
from tfspde.spde.solvers.choice import choose_solver, integral_seconds

MAX_CHUNK = 8192
_CHUNK_BYTES = 2**24
# What a worker takes with its libraries loaded, and the copies of a chunk that a task holds.
_WORKER_BYTES, _COPIES = 2**28, 4
_BYTES_A_SECOND = 5e8
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")


@dataclass(frozen=True)
class Cost:
    """Of one trajectory, with its observables and its storing."""

    seconds: float
    stored_bytes: int
    working_bytes: int
    useful_bytes: int


def trajectory_cost(posed: Posed, *, stepping: bool) -> Cost:
    problem, observables = posed.problem, posed.observables.values()
    solving = choose_solver(problem, stepping=stepping).cost(problem)
    sizes = [math.prod(problem.state_shape(level.modes)) for level in problem.levels]
    stored = 8 * sum((1 + len(problem.snapshots)) * size + len(observables) for size in sizes)
    integrals = sum(isinstance(each, Integral) for each in observables)
    each = sum(integral_seconds(problem, level.modes) for level in problem.levels)
    seconds = 1e-5 + solving.seconds + stored / _BYTES_A_SECOND + integrals * each
    return Cost(seconds, stored, solving.working_bytes, solving.useful_bytes)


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
        return sum(-(-target // self.chunk) for target in targets)

    def disk_bytes(self, targets: Sequence[int]) -> int:
        return self.chunks(targets) * self.chunk * self.costs[0].stored_bytes

    def files(self, targets: Sequence[int]) -> int:
        study = self.study
        arrays = 1 + bool(study.snapshots) + len(study.observables)
        return self.chunks(targets) * len(study.levels) * arrays

    def seconds(self, targets: Sequence[int]) -> float:
        return sum(cost.seconds * target for cost, target in zip(self.costs, targets, strict=True))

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
        needed, folder = self.disk_bytes(targets), Path(location.address)
        free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
        if needed > free:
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
    by_kind: dict[tuple[float, ...], Cost] = {}
    costs = []
    for case, posed in zip(study.cases, posed_cases(study), strict=True):
        kind = (
            case["hurst"] < 0.95,
            posed.problem.equation.noise.white,
            case["hurst"] < 2,
            *(case[name] for name in study.parameters),
        )
        if kind not in by_kind:
            by_kind[kind] = trajectory_cost(posed, stepping=stepping)
        costs.append(by_kind[kind])
    if chunk is None:
        slowest, stored = max(cost.seconds for cost in costs), costs[0].stored_bytes
        # Short tasks balance well. In a long run they grow, to keep the number of files down.
        task_seconds = min(max(expected * sum(cost.seconds for cost in costs) / 2000, 1), 60)
        room = budget - _WORKER_BYTES - max(cost.working_bytes for cost in costs)
        limits = (
            task_seconds / slowest,
            _CHUNK_BYTES / stored,
            room / _COPIES / stored,
            MAX_CHUNK,
        )
        most = max(1, int(min(limits)))
        # A trial run is often extended, so its chunks keep a useful size.
        chunk = max(math.ceil(expected / math.ceil(expected / most)), min(most, 2**18 // stored))
        # Trajectories are stepped a batch at a time, and a part of one costs as much as the whole.
        if (batch := study.space.batch) < chunk < expected:
            chunk -= chunk % batch
        elif chunk < batch <= min(limits[1:]) and study.domain:
            chunk = batch
    return Plan(study, tuple(costs), chunk, budget)


def machine_memory() -> int:
    """Bytes that this process may use, with the limits of its container or job."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def parse_size(size: str | int) -> int:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        # Dask reads a unit alone as one of it.
        if str(size).strip()[:1].isdigit() and (found := parse_bytes(str(size).strip())) > 0:
            return found
    raise InputError(f"memory = {size!r} is not a size; write, say, 2GB or 500MiB")


def size_text(size: float) -> str:
    power = min(int(math.log10(max(size, 1) * 1.001) // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_UNITS[power]}"


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
