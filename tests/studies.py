"""Small studies and ways to run them."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

import tfspde
from tfspde.pipeline.cases import problem_of
from tfspde.pipeline.study.model import SECTION_OF

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-P", "-m", "tfspde"]
_SMALL = {
    "alpha": 0.7,
    "drift": "u",
    "initial": "x^2",
    "lengths": [1.3],
    "final_time": 0.6,
    "hurst": 0.7,
    "mu": 1.0,
    "rho": 0.6,
    "modes": 6,
    "steps": [4, 6, 9],
    "trajectories": 40,
    "seed": 3,
}


def document(**changes):
    """A small linear time study in one dimension, with some keys changed."""
    result = {}
    for key, value in (_SMALL | changes).items():
        if key in ("parameters", "observables"):
            result[key] = value
        elif value is not None:
            result.setdefault(SECTION_OF[key], {})[key] = value
    return result


def study(**changes):
    return tfspde.load_study(document(**changes))


def problem(**changes):
    loaded = study(**changes)
    return problem_of(loaded, loaded.cases[0])


def study_file(folder, name="study.toml", **changes):
    path = folder / name
    path.write_text(study(**changes).to_toml(), encoding="utf-8")
    return path


def tfspde_command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def reference(name):
    with (DATA / name).open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def all_states(store):
    opened = tfspde.open_store(store)
    return [opened.states(level).values for level in range(len(opened.study.levels))]


def assert_same_states(first, second):
    for a, b in zip(all_states(first), all_states(second), strict=True):
        assert np.isfinite(a).all()
        np.testing.assert_array_equal(a, b)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
