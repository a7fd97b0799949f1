"""What a run spends outside its steps: set-up, and memory for long tempered paths."""

import tempfile
import time
from pathlib import Path

from measure import command, example, show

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


def long_path(name: str, *options: str, **keys: object) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(
            example("linear_time", **TEMPERED, modes=255, steps=10_000, **keys).to_toml()
        )
        used = command("run", path, "--out", f"{folder}/store", "--workers", 1, *options)
    return [name, used.seconds, used.worker_peak_bytes / 1e6]


if __name__ == "__main__":
    set_up(next(iter(STUDIES)))  # Loads the compiled code.
    show("study|set-up (s)|one trajectory (s)", *map(set_up, STUDIES))
    show(
        "255² modes, 10 000 steps|whole command (s)|worker (MB)",
        long_path("`split-euler`"),
        long_path("`exponential`", scheme="exponential"),
        long_path("`exponential`, `--memory 1GB`", "--memory", "1GB", scheme="exponential"),
    )
