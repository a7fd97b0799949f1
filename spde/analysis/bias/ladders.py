"""The ladders on which a bias can be measured, best first.

Finer rungs show a bias directly. Coarser ones are cheaper, but tell only by extrapolation, and may
be unstable where the study is not. The last resort is to save in the other direction, which can
reveal a bias but not measure all of it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.analysis.bias.reported import Reported
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, parts_in
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.structure import degree
from tfspde.spde.model.walls import conditions_of
from tfspde.spde.operators.terms import largest_rate
from tfspde.spde.schemes.interface import Scheme
from tfspde.spde.solvers.choice import EXACT_LAW
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.disc import Circle, Disc
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.interface import SPACE_NAMES, Grid, Space
from tfspde.spde.space.points import PointGrid

STEP = "step"
MODES = "modes"
GRID = "grid"

# A ladder is only taken if this many trajectories fit in the budget. With few, a difference must
# be nearly the same on all of them to count.
MANY = 32
SOME = 16
FEW = 4

# The fewest steps of a rung that is coarser than the study.
_FEWEST_STEPS = 8
_FEWEST_MODES = 4
# A step resolves the noise of a mode if the mode decays by less than this exponent in it.
_RESOLVED_DECAY = 0.5
# Most of what lies beyond a rung lies within this many times its modes.
_FAR = 4
POINT_BATCH = 16
"""The trajectories in a matrix product on a domain. A run takes more, as it has more to solve."""


@dataclass(frozen=True)
class RungProblem(Problem):
    """A problem that is solved for a few trajectories only, perhaps on a finer grid."""

    finer_for: tuple[Node, ...] | None = None
    """If given, the grid is a finer one, which also resolves these functions of place."""
    random_modes: int | None = None
    """If given, only so many modes have noise and random data."""

    @functools.cached_property
    def sigma(self) -> Floats:
        return self._in_random_modes(super().sigma)

    @functools.cached_property
    def initial_deviations(self) -> Floats | None:
        deviations = super().initial_deviations
        return None if deviations is None else self._in_random_modes(deviations)

    def _in_random_modes(self, amplitudes: Floats) -> Floats:
        if self.random_modes is None:
            return amplitudes
        kept = self.space.within(self.random_modes)
        result = np.zeros_like(amplitudes)
        result[kept] = amplitudes[kept]
        return result

    def grid(self, modes: int) -> Grid:
        grid = super().grid(modes)
        if self.finer_for is not None:
            grid = grid.finer(self.finer_for)
        if isinstance(grid, PointGrid):
            return dataclasses.replace(grid, batch=POINT_BATCH, kept=True)
        return grid


@dataclass(frozen=True)
class Ladder:
    direction: str
    problems: tuple[RungProblem, ...]
    """Either one, whose levels are the rungs, or one for each rung."""
    resolutions: tuple[int, ...]
    """The steps or the modes of each rung. For the grid, 1 and 2."""
    study_resolution: int
    least_trajectories: int = FEW
    left_out: str = ""
    """What it cannot see, if it saves in another direction. Its biases are then not shown."""

    @property
    def key(self) -> object:
        """What tells apart those that `ladders` gives."""
        return tuple((problem.levels, problem.finer_for) for problem in self.problems)

    @property
    def base(self) -> int:
        """The rung that is closest to the study."""
        gaps = np.log(np.divide(self.resolutions, self.study_resolution))
        return int(np.abs(gaps).argmin())

    @property
    def has_finer(self) -> bool:
        """Whether some rung is finer than the study."""
        return self.base < len(self.resolutions) - 1

    @property
    def reaches_study(self) -> bool:
        """Whether its finest rung is about as fine as the study, or finer."""
        return self.resolutions[-1] > 0.8 * self.study_resolution

    @property
    def tail_start(self) -> int:
        """The resolution from which a bias is extrapolated rather than seen."""
        return max(self.study_resolution, self.resolutions[-1])

    @property
    def compared_rungs(self) -> tuple[int, int]:
        """The two whose difference says most about the study, the coarser first."""
        finest = len(self.resolutions) - 1
        return min(self.base, finest - 1), finest

    @property
    def steps(self) -> int:
        """Of the coarsest rung."""
        return self.problems[0].levels[0].steps

    @property
    def times(self) -> tuple[float, ...]:
        """Those beside the end at which the rungs are compared."""
        return self.problems[0].snapshots


def directions(reported: Reported) -> list[str]:
    """Those in which this case can have an error."""
    is_exact = grid_is_exact(reported.problem) and not inexact_integrals(reported)
    if is_exact or not reported.problem.space.dimension:
        return [STEP, MODES]
    return [STEP, MODES, GRID]


def grid_is_exact(problem: Problem) -> bool:
    """Whether a finer grid would change nothing but Milstein's term, which has no mean."""
    if not problem.equation.on_grid:
        return True
    # A tamed polynomial is none.
    exact = all(problem.grid(level.modes).exact for level in problem.levels)
    return exact and not problem.scheme.tames


