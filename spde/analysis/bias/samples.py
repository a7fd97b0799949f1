"""Solving some trajectories on every rung of a ladder, and their figures there."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.analysis.bias.beyond import Beyond, beyond
from tfspde.spde.analysis.bias.ladders import (
    GRID,
    MODES,
    SOME,
    Ladder,
    RungProblem,
    inexact_integrals,
)
from tfspde.spde.analysis.bias.reported import ERROR, NORM, OBSERVABLE, SQUARE, Figure, Reported
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.paths import Arrival, PathObservable, of_paths
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.model.problem import DataError, Level
from tfspde.spde.model.solution import homogeneous, tail_squares
from tfspde.spde.model.start import FINEST
from tfspde.spde.solvers.choice import Solve, choose_solver, solve_at_once
from tfspde.spde.space.interface import squared_distance

# A change that moving the state by this share of its size could make is taken for no change.
# That keeps a figure which is zero by symmetry from being judged against its own rounding.
# A mesh breaks a symmetry by about the error of its eigenvalues, which is added.
_NEGLIGIBLE_MOVE = 1e-8
# Levels that differ by less than this share of their size have no error to speak of.
_NEGLIGIBLE_ERROR = 1e-10
# The points a side that the finer rule for an observable has at least, by dimension.
_FINER_RULE_POINTS = (512, 64, 16)


class Trial(NamedTuple):
    """Work for one task."""

    reported: Reported
    ladder: Ladder
    engine: str
    seed: int
    trajectories: range


class Failure(NamedTuple):
    reason: str
    blown_rungs: tuple[int, ...] = ()


class FieldGaps(NamedTuple):
    """Sums over the trajectories of u_coarse - u_fine, for a ladder's two compared rungs."""

    sums: Floats
    """Shape (times, fields, modes)."""
    squares: Floats
    """Of its norm; shape (times, fields)."""


@dataclass(frozen=True)
class Sample:
    """An axis of times has the ladder's times, and then the end."""

    values: dict[Figure, Floats]
    """Shape (trajectories, rungs, times). An error has the end only."""
    floors: dict[Figure, float]
    """The least change that counts."""
    distances: Floats
    """From each rung to the next, squared and summed over times; shape (trajectories, pairs)."""
    gaps: FieldGaps
    initial_norm: float
    """The mean of ‖u‖² at the start."""
    beyond: Beyond

    @property
    def count(self) -> int:
        return len(self.distances)

    def __add__(self, other: "Sample") -> "Sample":
        values = {
            figure: np.concatenate([self.values[figure], other.values[figure]])
            for figure in self.values
        }
        gaps = FieldGaps(self.gaps.sums + other.gaps.sums, self.gaps.squares + other.gaps.squares)
        distances = np.concatenate([self.distances, other.distances])
        return dataclasses.replace(self, values=values, distances=distances, gaps=gaps)


class _Rung(NamedTuple):
    modes: int
    states: Floats
    """Shape (trajectories, times, *state)."""
    times: Floats
    coarser_ends: list[Floats]
    """The final states of the study's coarser levels of modes, if those were solved too."""
    followed: Floats
    """The observables of the paths; shape (trajectories, times, those observables)."""


def run_trial(trial: Trial, solve: Solve = solve_at_once) -> Sample | Failure:
    with np.errstate(all="ignore"):
        try:
            rungs = _solved_rungs(trial, solve)
            if trial.reported.blows_up:
                rungs = [_without_states(trial.reported, rung) for rung in rungs]
            blown = [
                index for index, rung in enumerate(rungs) if not np.isfinite(rung.states).all()
            ]
            if blown:
                return Failure("trajectories blew up when they were solved again", tuple(blown))
            return _sample(trial.reported, trial.ladder, rungs)
        except DataError as error:
            return Failure(f"with more modes, {error.key} {error.reason}")
        except Exception as error:
            # Even a user's function may fail on the new states, and the run must not fail with it.
            return Failure(f"solving again failed with {type(error).__name__}: {error}")


def _without_states(reported: Reported, rung: _Rung) -> _Rung:
    """With zeros for its states, unless a trajectory blew up before it arrived."""
    arrivals = [isinstance(each, Arrival) for each in reported.problem.followed]
    if not np.isfinite(rung.followed[..., arrivals]).all():
        return rung
    return rung._replace(states=np.zeros_like(rung.states), coarser_ends=[])


