"""The validated study."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.compatibility import accepts_stream, default_stream
from tfspde.pipeline.study.domain import DOMAIN_KEYS, Region, described, written_keys
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.variables import settings_text
from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import VELOCITY
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.problem import Level
from tfspde.spde.space.box import INDEX_NAMES, Box
from tfspde.spde.space.domains.basis import Basis
from tfspde.spde.space.domains.disc import Circle, Disc
from tfspde.spde.space.domains.meshed import GivenMesh, Meshed
from tfspde.spde.space.interface import SPACE_NAMES

SECTIONS = {
    "equation": (
        "alpha",
        "drift",
        "initial",
        "initial_coefficients",
        "lengths",
        "boundary",
        "final_time",
        "diffusivity",
        "operator",
        "initial_spectrum",
        "time_order",
        "initial_velocity",
        "damping",
        "drift_integration",
    ),
    "domain": DOMAIN_KEYS,
    "noise": ("hurst", "mu", "rho", "sigma", "multiplier", "calculus", "integration"),
    "discretization": (
        "modes",
        "steps",
        "scheme",
        "noise_steps",
        "stop_one_step_short",
        "drift_grid",
    ),
    "sampling": ("trajectories", "seed", "tolerance", "max_trajectories", "stream"),
    "output": ("snapshots", "every"),
}
SECTION_OF = {key: section for section, keys in SECTIONS.items() for key in keys}
CASE_KEYS = ("alpha", "hurst", "mu", "rho", "final_time")
OPTIONAL_AXES = ("diffusivity", "time_order", "damping", "integration", "drift_integration")
"""Like those, but a case has them only if they are given."""
LATER_KEYS = (
    *(*OPTIONAL_AXES, "operator", "initial_spectrum", "initial_velocity", "multiplier", "calculus"),
    *DOMAIN_KEYS,
)
"""Store format 1 has none of these, and a parameter may have the name of one."""
_OF_ANY_FIELD = ("drift", "initial", "sigma", "operator", "initial_spectrum", "multiplier")
EXPRESSION_KEYS = (*_OF_ANY_FIELD, "initial_velocity")
FIELD_KEYS = ("alpha", "diffusivity", *_OF_ANY_FIELD)
MAX_TRAJECTORIES = 10**9
DEFAULT_CAP = 100_000
# These say how much of a study to compute, not which study it is.
_EXTENT_KEYS = ("trajectories", "tolerance", "max_trajectories")

Case = dict[str, Any]
"""Numbers, and the scheme's name if that is swept."""


