"""An equation with its levels of discretisation, and what solving it gives."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.equation import Equation, Field, Given
from tfspde.spde.model.observables import Observable
from tfspde.spde.noise.costs import TYPICAL_TRAJECTORIES
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes.interface import Scheme
from tfspde.spde.space.interface import Grid, Integrand, Projection, Space


class Level(NamedTuple):
    modes: int
    steps: int


class DataError(ValueError):
    """The `key` of a `field` cannot be used."""

    def __init__(self, field: str, key: str, reason: str) -> None:
        super().__init__(field, key, reason)
        self.field, self.key, self.reason = field, key, reason


@dataclass(frozen=True)
class Problem:
    """Making one costs nothing. Its arrays are worked out when they are first used.

    They have the shape (fields, modes, ...) of the finest level, and raise `DataError`.
    """

    equation: Equation
    final_time: float
    scheme: Scheme
    levels: tuple[Level, ...]
    noise_steps: int | None = None
    stop_one_step_short: bool = False
    drift_grid: float | None = None
    snapshots: tuple[float, ...] = ()
    direct_white_noise: bool = False
    """Whether white noise is always drawn step by step, which is fastest. Seeds of the paper's
    equation mean the paths of the general methods, so there it is not."""
    shared_noise: bool = False
    """Whether its paths are drawn so that any other scheme gets the same."""
    every: int | None = None
    series: tuple[Observable, ...] = ()
    """What is recorded at the start, and after every so many steps."""
    noise_method: str | None = None
    """The name of the sampler's method. None leaves it to `choose_sampler`."""
    expected_trajectories: int = TYPICAL_TRAJECTORIES
    """The length of the run that the sampler is chosen for. It is part of what a seed means."""

    @property
    def space(self) -> Space:
        return self.equation.space

    @property
    def modes(self) -> int:
        return self.levels[-1].modes

    def state_shape(self, modes: int) -> tuple[int, ...]:
        """Of a stored state, which has an axis of fields only if there are several."""
        count = len(self.equation.stored)
        return (count,) * (count > 1) + self.space.shape(modes)

    @property
    def noise_counts(self) -> list[int]:
        """The steps of the even grids on which the noise is needed."""
        return [self.noise_steps] if self.noise_steps else [level.steps for level in self.levels]

    @functools.cached_property
    def time_grid(self) -> TimeGrid:
        return TimeGrid.union(self.final_time, self.noise_counts)

    @property
    def resolves_noise(self) -> bool:
        """Whether noise decays from where it falls inside a step, rather than all alike."""
        return self.scheme.convolved or self.noise_steps is not None

    def steps_taken(self, steps: int) -> int:
        return steps - self.stop_one_step_short

    def series_steps(self, steps: int) -> range:
        return range(0, self.steps_taken(steps) + 1, self.every) if self.every else range(0)

    def blank_outcome(self, level: Level, count: int, watch: "Watch") -> "Outcome":
        """Room for one level's results of `count` trajectories."""
        shape = self.state_shape(level.modes)
        series = len(self.series_steps(level.steps)), len(self.series)
        return Outcome.blank(count, shape, len(self.snapshots), watch, series)

    def destinations(
        self, level: Level, outcome: "Outcome", watch: "Watch"
    ) -> dict[int, list[Floats]]:
        """For some numbers of steps, the parts of the outcome that get the state after so many."""
        last = self.steps_taken(level.steps)
        tau = self.final_time / level.steps
        arrays = {last: [outcome.final_state]}
        for number, time in enumerate(self.snapshots):
            arrays.setdefault(round(time / tau), []).append(outcome.snapshots[:, number])
        for number, share in enumerate(watch.shares):
            arrays.setdefault(int(share * last), []).append(outcome.path[:, number])
        return arrays

    def grid(self, modes: int) -> Grid:
        integrands = self.equation.integrands
        if self.scheme.tames and self.drift_grid:
            # A tamed polynomial is none, so a finer grid than its own does make a difference.
            integrands = [Integrand(None, each.symmetric) for each in integrands]
        return self.space.grid(modes, integrands, self.drift_grid)

    def projects_exactly(self, modes: int) -> bool:
        """Whether a step on the grid of this level is the Galerkin method's, to rounding.

        A grid that calls itself exact still aliases a tamed drift, and Milstein's term.
        """
        if not self.equation.on_grid:
            return True
        return self.grid(modes).exact and self.equation.additive and not self.scheme.tames

    @functools.cached_property
    def decay_rates(self) -> Floats:
        eigenvalues, fields = self.space.eigenvalues(self.modes), self.equation.fields
        return np.array([self._checked(f, "operator", f.decay_rates(eigenvalues)) for f in fields])

    @functools.cached_property
    def sigma(self) -> Floats:
        """With a constant multiplier taken in."""
        return np.array(
            [
                self.spectrum(field, "sigma", field.sigma)
                * (field.multiplier if isinstance(field.multiplier, float) else 1.0)
                for field in self.equation.fields
            ]
        )

    @functools.cached_property
    def initial_deviations(self) -> Floats | None:
        """None unless the initial data are random."""
        fields = self.equation.fields
        if all(field.initial_spectrum == 0 for field in fields):
            return None
        spectra = [self.spectrum(f, "initial_spectrum", f.initial_spectrum) for f in fields]
        for field, spectrum in zip(fields, spectra, strict=True):
            if spectrum.min() < 0:
                raise DataError(field.name, "initial_spectrum", "is a variance, and is negative")
        return np.sqrt(spectra)

    @functools.cached_property
    def initial(self) -> Floats:
        return np.array([self.projection(f, "initial").coefficients for f in self.equation.fields])

    @functools.cached_property
    def initial_velocity(self) -> Floats:
        fields = self.equation.fields
        return np.array([self.projection(f, "initial_velocity").coefficients for f in fields])

    @functools.cached_property
    def forcing(self) -> Floats:
        """The drift's part that depends on x alone."""
        return np.array([self.projection(f, "drift").coefficients for f in self.equation.fields])

    def projection(self, field: Field, key: str) -> Projection:
        """Of a field's "initial" or "initial_velocity", or of the forcing in its "drift"."""
        data = field.drift.forcing if key == "drift" else getattr(field, key)
        if not isinstance(data, Given):
            found = self.space.project(self.modes, data)
            if not math.isfinite(found.error):
                raise DataError(field.name, key, "is not finite all over the domain")
            return found
        if data.values is None:
            raise DataError(field.name, key, "is an array that is not at hand; pass it again")
        if data.sampled:
            return Projection(self.space.project_samples(self.modes, data.values), data.error)
        kept, shape = data.values[self.space.within(self.modes)], self.space.shape(self.modes)
        return Projection(np.pad(kept, [(0, n) for n in np.subtract(shape, kept.shape)]), 0.0)

    def spectrum(self, field: Field, key: str, node: Node) -> Floats:
        variables = self.space.mode_variables(self.modes)
        values = evaluate(node, variables) * np.ones_like(variables["eigenvalue"])
        # The constant mode has no negative power of its eigenvalue: such noise has mean zero.
        values[(variables["eigenvalue"] == 0) & np.isinf(values)] = 0
        return self._checked(field, key, values)

    def _checked(self, field: Field, key: str, values: Floats) -> Floats:
        if not (usable := np.abs(values) < 1e50).all():
            labels = zip(
                self.space.coordinates(self.modes).values(), np.argwhere(~usable)[0], strict=True
            )
            mode = [int(own[n]) for own, n in labels]
            reason = (
                f"is {values[~usable][0]} for the mode {mode}; it must be finite and below 1e50"
            )
            raise DataError(field.name, key, reason)
        return values


