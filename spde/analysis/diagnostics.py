"""Measuring, once for each case, what could make its figures mislead.

Whether it does is judged later, against the figures and their standard errors.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.spde.analysis.damping import by_shell, mode_variances
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, bind
from tfspde.spde.model.calculus import by_field, total
from tfspde.spde.model.observables import Integral, Observable
from tfspde.spde.model.problem import Level, Outcome, Problem, Watch
from tfspde.spde.model.structure import degree, has_kink
from tfspde.spde.solvers.choice import STEPPING, choose_solver, drift_seconds, measuring_seconds

_MAX_WATCHED, _MAX_MOMENTS, _MAX_PATH_VALUES = 8, 17, 2**22
_MAX_PAIRS = 8192


@dataclass
class Diagnostics:
    data_errors: dict[str, float] = field(default_factory=dict)
    """The relative error of each projection, under "FIELD KEY"."""
    kept_energy: list[float] = field(default_factory=list)
    true_energy: list[float] = field(default_factory=list)
    """Of the noise in the modes that each level of modes adds, at the finest steps."""
    stiffness: list[float] = field(default_factory=list)
    """The step times the drift's slope, on the coarsest level and the finest."""
    stretching: float = 0.0
    """The logarithm of how much further than usual the drift can pull nearby paths apart."""
    log_variance: float = 0.0
    """Of the factor by which multiplied noise scales a path."""
    aliasing: list[float] = field(default_factory=list)
    """For each level, how far it may move the solution in L²."""
    quadrature: dict[str, list[float]] = field(default_factory=dict)
    """For each level, how far its rule is known to move an observable's mean."""
    step_bias: dict[str, float] = field(default_factory=dict)
    """Where no level refines the step: how far it is known to move each observable's mean, or
    under "" that of ‖u‖²."""
    basis_shifts: list[float] = field(default_factory=list)
    """The share by which the basis's own error may move the finest level's norm, and then the
    norm of the modes that each level of modes adds."""

    def to_stored(self) -> dict[str, Any]:
        """As plain data for JSON, without what is empty."""
        return {name: value for name, value in vars(self).items() if value}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Diagnostics":
        """From what `to_stored` gave."""
        return cls(**stored)


