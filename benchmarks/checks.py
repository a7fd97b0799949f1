"""What the checks cost beside the work that they check, in CPU seconds of one process."""

import time
import warnings
from collections.abc import Callable

from in_memory import Sampler
from measure import example, show

import tfspde
from tfspde.pipeline.analysis.summary import Summary

LINE = {"lengths": [1], "initial": "sin(pi*x)", "drift": "u - u^3", "hurst": 0.7, "rho": 0.5}
RUNS = {
    "`u - u^3`, 64 modes, 200 steps": ("linear_time", LINE | {"modes": 64, "steps": 200}),
    "`u - u^3`, 8 modes, 100 000 steps": (
        "linear_time",
        LINE | {"modes": 8, "steps": 100_000, "trajectories": 32},
    ),
    "`sin(u)`, 50² modes, four levels": (
        "linear_time",
        {"drift": "sin(u)", "hurst": 0.7, "trajectories": 256},
    ),
    "`sin(u)`, 15³ modes, 50 steps": (
        "linear_time",
        LINE
        | {"drift": "sin(u)", "lengths": [1] * 3, "modes": 15, "steps": 50, "trajectories": 64},
    ),
    "The linear study of the paper's Table 1": ("linear_time", {"hurst": 0.8}),
    "Burgers": ("burgers", {"trajectories": 64}),
    "Parabolic Anderson": ("parabolic_anderson", {"trajectories": 256}),
    "Wave": ("wave", {"trajectories": 256}),
    "Subdiffusion": ("subdiffusion", {"trajectories": 256}),
    "Disc": ("disc_space", {"trajectories": 128}),
}


def seconds_of(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def first_case(name: str) -> tfspde.Study:
    file, keys = RUNS[name]
    study = example(file, **keys)
    return tfspde.load_study(study, {axis: values[0] for axis, values in study.axes.items()})


def of_a_run(name: str) -> list[object]:
    study = first_case(name)
    count = study.trajectories
    sampler = Sampler(study)
    solving = seconds_of(lambda: sampler.prepared.solver.solve(0, list(range(count))))
    summary = sampler.extended(Summary(), 0, 2)
    checking = seconds_of(lambda: sampler.with_biases(summary, 0, count, count * sampler.cost))
    return [name, count, solving, checking, solving / 10 + 2]


def of_a_simulation(name: str) -> list[object]:
    study = first_case(name)
    end = study.cases[0]["final_time"]

    def call(check: str) -> float:
        return seconds_of(lambda: tfspde.simulate(study, times=[end / 2, end], check=check))

    call("off")
    unchecked = call("off")
    return [name, unchecked, call("auto"), call("auto"), 1.1 * unchecked + 0.2]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfspde.StudyWarning)
    of_a_run(next(iter(RUNS)))  # Loads the compiled code.
    show("`run`|trajectories|solving (s)|checks (s)|allowed (s)", *map(of_a_run, RUNS))
    show("`simulate`|unchecked (s)|checked (s)|again (s)|allowed (s)", *map(of_a_simulation, RUNS))