def inexact_integrals(reported: Reported) -> list[str]:
    """The observables whose quadrature has an error."""
    return [name for name, observable in reported.observables.items() if not observable.exact]


def ladders(reported: Reported, direction: str) -> Iterator[Ladder]:
    by_direction = {STEP: _step_ladders, MODES: _mode_ladders, GRID: _grid_ladders}
    return map(_of_this_leg, by_direction[direction](reported))


def _of_this_leg(ladder: Ladder) -> Ladder:
    """If the problem goes on from stored states, a ladder can reveal a bias but not measure it."""
    if ladder.problems[0].start is None or ladder.direction == GRID:
        return ladder
    left_out = ladder.left_out or "it was only looked for from the stored states on"
    return dataclasses.replace(ladder, left_out=left_out)


def climbed(reported: Reported, ladder: Ladder) -> Ladder | None:
    """A ladder with the study's rung and three far finer ones, for changes that do not fall yet."""
    first = 2 * ladder.resolutions[-1]
    finer = [first, 2 * first, 4 * first]
    modes, steps = reported.level
    if ladder.direction == STEP:
        return _in_steps(reported, modes, [steps, *finer], FEW)
    if ladder.direction == MODES and _can_have(reported.problem, finer[-1]):
        return _in_modes(reported, [modes, *finer], ladder.steps, FEW)
    return None


def damps_finer_noise(reported: Reported, ladder: Ladder) -> bool:
    """Whether the step takes away the noise of the modes that a ladder of modes adds."""
    far_modes = _FAR * ladder.resolutions[-1]
    return not _resolves_noise(reported.problem, far_modes, ladder.steps)


def with_scheme(ladder: Ladder, scheme: Scheme) -> Ladder:
    problems = [
        dataclasses.replace(problem, scheme=scheme, noise_steps=None) for problem in ladder.problems
    ]
    return dataclasses.replace(ladder, problems=tuple(problems))


def without_added_noise(ladder: Ladder) -> Ladder:
    """A ladder of modes on which the finer rungs have the noise of the coarser compared one.

    Rough noise has a part in every mode, however many there are. What still changes on this ladder
    is the solution's own structure, which is what too few modes get wrong.
    """
    modes = ladder.resolutions[ladder.compared_rungs[0]]
    problems = [dataclasses.replace(problem, random_modes=modes) for problem in ladder.problems]
    return dataclasses.replace(ladder, problems=tuple(problems), least_trajectories=FEW)


def _step_ladders(reported: Reported) -> Iterator[Ladder]:
    modes, steps = reported.level

    def doubling(first: int, least: int, modes: int = modes) -> Iterator[Ladder]:
        if first >= min(steps, _FEWEST_STEPS):
            yield _in_steps(reported, modes, [first, 2 * first, 4 * first], least)

    half = round(steps / 2)
    quarter = round(steps / 4)
    yield from doubling(steps, MANY)
    yield from doubling(half, SOME)
    yield from doubling(quarter, SOME)
    yield from doubling(steps, FEW)
    yield from doubling(half, FEW)
    for divisor in (4, 16, 64, 256):
        yield from doubling(round(steps / divisor), FEW)
    fewer = modes // 2
    while fewer >= _FEWEST_MODES:
        yield from doubling(steps, FEW, fewer)
        yield from doubling(half, FEW, fewer)
        fewer //= 2