def _solved_rungs(trial: Trial, solve: Solve) -> list[_Rung]:
    problems = trial.ladder.problems
    solved: list[list[Outcome]] = []
    for index, problem in enumerate(problems):
        same_again = trial.ladder.direction == GRID and index and problem.finer_for is None
        solved.append(solved[-1] if same_again else _outcomes(problem, trial, solve))
    if len(problems) == 1:
        return [
            _Rung(level.modes, _with_end(outcome), _times(problems[0], level), [], outcome.followed)
            for level, outcome in zip(problems[0].levels, solved[0], strict=True)
        ]
    return [
        _Rung(
            problem.modes,
            _with_end(outcomes[-1]),
            _times(problem, problem.levels[-1]),
            [each.final_state for each in outcomes[:-1]],
            outcomes[-1].followed,
        )
        for problem, outcomes in zip(problems, solved, strict=True)
    ]


def _outcomes(problem: RungProblem, trial: Trial, solve: Solve) -> list[Outcome]:
    solver = choose_solver(problem, engine=trial.engine)
    prepared = solver.prepare(problem, solver.cost(problem).useful_bytes)
    return solve(prepared, trial.seed, list(trial.trajectories))


def _times(problem: RungProblem, level: Level) -> Floats:
    return np.append(problem.snapshot_times, problem.end_time(level))


def _with_end(outcome: Outcome) -> Floats:
    return np.concatenate([outcome.snapshots, outcome.final_state[:, None]], axis=1)


def _sample(reported: Reported, ladder: Ladder, rungs: Sequence[_Rung]) -> Sample:
    by_rung = []
    for index, rung in enumerate(rungs):
        finer_rule = ladder.direction == GRID and index > 0
        figures = _figures(reported, rung, finer_rule=finer_rule)
        figures |= _of_the_paths(reported, rung)
        if ladder.direction != MODES:
            figures |= _errors(reported, rung)
        by_rung.append(figures)
    values = {
        figure: np.stack([figures[figure] for figures in by_rung], axis=1) for figure in by_rung[0]
    }
    coarse, fine = ladder.compared_rungs
    fields = [_comparable(reported, rung.modes, rung.states, rungs[-1].times) for rung in rungs]
    distances = [squared_distance(*pair) for pair in itertools.pairwise(fields)]
    floors = _floors(reported, rungs[ladder.base], by_rung[ladder.base])
    beyond_the_rungs = beyond(ladder) if ladder.direction == MODES else Beyond()
    return Sample(
        values=values,
        floors=floors,
        distances=np.stack(distances, axis=1),
        gaps=_field_gaps(fields[coarse], fields[fine]),
        initial_norm=_initial_norm(ladder.problems[0]),
        beyond=beyond_the_rungs,
    )


def _initial_norm(problem: RungProblem) -> float:
    if problem.start:
        states = problem.start.final_states(FINEST, range(SOME))
        return float(np.square(states).sum() / SOME)
    deviations = problem.initial_deviations
    variance = 0.0 if deviations is None else np.square(deviations).sum()
    return float(np.square(problem.initial).sum() + variance)


def _fields(reported: Reported, modes: int, states: Floats) -> Floats:
    """With an axis of fields before the modes, and without a wave's velocity."""
    equation = reported.problem.equation
    shape = (*states.shape[:2], len(equation.stored), *equation.space.shape(modes))
    return states.reshape(shape)[:, :, : len(equation.fields)]


def _comparable(reported: Reported, modes: int, states: Floats, times: Floats) -> Floats:
    """The fields less their w, which then have nothing beyond their modes."""
    return _fields(reported, modes, homogeneous(reported.problem.equation, modes, states, times))


