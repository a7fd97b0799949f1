"""From the cases of a study to the problems that the core solves."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.boundaries import walls_of
from tfspde.pipeline.study.colour import colour_in
from tfspde.pipeline.study.compatibility import DIRECT_STREAM, RECURRENT_STREAM
from tfspde.pipeline.study.evolution import TIME_KEYS, evolution_of
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.formulas import Expression
from tfspde.pipeline.study.keys import field_keys, formula_of
from tfspde.pipeline.study.linear import refuse_jumps_beside_a_flux, refuse_too_large
from tfspde.pipeline.study.model import Case, Study
from tfspde.pipeline.study.noise_law import noise_of
from tfspde.pipeline.study.path_observables import first_times, in_working_order, reached_name
from tfspde.spde.analysis.undefined import is_defined_everywhere
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import ExpressionError, bind
from tfspde.spde.model.drift import Drift
from tfspde.spde.model.equation import Equation, Field, Given
from tfspde.spde.model.lift import Lift
from tfspde.spde.model.lifted_expressions import of_whole_fields
from tfspde.spde.model.linear import linear_of
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import FirstTime, Reached, of_paths
from tfspde.spde.model.problem import DataError, Problem
from tfspde.spde.schemes import SCHEMES


@dataclass(frozen=True)
class StudyCase:
    """One case of a study, in the core's terms."""

    problem: Problem
    observables: Mapping[str, Observable]
    seed: int
    label: str
    """The case, as messages name it."""
    written: Mapping[tuple[str, str], str]
    """For a field and a key, how that stands in the study."""

    @contextlib.contextmanager
    def in_numbers(self) -> Iterator[Problem]:
        """A copy of the problem to work out arrays on, which this object will then not keep."""
        try:
            yield dataclasses.replace(self.problem)
        except DataError as error:
            written = self.written[error.field, error.key]
            raise InputError(f"{written}, at {self.label}, {error.reason}") from None


@functools.lru_cache(maxsize=32)
def study_cases(study: Study) -> tuple[StudyCase, ...]:
    """Each study is turned into problems once. That computes nothing of their size."""
    poser = _Poser(study)
    return tuple(poser.pose(case) for case in study.cases)


def first_case(study: Study) -> StudyCase:
    """For a study that is made only to be tried, and would push others out of the cache."""
    return _Poser(study).pose(study.cases[0])


