"""The coordinates that label a study's cases, levels and modes."""

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import PAIR_COLUMNS
from tfspde.pipeline.variables import Variable
from tfspde.spde.arrays import Integers


def grid_coordinates(study: Study) -> dict[str, Variable]:
    """An axis for each swept key or parameter, and a scalar for each other one."""
    return {
        name: Variable((name,) if name in study.swept else (), np.array(study.axis_value(name)))
        for name in study.grid
    }


def coordinates(study: Study, *, finest: bool = False) -> dict[str, Variable]:
    """Of the results. A pair is a level with the next one, or with the `finest`."""
    levels = np.array(study.levels)
    modes, steps = levels.T
    by_level = {"level": np.arange(len(levels)), "modes": modes, "steps": steps}
    coarse = levels[:-1]
    fine = np.tile(levels[-1], (len(coarse), 1)) if finest else levels[1:]
    by_pair = dict(zip(PAIR_COLUMNS, [*coarse.T, *fine.T], strict=True))
    by_pair["pair"] = np.arange(len(coarse))
    return (
        grid_coordinates(study)
        | {name: Variable(("level",), values) for name, values in by_level.items()}
        | {name: Variable(("pair",), values) for name, values in by_pair.items()}
    )


def state_axes(study: Study, modes: int) -> dict[str, Integers]:
    """The dimensions of one state, with their labels. A store numbers the fields."""
    count = len(study.field_names)
    fields = {"field": np.arange(count)} if count > 1 else {}
    return fields | study.space.coordinates(modes)


def level_coordinates(study: Study, level: int) -> dict[str, Variable]:
    """Of one level's states and snapshots."""
    modes = study.levels[level].modes
    result = grid_coordinates(study)
    for name, labels in state_axes(study, modes).items():
        result[name] = Variable((name,), labels)
    if study.domain:
        result["eigenvalue"] = Variable(("mode",), study.space.eigenvalues(modes))
    if study.snapshots:
        result["time"] = Variable(("time",), np.array(study.snapshots))
    return result


def series_coordinates(study: Study, level: int) -> dict[str, Variable]:
    """Of one level's observables over time."""
    last_step = study.levels[level].steps
    if study.stop_one_step_short:
        last_step -= 1
    recorded = np.arange(0, last_step + 1, study.every)
    return grid_coordinates(study) | {"step": Variable(("step",), recorded)}


def level_index(study: Study, level: int) -> int:
    """The level counted from 0, where a negative one counts from the finest."""
    count = len(study.levels)
    if level not in range(-count, count):
        raise InputError(f"level = {level!r}: this study has the levels 0 to {count - 1}")
    return int(level) % count
