"""A study in its eigenbasis, where each mode is a scalar equation; or the reason that it is not.

Only what is listed here is accepted. A key or an attribute that is added to a study later is
therefore refused, until someone has thought about what it does to the likelihood.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import first_case
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import names
from tfspde.spde.fitting.model import Modes, UndefinedError
from tfspde.spde.fitting.moving_walls import MovingWalls
from tfspde.spde.model.drift import Term
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.lift import Lift
from tfspde.spde.model.problem import Problem
from tfspde.spde.space.interface import powers

# Keys in other sections say how to solve the equation, or where, and not what it is.
_SECTIONS_OF_THE_EQUATION = ("equation", "noise")
_KEYS_OF_TERMS = {"alpha", "diffusivity", "operator", "linear", "drift"}
_KEYS_OF_EXTENT = {"lengths", "origin", "boundary", "final_time"}
_KEYS_OF_DATA = {"initial", "initial_coefficients", "initial_spectrum", "initial_velocity"}
_KEYS_OF_TIME = {"time_order", "damping", "drift_integration", "integration"}
_KEYS_OF_THE_LAW = {"hurst", "mu", "law", "normalisation", "calculus"}
_KEYS_OF_AMPLITUDES = {"rho", "sigma", "multiplier", "covariance", "space_hurst", "profiles"}
_KNOWN_KEYS = {
    *_KEYS_OF_TERMS,
    *_KEYS_OF_EXTENT,
    *_KEYS_OF_DATA,
    *_KEYS_OF_TIME,
    *_KEYS_OF_THE_LAW,
    *_KEYS_OF_AMPLITUDES,
}

_OF_AN_EQUATION = {"space", "fields", "noise", "calculus", "evolution", "lift"}
_OF_A_FIELDS_TERMS = {"alpha", "diffusivity", "operator", "linear", "drift", "sigma", "multiplier"}
_OF_A_FIELDS_DATA = {"name", "initial", "initial_spectrum", "initial_velocity"}
_OF_A_DRIFT = {"linear", "forcing", "rest", "written"}
_OF_A_NOISE = {"hurst", "mu", "law", "normalisation"}
_OF_AN_EVOLUTION = {"order", "damping", "noise_integration", "drift_integration"}
_KNOWN_ATTRIBUTES = {
    *_OF_AN_EQUATION,
    *_OF_A_FIELDS_TERMS,
    *_OF_A_FIELDS_DATA,
    *_OF_A_DRIFT,
    *_OF_A_NOISE,
    *_OF_AN_EVOLUTION,
}


class DiagonalStudy:
    """One level of a study with a single case, at any values of its numbers."""

    def __init__(self, study: Study, points: Floats) -> None:
        self.study = study
        self.points = points
        self.space = study.space
        self.level = study.modes[-1]
        self._projections: dict[str, tuple[Any, Floats]] = {}
        for key in KEYS.values():
            is_unknown = key.section in _SECTIONS_OF_THE_EQUATION and key.name not in _KNOWN_KEYS
            if is_unknown and study.has(key.name):
                _refuse(f"a fit does not know what {key.place} does to the modes")

    def problem(self, numbers: Mapping[str, float]) -> Problem:
        """`numbers` are by the names of parameters and keys."""
        study = self.study
        in_grid = {name: (value,) for name, value in numbers.items() if name in study.grid}
        written = {name: repr(value) for name, value in numbers.items() if name not in study.grid}
        try:
            changed = study.replace(grid={**study.grid, **in_grid}, **written)
            problem = first_case(changed).problem
        except ValueError as error:
            raise UndefinedError(str(error)) from None
        _refuse_coupled(problem.equation)
        if problem.space != self.space:
            _refuse("a free parameter changes the eigenfunctions themselves")
        return problem

    def modes(self, numbers: Mapping[str, float]) -> Modes:
        problem = self.problem(numbers)
        try:
            return self._modes(problem)
        except InputError:
            raise
        except ValueError as error:
            raise UndefinedError(" ".join(map(str, error.args[-2:]))) from None

    def _modes(self, problem: Problem) -> Modes:
        equation = problem.equation
        (field,) = equation.fields
        slopes = self._symbol([term for term in field.drift.linear if term.body == field.name])
        rates = problem.decay_rates.ravel()
        forcing = self._projected(problem, "drift", field.drift.forcing)
        integrated_slope = 0.0
        if equation.evolution.drift_integration:
            integrated_slope = _integrated_slope(equation, slopes, forcing)
        else:
            rates = rates - slopes
        deviations = problem.initial_deviations
        modes = Modes(
            noise=equation.noise,
            evolution=equation.evolution,
            rates=rates,
            variances=problem.sigma.ravel() ** 2,
            forcing=forcing,
            initial=self._projected(problem, "initial", field.initial),
            velocity=self._projected(problem, "initial_velocity", field.initial_velocity),
            initial_variances=np.zeros(1) if deviations is None else deviations.ravel() ** 2,
            integrated_slope=integrated_slope,
        )
        return self._with_boundary_values(modes, problem.lift, field) if problem.lift else modes

    def _with_boundary_values(self, modes: Modes, lift: Lift, field: Field) -> Modes:
        """The modes are those of u - w, and w is added at the sensors."""
        terms = lift.terms
        coefficients = terms.coefficients(self.level).reshape(len(terms.factors), -1)
        of_w = self._symbol([term for term in field.drift.linear if term.body != field.name])
        inflow = field.diffusivity * lift.laplacians(self.level).reshape(coefficients.shape)
        # A power of -Δ acts on u - w, but a derivative or a Laplacian on w too.
        has_inflow = lift.has_net_inflow(0)
        if any(term.forms or (term.chain and has_inflow) for term in field.linear.terms):
            raise InputError("with boundary values, a fit takes no derivatives in linear")
        of_w += sum(term.factor for term in field.linear.terms if not term.chain)
        walls = MovingWalls(
            lift.values,
            lambda times: lift.amplitudes(times)[..., 0, :],
            terms.values(list(self.points.T), (0,) * self.space.dimension, laplacian=False),
            coefficients,
            sources=of_w * coefficients + inflow,
        )
        moves = any("t" in names(factor) for factor in terms.factors)
        if moves and not modes.evolution.ordinary:
            raise InputError("a fit takes boundary values that change in time at time_order 1 only")
        if modes.evolution.drift_integration and walls.sources.any():
            raise InputError("with drift_integration and boundary values, a fit takes no drift")
        (first,) = walls.factors(np.zeros(1))
        return dataclasses.replace(
            modes,
            initial=modes.initial - first @ coefficients,
            forcing=modes.forcing + first @ walls.sources,
            offset=first @ walls.at_sensors,
            moving_walls=walls if moves else None,
        )

    def _symbol(self, terms: Sequence[Term]) -> Floats:
        """The factor by which these terms of the drift multiply each mode."""
        slopes = np.zeros(self.space.shape(self.level)).ravel()
        for term in terms:
            symbol: Floats | float = term.factor
            for power in term.powers:
                if power:
                    symbol = symbol * powers(self.space.eigenvalues(self.level).ravel(), power)
            slopes += symbol
        return slopes

    def _projected(self, problem: Problem, key: str, data: Any) -> Floats:
        """It is slow, so the last is kept. An array is the same in every case."""
        identity = "array" if hasattr(data, "sampled") else data
        if key not in self._projections or self._projections[key][0] != identity:
            if identity == 0:
                coefficients: Floats = np.zeros(self.space.shape(self.level))
            else:
                coefficients = problem.projection(problem.equation.fields[0], key).coefficients
            self._projections[key] = (identity, coefficients.ravel())
        return self._projections[key][1]


def _refuse(reason: str) -> NoReturn:
    raise InputError(
        f"this study cannot be fitted: {reason}. A fit needs a linear equation whose modes are "
        "independent"
    )


def _refuse_coupled(equation: Equation) -> None:
    if len(equation.fields) > 1:
        _refuse(f"it has the fields {', '.join(equation.names)}, and a fit takes one")
    (field,) = equation.fields
    if callable(field.drift.written):
        _refuse("its drift is a Python function; write it as an expression")
    if field.drift.rest:
        _refuse(
            "its drift has terms that are nonlinear, depend on t, or couple the modes; it may have "
            "multiples of u, laplacian(u) and fractional(u, s), and a function of the place. "
            "Even derivatives of u can go in linear"
        )
    if equation.coupled:
        _refuse("its terms in linear couple the modes")
    if not field.additive:
        _refuse("its multiplier is not a constant")
    if not equation.has_independent_modes(field):
        _refuse("its noise is correlated between the modes; give it by sigma")
    parts: list[Any] = [equation, field, field.drift, equation.noise, equation.evolution]
    for part in parts:
        for attribute in dataclasses.fields(part):
            is_known = attribute.name in _KNOWN_ATTRIBUTES
            if not is_known and getattr(part, attribute.name) != attribute.default:
                _refuse(f"a fit does not know what its {attribute.name} does to the modes")


def _integrated_slope(equation: Equation, slopes: Floats, forcing: Floats) -> float:
    """Beyond these limits the transfer function has poles that are not known in closed form."""
    has_poles = slopes.any() and (slopes[0] > 0 or equation.evolution.drift_order > 1 + 1e-9)
    if forcing.any() or np.ptp(slopes):
        raise InputError("with drift_integration, a fit takes only a drift c*u")
    if has_poles:
        raise UndefinedError(
            "with drift_integration, a drift c*u needs c ≤ 0 and time_order + drift_integration ≤ 1"
        )
    return float(slopes[0])
