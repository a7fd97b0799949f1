"""The coordinates that label a study's cases, levels and modes."""

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import PAIR_COLUMNS
from tfspde.pipeline.variables import Variable
from tfspde.spde.arrays import Integers


def grid_coordinates(study: Study) -> dict[str, Variable]:
    return {
        name: Variable((name,), np.array(values))
        if name in study.swept
        else Variable((), np.array(values[0]))
        for name, values in study.grid.items()
    }


def coordinates(study: Study, *, finest: bool = False) -> dict[str, Variable]:
    levels = np.array(study.levels)
    by_level = {"level": np.arange(len(levels)), "modes": levels[:, 0], "steps": levels[:, 1]}
    fine = levels[[-1] * (len(levels) - 1)] if finest else levels[1:]
    by_pair = dict(zip(PAIR_COLUMNS, [*levels[:-1].T, *fine.T], strict=True))
    by_pair["pair"] = np.arange(len(levels) - 1)
    return (
        grid_coordinates(study)
        | {name: Variable(("level",), values) for name, values in by_level.items()}
        | {name: Variable(("pair",), values) for name, values in by_pair.items()}
    )


def state_axes(study: Study, modes: int) -> dict[str, Integers]:
    """The dimensions of one state, with their labels. A store numbers the fields."""
    fields = {"field": np.arange(len(study.field_names))} if study.fields else {}
    return fields | study.space.coordinates(modes)


def level_coordinates(study: Study, level: int) -> dict[str, Variable]:
    axes = state_axes(study, study.levels[level].modes)
    result = {name: Variable((name,), labels) for name, labels in axes.items()}
    if study.domain:
        result["eigenvalue"] = Variable(
            ("mode",), study.space.eigenvalues(study.levels[level].modes)
        )
    if study.snapshots:
        result["time"] = Variable(("time",), np.array(study.snapshots))
    return grid_coordinates(study) | result


def level_index(study: Study, level: int) -> int:
    count = len(study.levels)
    if level not in range(-count, count):
        raise InputError(f"level = {level!r}: this study has the levels 0 to {count - 1}")
    return int(level) % count
