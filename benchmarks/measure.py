"""Timing, memory and printing for the benchmarks. Importing it holds BLAS to one thread."""

import importlib
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import threadpoolctl

from tfspde import Study, load_study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.stepping import Stepper

importlib.import_module("scipy.linalg")  # It brings a BLAS of its own.
threadpoolctl.threadpool_limits(1)

EXAMPLES = Path(__file__).parents[1] / "examples"


def best_of(rounds: int, *functions: Callable[[], object]) -> list[float]:
    """Each function's least time. They take turns, so that a slow spell hits all alike."""
    least = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            least[index] = min(least[index], time.perf_counter() - start)
    return least


@dataclass
class Usage:
    seconds: float
    output: str
    peak_bytes: int = 0
    worker_peak_bytes: int = 0


def command(*arguments: object, program: Sequence[str] = ("-m", "tfspde")) -> Usage:
    """Run tfspde as a user would, and note the peak memory of it and of its largest worker."""
    start, usage = time.perf_counter(), Usage(0, "")
    line = [sys.executable, "-P", *program, *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        while True:
            try:
                usage.output, errors = run.communicate(timeout=0.1)
                break
            except subprocess.TimeoutExpired:
                usage.peak_bytes = max(usage.peak_bytes, _peak(run.pid))
                workers = [_peak(child.pid) for child in psutil.Process(run.pid).children()]
                usage.worker_peak_bytes = max([usage.worker_peak_bytes, *workers])
    if run.returncode:
        raise RuntimeError(errors)
    usage.seconds = time.perf_counter() - start
    return usage


def _peak(pid: int) -> int:
    """Linux's high-water mark of resident memory."""
    try:
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        return 0


def example(name: str, **changes: Any) -> Study:
    return load_study(EXAMPLES / f"{name}.toml", changes)


def first_problem(study: Study) -> Problem:
    return study_cases(study)[0].problem


def show(header: str, *rows: Sequence[object]) -> None:
    """A Markdown table."""
    names = header.split("|")
    for row in (names, ["---"] * len(names), *rows):
        cells = [
            f"{cell:.{0 if cell >= 999.5 else 3}{'f' if cell >= 999.5 else 'g'}}"
            if isinstance(cell, float)
            else str(cell).strip()
            for cell in row
        ]
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def white(**keys: Any) -> Problem:
    """u - u³ on the periodic unit box with white noise and `euler`, with some keys changed."""
    base = {"alpha": 1, "drift": "u - u^3", "boundary": "periodic", "final_time": 0.1}
    base |= {"hurst": 0.5, "mu": 0, "sigma": "1", "scheme": "euler"}
    return first_problem(load_study({}, base | keys))


def stepping(problem: Problem) -> tuple[Callable[[], object], int]:
    """A function that solves one batch, after its set-up, and the steps that it takes in all."""
    stepper, batch = Stepper(problem), list(range(8 if problem.space.dimension == 1 else 1))
    stepper.solve(0, batch)
    return lambda: stepper.solve(0, batch), len(batch) * problem.levels[-1].steps


def per_step(rounds: int, *timed: tuple[Callable[[], object], int]) -> list[float]:
    """Microseconds a step and trajectory, for functions that take so many."""
    seconds = best_of(rounds, *(function for function, _ in timed))
    return [1e6 * own / steps for own, (_, steps) in zip(seconds, timed, strict=True)]


def size_name(modes: int, dimension: int) -> str:
    return f"{modes}{' ²³'[dimension - 1]}".strip()
