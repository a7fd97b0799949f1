"""`Simulation`: an ensemble in this process, which is advanced in pieces and may be changed."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.cores import threads_here
from tfspde.pipeline.execution.plan import machine_memory, size_text
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.query.fields import Points, grid_axes
from tfspde.pipeline.study import values
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.pipeline.workflows import simulate_arguments as arguments
from tfspde.pipeline.workflows.in_process import prepare_domain
from tfspde.pipeline.workflows.simulation_arrays import FieldGrid, assigned_values
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.choice import NUMPY, resolved_engine
from tfspde.spde.solvers.costs import ensemble_bytes
from tfspde.spde.space.domains.basis import Functions
from tfspde.spde.space.domains.meshed import Meshed

if TYPE_CHECKING:
    import xarray as xr

    from tfspde.spde.solvers.ensemble import Ensemble

# A time may lie beyond the last step by this share of a step, as rounding makes it.
_BEYOND_THE_END = 1e-3
# A filter may ask for its observed points and for a plot's in turn.
_KEPT_GRIDS = 4


class Simulation:
    """An ensemble on the finest level, in this process, that is advanced in pieces.

    However it is cut into pieces, its trajectories are those of `simulate`. It can be pickled and
    copied, with the memory of its noise and of a fractional derivative.

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        trajectories: How many, or a list of their indices.

    Examples:
        >>> simulation = tfspde.Simulation(study, trajectories=3)
        >>> simulation.advance(0.25)
        >>> simulation.coefficients = 0.5 * simulation.coefficients
        >>> simulation.fields(points=65)["u"].dims
        ('hurst', 'trajectory', 'x')
    """

    def __init__(self, study: StudySource, trajectories: int | Sequence[int] = 1) -> None:
        study = load_study(study)
        indices = arguments.trajectory_indices(trajectories)
        _refuse_unsuited(study, len(indices))
        prepare_domain(study)
        refuse_ill_posed(study)
        warn_of(review(study))
        ensembles = [_ensemble(study_case, indices) for study_case in study_cases(study)]
        self._set_up(study, indices, ensembles)

    def _set_up(self, study: Study, indices: Sequence[int], ensembles: list[Ensemble]) -> None:
        self._study = study
        self._indices = indices
        self._ensembles = ensembles
        self._problem = ensembles[0].stepper.problem
        self._tau = self._problem.final_time / study.steps[-1]
        self._grids: dict[object, FieldGrid] = {}
        self._blown_up = 0
        self._states: Floats | None = None
        """Those of the ensembles, if they have been read since the last step."""
        self._shown: xr.DataArray | None = None
        """What `coefficients` gave. The caller may have changed it in place."""

    @property
    def time(self) -> float:
        """The time that the ensemble has reached.

        Examples:
            >>> tfspde.Simulation(study).time
            0.0
        """
        return self._time_after(self._ensembles[0].steps)

    def _time_after(self, steps: int) -> float:
        final_time = self._study.cases[0]["final_time"]
        return float(self._study.times(final_time, steps, self._study.steps[-1]))

    def advance(self, to: float) -> None:
        """Step all trajectories on.

        Args:
            to: The time to reach, which is moved to the nearest step. It may not lie before
                `time`, nor beyond the study's `final_time`.

        Examples:
            >>> simulation = tfspde.Simulation(study)
            >>> simulation.advance(0.25)
            >>> simulation.time
            0.25
        """
        steps = self._steps_until(to)
        self._take_in_changes()
        if steps == self._ensembles[0].steps:
            return
        self._states = None
        self._shown = None
        for ensemble in self._ensembles:
            ensemble.advance_to(steps)

    def _steps_until(self, to: Any) -> int:
        given = values.plain(to)
        try:
            time = values.number(given)
        except ValueError as error:
            raise InputError(f"to = {values.shown(given)}: {error}") from None
        in_steps = (time - self._problem.start_time) / self._tau
        last = self._problem.steps_taken(self._study.steps[-1])
        if in_steps > last + _BEYOND_THE_END:
            raise InputError(
                f"to = {time:g} lies beyond the last step, at t = {self._time_after(last):g}. The "
                "noise is drawn for the study's final_time, so begin with a later one, and with "
                "more steps in proportion"
            )
        if in_steps < self._ensembles[0].steps - 0.5:
            raise InputError(
                f"to = {time:g} lies before the time reached, {self.time:g}; it is a time, and not "
                "a duration. To go back, keep a copy.copy of the simulation"
            )
        return max(round(in_steps), self._ensembles[0].steps)

    @property
    def coefficients(self) -> xr.DataArray:
        """The state, over the grid's axes, `trajectory`, any `field` and the modes.

        It may be changed in place until the next step, or be assigned an array or a DataArray that
        broadcasts to its shape. Trajectories go by their place, and keep their own noise.

        Examples:
            >>> simulation = tfspde.Simulation(study, trajectories=2)
            >>> simulation.coefficients = simulation.coefficients.isel(trajectory=[1, 1])
        """
        if self._shown is None:
            # This is how NumPy's results get their labels, and far quicker than a copy.
            self._shown = self._template.__array_wrap__(self._read().copy())
        return self._shown

    @coefficients.setter
    def coefficients(self, given: Any) -> None:
        self._assign(assigned_values(given, self._template))
        self._shown = None

    def fields(self, points: Points = None) -> xr.Dataset:
        """The solution on a grid, at the present time.

        Args:
            points: A count for every side, a count for each, or the coordinates along each.

        Returns:
            A variable for each field, over the grid's axes, `trajectory` and space.

        Examples:
            >>> tfspde.Simulation(study, trajectories=3).fields(points=9)["u"].shape
            (2, 3, 9)
        """
        self._take_in_changes()
        return self._grid(points).fields(self._read(), self.time)

    def _grid(self, points: Points) -> FieldGrid:
        """Checking the points takes as long as the rest, so that is not repeated either."""
        key = _key_of(points)
        if key is not None and key in self._grids:
            return self._grids[key]
        study = self._study
        copies = len(study.cases) * len(self._indices) * len(study.field_names)
        axes = grid_axes(self._problem.space, points, study.modes[-1], copies)
        if len(self._grids) == _KEPT_GRIDS:
            del self._grids[next(iter(self._grids))]
        self._grids[key] = FieldGrid(study, self._indices, axes)
        return self._grids[key]

    @functools.cached_property
    def _template(self) -> xr.DataArray:
        """With the labels of `coefficients`."""
        import xarray as xr

        study = self._study
        axes: dict[str, Any] = {"trajectory": list(self._indices)}
        if len(study.field_names) > 1:
            axes["field"] = list(study.field_names)
        axes |= self._problem.space.coordinates(self._problem.modes)
        shape = (*study.shape, *map(len, axes.values()))
        coordinates = as_tuples(grid_coordinates(study)) | axes
        dimensions = (*study.swept, *axes)
        return xr.DataArray(np.broadcast_to(0.0, shape), coordinates, dimensions, "coefficients")

    def _read(self) -> Floats:
        """The states, in the shape of `coefficients`."""
        if self._states is None:
            by_case = np.array([ensemble.states() for ensemble in self._ensembles])
            self._states = by_case.reshape(*self._study.shape, *by_case.shape[1:])
            self._warn_of_blow_ups(by_case)
        return self._states

    def _warn_of_blow_ups(self, by_case: Floats) -> None:
        first_entries = by_case.reshape(*by_case.shape[:2], -1)[..., 0]
        before = self._blown_up
        self._blown_up = int(np.count_nonzero(np.isinf(first_entries)))
        if self._blown_up > before:
            text = (
                f"{self._blown_up} of {first_entries.size} trajectories have blown up by "
                f"t = {self.time:.6g}, and are infinite until they are assigned other coefficients"
            )
            warn_of([Finding("blow-up", text)])

    def _take_in_changes(self) -> None:
        if self._shown is None:
            return
        # Mostly nothing has changed, and comparing bytes is the quickest way to see that.
        shown = self._shown.values
        if shown.tobytes() != self._read().tobytes():
            self._assign(shown)

    def _assign(self, states: Floats) -> None:
        """Trajectories that keep their values are not touched, so not even rounding moves them."""
        rows = len(self._ensembles), len(self._indices), -1
        new = states.reshape(rows)
        changed = (new != self._read().reshape(rows)).any(axis=-1)
        if not np.isfinite(new[changed]).all():
            raise InputError("coefficients: the new values must be finite, and some are not")
        for case, ensemble in enumerate(self._ensembles):
            (changed_rows,) = changed[case].nonzero()
            if len(changed_rows):
                ensemble.assign(changed_rows, new[case].take(changed_rows, axis=0))
        self._states = states.copy()
        if self._blown_up:
            self._blown_up = int(np.isinf(new[..., 0]).sum())

    def __getstate__(self) -> dict[str, Any]:
        self._take_in_changes()
        study = self._study
        if isinstance(space := self._problem.space, Meshed):
            # Computed again on another machine, an eigenfunction may have the other sign.
            held = functools.partial(Functions._make, space.basis.fetch())
            study = study.replace(basis=dataclasses.replace(space.basis, fetch=held))
        return {
            "study": study,
            "indices": self._indices,
            "methods": [ensemble.stepper.sampler.method for ensemble in self._ensembles],
            "saved": [ensemble.saved() for ensemble in self._ensembles],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        cases = zip(study_cases(state["study"]), state["methods"], state["saved"], strict=True)
        ensembles = []
        for study_case, method, saved in cases:
            ensembles.append(_ensemble(study_case, state["indices"], method))
            ensembles[-1].restore(saved)
        self._set_up(state["study"], state["indices"], ensembles)

    def __copy__(self) -> Simulation:
        """A simulation of its own, which goes on with the same noise."""
        self._take_in_changes()
        twin = object.__new__(type(self))
        twin._set_up(self._study, self._indices, [each.copy() for each in self._ensembles])
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Simulation:
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<tfspde.Simulation: {len(self._indices)} trajectory(ies) at t = {self.time:g}>"


def _key_of(points: Any) -> object:
    """The same for points that are the same. None if that cannot be told quickly."""
    if isinstance(points, np.ndarray):
        return points.dtype, points.shape, points.tobytes()
    if isinstance(points, list | tuple):
        keys = tuple(map(_key_of, points))
        return None if None in keys else keys
    if points is None or isinstance(points, int | float | np.number):
        return type(points), points
    return None


def _ensemble(study_case: StudyCase, indices: Sequence[int], method: str | None = None) -> Ensemble:
    from tfspde.spde.solvers.ensemble import Ensemble
    from tfspde.spde.solvers.stepping import Stepper

    with study_case.in_numbers() as problem:
        problem = dataclasses.replace(problem.unrecorded(), noise_method=method)
        spare_bytes = arguments.SMALL_BYTES / _batches(problem.batch, len(indices))
        stepper = Stepper(problem, spare_bytes, finest_only=True)
        return Ensemble(stepper, study_case.seed, indices, threads_here(problem))


def _batches(size: int, trajectories: int) -> int:
    return len(range(0, trajectories, size))


def _refuse_unsuited(study: Study, trajectories: int) -> None:
    if len(study.grid["final_time"]) > 1:
        raise InputError("a Simulation has one time for all cases, so final_time may not be swept")
    if resolved_engine() == NUMPY:
        raise InputError(
            "a Simulation needs the compiled engine, which NUMBA_DISABLE_JIT turns off; to follow "
            'a step in a debugger, use simulate with engine = "numpy"'
        )
    arguments.refuse_name_clashes(study, list(study.field_names))
    problems = [study_case.problem for study_case in study_cases(study)]
    needed = sum(ensemble_bytes(problem, trajectories) for problem in problems)
    if needed > arguments.SMALL_BYTES and needed > machine_memory():
        raise InputError(
            f"{trajectories} trajectories would hold about {size_text(needed)} between them, of "
            f"the {size_text(machine_memory())} of memory here; take fewer, or fewer modes"
        )
