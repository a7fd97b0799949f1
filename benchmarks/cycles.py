"""What a cycle of a `Simulation` adds to its steps: stopping, reading and assigning its state."""

import copy
import time
from collections.abc import Callable

from measure import show

import tfspde

CYCLES = 200
ROUNDS = 3
LINE = {"lengths": [1], "alpha": 1, "initial": "sin(pi*x)"}
ENSEMBLES = {
    "20 members, 127 modes": (20, LINE, 127),
    "20 members, 15² modes": (20, LINE | {"lengths": [1, 1]}, 15),
    "100 members, no space": (100, {"lengths": [], "initial": "1"}, None),
}

Between = Callable[[tfspde.Simulation], object]


def simulation(members: int, equation: dict[str, object], modes: int | None) -> tfspde.Simulation:
    study = {
        "equation": equation | {"drift": "u - u^3", "final_time": 1},
        "noise": {"hurst": 0.7, "mu": 1} | ({"rho": 1} if modes else {}),
        "discretization": {"steps": CYCLES} | ({"modes": modes} if modes else {}),
    }
    return tfspde.Simulation(study, members)


def least_seconds(start: tfspde.Simulation, stops: range, between: Between) -> float:
    seconds = []
    for _ in range(ROUNDS):
        ensemble = copy.copy(start)
        between(ensemble)
        began = time.process_time()
        for stop in stops:
            ensemble.advance(stop / CYCLES)
            between(ensemble)
        seconds.append(time.process_time() - began)
    return min(seconds)


def nothing(ensemble: tfspde.Simulation) -> None:
    pass


def assign(ensemble: tfspde.Simulation) -> None:
    ensemble.coefficients = 0.999 * ensemble.coefficients.values


def observe_and_assign(ensemble: tfspde.Simulation) -> None:
    ensemble.fields(16 if "i" in ensemble.coefficients.dims else None)
    assign(ensemble)


def added_milliseconds(name: str) -> list[object]:
    start = simulation(*ENSEMBLES[name])
    in_one_go = least_seconds(start, range(CYCLES, CYCLES + 1), nothing)
    every_step = range(1, CYCLES + 1)
    cycles = [
        least_seconds(start, every_step, each) for each in (nothing, assign, observe_and_assign)
    ]
    return [name, *(1e3 * (seconds - in_one_go) / CYCLES for seconds in cycles)]


if __name__ == "__main__":
    show(
        "added by a cycle (ms)|`advance`|and `coefficients`, read and assigned|and `fields`",
        *map(added_milliseconds, ENSEMBLES),
    )