def _figures(reported: Reported, rung: _Rung, *, finer_rule: bool = False) -> dict[Figure, Floats]:
    """Each of the shape (trajectories, times)."""
    modes, states, times, *_ = rung
    equation = reported.problem.equation
    space = equation.space
    fields = _fields(reported, modes, states)
    squares = np.square(fields).reshape(*fields.shape[:3], -1).sum(axis=-1)
    squares += tail_squares(equation, modes, times)[:, : len(equation.fields)]
    figures = {Figure(NORM): squares.sum(axis=-1)}
    for index, name in enumerate(reported.problem.equation.names):
        figures[Figure(SQUARE, name)] = squares[..., index]
    # Without a series, an observable is shown at the end only.
    shown = states if reported.series_times else states[:, -1:]
    flat = shown.reshape(-1, *states.shape[2:])
    lifted = equation.lifted(np.tile(times[-shown.shape[1] :], len(shown)))
    refined = inexact_integrals(reported) if finer_rule else []
    for name, observable in reported.observables.items():
        if isinstance(observable, PathObservable):
            continue
        if name in refined:
            values = observable.refined(space, modes, flat, _extra_degree(reported), lifted)
        else:
            values = observable.values(space, modes, flat, lifted)
        figures[Figure(OBSERVABLE, name)] = values.reshape(shown.shape[:2])
    return figures


def _of_the_paths(reported: Reported, rung: _Rung) -> dict[Figure, Floats]:
    shown = rung.followed if reported.series_times else rung.followed[:, -1:]
    return {
        Figure(OBSERVABLE, name): shown[..., reported.problem.followed.index(observable)]
        for name, observable in of_paths(reported.observables).items()
    }


def _extra_degree(reported: Reported) -> int:
    """A rule's degree stands for its points: on a box, about half of it a mode."""
    space = reported.problem.space
    extra = 2
    if space.along_axes:
        extra = max(extra, _FINER_RULE_POINTS[space.dimension - 1] // reported.level.modes)
    return extra


def _errors(reported: Reported, rung: _Rung) -> dict[Figure, Floats]:
    """Where only the finest modes were solved, its leading modes stand for the coarser levels."""
    problem = reported.problem
    every_modes = list(dict.fromkeys(level.modes for level in problem.levels))
    if rung.modes != every_modes[-1]:
        return {}
    end = rung.states[:, -1]
    ends = rung.coarser_ends or [end[problem.space.within(modes)] for modes in every_modes[:-1]]
    fields = [
        _comparable(reported, modes, states[:, None], rung.times[-1:])
        for modes, states in zip(every_modes, [*ends, end], strict=True)
    ]
    return {
        Figure(ERROR, str(pair)): squared_distance(coarse, fine)[:, None]
        for pair, (coarse, fine) in enumerate(itertools.pairwise(fields))
    }


def _floors(reported: Reported, rung: _Rung, figures: dict[Figure, Floats]) -> dict[Figure, float]:
    norms = figures[Figure(NORM)]
    floors = dict.fromkeys(figures, _NEGLIGIBLE_ERROR**2 * float(norms.mean()))
    if not reported.observables:
        return floors
    # One trajectory will do, with each field moved by a share of its own size.
    states = rung.states[:1]
    size = math.prod(reported.problem.space.shape(rung.modes))
    fields = states.reshape(*states.shape[:2], -1, size)
    direction = np.random.default_rng(0).standard_normal(size) / math.sqrt(size)
    lengths = np.linalg.norm(fields, axis=-1, keepdims=True)
    share = _NEGLIGIBLE_MOVE + reported.problem.space.eigenvalue_errors(rung.modes).max()
    moved = fields + share * lengths * direction
    after = _figures(reported, rung._replace(states=moved.reshape(states.shape)))
    for name, observable in reported.observables.items():
        figure = Figure(OBSERVABLE, name)
        if figure in after and not observable.jumps:
            change = np.abs(after[figure] - figures[figure][:1])
            floors[figure] = float(np.nan_to_num(change, posinf=0).max())
    for name, observable in of_paths(reported.observables).items():
        if not observable.jumps:
            # What is no change of an observable is none of its mean or its extreme over time.
            parts = set(observable.parts())
            sources = [other for other, each in reported.observables.items() if each in parts]
            floors[Figure(OBSERVABLE, name)] = max(
                floors[Figure(OBSERVABLE, other)] for other in sources
            )
    return floors


def _field_gaps(coarse: Floats, fine: Floats) -> FieldGaps:
    gaps = -fine
    gaps[tuple(map(slice, coarse.shape))] += coarse
    gaps = gaps.reshape(*gaps.shape[:3], -1)
    return FieldGaps(gaps.sum(axis=0), np.square(gaps).sum(axis=(0, 3)))
