"""The keys of a study, a row for each.

A new row is read, checked, stored, compared and, if it sweeps, made an axis, with no other change.
Its value is `study.value_of(name)`, or `case[name]` if it sweeps. `python docs/list_keys.py` brings
the manual's list in line with this table.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from tfspde.pipeline.study import formulas
from tfspde.pipeline.study.boundaries import BoundaryType
from tfspde.pipeline.study.compatibility import GENERAL_STREAM, RECURRENT_STREAM
from tfspde.pipeline.study.formulas import (
    Coefficients,
    Formula,
    FormulaOrFunction,
    FormulaOrValues,
    Formulas,
)
from tfspde.pipeline.study.mode_counts import ModeCounts
from tfspde.pipeline.study.value_types import (
    Count,
    Number,
    Several,
    ValueType,
    power_of_the_laplacian,
    time_order,
)
from tfspde.pipeline.study.values import choice, switch
from tfspde.spde.evolution import VELOCITY
from tfspde.spde.model.equation import CALCULI
from tfspde.spde.noise.covariance import MAX_HURST
from tfspde.spde.noise.laws import LAWS
from tfspde.spde.noise.laws.normalisation import NORMALISATIONS
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.boundaries import CONDITIONS

MAX_CASES = 10_000
MAX_LEVELS = 24
MAX_MODES = 8192
MAX_PROFILES = 1024
MAX_STEPS = 2**22
MAX_SNAPSHOTS = 10_001
MAX_TRAJECTORIES = 10**9


@dataclass(frozen=True)
class Key:
    section: str
    name: str
    type: ValueType | Formula | None
    """None for the keys of [domain], which `domain.py` reads together."""
    _: KW_ONLY
    since: int
    """The format of the first stores that can hold it."""
    meaning: str
    """One line for the manual, in Markdown."""
    default: Any = None
    """As it would be written. None if the key is then absent."""
    if_absent: str = "none"
    """What the manual says of a key with no default."""
    example: Any = None
    """Given for a key that is required: a value to suggest."""
    sweeps: bool = False
    """Whether a list of values is an axis of the grid of cases."""
    of_fields: bool = False
    """Whether each further field has it too."""
    extent: bool = False
    """Whether it says how much of a study to compute, and not which study it is."""
    aliases: tuple[str, ...] = ()
    """Other spellings that are accepted, in lower case."""
    mistaken_for: tuple[str, ...] = ()
    """Words that are too ambiguous to accept, and for which this key is suggested."""

    @property
    def place(self) -> str:
        """As messages name it."""
        return f"{self.section}.{self.name}"


_TABLE = (
    Key(
        "equation",
        "alpha",
        power_of_the_laplacian,
        since=1,
        meaning="The power of -Δ: 0 < α ≤ 1",
        if_absent="required, or `operator`",
        example=0.5,
        sweeps=True,
        of_fields=True,
        aliases=("α",),
    ),
    Key(
        "equation",
        "drift",
        FormulaOrFunction(formulas.of_fields_space_and_time, operators=True),
        since=1,
        meaning="f, in the fields, `x`, `y`, `z`, `t`, with [derivatives](equations.md)",
        default="0",
        of_fields=True,
        aliases=("f",),
    ),
    Key(
        "equation",
        "initial",
        FormulaOrValues(formulas.of_space),
        since=1,
        meaning="In `x`, `y`, `z`. Or [a file of values](initial-data.md)",
        if_absent='`"0"`',
        of_fields=True,
        aliases=("u0", "u_0"),
    ),
    Key(
        "equation",
        "initial_coefficients",
        Coefficients(formulas.no_variables),
        since=1,
        meaning="In place of `initial`: a `.npy` file of coefficients, cut or padded to the modes",
    ),
    Key(
        "equation",
        "lengths",
        Several(Number(least=1e-12, most=1e12), least=0, most=3),
        since=1,
        meaning="The box, with 1 to 3 sides. `[]` gives [an ordinary SDE](sde.md)",
        default=[1.0, 1.0],
    ),
    Key(
        "equation",
        "origin",
        Several(Number(least=-1e12, most=1e12), most=3),
        since=4,
        meaning="The box's [lowest corner](boxes.md)",
        if_absent="0 on each axis",
    ),
    Key(
        "equation",
        "boundary",
        BoundaryType(formulas.of_space_and_time),
        since=1,
        meaning="Or "
        + ", ".join(f'`"{name}"`' for name in CONDITIONS if name != "dirichlet")
        + "; or [values, Robin's condition, and one for each wall](boundaries.md)",
        default="dirichlet",
        of_fields=True,
    ),
    Key(
        "equation",
        "final_time",
        Number(least=1e-12, most=1e12),
        since=1,
        meaning="T",
        if_absent="required",
        example=0.5,
        sweeps=True,
        aliases=("t",),
    ),
    Key(
        "equation",
        "diffusivity",
        Number(least=0, most=1e24),
        since=2,
        meaning="ν ≥ 0, the factor of (-Δ)^α",
        if_absent="1",
        sweeps=True,
        of_fields=True,
        mistaken_for=("kappa", "κ", "nu", "ν", "d", "viscosity", "diffusion"),
    ),
    Key(
        "equation",
        "operator",
        Formula(formulas.of_the_eigenvalue),
        since=2,
        meaning="The symbol of A, in `eigenvalue`, in place of `alpha` and `diffusivity`",
        of_fields=True,
    ),
    Key(
        "equation",
        "linear",
        Formula(formulas.of_fields_space_and_time, operators=True),
        since=4,
        meaning="[L](linear.md): terms linear in the fields, which are solved together with A",
        if_absent='`"0"`',
        of_fields=True,
    ),
    Key(
        "equation",
        "initial_spectrum",
        Formula(formulas.of_the_mode),
        since=2,
        meaning="The variance of each mode of [random initial data](equations.md)",
        if_absent='`"0"`',
        of_fields=True,
    ),
    Key(
        "equation",
        "time_order",
        time_order,
        since=2,
        meaning="β, from 0.001 to 2: see [Orders in time](time-order.md)",
        if_absent="1",
        sweeps=True,
        aliases=("β",),
        mistaken_for=("beta",),
    ),
    Key(
        "equation",
        "initial_velocity",
        FormulaOrValues(formulas.of_space, column=VELOCITY),
        since=2,
        meaning="For β > 1. It takes what `initial` does",
        if_absent='`"0"`',
        of_fields=True,
        aliases=("v0",),
    ),
    Key(
        "equation",
        "damping",
        Number(least=0, most=1e12),
        since=2,
        meaning="For β = 2, the factor of the velocity",
        if_absent="0",
        sweeps=True,
    ),
    Key(
        "equation",
        "drift_integration",
        Number(least=0, most=1),
        since=2,
        meaning="For a fractional β, the order of an integral on f",
        if_absent="0",
        sweeps=True,
    ),
    Key(
        "domain",
        "shape",
        None,
        since=2,
        meaning='[`"disc"`, `"polygon"` or `"mesh"`](domains.md), in place of `lengths`',
        if_absent="a box",
    ),
    Key("domain", "radius", None, since=2, meaning="Of a disc", if_absent="1"),
    Key(
        "domain",
        "vertices",
        None,
        since=2,
        meaning="The corners of a polygon, or a shapely Polygon",
    ),
    Key("domain", "holes", None, since=2, meaning="The corners of each hole in a polygon"),
    Key("domain", "file", None, since=2, meaning="A mesh, or the outline of a polygon"),
    Key(
        "noise",
        "hurst",
        Number(above=0, most=MAX_HURST),
        since=1,
        meaning=f"0 < H ≤ {MAX_HURST:g}",
        if_absent="required, if there is noise",
        example=0.8,
        sweeps=True,
        aliases=("h",),
    ),
    Key(
        "noise",
        "mu",
        Number(least=0, most=1e12),
        since=1,
        meaning="The tempering. 0 gives plain fBm, for H < 1; H = ½ is then Brownian motion",
        if_absent="required, if there is noise",
        example=1.0,
        sweeps=True,
        aliases=("μ",),
        mistaken_for=("lambda", "λ"),
    ),
    Key(
        "noise",
        "law",
        choice(LAWS),
        since=4,
        meaning='Or `"tempered-ii"`, `"tempered-iii"`: [how it is tempered](noise.md#three-laws)',
        if_absent='`"tempered"`',
        sweeps=True,
    ),
    Key(
        "noise",
        "normalisation",
        choice(NORMALISATIONS),
        since=4,
        meaning='Or [`"standard"`](noise.md#the-normalisation), for a variance of 1 at t = 1',
        if_absent='`"paper"`',
        aliases=("normalization",),
    ),
    Key(
        "noise",
        "rho",
        Number(),
        since=1,
        meaning="A number for use in `sigma` and `initial_spectrum`",
        if_absent="required if it is used, else 0",
        example=0.75,
        sweeps=True,
        aliases=("ρ",),
    ),
    Key(
        "noise",
        "sigma",
        Formula(formulas.of_the_mode),
        since=1,
        meaning="The amplitude of each mode, in `eigenvalue` (of -Δ), `i`, `j`, `k`, `rho`",
        default="eigenvalue^(-rho)",
        of_fields=True,
        aliases=("σ",),
    ),
    Key(
        "noise",
        "covariance",
        Formula(formulas.of_two_points),
        since=4,
        meaning="In place of `sigma`: [a kernel](noise-in-space.md), in the distance `r`, or in "
        "`x`, `y`, `z` and `x2`, `y2`, `z2`",
        of_fields=True,
        mistaken_for=("kernel", "correlation"),
    ),
    Key(
        "noise",
        "space_hurst",
        Number(above=0, below=1),
        since=4,
        meaning="In place of `sigma`: the index of [the fractional Brownian "
        "sheet](noise-in-space.md), between 0 and 1",
        sweeps=True,
        of_fields=True,
    ),
    Key(
        "noise",
        "profiles",
        Formulas(formulas.of_space, most=MAX_PROFILES),
        since=4,
        meaning="In place of `sigma`: [a list of shapes](noise-in-space.md) in `x`, `y`, `z`, "
        "each with a β that all fields share",
        of_fields=True,
    ),
    Key(
        "noise",
        "multiplier",
        Formula(formulas.of_fields_space_and_time),
        since=2,
        meaning="[g](equations.md), in the fields, `x`, `y`, `z`, `t`",
        if_absent='`"1"`',
        of_fields=True,
    ),
    Key(
        "noise",
        "calculus",
        choice(CALCULI),
        since=2,
        meaning='`"ito"` or `"stratonovich"`',
        if_absent="required if g depends on a field at H = ½",
    ),
    Key(
        "noise",
        "integration",
        Number(least=0, most=1),
        since=2,
        meaning="For a fractional β, the order of an integral on the noise",
        if_absent="0",
        sweeps=True,
    ),
    Key(
        "discretization",
        "modes",
        ModeCounts(Several(Count(1, MAX_MODES), most=MAX_LEVELS)),
        since=1,
        meaning="Basis functions a side, or [for each axis](boxes.md): `{ x = 80, y = 16 }`. On a "
        "domain, N keeps about N^d eigenfunctions",
        if_absent="required",
        example=32,
        aliases=("n",),
    ),
    Key(
        "discretization",
        "steps",
        Several(Count(1, MAX_STEPS), most=MAX_LEVELS),
        since=1,
        meaning="Equal steps from 0 to T",
        if_absent="required",
        example=64,
        aliases=("m",),
        mistaken_for=("dt", "tau"),
    ),
    Key(
        "discretization",
        "scheme",
        choice(SCHEMES),
        since=1,
        meaning='At β = 1, start with `"exponential"`; see [Schemes](schemes.md)',
        if_absent='`"split-euler"`, or the one for β',
        sweeps=True,
    ),
    Key(
        "discretization",
        "noise_steps",
        Count(1, MAX_STEPS),
        since=1,
        meaning="One grid, a multiple of every level, for `split-euler`'s noise sum. It hides that "
        "sum's own error from the differences of levels",
        if_absent="each level's own",
    ),
    Key(
        "discretization",
        "stop_one_step_short",
        switch,
        since=1,
        meaning="Reads each level at T - τ. It exists to [reproduce the paper](paper.md)",
        default=False,
    ),
    Key(
        "discretization",
        "drift_grid",
        Number(least=1, most=16),
        since=1,
        meaning="Grid points a mode for [the drift's projection](method.md), 1 to 16",
        if_absent="by the drift",
    ),
    Key(
        "sampling",
        "trajectories",
        Count(1, MAX_TRAJECTORIES),
        since=1,
        meaning="Of each case",
        default=1000,
        extent=True,
        aliases=("k",),
        mistaken_for=("samples",),
    ),
    Key(
        "sampling",
        "seed",
        Count(0, 2**63 - 1),
        since=1,
        meaning="A whole number; `None` is refused",
        default=0,
    ),
    Key(
        "sampling",
        "tolerance",
        Number(above=0, below=1),
        since=1,
        meaning="Adds trajectories until this [relative standard error](accuracy.md) is reached",
        extent=True,
    ),
    Key(
        "sampling",
        "max_trajectories",
        Count(1, MAX_TRAJECTORIES),
        since=1,
        meaning="The most that a tolerance may lead to",
        if_absent="100 000, or `trajectories` if that is more",
        extent=True,
    ),
    Key(
        "sampling",
        "stream",
        Count(GENERAL_STREAM, RECURRENT_STREAM),
        since=3,
        meaning="[Which way a seed becomes noise](#seeds-and-streams): 1, 2 or 3",
        if_absent="by the equation",
    ),
    Key(
        "output",
        "snapshots",
        Several(Number(least=0), least=0, most=MAX_SNAPSHOTS),
        since=1,
        meaning="Times at which states are stored too. Every level must have a step there",
        default=[],
    ),
    Key(
        "output",
        "every",
        Count(1, MAX_STEPS),
        since=2,
        meaning="Stores [each observable over time](accuracy.md), at every n-th step",
    ),
)
KEYS = {key.name: key for key in _TABLE}

CASE_KEYS = ("alpha", "hurst", "mu", "rho", "final_time")
"""The keys that every table of results has a column for, in the order of those columns."""
COLOUR_KEYS = ("covariance", "space_hurst", "profiles")
"""Each stands in place of sigma."""


def sections() -> dict[str, list[str]]:
    """The names of each section's keys."""
    names: dict[str, list[str]] = {}
    for key in KEYS.values():
        names.setdefault(key.section, []).append(key.name)
    return names


def formula_keys() -> list[Key]:
    return [key for key in KEYS.values() if isinstance(key.type, Formula)]


def field_keys() -> list[str]:
    """The names of the keys that a further field takes."""
    return [key.name for key in KEYS.values() if key.of_fields]


def formula_of(name: str) -> Formula:
    """The type of a key that holds an expression. In a further field, even a number is one."""
    own_type = KEYS[name].type
    return own_type if isinstance(own_type, Formula) else Formula(formulas.no_variables)