class _Poser:
    """Holds what all the cases of a study share."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.space = study.space
        self.keys = {field: study.keys_of(field) for field in ("u", *study.fields)}
        self.field_keys = field_keys()
        """Each but `boundary` is an attribute of `Field` too, or stands in place of its sigma."""
        self.written = {
            (field, key): _as_written(study.place_of(field, key), keys.get(key))
            for field, keys in self.keys.items()
            for key in self.field_keys
        }

    def pose(self, case: Case) -> StudyCase:
        study = self.study
        equation = self._equation(case)
        scheme = SCHEMES[case.get("scheme", study.scheme)].suited_to(equation.evolution)
        observables = self._observables(case, equation)
        problem = Problem(
            equation,
            final_time=case["final_time"] - study.start_time,
            scheme=scheme,
            levels=study.levels,
            noise_steps=study.noise_steps if scheme.takes_noise_steps else None,
            stop_one_step_short=study.stop_one_step_short,
            drift_grid=study.drift_grid,
            snapshots=tuple(time - study.start_time for time in study.snapshots),
            start_time=study.start_time,
            direct_white_noise=study.noise_stream >= DIRECT_STREAM,
            recurrent_noise=study.noise_stream >= RECURRENT_STREAM,
            shared_noise="scheme" in case,
            every=study.every,
            series=tuple(observables.values()) if study.every else (),
            followed=tuple(of_paths(observables).values()),
        )
        for field in equation.fields:
            if field.linear.terms:
                with self._blaming(self.written[field.name, "linear"], case):
                    refuse_too_large(equation, problem.modes)
                    refuse_jumps_beside_a_flux(equation, field)
        if study.earlier_run:
            index = study.earlier_run.case_for(study, case)
            earlier = study_cases(study.earlier_run.study)[index]
            problem = study.earlier_run.continued(index, earlier, problem)
        return StudyCase(problem, observables, study.seed, study.describe(case), self.written)

    def _equation(self, case: Case) -> Equation:
        lift = self._lift(case)
        fields = tuple(self._field(name, case, lift) for name in self.keys)
        noise = noise_of(self.study, case)
        in_time = {key: case[key] for key in TIME_KEYS if self.study.values_of(key)}
        try:
            evolution = evolution_of(in_time, self.study.tied)
        except ExpressionError as error:
            raise InputError(str(error)) from None
        return Equation(self.space, fields, noise, self.study.calculus, evolution, lift=lift)

    def _lift(self, case: Case) -> Lift | None:
        """None if all boundary values are 0."""
        values = []
        for name, keys in self.keys.items():
            walls = walls_of(keys.get("boundary", "dirichlet"), self.space.dimension)
            if not self.space.along_axes and self.space.dimension > 1:
                walls = walls[:1]
            with self._blaming(self.written[name, "boundary"], case):
                values.append(tuple(bind(wall.tree, self._parameters(case)) for wall in walls))
        if all(value == 0 for on_walls in values for value in on_walls):
            return None
        return Lift(self.space, tuple(values), case["final_time"], len(self.study.further_parts))

    def _field(self, name: str, case: Case, lift: Lift | None) -> Field:
        attributes: dict[str, Any] = {"drift": 0.0, "initial": 0.0, "sigma": 0.0}
        attributes["alpha"] = case.get("alpha", 1.0)
        if not self.study.has_space:
            attributes["diffusivity"] = 0.0
        if name == "u" and self.study.values_of("diffusivity"):
            attributes["diffusivity"] = case["diffusivity"]
        if name == "u" and self.study.values_of("space_hurst"):
            attributes["space_hurst"] = case["space_hurst"]
        for key in self.field_keys:
            if key == "boundary":
                continue
            with self._blaming(self.written[name, key], case):
                if key in self.keys[name]:
                    attributes[key] = _in_case(self.keys[name][key], self._constants(key, case))
                if key in ("drift", "multiplier") and key in attributes:
                    attributes[key] = of_whole_fields(attributes[key], lift, tuple(self.keys))
                if key == "drift":
                    attributes[key] = self._drift(attributes[key], case)
                attributes["sigma"] = colour_in(attributes) or attributes["sigma"]
                if key == "linear" and key in attributes:
                    attributes[key] = linear_of(attributes[key], self.space, tuple(self.keys))
                # Checked after each key, so that the one which breaks it is blamed.
                _require_diffusion(attributes["alpha"], attributes.get("diffusivity", 0))
        coefficients = self.keys[name].get("initial_coefficients")
        if coefficients:
            attributes["initial"] = Given(coefficients.values, sampled=False)
        return Field(name, **attributes)

    def _drift(self, body: Any, case: Case) -> Drift:
        drift = Drift.of(body, self.space, tuple(self.keys))
        scheme = case.get("scheme", self.study.scheme)
        if SCHEMES[scheme].pointwise_only and not drift.pointwise:
            raise ExpressionError(f"{scheme} takes only a pointwise drift; use exponential")
        return drift

    def _observables(self, case: Case, equation: Equation) -> dict[str, Observable]:
        entries = self.study.observable_keys
        runs_away = bool(first_times(entries)) and is_defined_everywhere(equation)
        observables: dict[str, Observable] = {}
        for name in in_working_order(entries):
            with self._blaming(f"observables.{name}", case):
                observable = entries[name].in_case(
                    self._parameters(case), self.study.field_names, observables, runs_away
                )
            observables[name] = observable
            if isinstance(observable, FirstTime):
                observables[reached_name(name)] = Reached.belonging_to(name, observable)
        return {name: observables[name] for name in self.study.observables}

    def _parameters(self, case: Case) -> Case:
        """Not the whole case, as a field may be called rho or mu."""
        return {name: case[name] for name in self.study.parameters}

    def _constants(self, key: str, case: Case) -> Case:
        """The numbers that the expression at `key` may use."""
        parameters = self._parameters(case)
        return parameters | {"rho": case["rho"]} if formula_of(key).is_spectral else parameters

    @contextlib.contextmanager
    def _blaming(self, written: str, case: Case) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise InputError(f"{written} at {self.study.describe(case)}: {error}") from None


def _require_diffusion(alpha: float, diffusivity: float) -> None:
    if not 0 < alpha <= 1 or diffusivity < 0:
        raise ExpressionError(
            "it takes 0 < alpha ≤ 1 and diffusivity ≥ 0; for any other symbol, write "
            'operator in their place, as in "eigenvalue^2"'
        )


def _as_written(place: str, value: Any) -> str:
    return f'{place} = "{value}"' if isinstance(value, str) else place


def _in_case(value: Expression | list[Expression] | GivenFunction | GivenArray, case: Case) -> Any:
    """What the core takes for the value of a field's key."""
    if isinstance(value, GivenFunction):
        return functools.partial(_call, value, case)
    if isinstance(value, GivenArray):
        return Given(value.values, sampled=True, error=value.error)
    if isinstance(value, list):
        return tuple(bind(entry.tree, case) for entry in value)
    return bind(value.tree, case)


def _call(function: GivenFunction, case: Case, values: Mapping[str, Any]) -> Floats:
    return function.call({**case, **values})
