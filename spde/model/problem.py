"""An equation with its levels of discretisation."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.tiles import SMALL_BLOCK, TILE
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.colour import Colour
from tfspde.spde.model.colour.covariances import ColourError, LowRank, ModeCovariance
from tfspde.spde.model.equation import Equation, Field, Given
from tfspde.spde.model.generator import generator_entries
from tfspde.spde.model.lift import Lift, WallError
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import PathObservable
from tfspde.spde.model.outcome import Outcome, PathRequest
from tfspde.spde.model.start import Start
from tfspde.spde.noise.costs import TYPICAL_TRAJECTORIES
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.operators.matrix import Blocks
from tfspde.spde.operators.partition import ABSENT, Partition, Reach
from tfspde.spde.operators.terms import growth_rates
from tfspde.spde.schemes.interface import Scheme
from tfspde.spde.space.interface import Grid, Projection, Space
from tfspde.spde.space.no_space import FEW_LANES, LANES, OnePoint

MAX_SPECTRUM = 1e50
"""Of a decay rate, an amplitude or a variance. Their squares and products then stay finite."""
# With no space, a batch has at most so many work arrays, and about so many numbers of noise.
_MOST_GROUPS = 7
_NOISE_OF_A_BATCH = 2**22


class Level(NamedTuple):
    """One resolution: the modes along each side, and the steps up to the final time."""

    modes: int
    steps: int


class DataError(ValueError):
    """The `key` of a `field` cannot be used."""

    def __init__(self, field: str, key: str, reason: str) -> None:
        super().__init__(field, key, reason)
        self.field = field
        self.key = key
        self.reason = reason


@dataclass(frozen=True)
class Problem:
    """An equation, a scheme, and the levels on which they are to be solved.

    Making one costs nothing, as its arrays are worked out when they are first used.
    They have the shape (fields, modes, ...) of the finest level, and raise `DataError`.
    """

    equation: Equation
    final_time: float
    """Counted from its start, as its snapshots are."""
    scheme: Scheme
    levels: tuple[Level, ...]
    """Their modes never fall. Their steps may come in any order."""
    noise_steps: int | None = None
    """The steps of one fine grid on which all levels sum their noise, if there is one."""
    stop_one_step_short: bool = False
    drift_grid: float | None = None
    """The points a mode of the grid on which the drift is evaluated, if not the default."""
    snapshots: tuple[float, ...] = ()
    """The times at which states are kept."""
    direct_white_noise: bool = False
    """Whether white noise is always drawn step by step, which is fastest. It is part of what a
    seed means."""
    shared_noise: bool = False
    """Whether its paths are drawn so that any other scheme gets the same."""
    every: int | None = None
    series: tuple[Observable, ...] = ()
    """What is recorded at the start, and after every so many steps."""
    followed: tuple[PathObservable, ...] = ()
    """The observables of its paths, with all others of that kind that they rest on."""
    noise_method: str | None = None
    """The name of the sampler's method. None leaves it to `choose_sampler`."""
    expected_trajectories: int = TYPICAL_TRAJECTORIES
    """The length of the run that the sampler is chosen for. It is part of what a seed means."""
    start_time: float = 0.0
    """The value of t at its start. It is not 0 if it goes on from an earlier run."""
    modes_apart: bool = False
    """Whether to leave out the correlation between the modes' noises. For a drift c·u + g(x) that
    changes neither a mode's own law nor the mean of a squared norm."""
    start: Start | None = None
    """That run, whose final states take the place of the initial data."""
    recurrent_noise: bool = False
    """Whether noise that is not white may be drawn by a recurrence, which on long grids is fastest
    and takes the least memory. It is part of what a seed means."""

    @property
    def space(self) -> Space:
        return self.equation.space

    @property
    def modes(self) -> int:
        """Those of the finest level."""
        return self.levels[-1].modes

    @property
    def batch(self) -> int:
        """The trajectories that are stepped together.

        With no space a step costs so little that thousands must share each return to Python.
        """
        if self.equation.coupled and self.space.dimension:
            partition = self.noise_partition(self.modes)
            if Reach.ALL in partition.reaches and partition.size > SMALL_BLOCK:
                return max(self.space.batch, TILE)
        if self.space.dimension:
            return self.space.batch
        if self.equation.noise.white and self.direct_white_noise:
            return LANES * _MOST_GROUPS
        numbers_a_group = LANES * max(self.noise_counts) * len(self.equation.driven)
        return LANES * min(max(_NOISE_OF_A_BATCH // numbers_a_group, 1), _MOST_GROUPS)

    def unrecorded(self) -> "Problem":
        """The same trajectories, of which only the final states are kept."""
        return dataclasses.replace(self, snapshots=(), every=None, series=(), followed=())

    def state_shape(self, modes: int) -> tuple[int, ...]:
        """The shape of a stored state, which has an axis of fields only if there are several."""
        count = len(self.equation.stored)
        if count == 1:
            return self.space.shape(modes)
        return count, *self.space.shape(modes)

    @property
    def noise_counts(self) -> list[int]:
        """The steps of the even grids on which the noise is needed."""
        if self.noise_steps:
            return [self.noise_steps]
        return [level.steps for level in self.levels]

    @functools.cached_property
    def time_grid(self) -> TimeGrid:
        return TimeGrid.union(self.final_time, self.noise_counts)

    @property
    def convolves_paths(self) -> bool:
        """Whether each path of the noise is drawn as its convolution at one of `decay_rates`."""
        return self.scheme.convolved and not (self.equation.coupled and self.equation.additive)

    @property
    def draws_through_generator(self) -> bool:
        """Whether the noise is drawn with its amplitudes, and convolved with the matrix A - L.

        A scheme that needs no convolution draws in the same way if it must share its normals.
        """
        equation = self.equation
        if not (equation.coupled and equation.additive and equation.noise.white):
            return False
        has_noise = any(field.has_noise for field in equation.fields)
        is_wanted = has_noise and (self.scheme.convolved or self.shared_noise)
        return is_wanted and (self.independent_noise or self.noise_partition(self.modes).fits)

    @property
    def keeps_noise(self) -> bool:
        """Whether a step of any length leaves the fastest modes their noise."""
        return self.convolves_paths or (self.scheme.convolved and self.draws_through_generator)

    @property
    def looks_inside_steps(self) -> bool:
        """Whether a step's noise depends on the course of B inside it."""
        return self.resolves_noise or self.keeps_noise

    @property
    def resolves_noise(self) -> bool:
        """Whether noise decays from where it falls inside a step, rather than all alike."""
        return self.convolves_paths or self.noise_steps is not None

    def steps_taken(self, steps: int) -> int:
        """How many of a level's steps are taken."""
        return steps - 1 if self.stop_one_step_short else steps

    def end_time(self, level: Level) -> float:
        """The value of t at a level's final state."""
        return self.start_time + self.final_time * (self.steps_taken(level.steps) / level.steps)

    @property
    def snapshot_times(self) -> Floats:
        """The value of t at each snapshot."""
        return self.start_time + np.array(self.snapshots)

    @property
    def followed_since(self) -> dict[PathObservable, float]:
        """For each observable of its paths, the start of the first leg that it covers."""
        pasts = self.start.pasts if self.start else {}
        return {
            each: pasts[each].since if each in pasts else self.start_time for each in self.followed
        }

    def series_steps(self, steps: int) -> range:
        """The numbers of steps after which a level with so many records its series."""
        if not self.every:
            return range(0)
        return range(0, self.steps_taken(steps) + 1, self.every)

    def blank_outcome(self, level: Level, count: int, path_request: PathRequest) -> Outcome:
        """Room for one level's results of `count` trajectories."""
        shape = self.state_shape(level.modes)
        series = len(self.series_steps(level.steps)), len(self.series)
        return Outcome.blank(count, shape, len(self.snapshots), path_request, series, self.followed)

    def snapshot_steps(self, steps: int) -> Integers:
        """The number of steps before each snapshot, on a level with so many."""
        tau = self.final_time / steps
        return np.rint(np.asarray(self.snapshots, dtype=float) / tau).astype(np.int64)

    def grid(self, modes: int) -> Grid:
        """The grid on which the compiled engine evaluates the terms of a level."""
        if not self.space.dimension:
            is_small = self.expected_trajectories <= FEW_LANES
            return OnePoint(FEW_LANES if is_small or self.equation.evolution.has_memory else LANES)
        integrands = self.equation.integrands
        if self.scheme.tames and self.drift_grid:
            # A tamed polynomial is none, so a finer grid than its own does make a difference.
            integrands = [dataclasses.replace(each, degree=None) for each in integrands]
        elif self.scheme.tames:
            integrands = [dataclasses.replace(each, aliases=True) for each in integrands]
        return self.space.grid(modes, integrands, self.drift_grid)

    def projects_exactly(self, modes: int) -> bool:
        """Whether a step on the grid of this level is the Galerkin method's, to rounding.

        A grid that calls itself exact still aliases a tamed drift, and Milstein's term.
        """
        if not self.equation.on_grid or not self.space.dimension:
            return True
        return self.grid(modes).exact and self.equation.additive and not self.scheme.tames

    @functools.cached_property
    def decay_rates(self) -> Floats:
        """The symbol of A - L. If that is a matrix, the least that it gives each mode by itself."""
        eigenvalues = self.space.eigenvalues(self.modes)
        rates = []
        for field in self.equation.fields:
            of_field = self._checked(field, "operator", field.decay_rates(eigenvalues))
            if terms := [term for term in field.linear.terms if term.source == field.name]:
                with np.errstate(all="ignore"):
                    growth = growth_rates(terms, self.space, self.modes)
                of_field = of_field - self._checked(field, "linear", growth)
            rates.append(of_field)
        return np.array(rates)

    def generator(self, modes: int) -> Blocks:
        """The matrix A - L of a level."""
        return self._generator(modes, self.equation.partition(modes))

    def noise_partition(self, modes: int) -> Partition:
        """Blocks between which neither L nor the noise's covariance couples anything."""
        partition = self.equation.partition(modes)
        if self.independent_noise:
            return partition
        return dataclasses.replace(partition, reaches=(Reach.ALL,) * len(partition.shape))

    def noise_generator(self, modes: int) -> Blocks:
        """A - L on those blocks."""
        return self._generator(modes, self.noise_partition(modes))

    def noise_correlation(self, unknowns: Integers) -> Floats:
        """Of the paths within each row of `unknowns`, which are places in a flat vector."""
        if self.independent_noise:
            return (unknowns[:, :, None] == unknowns[:, None, :]).astype(float)
        fields = range(len(self.equation.fields))
        whole = np.block([[self.correlation(row, column) for column in fields] for row in fields])
        return whole[unknowns[:, :, None], unknowns[:, None, :]]

    def noise_intensity(self, unknowns: Integers) -> Floats:
        """That correlation times the amplitudes, which are 0 for what is `ABSENT`."""
        sigma = np.where(unknowns == ABSENT, 0.0, self.sigma.ravel()[unknowns])
        return sigma[:, :, None] * self.noise_correlation(unknowns) * sigma[:, None, :]

    @functools.cached_property
    def _generators(self) -> dict[Partition, Blocks]:
        return {}

    def _generator(self, modes: int, partition: Partition) -> Blocks:
        if partition not in self._generators:
            entries = generator_entries(self.equation, modes, partition)
            by_field = np.split(entries, partition.fields, axis=1)
            for field, rows in zip(self.equation.fields, by_field, strict=True):
                if not np.abs(rows).max() < MAX_SPECTRUM:
                    raise DataError(field.name, "linear", "is not finite all over the domain")
            self._generators[partition] = Blocks(partition, entries)
        return self._generators[partition]

    @functools.cached_property
    def lift(self) -> Lift | None:
        """The equation's, once it is worked out and found usable."""
        lift = self.equation.lift
        if lift is None:
            return None
        try:
            inflows = [lift.has_net_inflow(number) for number in range(len(lift.values))]
        except WallError as error:
            raise DataError(self.equation.names[error.field], "boundary", error.reason) from None
        for field, has_inflow in zip(self.equation.fields, inflows, strict=True):
            if has_inflow and field.laplacian_factor is None:
                reason = "has a net inflow, which needs alpha = 1; balance the flux, or take that"
                raise DataError(field.name, "boundary", reason)
        return lift

    @functools.cached_property
    def sigma(self) -> Floats:
        """The amplitudes of the noise, with a constant multiplier taken in."""
        amplitudes = []
        for field in self.equation.fields:
            constant = field.multiplier if isinstance(field.multiplier, float) else 1.0
            amplitudes.append(self.amplitudes(field) * constant)
        return np.array(amplitudes)

    def amplitudes(self, field: Field) -> Floats:
        """The factor of each mode's β in a field's B."""
        if not isinstance(field.sigma, Colour):
            return self.spectrum(field, "sigma", field.sigma)
        covariance = self.noise_covariances[self.equation.names.index(field.name)]
        assert covariance is not None
        deviations = np.sqrt(covariance.variances).reshape(self.space.shape(self.modes))
        return self._checked(field, field.sigma.key, deviations)

    @property
    def independent_noise(self) -> bool:
        """Whether the β of all fields and modes are independent."""
        fields = self.equation.fields
        return self.modes_apart or all(map(self.equation.has_independent_modes, fields))

    @functools.cached_property
    def noise_covariances(self) -> list[ModeCovariance | None]:
        """For each field, that of its flattened modes; None if it is given by amplitudes."""
        covariances: list[ModeCovariance | None] = []
        for field in self.equation.fields:
            if not isinstance(field.sigma, Colour):
                covariances.append(None)
                continue
            try:
                covariances.append(field.sigma.covariance(self.space, self.modes))
            except ColourError as error:
                raise DataError(field.name, field.sigma.key, str(error)) from None
        return covariances

    def correlation(self, field: int, other: int, rows: Integers | None = None) -> Floats:
        """Between the β of two fields' flattened modes; only these `rows` of it, if given.

        It may be 0 on the diagonal for a mode that has no noise.
        """
        size = math.prod(self.space.shape(self.modes))
        rows = np.arange(size) if rows is None else rows
        first = self.noise_covariances[field]
        second = self.noise_covariances[other]
        covariance: Floats
        if isinstance(first, LowRank) and isinstance(second, LowRank):
            shared = min(len(first.profiles), len(second.profiles))
            covariance = first.profiles[:shared, rows].T @ second.profiles[:shared]
        elif field != other:
            return np.zeros((len(rows), size))
        elif first is None or second is None:
            return np.equal.outer(rows, np.arange(size)).astype(float)
        else:
            covariance = first.rows(rows)
        scales = np.outer(np.sqrt(first.variances[rows]), np.sqrt(second.variances))
        return covariance / np.where(scales > 0, scales, np.inf)

    @functools.cached_property
    def initial_deviations(self) -> Floats | None:
        """The standard deviations of the initial coefficients, or None if they are not random."""
        if all(field.initial_spectrum == 0 for field in self.equation.fields):
            return None
        deviations = []
        for field in self.equation.fields:
            variances = self.spectrum(field, "initial_spectrum", field.initial_spectrum)
            if variances.min() < 0:
                raise DataError(field.name, "initial_spectrum", "is a variance, and is negative")
            deviations.append(np.sqrt(variances))
        return np.array(deviations)

    @functools.cached_property
    def initial(self) -> Floats:
        return self._coefficients("initial")

    @functools.cached_property
    def initial_velocity(self) -> Floats:
        return self._coefficients("initial_velocity")

    @functools.cached_property
    def forcing(self) -> Floats:
        """The drift's part that depends on x alone."""
        return self._coefficients("drift")

    def _coefficients(self, key: str) -> Floats:
        fields = self.equation.fields
        return np.array([self.projection(field, key).coefficients for field in fields])

    def projection(self, field: Field, key: str) -> Projection:
        """Project a field's "initial" or "initial_velocity", or the forcing in its "drift"."""
        data = field.drift.forcing if key == "drift" else getattr(field, key)
        if not isinstance(data, Given):
            projection = self.space.project(self.modes, data)
            if not math.isfinite(projection.error):
                raise DataError(field.name, key, "is not finite all over the domain")
            return projection
        if data.values is None:
            raise DataError(field.name, key, "is an array that is not at hand; pass it again")
        if data.sampled:
            return Projection(self.space.project_samples(self.modes, data.values), data.error)

        # Given coefficients are cut off at the finest level, or filled up to it with zeros.
        kept = data.values[self.space.within(self.modes)]
        missing = np.subtract(self.space.shape(self.modes), kept.shape)
        return Projection(np.pad(kept, [(0, count) for count in missing]), 0.0)

    def spectrum(self, field: Field, key: str, node: Node) -> Floats:
        """An expression in the modes' variables, for each mode. The field and key name it."""
        variables = self.space.mode_variables(self.modes)
        eigenvalues = variables["eigenvalue"]
        values = evaluate(node, variables) * np.ones_like(eigenvalues)
        # The constant mode has no negative power of its eigenvalue: such noise has mean zero.
        values[(eigenvalues == 0) & np.isinf(values)] = 0
        return self._checked(field, key, values)

    def _checked(self, field: Field, key: str, values: Floats) -> Floats:
        usable = np.abs(values) < MAX_SPECTRUM
        if usable.all():
            return values
        first = tuple(np.argwhere(~usable)[0])
        axes = self.space.coordinates(self.modes).values()
        mode = [int(labels[index]) for labels, index in zip(axes, first, strict=True)]
        reason = f"is {values[first]} for the mode {mode}; it must be finite and below 1e50"
        raise DataError(field.name, key, reason)