class Watch(NamedTuple):
    """Asks for the first few trajectories' states at these shares of each level's steps."""

    trajectories: int = 0
    shares: Sequence[float] = ()


UNWATCHED = Watch()


class Outcome(NamedTuple):
    """One level's results for some trajectories."""

    final_state: Floats
    """Shape (trajectories, *state). All +inf after a blow-up."""
    snapshots: Floats
    """Shape (trajectories, times, *state)."""
    blow_up_time: Floats
    """Shape (trajectories,). NaN where there was none."""
    path: Floats
    """What was watched; shape (count, shares, *state)."""
    series: Floats
    """Shape (trajectories, times, observables)."""

    @classmethod
    def blank(
        cls,
        count: int,
        shape: tuple[int, ...],
        times: int = 0,
        watch: Watch = UNWATCHED,
        series: tuple[int, int] = (0, 0),
    ) -> "Outcome":
        return cls(
            np.empty((count, *shape)),
            np.empty((count, times, *shape)),
            np.full(count, np.nan),
            np.empty((watch.trajectories, len(watch.shares), *shape)),
            np.empty((count, *series)),
        )

    def only(self, rows: Any) -> "Outcome":
        """Some of the trajectories, with all that was watched."""
        final, snapshots, times, path, series = self
        return Outcome(final[rows], snapshots[rows], times[rows], path, series[rows])
