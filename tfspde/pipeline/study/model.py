"""The validated study."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...spde.arrays import Floats
from ...spde.basis import INDEX_NAMES, SPACE_NAMES, Box
from ...spde.expression import Node, parse
from ...spde.problem import Level
from .external import GivenArray, GivenFunction

SECTIONS = {
    "equation": (
        "alpha",
        "drift",
        "initial",
        "initial_coefficients",
        "lengths",
        "boundary",
        "final_time",
    ),
    "noise": ("hurst", "mu", "rho", "sigma"),
    "discretization": (
        "modes",
        "steps",
        "scheme",
        "noise_steps",
        "stop_one_step_short",
        "drift_grid",
    ),
    "sampling": ("trajectories", "seed", "tolerance", "max_trajectories"),
    "output": ("snapshots",),
}
SECTION_OF = {key: section for section, keys in SECTIONS.items() for key in keys}
CASE_KEYS = ("alpha", "hurst", "mu", "rho", "final_time")
EXPRESSION_KEYS = ("drift", "initial", "sigma")
MOST_TRAJECTORIES = 10**9
DEFAULT_CAP = 100_000
# These say how much of a study to compute, not which study it is.
_EXTENT_KEYS = ("trajectories", "tolerance", "max_trajectories")

Case = dict[str, float]


def variables(key: str, dimension: int) -> tuple[str, ...]:
    """What an expression may use beside the parameters."""
    space = SPACE_NAMES[:dimension]
    return {
        "drift": ("u", *space, "t"),
        "initial": space,
        "sigma": ("eigenvalue", *INDEX_NAMES[:dimension], "rho"),
        "integral": ("u", *space),
    }[key]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A validated study. Make one with `load_study`.

    Public: `axes`, `cases`, `levels`, `kind`, `to_dict` and `to_toml`.
    """

    grid: Mapping[str, tuple[float, ...]]
    """The values of the five case keys and of the parameters."""
    swept: tuple[str, ...]
    """Those written as lists, in the order written."""
    drift: str | GivenFunction
    initial: str | GivenArray | None
    initial_coefficients: GivenArray | None
    lengths: tuple[float, ...]
    boundary: str
    sigma: str
    modes: tuple[int, ...]
    steps: tuple[int, ...]
    scheme: str
    noise_steps: int | None
    stop_one_step_short: bool
    drift_grid: float | None
    trajectories: int
    seed: int
    tolerance: float | None
    max_trajectories: int | None
    snapshots: tuple[float, ...]
    observables: Mapping[str, str | tuple[float, ...]]
    """An integrand, or a point."""

    @property
    def axes(self) -> dict[str, tuple[float, ...]]:
        """The swept keys and their values."""
        return {name: self.grid[name] for name in self.swept}

    @functools.cached_property
    def cases(self) -> list[Case]:
        """Every combination of the axes' values; the axis written last varies fastest."""
        first = {name: values[0] for name, values in self.grid.items()}
        combinations = itertools.product(*self.axes.values())
        return [first | dict(zip(self.swept, values, strict=True)) for values in combinations]

    @property
    def levels(self) -> tuple[Level, ...]:
        """(modes, steps) of each level, coarsest first."""
        both = np.broadcast_arrays(self.modes, self.steps)
        return tuple(Level(int(modes), int(steps)) for modes, steps in zip(*both, strict=True))

    @property
    def kind(self) -> str:
        """One of "time", "space", "joint" and "ensemble"."""
        kinds = (("ensemble", "time"), ("space", "joint"))
        return kinds[len(self.modes) > 1][len(self.steps) > 1]

    @property
    def resolutions(self) -> Floats:
        """What rates are taken against, for each level."""
        return np.array(self.modes if self.kind == "space" else self.steps, dtype=float)

    @property
    def box(self) -> Box:
        return Box(self.lengths, self.boundary)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.grid if name not in CASE_KEYS)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def cap(self) -> int:
        return self.max_trajectories or max(DEFAULT_CAP, self.trajectories)

    @property
    def given_array(self) -> GivenArray | None:
        return self.initial if isinstance(self.initial, GivenArray) else self.initial_coefficients

    def tree(self, key: str, text: str) -> Node:
        return _parsed(text, (*variables(key, len(self.lengths)), *self.parameters))

    def describe(self, case: Mapping[str, float]) -> str:
        return ", ".join(f"{name}={case[name]:.10g}" for name in self.swept or CASE_KEYS)

    def to_dict(self) -> dict[str, Any]:
        """The study as `load_study` takes it, with the defaults filled in."""

        def written(key: str) -> Any:
            if key in self.grid:
                return list(self.grid[key]) if key in self.swept else self.grid[key][0]
            value = getattr(self, key)
            if key in ("modes", "steps") and len(value) == 1:
                return value[0]
            return (list(value) or None) if isinstance(value, tuple) else value

        tables = {**SECTIONS, "parameters": self.parameters}
        place = {name: index for index, name in enumerate(self.swept)}
        document: dict[str, Any] = {}
        for section, keys in tables.items():
            # Axes trade places among themselves, since their order is the order of the cases.
            axes = iter(sorted((key for key in keys if key in place), key=place.__getitem__))
            ordered = [next(axes) if key in place else key for key in keys]
            document[section] = {key: written(key) for key in ordered if written(key) is not None}
        document["observables"] = {
            name: {"integral": what} if isinstance(what, str) else {"point": list(what)}
            for name, what in self.observables.items()
        }
        homes = list(dict.fromkeys(SECTION_OF.get(name, "parameters") for name in self.swept))
        moving = iter(homes)
        order = [next(moving) if section in homes else section for section in document]
        return {section: document[section] for section in order if document[section]}

    def to_toml(self) -> str:
        """The study as a file. A function or an array from Python appears by its name."""
        import tomli_w

        document = self.to_dict()
        for key, value in document["equation"].items():
            if isinstance(value, GivenArray | GivenFunction):
                document["equation"][key] = value.name
        # tomli-w gives each entry of a list its own line.
        return (
            tomli_w.dumps(document, indent=1)
            .replace("[\n ", "[")
            .replace(",\n]", "]")
            .replace(",\n ", ", ")
        )

    def differences(self, other: "Study") -> list[str]:
        """The keys in which two studies differ, other than by how many trajectories they ask."""
        mine, theirs = self._identity(), other._identity()
        absent = (None, "absent")
        return [
            f"{key}: {mine.get(key, absent)[1]} there, {theirs.get(key, absent)[1]} here"
            for key in mine | theirs
            if mine.get(key, absent)[0] != theirs.get(key, absent)[0]
        ]

    def _identity(self) -> dict[str, tuple[Any, str]]:
        result = {}
        for section, table in self.to_dict().items():
            for key, value in table.items():
                meaning = value
                if section == "observables" and "integral" in value:
                    meaning = self.tree("integral", value["integral"])
                elif section in SECTIONS and key in EXPRESSION_KEYS and isinstance(value, str):
                    meaning = self.tree(key, value)
                if section != "sampling" or key not in _EXTENT_KEYS:
                    result[f"{section}.{key}"] = meaning, repr(value)
        return result

    def replace(self, **changes: Any) -> "Study":
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cases"}

    def __repr__(self) -> str:
        cases, levels = math.prod(self.shape), len(self.levels)
        return f"<tfspde.Study: {self.kind}, {cases} case(s), {levels} level(s)>"


@functools.lru_cache(maxsize=256)
def _parsed(text: str, names: tuple[str, ...]) -> Node:
    return parse(text, names)
