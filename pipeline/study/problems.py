"""From the cases of a study to the problems that the core solves."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.compatibility import DIRECT_STREAM
from tfspde.pipeline.study.evolution import evolution_of
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.model import (
    EXPRESSION_KEYS,
    FIELD_KEYS,
    OPTIONAL_AXES,
    SECTION_OF,
    Case,
    Study,
)
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import ExpressionError, bind
from tfspde.spde.model.drift import Drift
from tfspde.spde.model.equation import Equation, Field, Given
from tfspde.spde.model.observables import Integral, Observable, PointValue
from tfspde.spde.model.problem import DataError, Problem
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.schemes import SCHEMES


@dataclass(frozen=True)
class Posed:
    """One case of a study, in the core's terms."""

    problem: Problem
    observables: Mapping[str, Observable]
    seed: int
    label: str
    """The case, as messages name it."""
    written: Mapping[tuple[str, str], str]
    """For a field's key, how it stands in the study."""

    @contextlib.contextmanager
    def in_numbers(self) -> Iterator[Problem]:
        """A copy of the problem to work out arrays on, which this object will then not keep."""
        try:
            yield dataclasses.replace(self.problem)
        except DataError as error:
            written = self.written[error.field, error.key]
            raise InputError(f"{written}, at {self.label}, {error.reason}") from None


@functools.lru_cache(maxsize=32)
def posed_cases(study: Study) -> tuple[Posed, ...]:
    """Each study is turned into problems once. That computes nothing of their size."""
    return tuple(_pose(study, case) for case in study.cases)


def _pose(study: Study, case: Case) -> Posed:
    written: dict[tuple[str, str], str] = {}
    own = {key: study.value_of(key) for key in EXPRESSION_KEYS}
    tables = {"u": {key: value for key, value in own.items() if value is not None}, **study.fields}
    label, names, scheme_name = (
        study.describe(case),
        tuple(tables),
        case.get("scheme", study.scheme),
    )
    scheme = SCHEMES[scheme_name]
    given = {key: case[key] for key in OPTIONAL_AXES if key in case and key not in study.parameters}

    @contextlib.contextmanager
    def naming(what: str) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise InputError(f"{what} at {label}: {error}") from None

    def field(name: str, keys: Mapping[str, Any]) -> Field:
        found: dict[str, Any] = {"drift": 0.0, "initial": 0.0, "sigma": 0.0}
        found["alpha"] = case.get("alpha", 1.0)
        if name == "u" and "diffusivity" in given:
            found["diffusivity"] = given["diffusivity"]
        for key in (*FIELD_KEYS, "initial_velocity"):
            text = keys.get(key)
            place = f"{SECTION_OF[key] if name == 'u' else f'fields.{name}'}.{key}"
            written[name, key] = f'{place} = "{text}"' if isinstance(text, str) else place
            with naming(written[name, key]):
                if isinstance(text, str):
                    found[key] = bind(study.tree(key, text), case)
                elif isinstance(text, GivenFunction):
                    found[key] = functools.partial(_call, text, case)
                if key == "drift":
                    found[key] = Drift.of(found[key], study.space, names)
                    if scheme.pointwise_only and not found[key].pointwise:
                        raise ExpressionError(
                            f"{scheme_name} takes only a pointwise drift; use exponential"
                        )
                if not (0 < found["alpha"] <= 1 and found.get("diffusivity", 0) >= 0):
                    raise ExpressionError("it takes 0 < alpha ≤ 1 and diffusivity ≥ 0")
        if name == "u" and (array := study.given_array):
            found["initial"] = Given(array.values, array is study.initial, array.error)
        return Field(name, **found)

    fields = tuple(field(name, keys) for name, keys in tables.items())
    observables: dict[str, Observable] = {}
    for name, what in study.observables.items():
        with naming(f'the observable = "{what}"'):
            observables[name] = (
                Integral(bind(study.tree("integral", what), case), study.field_names)
                if isinstance(what, str)
                else PointValue(what, study.field_names, study.point_fields.get(name, "u"))
            )
    noise = Noise(case["hurst"], case["mu"])
    problem = Problem(
        Equation(study.space, fields, noise, study.calculus, evolution_of(given, study.tied)),
        final_time=case["final_time"],
        scheme=scheme,
        levels=study.levels,
        noise_steps=study.noise_steps if scheme.takes_noise_steps else None,
        stop_one_step_short=study.stop_one_step_short,
        drift_grid=study.drift_grid,
        snapshots=study.snapshots,
        direct_white_noise=study.noise_stream >= DIRECT_STREAM,
        shared_noise="scheme" in case,
        every=study.every,
        series=tuple(observables.values()) if study.every else (),
    )
    return Posed(problem, observables, study.seed, label, written)


def _call(function: GivenFunction, case: Case, values: Mapping[str, Any]) -> Floats:
    return function.call({**case, **values})
