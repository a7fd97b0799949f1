"""What a run spends outside its steps: its set-up."""

import time

from measure import example, show

from tfspde.pipeline.execution import tasks
from tfspde.pipeline.study.problems import study_cases

TEMPERED = {"hurst": 0.7, "mu": 1, "rho": 1, "drift": "u - u^3", "trajectories": 1}
CUBE = {"lengths": [1, 1, 1], "modes": 63, "initial": "x*y*z"}
STUDIES = {
    "`sin(u)`, 50² modes, four levels": {"drift": "sin(u)"},
    "`u*(1-u)`, 1023 modes, 1000 steps": {
        "drift": "u*(1-u)",
        "lengths": [1],
        "initial": "x",
        "modes": 1023,
        "steps": 1000,
    },
    "63² modes, 20 000 steps": {"modes": 63, "steps": 20_000},
    "`sin(u)`, 255² modes, 1000 steps": {"drift": "sin(u)", "modes": 255, "steps": 1000},
    "63³ modes, 200 steps": CUBE | {"steps": 200},
    "`cos(u)`, 63³ modes, 200 steps, `exponential`": CUBE
    | {"drift": "cos(u)", "steps": 200, "scheme": "exponential"},
}


def set_up(name: str) -> list[object]:
    (study_case,) = study_cases(example("linear_time", **TEMPERED | STUDIES[name]))
    started = time.perf_counter()
    prepared = tasks.prepare(study_case)
    _ = prepared.study_case.problem.initial
    ready = time.perf_counter()
    prepared.solver.solve(study_case.seed, [0])
    return [name, ready - started, time.perf_counter() - ready]


if __name__ == "__main__":
    set_up(next(iter(STUDIES)))  # Loads the compiled code.
    show("study|set-up (s)|one trajectory (s)", *map(set_up, STUDIES))
