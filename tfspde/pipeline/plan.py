"""What a study will cost, and how to cut it into tasks. Nothing here allocates."""

import math
import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..spde.covariance import Noise
from ..spde.driftgrid import DriftGrid
from ..spde.paths import TYPICAL_TRAJECTORIES, methods
from ..spde.schemes import SCHEMES
from ..spde.timegrid import TimeGrid
from .cases import drift_of, is_stepped
from .errors import InputError
from .store.location import Location
from .study.model import Case, Study

MOST_CHUNK = 8192
_CHUNK_BYTES = 2**24
# What a worker takes with its libraries loaded, and the copies of a chunk that a task holds.
_WORKER_BYTES, _COPIES = 2**28, 4
# Costs measured on one core of the benchmark machine. Being fixed, they plan alike everywhere.
_FLOPS, _BYTES_A_SECOND = 3.2e10, 5e8
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB", "EB")


@dataclass(frozen=True)
class Cost:
    """Of one trajectory."""

    seconds: float
    stored_bytes: int
    working_bytes: int


def trajectory_cost(study: Study, case: Case, *, stepping: bool) -> Cost:
    dimension = len(study.lengths)
    sizes = [level.modes**dimension for level in study.levels]
    stored = 8 * sum((1 + len(study.snapshots)) * size + len(study.observables) for size in sizes)
    seconds = 1e-5 + stored / _BYTES_A_SECOND
    integrals = sum(isinstance(what, str) for what in study.observables.values())
    seconds += integrals * sum(3e-9 * (3 * level.modes + 40) ** dimension for level in study.levels)
    if not is_stepped(study, case, forced=stepping):
        grids = len(study.steps)
        law = 8 * sizes[-1] * (4 * grids**2 + 8)
        return Cost(seconds + 1e-8 * grids * sizes[-1], stored, law)

    scheme, drift = SCHEMES[study.scheme], drift_of(study, case)
    counts = [study.noise_steps] if study.noise_steps and scheme.takes_noise_steps else study.steps
    small = sum(counts) < 2**16
    intervals = TimeGrid.union(1, counts).size if small else min(sum(counts), math.lcm(*counts))
    kinds = math.ceil(sizes[-1] / math.factorial(dimension)) if scheme.convolved else 1
    noise = Noise(case["hurst"], case["mu"])
    options = methods(noise, intervals, math.lcm(*counts), kinds, sizes[-1], TYPICAL_TRAJECTORIES)
    # Smooth noise usually rules the streaming method out.
    method = next((m for m in options if m.name != "streaming" or noise.hurst < 0.95), options[-1])
    seconds += method.seconds
    working = method.shared_bytes + method.working_bytes
    for level, size in zip(study.levels, sizes, strict=True):
        seconds += 3e-5 + 1e-9 * size * method.intervals
        working += 8 * size * 32 + 32 * method.intervals
        if not drift.linear:
            grid = DriftGrid.of(study.box, level.modes, drift, study.drift_grid)
            points = grid.points**dimension
            if grid.rule == "fourier":
                each = 1e-4 + 2e-8 * dimension * points
            else:
                stages = [
                    level.modes**a * grid.points ** (dimension + 1 - a)
                    for a in range(1, dimension + 1)
                ]
                each = 2 * sum(stages) / _FLOPS * (4 if dimension == 1 else 1) + 1.5e-9 * points
                each += 1.5e-5 + 1e-8 * points if callable(drift.rest) else 1e-7
                working += 40 * dimension * level.modes * grid.points
            seconds += level.steps * each
            working += 8 * points * (4 + dimension)
    return Cost(seconds, stored, working)


@dataclass(frozen=True)
class Plan:
    study: Study
    costs: tuple[Cost, ...]
    """For each case."""
    chunk: int

    @property
    def task_bytes(self) -> int:
        """The most that a worker process holds."""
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

    def check_memory(self, budget: int) -> None:
        if self.task_bytes > budget:
            cure = "fewer modes or steps" if self.chunk == 1 else "a smaller --chunk on a new store"
            raise InputError(
                f"a task of {self.chunk} trajectory(ies) needs about {size_text(self.task_bytes)} "
                f"of memory, and a worker may use {size_text(budget)}; use {cure}, or more memory"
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
    for case in study.cases:
        kind = (case["hurst"] < 0.95, case["hurst"] < 2, *(case[name] for name in study.parameters))
        if kind not in by_kind:
            by_kind[kind] = trajectory_cost(study, case, stepping=stepping)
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
            MOST_CHUNK,
        )
        most = max(1, int(min(limits)))
        # A trial run is often extended, so its chunks keep a useful size.
        chunk = max(math.ceil(expected / math.ceil(expected / most)), min(most, 2**18 // stored))
    return Plan(study, tuple(costs), chunk)


def machine_memory() -> int:
    """Bytes that this process may use, with the limits of its container or job."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def parse_size(size: str | int) -> int:
    match = re.fullmatch(
        r"([0-9]+\.?[0-9]*(?:e[0-9]{1,2})?) *(?:([kmgt])(i?))?b?", str(size).strip().lower()
    )
    if not match or not float(match[1]):
        raise InputError(f"memory = {size!r} is not a size; write, say, 2GB or 500MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def size_text(size: float) -> str:
    power = min(int(math.log10(max(size, 1) * 1.001) // 3), len(_UNITS) - 1)
    return f"{size / 1000**power:.3g} {_UNITS[power]}"


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