def _in_steps(reported: Reported, modes: int, counts: Sequence[int], least: int) -> Ladder:
    left_out = ""
    if modes < reported.level.modes:
        left_out = f"it was only looked for on {modes} modes"
    problem = _problem(reported, [Level(modes, steps) for steps in counts])
    problems = [problem]
    if EXACT_LAW.applies(problem):
        # A law for each rung is cheaper than their joint law, and its normals serve all alike.
        problems = [_problem(reported, [level]) for level in problem.levels]
    elif problem.noise_steps:
        left_out = "the error of summing the noise on noise_steps steps would not be in it"
    return Ladder(STEP, tuple(problems), tuple(counts), reported.level.steps, least, left_out)


def _mode_ladders(reported: Reported) -> Iterator[Ladder]:
    space = reported.problem.space
    modes, steps = reported.level
    # Twice the modes a side cost four or eight times as much in two or three dimensions.
    ratio = 2.0 if space.dimension == 1 else 1.5
    finer = _more_modes(space, modes, ratio)
    coarser = _fewer_modes(space, modes, 1.4)
    above = [modes, finer, _more_modes(space, finer, ratio)]
    around = [coarser, modes, _more_modes(space, modes, 1.4)]
    below = [_fewer_modes(space, coarser, 1.4), coarser, modes]

    def on(counts: list[int], steps: int, least: int) -> Iterator[Ladder]:
        rising = 0 < counts[0] < counts[1] < counts[2]
        if (
            rising
            and _can_have(reported.problem, counts[-1])
            and _refines_every_axis(space, counts)
        ):
            yield _in_modes(reported, counts, steps, least)

    # Finer modes can need smaller steps, if the drift has derivatives.
    has_derivatives = not all(field.drift.pointwise for field in reported.problem.equation.fields)
    yield from on(above, steps, MANY)
    yield from on(around, steps, SOME)
    if has_derivatives:
        yield from on(around, 4 * steps, SOME)
    yield from on(below, steps, SOME)
    for fewer_steps in _fewer_steps(steps):
        yield from on(around, fewer_steps, FEW)
        yield from on(above, fewer_steps, FEW)
        yield from on(below, fewer_steps, FEW)
    for divisor in (2, 4):
        yield from on([count // divisor for count in below], steps, FEW)


def _refines_every_axis(space: Space, counts: Sequence[int]) -> bool:
    """Whether these rungs can show the bias from each axis, where the axes have their own modes.

    A symmetric solution uses every second mode only.
    """
    if not isinstance(space, Box) or not space.axis_modes:
        return True
    return bool((np.diff([space.shape(modes) for modes in counts], axis=0) >= 2).all())


def _in_modes(reported: Reported, counts: Sequence[int], steps: int, least: int) -> Ladder:
    problem = _problem(reported, [Level(modes, steps) for modes in counts])
    left_out = ""
    if steps < reported.level.steps and not _resolves_noise(
        reported.problem, reported.level.modes, steps
    ):
        left_out = f"it was only looked for with {steps} steps"
    return Ladder(MODES, (problem,), tuple(counts), reported.level.modes, least, left_out)


def _resolves_noise(problem: Problem, modes: int, steps: int) -> bool:
    """Whether so many steps keep the noise of the fastest of so many modes."""
    if problem.keeps_noise or problem.equation.deterministic:
        return True
    tau = problem.final_time / steps
    return fastest_rate(problem, modes) * tau**problem.equation.evolution.order < _RESOLVED_DECAY


def fastest_rate(study: Problem, modes: int) -> float:
    """About the largest decay rate with so many modes, from the study's own eigenvalues."""
    # By Weyl's law, the eigenvalues grow with the square of the modes a side.
    highest = study.space.eigenvalues(study.modes).max() * (modes / study.modes) ** 2
    rates = [
        field.decay_rates(np.array([highest]))
        + largest_rate(field.linear.terms, study.space, highest)
        for field in study.equation.fields
    ]
    return float(np.max(rates))


def _more_modes(space: Space, modes: int, ratio: float) -> int:
    """At least two more, since a symmetric solution uses every second mode only."""
    return _in_whole_pairs(space, max(round(ratio * modes), modes + 2))


def _fewer_modes(space: Space, modes: int, ratio: float) -> int:
    """At least two fewer, or one if that is what whole pairs leave."""
    return _in_whole_pairs(space, min(round(modes / ratio), modes - 2))


def _in_whole_pairs(space: Space, modes: int) -> int:
    """On a circle, an odd count holds each wave's cosine together with its sine."""
    if any(condition.periodic for condition in conditions_of(space)) and modes % 2 == 0:
        return modes + 1
    return modes


def _can_have(problem: Problem, modes: int) -> bool:
    """Whether the basis has so many modes, and L's matrix is then within its limit."""
    if modes > _most_modes(problem.space):
        return False
    return not problem.equation.coupled or problem.equation.partition(modes).fits


def _most_modes(space: Space) -> float:
    """A mesh's basis is computed for the study's finest level, and has no more."""
    if isinstance(space, Meshed):
        return space.modes
    return Circle.max_modes if isinstance(space, Disc) else math.inf


def _fewer_steps(steps: int) -> Iterator[int]:
    """The steps themselves, then a quarter of them, and so on."""
    yield steps
    while (steps := steps // 4) >= _FEWEST_STEPS:
        yield steps


def _grid_ladders(reported: Reported) -> Iterator[Ladder]:
    if grid_is_exact(reported.problem):
        # Only the observables' rule is in doubt, and that differs on any second rung.
        for steps in _fewer_steps(reported.level.steps):
            yield _in_grids(reported, steps, None)
        return
    features = _functions_of_place(reported.problem)
    for steps in _fewer_steps(reported.level.steps):
        yield _in_grids(reported, steps, features)
    if features:
        for steps in _fewer_steps(reported.level.steps):
            ladder = _in_grids(reported, steps, ())
            yield dataclasses.replace(ladder, left_out="narrow features in x were not followed")


def _in_grids(reported: Reported, steps: int, finer_for: tuple[Node, ...] | None) -> Ladder:
    every_modes = dict.fromkeys(level.modes for level in reported.problem.levels)
    problem = _problem(reported, [Level(modes, steps) for modes in every_modes])
    finer = dataclasses.replace(problem, finer_for=finer_for)
    return Ladder(GRID, (problem, finer), resolutions=(1, 2), study_resolution=1)


def _functions_of_place(problem: Problem) -> tuple[Node, ...]:
    """Those in the terms on the grid that could have a narrow feature. A polynomial has none."""
    parts: list[Node] = []
    for term in problem.equation.on_grid:
        if callable(term.body):
            # Nothing is known of a Python function, so it gets the rule for any function of x.
            parts.append("x")
            continue
        for part in parts_in(term.body, SPACE_NAMES):
            if degree(part, dict.fromkeys(SPACE_NAMES, 1)) is None:
                parts.append(part)
    return tuple(parts)


def _problem(reported: Reported, levels: Sequence[Level]) -> RungProblem:
    """The case on these levels, keeping its states at the compared times."""
    study = reported.problem
    settings = {field.name: getattr(study, field.name) for field in dataclasses.fields(Problem)}
    return dataclasses.replace(
        RungProblem(**settings),
        levels=tuple(levels),
        noise_steps=_noise_steps(study, levels),
        snapshots=_at_step_ends(reported, levels[0].steps),
        every=None,
        series=(),
        shared_noise=False,
        direct_white_noise=True,
        noise_method=None,
        expected_trajectories=MANY,
        start=study.start.for_any_levels() if study.start else None,
    )


def _noise_steps(study: Problem, levels: Sequence[Level]) -> int | None:
    """The finest of the levels sums its noise in as many parts of a step as the study does.

    The others share that sum, so only a problem with a single level has its error.
    """
    parts_of_a_step = (study.noise_steps or 0) // study.levels[-1].steps
    if parts_of_a_step <= 1:
        return None
    return parts_of_a_step * max(level.steps for level in levels)


def _at_step_ends(reported: Reported, steps: int) -> tuple[float, ...]:
    """The compared times, moved to the nearest ends of so many steps."""
    tau = reported.problem.final_time / steps
    ends = np.rint(reported.compared_times / tau)
    reached = np.unique(np.minimum(ends, reported.problem.steps_taken(steps)))
    return tuple((reached * tau).tolist())
