"""`simulate`: a few trajectories as fields in memory."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfspde.pipeline.analysis import checks
from tfspde.pipeline.analysis.evidence import Evidence, Said, located
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.plan import machine_memory, size_text
from tfspde.pipeline.findings import Finding, to_json, warn_of
from tfspde.pipeline.query.fields import Points, grid_axes
from tfspde.pipeline.study import values
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.domain import basis_of
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import MAX_TRAJECTORIES, Study
from tfspde.pipeline.study.problems import Posed, posed_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.spde.analysis.diagnostics import diagnose, watch_for
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.observables import by_field
from tfspde.spde.model.problem import UNWATCHED, Outcome, Problem, Watch
from tfspde.spde.solvers.choice import STEPPING
from tfspde.spde.space.domains.meshed import Meshed

if TYPE_CHECKING:
    import xarray as xr

# What the checks of all cases together may take, by the cost model.
_CHECK_SECONDS = 0.05
# Any machine has this much, so its limit need not be looked up.
_SMALL_BYTES = 2**28


def simulate(
    study: StudySource,
    trajectories: int | Sequence[int] = 1,
    times: float | Sequence[float] | None = None,
    points: Points = None,
    *,
    noise: bool = False,
) -> xr.Dataset:
    """Step the finest level in this process, with no store and no cluster.

    The trajectories are those that `run` gives with `stepping=True`.

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        trajectories: How many, or a list of their indices.
        times: Those to keep, each the end of a step. By default t = 0 and every step.
        points: A count for every side, a count for each, or the coordinates along each.
        noise: Whether to add `noise`, the process B(t, x) that drives u, and `noise_NAME` for each
            further field that has one. With an exponential scheme that takes white noise.

    Returns:
        A variable for each field, over the grid's axes, `trajectory`, `time` and space. If
        `final_time` is swept and `times` is not given, the times are the coordinate `elapsed`.

    Examples:
        >>> fields = tfspde.simulate(study, trajectories=3, points=65)
        >>> fields["u"].dims
        ('hurst', 'trajectory', 'time', 'x')
    """
    import xarray as xr

    study = load_study(study)
    if isinstance(study.space, Meshed):
        basis_of(study.space)
    indices, steps = _indices(trajectories), _steps(study, times)
    axes = grid_axes(study.space, points, study.modes[-1], 1)
    names = [*study.field_names, *(_noise_names(study) if noise else ())]
    for name in names:
        if [*names, "trajectory", "time", *study.grid].count(name) > 1:
            raise InputError(f"the result would have two variables called {name}; rename the field")
    shape = len(study.cases), len(indices), len(steps[0]), *map(len, axes.values())
    _refuse_too_large(study, len(names) * math.prod(shape), len(steps[0]))
    refuse_ill_posed(study)
    fields, found = {name: np.empty(shape) for name in names}, review(study)
    for case in range(len(study.cases)):
        own = {name: array[case] for name, array in fields.items()}
        found += _fill(study, case, indices, steps[case], list(axes.values()), own)
    warn_of(found)
    dimensions = (*study.swept, "trajectory", "time", *axes)
    variables = {k: (dimensions, v.reshape(*study.shape, *shape[1:])) for k, v in fields.items()}
    coordinates = as_tuples(grid_coordinates(study)) | {"trajectory": list(indices), **axes}
    clock = np.array(
        [n * c["final_time"] / study.steps[-1] for n, c in zip(steps, study.cases, strict=True)]
    )
    if "final_time" in study.swept and times is None:
        coordinates["elapsed"] = (*study.swept, "time"), clock.reshape(*study.shape, -1)
    else:
        coordinates["time"] = clock[0]
    return xr.Dataset(variables, coordinates, {"warnings": to_json(found)})


def _indices(trajectories: int | Sequence[int]) -> Sequence[int]:
    given = values.plain(trajectories)
    found = given if values.is_list(given) else [given]
    whole = all(isinstance(n, numbers.Integral) and 0 <= int(n) < MAX_TRAJECTORIES for n in found)
    if not whole or not len(
        indices := list(map(int, found)) if values.is_list(given) else range(given)
    ):
        raise InputError(
            f"trajectories = {values.shown(given)} must be a count, or a list of indices"
        )
    return indices


def _steps(study: Study, times: float | Sequence[float] | None) -> list[Integers]:
    """For each case, the steps after which the state is kept."""
    count, given = study.steps[-1], values.plain(times)
    last = count - study.stop_one_step_short
    if times is None:
        return [np.arange(last + 1)] * len(study.cases)
    try:
        wanted = np.array([values.number(t) for t in (given if values.is_list(given) else [given])])
    except ValueError as error:
        raise InputError(f"times = {values.shown(given)}: {error}") from None
    if not len(wanted):
        raise InputError("times = [] selects nothing")
    found = []
    for tau in (case["final_time"] / count for case in study.cases):
        steps = np.clip(np.rint(wanted / tau), 0, last)
        if (wrong := np.abs(wanted / tau - steps) > 1e-6 * np.fmax(1, steps / 10)).any():
            raise InputError(
                f"times: no step ends at {wanted[wrong][0]:g}; they end at the multiples of "
                f"{tau:.12g} up to {last * tau:g}"
            )
        found.append(steps.astype(int))
    return found


def _noise_names(study: Study) -> list[str]:
    for posed in posed_cases(study):
        if posed.problem.scheme.convolved and not posed.problem.equation.noise.white:
            raise InputError(
                f"noise=True, at {posed.label}: an exponential scheme draws the noise's "
                'convolution, which gives its path for white noise only; take scheme = "euler"'
            )
    driven = {n for posed in posed_cases(study) for n in posed.problem.equation.driven}
    return [_noise_name(study, n) for n in sorted(driven)]


def _noise_name(study: Study, field: int) -> str:
    return f"noise_{study.field_names[field]}" if field else "noise"


def _refuse_too_large(study: Study, numbers: int, times: int) -> None:
    problem = posed_cases(study)[0].problem
    states = 3 * study.space.batch * times * math.prod(problem.state_shape(problem.modes))
    needed = 8 * (numbers + states) + STEPPING.cost(problem).working_bytes
    if needed > _SMALL_BYTES and needed > 0.8 * (memory := machine_memory()):
        raise InputError(
            f"the result would take {size_text(8 * numbers)}, and {size_text(needed)} while it is "
            f"computed, of the {size_text(memory)} of memory here; ask for fewer trajectories, "
            "times or points, or use run"
        )


def _fill(
    study: Study,
    case: int,
    indices: Sequence[int],
    steps: Integers,
    axes: list[Floats],
    fields: dict[str, Floats],
) -> list[Finding]:
    """Put one case into `fields`, and give what the checks find in its first trajectories."""
    from tfspde.spde.solvers.driving import driving_paths
    from tfspde.spde.solvers.stepping import Stepper

    posed, said = posed_cases(study)[case], list[tuple[str, str]]()
    moments = tuple((steps * (posed.problem.final_time / study.steps[-1])).tolist())
    posed = dataclasses.replace(
        posed, problem=dataclasses.replace(posed.problem, snapshots=moments, every=None)
    )
    with posed.in_numbers() as problem:
        stepper = Stepper(problem, _SMALL_BYTES, finest_only=True)
    on_grid, finest = (
        problem.space.on_grid(problem.modes, axes),
        dataclasses.replace(problem, levels=problem.levels[-1:]),
    )
    noises = fields.keys() - study.field_names
    sigmas = {
        _noise_name(study, n): problem.spectrum(field, "sigma", field.sigma)
        for n, field in enumerate(problem.equation.fields)
        if noises and n in problem.equation.driven
    }
    batch, blow_ups = problem.space.batch, []
    for start in range(0, len(indices), batch):
        own = list(indices[start : start + batch])
        watch = UNWATCHED if start else watch_for(finest, _CHECK_SECONDS / len(study.cases))
        watch = watch._replace(trajectories=min(watch.trajectories, len(own)))
        (outcome,) = stepper.solve(posed.seed, own, watch)
        blow_ups += outcome.blow_up_time[~np.isnan(outcome.blow_up_time)].tolist()
        if not start:
            said += _checked(study, posed, finest, outcome, watch)
        for row, states in enumerate(outcome.snapshots, start):
            blown = np.isinf(states.reshape(len(states), -1)[:, 0])
            states[blown] = 0
            for name, coefficients in by_field(states, study.field_names).items():
                fields[name][row] = on_grid(coefficients)
                fields[name][row, blown] = np.inf
            for name in noises:
                fields[name][row] = 0
            if noises:
                paths = driving_paths(stepper, posed.seed, indices[row], steps.tolist())
                for (name, sigma), path in zip(sigmas.items(), paths.swapaxes(0, 1), strict=True):
                    fields[name][row] = on_grid(sigma * path)
    if blow_ups:
        text = f"{len(blow_ups)} of {len(indices)} trajectories blew up, the first at t = "
        said.append(
            ("blow-up", f"{text}{min(blow_ups):.6g}, and are infinite then; try more steps")
        )
    return located(study, case, said)


def _checked(study: Study, posed: Posed, finest: Problem, outcome: Outcome, watch: Watch) -> Said:
    """The checks that concern a single path."""
    watched = outcome.only(slice(watch.trajectories))
    found = diagnose(finest, {}, [watched], watch.shares)
    with np.errstate(all="ignore"):
        size = np.sqrt(
            np.square(watched.final_state).sum(keepdims=True).ravel() / watch.trajectories
        )
    alone = study.replace(modes=study.modes[-1:], steps=study.steps[-1:])
    case = Evidence(alone, posed, {"norm": size}, found)
    yield from (*checks.data(case), *checks.stiffness(case, coarse=False))
    yield from (*checks.aliasing(case), *checks.basis(case))
