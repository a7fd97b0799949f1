"""The keys and parameters of a study that have no effect in any of its cases."""

from collections.abc import Iterator

from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.keys import COLOUR_KEYS
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.study.scope import written_name
from tfspde.spde.expressions.tree import names
from tfspde.spde.model.equation import Equation
from tfspde.spde.schemes import SCHEMES


def unused_keys(study: Study) -> Iterator[str]:
    """A message for each. A key that every study must have counts only if it is swept."""
    equations = [study_case.problem.equation for study_case in study_cases(study)]
    yield from _of_the_method(study, equations)
    yield from _of_the_noise(study, equations)
    yield from _of_the_fields(study, equations)
    yield from _parameters(study)


def _of_the_method(study: Study, equations: list[Equation]) -> Iterator[str]:
    if study.noise_steps and not any(SCHEMES[name].takes_noise_steps for name in study.schemes):
        yield f"noise_steps has no effect on the scheme {study.schemes[0]}"
    has_grid = study.has_space and any(equation.on_grid for equation in equations)
    if study.drift_grid and not has_grid:
        yield "drift_grid has no effect, as no term of this equation is worked out on a grid"
    if study.max_trajectories and not study.tolerance and not study.observables:
        yield "max_trajectories has no effect without tolerance"


def _of_the_noise(study: Study, equations: list[Equation]) -> Iterator[str]:
    if study.calculus and not any(map(_has_two_integrals, equations)):
        yield (
            "noise.calculus has no effect: Itô's and Stratonovich's integrals differ only at "
            "hurst = 0.5 and time_order = 1, for a multiplier that depends on a field"
        )
    fields = [field for equation in equations for field in equation.fields]
    if any(field.has_noise for field in fields):
        if len(study.grid["mu"]) > 1 and all(equation.noise.white for equation in equations):
            yield 'noise.mu has no effect: at hurst = 0.5, "tempered-ii" is white noise for any mu'
        return
    keys = [key for key in ("hurst", "mu", "law") if len(study.values_of(key)) > 1]
    if any(equation.evolution.noise_integration for equation in equations):
        keys.append("integration")
    for key in keys:
        yield f"noise.{key} has no effect, as there is no noise"


def _has_two_integrals(equation: Equation) -> bool:
    if not equation.noise.quadratic_variation or not equation.evolution.has_milstein_term:
        return False
    return any(not names(field.multiplier).isdisjoint(equation.names) for field in equation.fields)


def _of_the_fields(study: Study, equations: list[Equation]) -> Iterator[str]:
    every_field = [field for equation in equations for field in equation.fields]
    diffuses = any(field.operator is None and field.diffusivity for field in every_field)
    sweeps_alpha = "alpha" not in study.parameters and len(study.grid.get("alpha", ())) > 1
    if sweeps_alpha and not study.has_space:
        yield "equation.alpha has no effect with lengths = []"
    elif sweeps_alpha and not diffuses:
        yield "equation.alpha has no effect with diffusivity = 0"
    integrates = any(equation.evolution.drift_integration for equation in equations)
    if integrates and all(field.drift.written == 0 for field in every_field):
        yield "equation.drift_integration has no effect without a drift"
    if study.multiplier and all(equation.fields[0].sigma == 0 for equation in equations):
        yield "noise.multiplier has no effect with sigma = 0"
    for name, keys in study.fields.items():
        in_each_case = [field for field in every_field if field.name == name]
        if "multiplier" in keys and all(field.sigma == 0 for field in in_each_case):
            yield f"fields.{name}.multiplier has no effect without fields.{name}.sigma"
        if "alpha" in keys and not any(field.diffusivity for field in in_each_case):
            yield f"fields.{name}.alpha has no effect with fields.{name}.diffusivity = 0"


def _parameters(study: Study) -> Iterator[str]:
    used = {name for key, text in study.expressions() for name in names(study.tree(key, text))}
    if isinstance(study.drift, GivenFunction):
        # A store does not keep the function, which may then have taken any of them.
        used |= set(study.drift.wanted if study.drift.function else study.grid)
    for name in study.parameters:
        if name not in used:
            value = study.grid[name][0]
            yield f"parameters.{written_name(name)} = {value:g} is not used in any expression"
    if "rho" in used:
        return
    rhos = study.grid.get("rho", ())
    colours = [key for key in COLOUR_KEYS if study.has(key)]
    if colours and any(rhos) and "rho" not in study.parameters:
        yield f"noise.rho has no effect beside noise.{colours[0]}"
    elif len(rhos) > 1:
        yield "noise.rho has no effect, as sigma does not use it"
