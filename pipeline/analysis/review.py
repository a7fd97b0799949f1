"""What can be said of a study before anything is solved."""

import math
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.model import Study, variables
from tfspde.pipeline.study.problems import Posed, posed_cases
from tfspde.spde.analysis import theory
from tfspde.spde.evolution import VELOCITY, Evolution
from tfspde.spde.expressions.tree import names
from tfspde.spde.model.equation import STRATONOVICH
from tfspde.spde.model.observables import PointValue
from tfspde.spde.model.problem import DataError
from tfspde.spde.model.structure import degree
from tfspde.spde.schemes import SCHEMES


def refuse_ill_posed(study: Study) -> None:
    """Raises `InputError`. The costly projections are tried on the first few cases only."""
    distinct = {
        posed.problem.equation.fields: posed
        for posed in posed_cases(study)
        if not study.given_array
    }
    for count, posed in enumerate(distinct.values() or posed_cases(study)):
        with posed.in_numbers() as problem:
            for field in problem.equation.fields:
                if theory.smoothing(field) < 0:
                    key = "drift" if field.operator is None else "operator"
                    raise DataError(
                        field.name,
                        key,
                        "makes ever finer modes grow ever faster, so the equation is ill posed",
                    )
            if count < 8:
                _ = problem.sigma, problem.initial, problem.forcing, problem.initial_deviations
            if count < 8 or study.operator:
                order, least = problem.equation.evolution.order, float(problem.decay_rates.min())
                growth = (
                    math.exp(min(math.log(max(-least, 1e-300)) / order, 200)) * problem.final_time
                )
                if (
                    not problem.scheme.convolved
                    and order < 2
                    and growth >= study.steps[0] * (1 - 1e-12)
                ):
                    raise InputError(
                        f"at {posed.label} a mode grows too fast for an implicit step; take more "
                        f"than {growth:.0f} steps" + ', or scheme = "exponential"' * (order == 1)
                    )


def review(study: Study, norm: Norm = L2) -> list[Finding]:
    found = [
        Finding("rough-noise", message, {key: case[key] for key in study.swept})
        for case, posed in zip(study.cases, posed_cases(study), strict=True)
        for message in _roughness(posed, norm)
    ]
    return [*found, *_given(study), *(Finding("no-effect", text) for text in _unused(study))]


def _roughness(posed: Posed, norm: Norm) -> Iterator[str]:
    equation, grows = posed.problem.equation, "The figures will grow with the number of modes."
    space, evolution, rough = equation.space, equation.evolution, posed.problem.modes > 1
    for field in equation.fields:
        whose = f" of {field.name}" * (len(equation.fields) > 1)
        gamma = theory.regularity(equation, field) if rough else math.inf
        if evolution.noise_gain(equation.noise.hurst) <= 1e-12 and 0 not in (
            field.sigma,
            field.multiplier,
        ):
            yield (
                f"the noise{whose} is too rough in time for a solution to exist: it takes hurst + "
                "time_order + integration > 1. The figures will grow with the number of steps. "
                "Raise noise.integration or hurst"
            )
        elif gamma <= 0:
            yield (
                f"the noise{whose} is too rough for a solution to exist: with sigma ~ "
                "eigenvalue^-rho over the modes of d axes it takes 2 rho + "
                f"{_gain_text(evolution)} > d/2. {grows} Let sigma fall faster along every axis"
            )
        elif (
            evolution.wave
            and gamma <= theory.smoothing(field)
            and (norm.energy or _measures_velocity(posed))
        ):
            yield (
                "the velocity is too rough to have a finite energy: that takes 2 rho + alpha "
                f"min(hurst - 1/2, 1) > d/2. {grows} Let sigma fall faster"
            )
        elif gamma <= norm.sobolev:
            yield (
                f"the solution has no finite Sobolev norm of order {gamma:g} or more. {grows} "
                "Take a lower order"
            )
        elif rough and theory.squares_a_rough_derivative(equation, field):
            yield (
                f"the drift{whose} squares a derivative that this noise makes infinite. {grows} "
                "Let sigma fall faster, or take the mean off the drift"
            )
        elif (
            rough
            and not evolution.wave
            and (equation.calculus, equation.noise.hurst) == (STRATONOVICH, 0.5)
            and field.name in names(field.multiplier)
            and theory.smoothness(space, field.sigma, 0) <= 0
        ):
            yield (
                f"Stratonovich's integral{whose} needs a finite sum of sigma². {grows} Let sigma "
                'fall faster, or take "ito"'
            )
        gain = theory.smoothing(field) and theory.smoothing(field) * evolution.data_gain
        if (
            gain < math.inf
            and theory.smoothness(space, field.initial_spectrum, gain, squared=True) <= 0
        ):
            yield (
                f"the initial spectrum{whose} has no finite sum, and too little smooths it. "
                f"{grows} Let it fall faster"
            )


def _gain_text(evolution: Evolution) -> str:
    if evolution.wave:
        return "alpha min(hurst + 1/2, 2)"
    if evolution.has_memory:
        return "2 alpha min((hurst + time_order + integration - 1)/time_order, 1)"
    return "2 alpha min(hurst, 1)"


def _measures_velocity(posed: Posed) -> bool:
    """At a point, or other than linearly."""
    return any(
        each.field == VELOCITY
        if isinstance(each, PointValue)
        else degree(each.integrand, {VELOCITY: 1}) not in (0, 1)
        and VELOCITY in names(each.integrand)
        for each in posed.observables.values()
    )


def _given(study: Study) -> Iterator[Finding]:
    drift, initial = study.drift, study.initial
    others = (*variables("drift", study.space.dimension, study.fields)[1:], *study.parameters)
    if isinstance(drift, GivenFunction) and drift.first in others:
        yield Finding(
            "drift-argument",
            f"the drift's first argument is called {drift.first}, but it is given u; call it u, "
            f"and add {drift.first} after it if that is wanted too",
        )
    if isinstance(initial, GivenArray) and initial.values is not None and not initial.spans:
        cells, lengths = np.subtract(initial.values.shape, 1), np.ptp(study.space.bounds, axis=1)

        def uneven(counts: np.ndarray) -> float:
            return float(np.ptp(np.log(counts / lengths)))

        # NumPy's meshgrid swaps the first two axes, and images reverse all.
        if len(cells) > 1 and uneven(cells) > 0.2 > 2 * min(
            uneven(cells[::-1]), uneven(np.r_[cells[1::-1], cells[2:]])
        ):
            yield Finding(
                "axis-order",
                f"equation.initial has the shape {initial.values.shape}, which fits the "
                f"{study.place} only with its axes swapped; they are read as x, y, z. "
                'Transpose it, use meshgrid(..., indexing="ij"), or pass a labelled DataArray',
            )


def _unused(study: Study) -> Iterator[str]:
    if study.noise_steps and not SCHEMES[study.schemes[0]].takes_noise_steps:
        yield f"noise_steps has no effect on the scheme {study.schemes[0]}"
    if study.max_trajectories and not study.tolerance and not study.observables:
        yield "max_trajectories has no effect without tolerance"
    used = {name for key, text in study.expressions() for name in names(study.tree(key, text))}
    if isinstance(study.drift, GivenFunction):
        used |= set(study.drift.wanted if study.drift.function else study.parameters)
    for name in (name for name in study.parameters if name not in used):
        yield f"parameters.{name} = {study.grid[name][0]:g} is not used in any expression"
    for name, keys in study.fields.items():
        if "multiplier" in keys and "sigma" not in keys:
            yield f"fields.{name}.multiplier has no effect without fields.{name}.sigma"
