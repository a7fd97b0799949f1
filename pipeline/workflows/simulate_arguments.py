"""Which trajectories, times and variables `simulate` is asked for."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.plan import machine_memory, size_text
from tfspde.pipeline.study import values
from tfspde.pipeline.study.keys import MAX_TRAJECTORIES
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.arrays import Integers
from tfspde.spde.solvers.choice import ENGINES, STEPPING

SMALL_BYTES = 2**28
"""Any machine has this much, so its limit need not be looked up."""
_USABLE_SHARE = 0.8
# Of a batch's kept states, while they are turned into fields.
_COPIES = 3
# A time may lie beyond the last step by this share of it, as rounding makes it.
_BEYOND_THE_END = 1e-6


def valid_engine(engine: object) -> str:
    if not isinstance(engine, str) or engine not in ENGINES:
        choices = " or ".join(f'"{name}"' for name in ENGINES)
        raise InputError(f"engine = {engine!r} must be {choices}")
    return engine


def trajectory_indices(trajectories: int | Sequence[int]) -> Sequence[int]:
    given = values.plain(trajectories)
    entries = given if values.is_list(given) else [given]
    indices: Sequence[int] = []
    if all(isinstance(n, numbers.Integral) and 0 <= int(n) < MAX_TRAJECTORIES for n in entries):
        indices = [int(entry) for entry in entries] if values.is_list(given) else range(given)
    if not indices:
        raise InputError(
            f"trajectories = {values.shown(given)} must be a count, or a list of indices"
        )
    return indices


def kept_steps(study: Study, times: float | Sequence[float] | None) -> list[Integers]:
    """For each case, the steps after which the state is kept: the nearest to each time."""
    steps = study.steps[-1]
    last = study_cases(study)[0].problem.steps_taken(steps)
    if times is None:
        return [np.arange(last + 1)] * len(study.cases)

    given = values.plain(times)
    entries = given if values.is_list(given) else [given]
    try:
        wanted = np.array([values.number(entry) for entry in entries])
    except ValueError as error:
        raise InputError(f"times = {values.shown(given)}: {error}") from None
    if not len(wanted):
        raise InputError("times = [] selects nothing")

    by_case = []
    for case in study.cases:
        start = study.start_time
        tau = (case["final_time"] - start) / steps
        outside = (wanted < start) | (wanted - start > last * tau * (1 + _BEYOND_THE_END))
        if outside.any():
            raise InputError(
                f"times: {wanted[outside][0]:g} is outside the steps, which go from {start:g} to "
                f"{start + last * tau:g}"
            )
        by_case.append(np.minimum(np.rint((wanted - start) / tau), last).astype(int))
    return by_case


def is_a_switch(noise: object) -> bool:
    """Whether `noise` says yes or no, rather than being a noise."""
    return noise is None or isinstance(noise, numbers.Integral | np.bool_)


def refuse_name_clashes(study: Study, variables: list[str]) -> None:
    every_name = [*variables, "trajectory", "time", *study.grid]
    for name in variables:
        if every_name.count(name) > 1:
            raise InputError(f"the result would have two variables called {name}; rename the field")


def refuse_too_large(study: Study, result_numbers: int, times: int, trajectories: int) -> None:
    problem = study_cases(study)[0].problem
    state_numbers = math.prod(problem.state_shape(problem.modes))
    kept_numbers = _COPIES * min(problem.batch, trajectories) * times * state_numbers
    needed = 8 * (result_numbers + kept_numbers) + STEPPING.cost(problem).working_bytes
    if needed > SMALL_BYTES and needed > _USABLE_SHARE * machine_memory():
        raise InputError(
            f"the result would take {size_text(8 * result_numbers)}, and {size_text(needed)} "
            f"while it is computed, of the {size_text(machine_memory())} of memory here; ask for "
            "fewer trajectories, times or points, or use run"
        )