def watch_for(problem: Problem, seconds: float) -> Watch:
    """As many trajectories and moments as can be solved and examined in about this time.

    The first trajectory is free, as it is watched while it is solved for the store.
    """
    if problem.equation.slope is not None:
        return Watch(
            _MAX_WATCHED if math.prod(problem.space.shape(problem.modes)) < 2**16 else 1, ()
        )
    solving = STEPPING.cost(problem).seconds
    size = math.prod(problem.state_shape(problem.modes))
    each = 25 * (drift_seconds(problem, problem.modes) + 2e-8 * size)
    seconds += 0.01 * solving
    count = int(np.clip(seconds / (solving + 5 * each), 1, _MAX_WATCHED))
    most = min(_MAX_MOMENTS, max(1, _MAX_PATH_VALUES // (count * size * len(problem.levels))))
    moments = int(np.clip((seconds - (count - 1) * solving) / (count * each + 2e-3), 1, most))
    return Watch(count, np.linspace(0, 1, moments).tolist() if moments > 1 else [0.7])


def diagnose(
    problem: Problem,
    observables: Mapping[str, Observable],
    outcomes: Sequence[Outcome] = (),
    shares: Sequence[float] = (),
) -> Diagnostics:
    """`outcomes` are those of the watched trajectories. Without them, less is measured."""
    equation, found = problem.equation, Diagnostics()
    for each in equation.fields:
        for key in ("initial", "drift", *["initial_velocity"] * equation.evolution.wave):
            found.data_errors[f"{each.name} {key}"] = problem.projection(each, key).error
    taus = [problem.final_time / problem.levels[n].steps for n in (0, -1)]
    least = float(problem.decay_rates.min())
    # An implicit step is no better than an explicit one in a mode that grows.
    growth = 0.0 if problem.scheme.convolved or equation.evolution.wave else max(-least, 0.0)
    slope = abs(equation.slope or 0.0)
    found.stiffness = [
        max(
            slope * float(equation.evolution.step_gain(tau, least)),
            growth * tau**equation.evolution.order,
        )
        for tau in taus
    ]
    finite = bool(outcomes) and all(np.isnan(each.blow_up_time).all() for each in outcomes)
    with np.errstate(all="ignore"):
        kept, true = mode_variances(problem)
        if not equation.additive:
            strength, bend = _multipliers(problem, outcomes[-1].final_state if finite else None)
            energies = true.reshape(len(true), -1).sum(axis=1)
            found.log_variance = float(np.max(bend * energies))
            kept, true = ((each.T * strength).T for each in (kept, true))
        found.kept_energy, found.true_energy = by_shell(problem, kept), by_shell(problem, true)
        found.basis_shifts = _basis_shifts(
            problem, true, outcomes[-1].final_state if finite else None
        )
        if finite:
            for name, observable in observables.items():
                if isinstance(observable, Integral) and not observable.integrated_exactly:
                    states = [each.final_state for each in outcomes]
                    found.quadrature[name] = _quadrature(problem, observable, states)
            if len(shares) and equation.slope is None:
                _along_paths(problem, outcomes, np.array(shares), found)
    return found


def _fields(problem: Problem, states: Floats, axis: int = 1) -> Floats:
    """Without a wave's velocity."""
    return np.moveaxis(states, axis, 0)[0] if problem.equation.evolution.wave else states


def _basis_shifts(problem: Problem, variances: Floats, states: Floats | None) -> list[float]:
    """A mode moves by the error of its eigenvalue, and what it keeps of its data by more."""
    if not (errors := problem.space.eigenvalue_errors(problem.modes)).any():
        return []
    evolution, time, rates = problem.equation.evolution, problem.final_time, problem.decay_rates
    (share, leverage), reach = evolution.kept_data(time, rates), evolution.reach(time, rates)
    kept = (problem.initial * share) ** 2 + (problem.initial_velocity * reach / time) ** 2
    energies = variances + kept + (problem.forcing * reach) ** 2
    if states is not None:
        energies = np.fmax(energies, np.square(_fields(problem, states)).mean(axis=0))
    shifts = errors * (energies + leverage * kept)
    moved, whole = (np.array(by_shell(problem, each)) for each in (shifts, energies))
    return np.nan_to_num([moved.sum() / whole.sum(), *(moved / whole)]).tolist()


def _multipliers(problem: Problem, states: Floats | None) -> tuple[Floats, Floats]:
    """For each field: the mean of g², and that of (∂g/∂u)² over the domain's volume."""
    equation = problem.equation
    strength, bend = np.ones(len(equation.fields)), np.zeros(len(equation.fields))
    if states is None:
        return strength, bend

    def mean_square(node: Node) -> float:
        square = Integral(Call("^", (bind(node, {"t": problem.final_time}), 2.0)), equation.stored)
        return float(
            np.nan_to_num(square.by_rule(problem.space, problem.modes, states, 2).mean(), posinf=0)
        )

    volume = mean_square(1.0)
    for n, each in enumerate(equation.fields):
        if not isinstance(each.multiplier, float):
            strength[n] = mean_square(each.multiplier) / volume
            # Any slope gives the gaps between levels a lognormal tail; only growth gives u one.
            gaps = len(problem.levels) > 1 and not has_kink(each.multiplier, equation.names)
            if gaps or degree(each.multiplier, dict.fromkeys(equation.names, 1)):
                bend[n] = mean_square(by_field(each.multiplier, each.name)) / volume**2
    return strength, bend


def _quadrature(problem: Problem, observable: Integral, levels: list[Floats]) -> list[float]:
    """The mean change under a finer rule."""
    found = []
    for (modes, _), states in zip(problem.levels, levels, strict=True):
        # A rule of a higher degree stands for more points, and in x too.
        more = max(
            2, 64 // problem.space.dimension**2 // states.shape[-1] * problem.space.along_axes
        )
        own, finer = (
            observable.by_rule(problem.space, modes, states, n)
            for n in (observable.rule_degree, observable.rule_degree + more)
        )
        found.append(_beyond_chance(finer - own))
    return found


def _beyond_chance(gaps: Floats) -> float:
    """The size of their mean, less what chance could explain."""
    gaps, count = np.nan_to_num(gaps, posinf=0, neginf=0), len(gaps)
    chance = (2.5 + 20 / count) * gaps.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
    return max(float(abs(gaps.mean()) - chance), 0.0)


def step_bias(
    problem: Problem, observables: Mapping[str, Observable], seconds: float
) -> dict[str, float]:
    """From pairs of trajectories with the step and with half of it, if enough fit in the time."""
    modes, steps = problem.levels[-1]
    if steps != problem.levels[0].steps or (len(problem.levels) > 1 and not observables):
        return {}
    levels, space = (Level(modes, steps), Level(modes, 2 * steps)), problem.space
    pair = dataclasses.replace(
        problem, levels=levels, noise_steps=None, snapshots=(), every=None, shared_noise=False
    )
    solver, size = choose_solver(pair), math.prod(problem.state_shape(modes))
    cost, integrals = solver.cost(pair), 3 * measuring_seconds(problem, modes, observables.values())
    count = min(
        int(seconds / (cost.seconds + integrals + 2e-5 + 3e-7 * steps)),
        _MAX_PAIRS,
        _MAX_PATH_VALUES // size,
    )
    needed = 1 if problem.equation.deterministic else _MAX_WATCHED
    # The set-up grows with the steps: as their square for paths, and with the modes for the law.
    if count < needed or 1e-7 * steps * (steps if solver is STEPPING else size) > 4 * seconds:
        return {}
    try:
        outcomes = solver.prepare(pair, 0).solve(0, list(range(count if needed > 1 else 1)))
    except (OverflowError, FloatingPointError):
        return {}
    measures = {name: functools.partial(each, space, modes) for name, each in observables.items()}
    squares = total(Call("^", (name, 2.0)) for name in problem.equation.names)
    measures = measures or {
        "": functools.partial(Integral(squares, problem.equation.stored), space, modes)
    }
    remaining = 1 / (1 - 2 ** -problem.scheme.order(math.inf))
    with np.errstate(all="ignore"):
        return {
            name: remaining
            * _beyond_chance(of(outcomes[1].final_state) - of(outcomes[0].final_state))
            for name, of in measures.items()
        }


def _along_paths(
    problem: Problem, outcomes: Sequence[Outcome], shares: Floats, found: Diagnostics
) -> None:
    from tfspde.spde.analysis.dynamics import aliasing, linearised
    from tfspde.spde.solvers.tracing import DriftOnGrid

    def path_of(index: int) -> tuple[Floats, Floats]:
        level, path = problem.levels[index], _fields(problem, outcomes[index].path, 2)
        steps = np.minimum((shares * problem.steps_taken(level.steps)).astype(int), level.steps - 1)
        shape = (*path.shape[:2], len(problem.equation.fields), *problem.space.shape(level.modes))
        return path.reshape(shape), steps * (problem.final_time / level.steps)

    last = len(problem.levels) - 1
    for index in dict.fromkeys((0, last)):
        level, (path, times) = problem.levels[index], path_of(index)
        drift, scale = (
            DriftOnGrid(problem, level),
            float(np.linalg.norm(path[0]) / math.sqrt(len(times))) or 1.0,
        )
        moments = list(zip(path.swapaxes(0, 1), times, strict=True))
        measured = np.array([linearised(problem, level, drift, *each, scale) for each in moments])
        # A stiff start is soon forgotten, unless it is unstable.
        early = 0.0 if problem.scheme.tames else 0.25
        stiffness = float((measured[:, 0].T * np.where(shares < 0.25, early, 1)).max())
        for end in (n for n, own in enumerate((0, last)) if own == index):
            found.stiffness[end] = max(found.stiffness[end], stiffness)
    if last and not problem.equation.deterministic and _bends(problem):
        # Beside the states that were met, some that lie twice as far out in the ensemble.
        rare = [
            linearised(problem, level, drift, 1.7 * u - 0.7 * np.roll(u, 1, axis=0), time, scale)[1]
            for u, time in moments[1::2] * (len(path) > 1)
        ]
        fastest = max(np.max(rare, initial=0), measured[:, 1].max())
        found.stretching = float(fastest - measured[:, 1].mean()) * problem.final_time
    # Of levels that share their modes, the finest speaks for all.
    effects = {}
    for modes, index in {level.modes: n for n, level in enumerate(problem.levels)}.items():
        exact = problem.grid(modes).exact
        effects[modes] = 0.0 if exact else aliasing(problem, problem.levels[index], *path_of(index))
    found.aliasing = [effects[level.modes] for level in problem.levels]


def _bends(problem: Problem) -> bool:
    """Whether the drift's Jacobian depends on the state."""
    weights = dict.fromkeys(problem.equation.names, 1)
    bodies = [term.body for each in problem.equation.fields for term in each.drift.rest]
    return any(callable(body) or degree(body, weights) not in (0, 1) for body in bodies)
