"""What it costs to look at every step: series, observables of a path, and `simulate`."""

import time
from collections.abc import Callable
from typing import Any

from measure import show

import tfspde
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.study.problems import study_cases

STEPS = 3000
TRAJECTORIES = 200
ENERGY = {"energy": {"integral": "u^2"}}
WATCHED: dict[str, dict[str, Any]] = {
    "a series of the energy": {"observables": ENERGY, "output": {"every": 1}},
    "the energy's mean over time": {"observables": ENERGY | {"usual": {"time_mean": "energy"}}},
    "a first time of the maximum, never reached": {
        "observables": {"peak": {"maximum": "abs(u)"}, "escape": {"first_time": "peak > 100"}}
    },
}


def study(modes: int, **sections: Any) -> tfspde.Study:
    equation = {"alpha": 1, "drift": "u - u^3", "lengths": [1], "final_time": 3}
    return tfspde.load_study(
        {
            "equation": equation,
            "noise": {"hurst": 0.5, "mu": 0, "sigma": 1},
            "discretization": {"modes": modes, "steps": STEPS},
            "sampling": {"stream": 2},
            **sections,
        }
    )


def milliseconds(work: Callable[[], object]) -> float:
    """Of processor time, the less of two tries."""
    tries = []
    for _ in range(2):
        started = time.process_time()
        work()
        tries.append(time.process_time() - started)
    return 1000 * min(tries)


def solving(modes: int, **sections: Any) -> float:
    solver = tasks.prepare(study_cases(study(modes, **sections))[0]).solver
    return milliseconds(lambda: solver.solve(0, list(range(TRAJECTORIES))))


def simulating(modes: int) -> float:
    loaded = study(modes)
    return milliseconds(lambda: tfspde.simulate(loaded, TRAJECTORIES, points=modes, check="off"))


if __name__ == "__main__":
    sizes = 1, 64
    show(
        f"{TRAJECTORIES} paths of {STEPS} steps|1 mode (ms)|64 modes (ms)",
        ["the final state alone", *map(solving, sizes)],
        *([name, *(solving(modes, **keys) for modes in sizes)] for name, keys in WATCHED.items()),
        ["`simulate`, every step, a point a mode", *map(simulating, sizes)],
    )