def variables(
    key: str, dimension: int, fields: Iterable[str] = (), *, box: bool = True
) -> tuple[str, ...]:
    """What an expression may use beside the parameters."""
    space, spectral = (
        SPACE_NAMES[:dimension],
        ("eigenvalue", *INDEX_NAMES[: dimension * box], "rho"),
    )
    return {
        **dict.fromkeys(("drift", "multiplier"), ("u", *fields, *space, "t")),
        **dict.fromkeys(("sigma", "initial_spectrum"), spectral),
        **dict.fromkeys(("alpha", "diffusivity"), ()),
        **dict.fromkeys(("initial", "initial_velocity"), space),
        "operator": ("eigenvalue",),
        "integral": ("u", *fields, *space),
    }[key]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A validated study. Make one with `load_study`.

    Examples:
        >>> study = tfspde.load_study(study)
    """

    grid: Mapping[str, tuple[Any, ...]]
    """The values of the case keys and of the parameters."""
    swept: tuple[str, ...]
    """Those written as lists, in the order written."""
    drift: str | GivenFunction
    initial: str | GivenArray | None
    initial_coefficients: GivenArray | None
    lengths: tuple[float, ...]
    """Empty if there is a domain."""
    boundary: str
    sigma: str
    modes: tuple[int, ...]
    steps: tuple[int, ...]
    scheme: str
    """The first, if they are swept."""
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
    parameters: tuple[str, ...] = ()
    operator: str | None = None
    initial_spectrum: str | None = None
    multiplier: str | None = None
    calculus: str | None = None
    fields: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    """The keys of each field beside u."""
    point_fields: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The field of each point observable that is not of u."""
    adaptive: bool = True
    """False for a store whose quadrature did not follow narrow features, so that it stays alike."""
    domain: Region | None = None
    basis: Basis | None = None
    """That of a polygon or a mesh, once a store has fixed it."""
    initial_velocity: str | None = None
    tied: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The orders of integration that are given as expressions in time_order."""
    every: int | None = None
    stream: int | None = None
    """As it is written. `noise_stream` has the default filled in."""

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The swept keys and their values.

        Examples:
            >>> study.axes
            {'hurst': (0.4, 0.8)}
        """
        return {name: self.grid[name] for name in self.swept}

    @functools.cached_property
    def cases(self) -> list[Case]:
        """Every combination of the axes' values; the axis written last varies fastest.

        Examples:
            >>> [case["hurst"] for case in study.cases]
            [0.4, 0.8]
        """
        first = {name: values[0] for name, values in self.grid.items()}
        combinations = itertools.product(*self.axes.values())
        return [first | dict(zip(self.swept, values, strict=True)) for values in combinations]

    @property
    def levels(self) -> tuple[Level, ...]:
        """The modes and steps of each level, coarsest first.

        Examples:
            >>> study.levels[0]
            Level(modes=8, steps=8)
        """
        both = np.broadcast_arrays(self.modes, self.steps)
        return tuple(Level(int(modes), int(steps)) for modes, steps in zip(*both, strict=True))

    @property
    def kind(self) -> str:
        """What the levels refine: "time", "space", "joint", or nothing in an "ensemble".

        Examples:
            >>> study.kind
            'time'
        """
        kinds = (("ensemble", "time"), ("space", "joint"))
        return kinds[len(self.modes) > 1][len(self.steps) > 1]

    @property
    def resolutions(self) -> Floats:
        """What rates are taken against, for each level."""
        return np.array(self.modes if self.kind == "space" else self.steps, dtype=float)

    @property
    def space(self) -> Box | Disc | Meshed:
        if self.domain is None:
            return Box(self.lengths, self.boundary, self.adaptive)
        if isinstance(self.domain, Circle):
            return Disc(self.domain, self.boundary)
        return Meshed(self.domain, self.boundary, self.modes[-1], self.basis)

    @property
    def place(self) -> str:
        """The domain, in words."""
        sides = " × ".join(f"(0, {side:g})" for side in self.lengths)
        return described(self.domain) if self.domain else f"box {sides}"

    @property
    def field_names(self) -> tuple[str, ...]:
        """The parts of a stored state."""
        return "u", *self.fields, *[VELOCITY] * self.wave

    @property
    def wave(self) -> bool:
        return "time_order" not in self.parameters and self.grid.get("time_order") == (2,)

    @property
    def schemes(self) -> tuple[str, ...]:
        return self.grid.get("scheme", (self.scheme,))

    @functools.cached_property
    def noise_stream(self) -> int:
        """Which way a seed becomes noise."""
        return self.stream or default_stream(self)

    def on_stream(self, stream: int) -> "Study":
        """This study, drawn from `stream`. It names the stream only if it must."""
        return self if stream == self.noise_stream else self.replace(stream=stream)

    def value_of(self, key: str) -> Any:
        """Of a key outside [parameters], as it would be written; None if it is absent."""
        if key in self.tied:
            return self.tied[key]
        if key in (*CASE_KEYS, *OPTIONAL_AXES) or (key == "scheme" and key in self.grid):
            return None if key in self.parameters or key not in self.grid else self._axis(key)
        if key in DOMAIN_KEYS:
            return written_keys(self.domain).get(key)
        value = getattr(self, key)
        if key in ("modes", "steps") and len(value) == 1:
            return value[0]
        return (list(value) or None) if isinstance(value, tuple) else value

    def _axis(self, key: str) -> Any:
        return list(self.grid[key]) if key in self.swept else self.grid[key][0]

    def expressions(self) -> list[tuple[str, str]]:
        """Each text, after the key whose grammar it has."""
        found = [(key, getattr(self, key)) for key in EXPRESSION_KEYS]
        found += [entry for keys in self.fields.values() for entry in keys.items()]
        found += [("integral", what) for what in self.observables.values()]
        return [(key, text) for key, text in found if isinstance(text, str)]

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
        fields = self.field_names[1:] if key == "integral" else self.fields
        return parsed(key, text, (*variables(key, self.space.dimension, fields), *self.parameters))

    def describe(self, case: Case) -> str:
        shown = self.swept or [name for name in CASE_KEYS if name in case]
        return settings_text({name: case[name] for name in shown})

    def to_dict(self) -> dict[str, Any]:
        """The study as `load_study` takes it.

        Returns:
            A dictionary of sections, with the defaults filled in.

        Examples:
            >>> study.to_dict()["equation"]["boundary"]
            'dirichlet'
        """
        tables = {**SECTIONS, "parameters": self.parameters}
        place = {name: index for index, name in enumerate(self.swept)}
        document: dict[str, Any] = {}
        for section, every in tables.items():
            written = self._axis if section == "parameters" else self.value_of
            keys = [key for key in every if written(key) is not None]
            swept = [key for key in keys if key in place and isinstance(written(key), list)]
            # Axes trade places among themselves, since their order is the order of the cases.
            axes = iter(sorted(swept, key=place.__getitem__))
            ordered = [next(axes) if key in swept else key for key in keys]
            document[section] = {key: written(key) for key in ordered}
        document["fields"] = {name: dict(keys) for name, keys in self.fields.items()}
        document["observables"] = {
            name: {"integral": what} if isinstance(what, str) else {"point": list(what)}
            for name, what in self.observables.items()
        }
        for name, field in self.point_fields.items():
            document["observables"][name]["field"] = field
        sections = ("parameters" if n in self.parameters else SECTION_OF[n] for n in self.swept)
        homes = list(dict.fromkeys(sections))
        moving = iter(homes)
        order = [next(moving) if section in homes else section for section in document]
        return {section: document[section] for section in order if document[section]}

    def to_toml(self) -> str:
        """The study as a file. A function, an array or a mesh appears by its name.

        Returns:
            The text.

        Examples:
            >>> study.to_toml().splitlines()[0]
            '[equation]'
        """
        import tomli_w

        document = self.to_dict()
        for table in (document["equation"], document.get("domain", {})):
            for key, value in table.items():
                if isinstance(value, GivenArray | GivenFunction | GivenMesh):
                    table[key] = value.name
        # tomli-w gives each entry of a list its own line.
        text = re.sub(r",\n *\]", "]", tomli_w.dumps(document, indent=1))
        return re.sub(r",\n +", ", ", re.sub(r"\[\n +", "[", text))

    def differences(self, other: "Study") -> list[str]:
        """The keys in which two studies differ, other than by how many trajectories they ask."""
        mine, theirs = self._identity(), other._identity()
        absent = (None, "absent")
        differences = [
            f"{key}: {mine.get(key, absent)[1]} there, {theirs.get(key, absent)[1]} here"
            for key in mine | theirs
            if mine.get(key, absent)[0] != theirs.get(key, absent)[0]
        ]
        if differences and other.stream is None:
            # The default follows from the other keys, and those are reported already.
            return differences
        if not accepts_stream(other, self.noise_stream):
            streams = f"{self.noise_stream} there, {other.noise_stream} here"
            differences.append(f"sampling.stream: {streams}")
        return differences

    def _identity(self) -> dict[str, tuple[Any, str]]:
        result = {}
        for section, table in self.to_dict().items():
            for key, value in table.items():
                meaning = value
                if section == "observables" and "integral" in value:
                    meaning = self.tree("integral", value["integral"])
                elif section == "fields":
                    # Their order decides which noise each gets.
                    meaning = list(table).index(key), {k: self.tree(k, v) for k, v in value.items()}
                elif section in SECTIONS and key in EXPRESSION_KEYS and isinstance(value, str):
                    meaning = self.tree(key, value)
                if section != "sampling" or key not in (*_EXTENT_KEYS, "stream"):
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
def parsed(key: str, text: str, names: tuple[str, ...]) -> Node:
    return parse(text, names, operators=key in ("drift", "integral"))
