"""The keys of a study and what each may hold, taken one at a time."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from tfspde.pipeline.study import values
from tfspde.pipeline.study.compatibility import DIRECT_STREAM, GENERAL_STREAM
from tfspde.pipeline.study.model import FIELD_KEYS, MAX_TRAJECTORIES, SECTION_OF, SECTIONS
from tfspde.spde.model.equation import CALCULI
from tfspde.spde.noise.covariance import MAX_HURST
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.box import BOUNDARIES

MAX_CASES = 10_000
MAX_LEVELS = 24
MAX_MODES = 8192
MAX_STEPS = 2**22
MAX_SNAPSHOTS = 10_001
MAX_NAMES = 32
MAX_FIELDS = 8
NAMED_TABLES = ("parameters", "observables")

_SYMBOLS = {
    "h": "hurst",
    "t": "final_time",
    "n": "modes",
    "m": "steps",
    "k": "trajectories",
    "α": "alpha",
    "μ": "mu",
    "ρ": "rho",
    "σ": "sigma",
    "f": "drift",
    "u0": "initial",
    "u_0": "initial",
    "β": "time_order",
    "v0": "initial_velocity",
}
_LOOKALIKES = {"lambda": "mu", "λ": "mu", "dt": "steps", "tau": "steps", "samples": "trajectories"}
_LOOKALIKES |= dict.fromkeys(
    ("kappa", "κ", "nu", "ν", "d", "viscosity", "diffusion"), "diffusivity"
)
_LOOKALIKES |= {"beta": "time_order"}


def _number(**limits: Any) -> Any:
    return Annotated[float, Field(**limits), BeforeValidator(values.number)]


def _count(least: int, most: int) -> Any:
    return Annotated[int, Field(ge=least, le=most), BeforeValidator(values.count)]


def _some(item: Any, most: int, least: int = 1) -> Any:
    """One item or a list of them, as a tuple."""

    def listed(value: Any) -> tuple[Any, ...]:
        if values.is_list(value) and not least <= len(value) <= most:
            raise ValueError(f"it has {len(value)} entries; it takes {least} to {most}")
        return tuple(value) if values.is_list(value) else (value,)

    return Annotated[tuple[item, ...], BeforeValidator(listed)]


def _word(reader: Callable[[Any], Any]) -> Any:
    return Annotated[Any, BeforeValidator(reader)]


def _time_order(value: Any) -> float:
    if not (1e-3 <= (order := values.number(value)) <= 1 or order == 2):
        raise ValueError("it must be from 0.001 to 1, or 2 for the wave equation")
    return order


_Numbers: Any = _some(_number(), MAX_CASES)
_Alphas: Any = _some(_number(gt=0, le=1), MAX_CASES)
_Lengths: Any = _some(_number(ge=1e-12, le=1e12), 3)
_Times: Any = _some(_number(ge=1e-12, le=1e12), MAX_CASES)
_Hursts: Any = _some(_number(gt=0, le=MAX_HURST), MAX_CASES)
_Mus: Any = _some(_number(ge=0, le=1e12), MAX_CASES)
_Modes: Any = _some(_count(1, MAX_MODES), MAX_LEVELS)
_Steps: Any = _some(_count(1, MAX_STEPS), MAX_LEVELS)
_NoiseSteps: Any = _count(1, MAX_STEPS)
_Trajectories: Any = _count(1, MAX_TRAJECTORIES)
_Seed: Any = _count(0, 2**63 - 1)
_Stream: Any = _count(GENERAL_STREAM, DIRECT_STREAM)
_Diffusivities: Any = _some(_number(ge=0, le=1e24), MAX_CASES)
_Calculus: Any = _word(values.choice(CALCULI))
_Factor: Any = _number(ge=1, le=16)
_Tolerance: Any = _number(gt=0, lt=1)
_Snapshots: Any = _some(_number(ge=0), MAX_SNAPSHOTS, least=0)
_Boundary: Any = _word(values.choice(BOUNDARIES))
_Schemes: Any = _some(_word(values.choice(SCHEMES)), len(SCHEMES))
_Orders: Any = _some(_word(_time_order), MAX_CASES)
_Integrations: Any = _some(_number(ge=0, le=1), MAX_CASES)
_Switch: Any = _word(values.switch)


class Schema(BaseModel):
    """None stands for a key that is absent. `load` says which are required."""

    model_config = ConfigDict(extra="forbid")

    alpha: _Alphas = None
    drift: Any = "0"
    initial: Any = None
    initial_coefficients: Any = None
    lengths: _Lengths = (1.0, 1.0)
    boundary: _Boundary = "dirichlet"
    final_time: _Times = None
    diffusivity: _Diffusivities = None
    operator: Any = None
    initial_spectrum: Any = None
    multiplier: Any = None
    calculus: _Calculus = None
    hurst: _Hursts = None
    mu: _Mus = None
    rho: _Numbers = None
    sigma: Any = "eigenvalue^(-rho)"
    modes: _Modes = None
    steps: _Steps = None
    scheme: _Schemes = None
    noise_steps: _NoiseSteps = None
    stop_one_step_short: _Switch = False
    drift_grid: _Factor = None
    trajectories: _Trajectories = 1000
    seed: _Seed = 0
    tolerance: _Tolerance = None
    max_trajectories: _Trajectories = None
    snapshots: _Snapshots = ()
    time_order: _Orders = None
    initial_velocity: Any = None
    damping: _Mus = None
    integration: _Integrations = None
    drift_integration: _Integrations = None
    every: _NoiseSteps = None
    stream: _Stream = None


def validate(written: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    """The keys that are valid or take their default. The others are left out and reported."""
    try:
        return dict(Schema(**written))
    except ValidationError as failure:
        bad = {}
        for error in failure.errors():
            reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            bad[str(error["loc"][0])] = reason
        for key, reason in bad.items():
            mistakes.append(f"{SECTION_OF[key]}.{key} = {values.shown(written[key])}: {reason}")
        rest = Schema(**{key: value for key, value in written.items() if key not in bad})
        return {key: value for key, value in rest if key not in bad}


def gather(document: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    """The document's values under their proper names, in the order written.

    An entry of a table of names is under "parameters.NAME" or "observables.NAME", and a further
    field's key under "fields.NAME.KEY".
    """
    written: dict[str, Any] = {}
    for title, table in document.items():
        section = _plain(title).replace("discretisation", "discretization")
        if section.partition(".")[0] == "fields" and isinstance(table, Mapping):
            name = str(title).partition(".")[2]
            written |= _field_keys({name: table} if name else table, mistakes)
            continue
        if not isinstance(table, Mapping) or section not in (*SECTIONS, *NAMED_TABLES):
            mistakes.append(_misplaced(str(title)[:60], section, table))
            continue
        for spelling, value in table.items():
            if section in NAMED_TABLES:
                key = f"{section}.{unicodedata.normalize('NFKC', str(spelling)).strip()}"
            elif (key := proper_key(spelling)) not in SECTIONS[section]:
                mistakes.append(f"{section}.{str(spelling)[:60]} {_unknown(key, section)}")
                continue
            if key in written:
                mistakes.append(f"{section}.{spelling} repeats {key}; keep one")
            elif value is not None or key == "seed":
                written[key] = value
        if len(mistakes) > 100:
            break
    return written


def _field_keys(fields: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    written: dict[str, Any] = {}
    for spelling, table in fields.items():
        name = unicodedata.normalize("NFKC", str(spelling)[:60]).strip()
        if not isinstance(table, Mapping) or "." in name:
            mistakes.append(
                f"fields.{name}: give each field a section of its own, as in [fields.v]"
            )
            continue
        # This keeps a field that has no key of its own.
        written[f"fields.{name}."] = ""
        for key, value in table.items():
            if proper_key(key) in FIELD_KEYS:
                written[f"fields.{name}.{proper_key(key)}"] = value
            else:
                hint = (
                    values.suggestion(proper_key(key), FIELD_KEYS)
                    or f"; a field takes {', '.join(FIELD_KEYS)}"
                )
                mistakes.append(f"fields.{name}.{str(key)[:60]} is not a key{hint}")
    return written


def _plain(key: Any) -> str:
    text = unicodedata.normalize("NFKC", str(key)[:100]).strip().lower()
    return re.sub(r"[\s\-–−]+", "_", text)


def proper_key(key: Any) -> str:
    joined = {name.replace("_", ""): name for name in SECTION_OF}
    return (_SYMBOLS | joined).get(_plain(key), _plain(key))


def _unknown(key: str, section: str) -> str:
    if key in SECTION_OF:
        return f"belongs under [{SECTION_OF[key]}]"
    if key in _LOOKALIKES:
        return f"is not a key; did you mean {_LOOKALIKES[key]}?"
    hint = values.suggestion(key, SECTIONS[section]) or values.suggestion(key, SECTION_OF)
    listed = f"; [{section}] takes {', '.join(SECTIONS[section])}"
    return f"is not a key{hint or listed + ', and a constant of your own goes under [parameters]'}"


def _misplaced(title: str, section: str, table: Any) -> str:
    sections = (*SECTIONS, *NAMED_TABLES, "fields")
    if isinstance(table, Mapping):
        hint = values.suggestion(section, sections) or f"; they are {', '.join(sections)}"
        return f"[{title}] is not a section{hint}"
    if proper_key(title) in SECTION_OF:
        return f"{title} belongs under [{SECTION_OF[proper_key(title)]}]"
    return f"{title} stands outside a section{values.suggestion(section, [*SECTION_OF, *sections])}"
