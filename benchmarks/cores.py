"""One large trajectory on all cores, against the same on one: on an idle and on a busy machine."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import best_of, show, size_name

import tfspde
from tfspde.pipeline.execution.cores import VARIABLE, usable_cores

CORES = usable_cores()
FINAL_TIME = 0.01
TEMPERED = {"hurst": 0.7, "mu": 1}
ROWS: list[tuple[str, int, int, int, dict[str, Any]]] = [
    ("white", 383, 2, 200, {}),
    ("H = 0.7", 383, 2, 200, TEMPERED),
    ("H = 0.7, `exponential`", 383, 2, 200, TEMPERED | {"scheme": "exponential"}),
    ("H = 0.7, stream 2", 383, 2, 200, TEMPERED | {"stream": 2}),
    ("white", 191, 2, 400, {}),
    ("white", 63, 3, 50, {}),
    ("H = 0.7", 63, 3, 50, TEMPERED),
]


def study(modes: int, dimension: int, steps: int, **keys: Any) -> tfspde.Study:
    base = {"alpha": 1, "drift": "u - u^3", "lengths": [1] * dimension, "final_time": FINAL_TIME}
    base |= {"hurst": 0.5, "mu": 0, "rho": 1, "stream": 3, "trajectories": 1}
    return tfspde.load_study({}, base | {"scheme": "euler", "modes": modes, "steps": steps} | keys)


def by_simulate(loaded: tfspde.Study) -> np.ndarray:
    return tfspde.simulate(loaded, times=FINAL_TIME, points=9, check="off")["u"].values


def by_simulation(loaded: tfspde.Study) -> np.ndarray:
    """A step at a time."""
    simulation = tfspde.Simulation(loaded)
    for time in np.linspace(0, FINAL_TIME, loaded.steps[-1] + 1):
        simulation.advance(time)
    return simulation.coefficients.values


def by_run(loaded: tfspde.Study) -> np.ndarray:
    """With the start of its workers."""
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        tfspde.run(loaded, store, check="off", progress=False)
        return tfspde.open_store(store).states(0).values


def compared(solve: Callable[[], np.ndarray], rounds: int = 2) -> list[object]:
    """Seconds on one thread and on all, their ratio, and whether the results are the same."""
    results = {}

    def on(threads: int) -> None:
        os.environ[VARIABLE] = str(threads)
        results[threads] = solve()

    one, several = best_of(rounds, lambda: on(1), lambda: on(CORES))
    return [one, several, one / several, np.array_equal(results[1], results[CORES])]


@contextlib.contextmanager
def busy_cores(count: int) -> Iterator[None]:
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def main() -> None:
    columns = f"one thread (s)|{CORES} cores (s)|times faster|the same"
    rows = []
    for name, modes, dimension, steps, keys in ROWS:
        solve = functools.partial(by_simulate, study(modes, dimension, steps, **keys))
        rows.append([name, size_name(modes, dimension), steps, *compared(solve)])
    show(f"`simulate`, `u - u^3`|modes|steps|{columns}", *rows)

    short = study(383, 2, 100)
    rows = [
        ["`Simulation`, 100 steps one by one", *compared(lambda: by_simulation(short))],
        ["`run`, 2000 steps", *compared(lambda: by_run(study(383, 2, 2000)), rounds=1)],
    ]
    for count in sorted({1, CORES}):
        with busy_cores(count):
            times = compared(lambda: by_simulate(short))
        rows.append([f"`simulate`, 100 steps, beside {count} busy process(es)", *times])
    show(f"383², white|{columns}", *rows)


if __name__ == "__main__":
    main()
