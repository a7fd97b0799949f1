"""Small studies and ways to run them."""

import contextlib
import csv
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import tfspde
from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.evolution import Evolution
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.schemes import SCHEMES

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
        if key in ("parameters", "observables", "fields"):
            result[key] = value
        elif value is not None:
            result.setdefault(KEYS[key].section, {})[key] = value
    return result


def study(**changes):
    return tfspde.load_study(document(**changes))


def study_case(**changes):
    return study_cases(study(**changes))[0]


def problem(**changes):
    return study_case(**changes).problem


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


def copy_of_source(folder):
    """Another checkout of the package, for PYTHONPATH."""
    for name in ("tfspde", "spde", "pipeline", "cluster"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))


def drawn(sampler, normals, spare_bytes=np.inf):
    """All the noise of a batch; shape (trajectories, intervals, paths)."""
    windows = sampler.windows(normals, spare_bytes)
    return np.concatenate([window.drawn[:, window.rows] for window in windows], axis=1)


def streams(seed, trajectories):
    return Normals.of([stream_state(seed, index) for index in trajectories])


def codes(results):
    """Of the warnings that came with some results."""
    return {entry["code"] for entry in json.loads(results.attrs["warnings"])}


@contextlib.contextmanager
def warned(*expected):
    """Exactly these codes must be warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tfspde.StudyWarning)
        yield caught
    assert {each.message.code for each in caught} == set(expected), [str(w.message) for w in caught]


def ignoring(*ignored):
    """A mark for a test whose small study rightly gets these warnings."""
    return pytest.mark.filterwarnings(rf"ignore:.*\[({'|'.join(ignored)})\]$")


COARSE = "time-step", "stiff-drift", "few-modes", "growing-changes", "too-coarse"
"""The warnings that a study with a handful of modes and steps may rightly get."""

HEAT = {"alpha": 1, "final_time": 1, "lengths": [1], "hurst": 0.5, "mu": 0, "sigma": "1"}
HEAT |= {"drift": "0", "initial": "0", "rho": None}
ONE_MODE = {"boundary": "neumann", "modes": 1}


def heat(**changes):
    """The heat equation with white noise on the unit interval, with some keys changed."""
    return document(**HEAT | changes)


DISC = {"shape": "disc", "radius": 0.8, "lengths": None}
SQUARE = {"shape": "polygon", "vertices": [[0, 0], [1, 0], [1, 1], [0, 1]], "lengths": None}
L_SHAPE = SQUARE | {"vertices": [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]}


def mesh_file(path, cells_a_side, dimension, **options):
    """The keys of the unit square or cube as a mesh, which is written to `path`."""
    import meshio
    import skfem

    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    mesh = kind.init_tensor(*[np.linspace(0, 1, cells_a_side + 1)] * dimension)
    points = np.pad(mesh.p.T, [(0, 0), (0, 3 - dimension)])
    cells = [("triangle" if dimension == 2 else "tetra", mesh.t.T)]
    meshio.Mesh(points, cells).write(path, **options)
    return {"shape": "mesh", "file": str(path), "lengths": None}


def integral(text):
    return {"q": {"integral": text}}


def order_for(scheme):
    """The keys that a scheme needs in order to apply."""
    applies = SCHEMES[scheme].applies
    if applies(Evolution()):
        return {"scheme": scheme}
    order = next(order for order in (2, 0.75, 1.5) if applies(Evolution(order)))
    return {"scheme": scheme, "time_order": order}


FIRST_ORDER = [name for name in SCHEMES if "time_order" not in order_for(name)]
