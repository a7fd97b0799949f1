"""From the noise that a user gives to `simulate` to the paths that drive one case."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.query.fields import real_numbers
from tfspde.pipeline.query.noise import SEED, noise_names
from tfspde.pipeline.study import values
from tfspde.pipeline.study.model import Case
from tfspde.pipeline.workflows.simulate_noise import ROUNDING, GivenNoise
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers import recognition
from tfspde.spde.solvers.driving import Driving, TooManyStepsError
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.given_noise import (
    LEAST_AMPLITUDE,
    GivenPath,
    change_on_thinning,
    corner_times,
    driven_by,
)
from tfspde.spde.space.fitting import FitError, ModeFit
from tfspde.spde.space.interface import SPACE_NAMES

if TYPE_CHECKING:
    import xarray as xr

# If B differs from its seed's noise by less than this share, that is rounding.
_SAME = 1e-13
# For white noise, this change on thinning stands for an error of about 2%.
_WARNED_CHANGE = 0.03


class CaseNoise:
    """A given noise in one case. `engine` solves its finest level, and is `open_to_noise`.

    Its values have the shape (times, given fields, points, ...).
    """

    def __init__(self, given: GivenNoise, case: Case, engine: Engine) -> None:
        problem = engine.problem
        driven = problem.equation.driven
        self._engine = engine
        self._problem = problem
        self._level = problem.levels[-1]
        self._driving = Driving(engine, self._level)
        self._corners = corner_times(problem)
        self._end = problem.end_time(self._level) - problem.start_time

        in_case = given.of_case(case)
        any_array = next(iter(in_case.values()))
        axis_names = SPACE_NAMES[: problem.space.dimension]
        self._axes = [any_array[axis].values.astype(float) for axis in axis_names]
        self._times = self._times_of(any_array)
        self._seed = _seed_of(any_array)
        self._places = [place for place, field in enumerate(driven) if field in in_case]
        self._arrays = [
            in_case[field].transpose(..., "time", *axis_names)
            for field in driven
            if field in in_case
        ]
        names = noise_names(given.study)
        self._missing = [
            names[field]
            for field in driven
            if field not in in_case and problem.equation.fields[field].has_noise
        ]
        self._rows: dict[int, int] = {}
        """For each trajectory, its first place along that dimension."""
        for array in self._arrays:
            if "trajectory" in array.dims:
                for row, trajectory in enumerate(array["trajectory"].values.tolist()):
                    self._rows.setdefault(trajectory, row)

    def engine_for(self, batch: Sequence[int]) -> Engine:
        """One that solves these trajectories with this noise."""
        return driven_by(self._engine, batch, [self._path(trajectory) for trajectory in batch])

    def doubts(self, trajectory: int) -> Iterator[Finding]:
        """Where straight pieces are far from what a user may expect, judged by one trajectory."""
        if self._seed is None and not self._problem.looks_inside_steps:
            return
        path = self._path(trajectory)
        if not path.straight.any():
            return
        is_sparse = len(self._times) <= self._problem.steps_taken(self._level.steps)
        has_gaps = is_sparse or not self._fit.resolves_all
        if self._seed is not None and has_gaps and not np.any(path.factor):
            yield Finding(
                "given-noise",
                f"noise has the attribute {SEED}, but is not that seed's noise in this study, and "
                "has too few times or points to stand by itself: it is taken as straight between "
                "its times, and finer modes get none. Take it at the default times and points, or "
                "call drop_attrs() on it if this is meant",
            )
        elif self._problem.looks_inside_steps and not is_sparse:
            change = self._change_on_thinning(path, self._values(trajectory))
            if change > _WARNED_CHANGE:
                yield Finding(
                    "given-noise",
                    "noise is rough, and is taken as straight inside the steps, so the fast modes "
                    f"get too little of it: half as many pieces move its effect by {change:.0%}. "
                    "Give it at more times, with as many steps. If it is from noise=True, give "
                    f"the DataArray with its attribute {SEED}, to a study with the same operator, "
                    "levels and scheme",
                )

    def _change_on_thinning(self, path: GivenPath, given: Floats) -> float:
        whole = self._at_corners(self._coefficients(given))
        # A B with no more times than steps has its corners there, whatever `noise_steps` is.
        has_only_steps = len(self._times) <= self._level.steps + 1
        stride = (len(self._corners) - 1) // self._level.steps if has_only_steps else 1
        return change_on_thinning(self._problem, path.straight[::stride], whole[::stride])

    def _path(self, trajectory: int) -> GivenPath:
        given = self._values(trajectory)
        path = self._from_its_seed(trajectory, given)
        if self._missing and (path is None or np.any(path.factor != 1)):
            raise InputError(
                f"noise lacks {', '.join(self._missing)}; give a Dataset with the noise of every "
                "field that has one"
            )
        if path is not None:
            return path
        self._require_whole_run()
        return GivenPath(self._at_corners(self._coefficients(given)))

    def _times_of(self, array: xr.DataArray) -> Floats:
        """Counted from the problem's start."""
        label = next((name for name in ("elapsed", "time") if name in array.coords), None)
        if label is None:
            count = array.sizes["time"]
            # One step short, `noise=True` gives a time for each step that is taken.
            ends_early = count == self._problem.steps_taken(self._level.steps) + 1
            return np.linspace(0, self._end if ends_early else self._problem.final_time, count)
        times = real_numbers(np.atleast_1d(array[label].values))
        if times is None or times.ndim > 1 or not (np.diff(times) > 0).all():
            raise InputError("noise: its times must be numbers that rise strictly")
        return times - self._problem.start_time

    def _values(self, trajectory: int) -> Floats:
        if self._rows and trajectory not in self._rows:
            present = values.shown(list(self._rows))
            raise InputError(f"noise has no trajectory {trajectory}; it has {present}")
        by_field = [
            array.variable[self._rows[trajectory]] if "trajectory" in array.dims else array
            for array in self._arrays
        ]
        return np.stack([field.values for field in by_field], axis=1, dtype=float)

    def _from_its_seed(self, trajectory: int, given: Floats) -> GivenPath | None:
        """The path, if B names a seed and holds a multiple of that seed's noise."""
        if self._seed is None or self._steps_at_its_times is None:
            return None
        try:
            process = self._driving.process(self._seed, trajectory, self._steps_at_its_times)
        except TooManyStepsError:
            return None
        has_noise = self._driving.amplitudes != LEAST_AMPLITUDE
        drawn = np.where(has_noise, process, 0)[:, self._places]
        drawn_values = self._on_points(drawn)
        inside = ~np.isnan(drawn_values[0, 0])
        given_inside = given[..., inside]
        drawn_inside = drawn_values[..., inside]
        if not np.isfinite(given_inside).all():
            return None

        factor = recognition.common_factor(given_inside, drawn_inside)
        left = _share_left(given_inside, factor * drawn_inside)
        if factor and left <= _SAME:
            return GivenPath(self._nothing(), self._seed, factor)
        if not (factor or self._tells_modes_apart):
            return None
        if left > ROUNDING:
            self._require_whole_run()
        if self._tells_modes_apart:
            return self._mode_by_mode(self._seed, self._coefficients(given), drawn)
        rest = self._coefficients(given - factor * drawn_values)
        return GivenPath(self._at_corners(rest), self._seed, factor)

    def _mode_by_mode(self, seed: int, given: Floats, drawn: Floats) -> GivenPath:
        """From the coefficients of B, and those of the seed's noise."""
        of_given_fields = recognition.factors_by_mode(given, drawn)
        factors = np.zeros(self._driving.amplitudes.shape)
        factors[self._places] = of_given_fields
        return GivenPath(self._at_corners(given - of_given_fields * drawn), seed, factors)

    @functools.cached_property
    def _tells_modes_apart(self) -> bool:
        """Whether each mode may have a factor of its own."""
        if self._missing or self._problem.draws_through_generator:
            return False
        return len(self._times) >= recognition.TIMES_TO_TELL_MODES and self._fit.resolves_all

    @functools.cached_property
    def _steps_at_its_times(self) -> list[int] | None:
        """None unless each time is that of a step."""
        shares = self._times / self._problem.final_time
        steps = np.rint(shares * self._level.steps).astype(int)
        on_steps = np.abs(steps / self._level.steps - shares).max() <= ROUNDING
        in_the_run = 0 <= steps[0] <= steps[-1] <= self._level.steps
        return steps.tolist() if on_steps and in_the_run else None

    def _require_whole_run(self) -> None:
        margin = ROUNDING * self._problem.final_time
        if self._times[0] > margin or self._times[-1] < self._end - margin:
            start = self._problem.start_time
            raise InputError(
                f"noise goes from t = {start + self._times[0]:g} to {start + self._times[-1]:g}, "
                f"and must cover {start:g} to {start + self._end:g}"
            )

    def _nothing(self) -> Floats:
        return np.zeros((len(self._corners), *self._driving.amplitudes.shape))

    def _coefficients(self, on_points: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            coefficients = self._fit(on_points)
        if not np.isfinite(coefficients).all():
            raise InputError("noise must be finite at every point of the domain")
        return coefficients

    def _at_corners(self, coefficients: Floats) -> Floats:
        """By linear interpolation in time, and with zeros for the fields that are not given."""
        place = np.interp(self._corners, self._times, np.arange(len(self._times)))
        before = np.floor(place).astype(int)
        after = np.minimum(before + 1, len(self._times) - 1)
        share = (place - before).reshape(-1, *[1] * (coefficients.ndim - 1))
        result = self._nothing()
        result[:, self._places] = (1 - share) * coefficients[before] + share * coefficients[after]
        return result

    @functools.cached_property
    def _on_points(self) -> Callable[[Floats], Floats]:
        return self._problem.space.on_grid(self._level.modes, self._axes)

    @functools.cached_property
    def _fit(self) -> ModeFit:
        try:
            return ModeFit(self._problem.space, self._level.modes, self._axes)
        except FitError as error:
            raise InputError(f"noise: {error}") from None


def _share_left(given: Floats, multiple: Floats) -> float:
    """The largest share of a field's changes that the multiple lacks; (times, fields, points)."""
    sizes = np.linalg.norm(recognition.changes(given), axis=(0, 2))
    rests = np.linalg.norm(recognition.changes(given - multiple), axis=(0, 2))
    return float(np.max(rests / np.where(sizes > 0, sizes, np.inf)))


def _seed_of(array: xr.DataArray) -> int | None:
    text = str(array.attrs.get(SEED, ""))
    return int(text) if text.isascii() and text.isdigit() else None
