"""The noise that drives a stepped trajectory, as the process B and as a scheme's step takes it."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Level
from tfspde.spde.noise.interface import Window
from tfspde.spde.noise.streams import generators, stream_state
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.bridges import (
    MAX_BRIDGED_STEPS,
    MemoryBridge,
    white_increments,
)
from tfspde.spde.solvers.correlated import CorrelatedSampler
from tfspde.spde.solvers.coupled.sampler import ConvolutionSampler
from tfspde.spde.solvers.engine import NoiseSource

# The purpose of the stream from which increments are drawn, given their convolutions.
_BRIDGE = b" bridge"


class TooManyStepsError(ValueError):
    """B cannot be had from so many convolutions."""


class Driving:
    """The noise of one level. Its arrays have the shape (times, driven fields, modes, ...).

    Attributes:
        amplitudes: The factor of each mode's β in B, without any multiplier.
    """

    def __init__(self, source: NoiseSource, level: Level) -> None:
        problem = source.problem
        self._source = source
        self._problem = problem
        self._level = level
        self._level_modes = problem.space.within(level.modes)
        self._columns = source.columns[self._level_modes]
        self._ends = source.sampler.grid.positions(level.steps)
        fields = problem.equation.driven_fields
        self.amplitudes = np.array([problem.amplitudes(field) for field in fields])[
            self._level_modes
        ]

    def process(self, seed: int, trajectory: int, steps: Sequence[int]) -> Floats:
        """B after so many of the level's steps. Raises `TooManyStepsError`."""
        if not self._needs_memory_bridge:
            return self.amplitudes * self._summed_as_drawn(seed, trajectory, steps)
        increments = self._by_memory_bridge(seed, trajectory)
        at_the_start = np.zeros_like(increments[:1])
        paths = np.cumsum(np.concatenate([at_the_start, increments]), axis=0)
        return self.amplitudes * paths[list(steps)]

    def by_step(self, seed: int, trajectory: int) -> Floats:
        """What the scheme's formula takes as each step's noise, with any constant multiplier."""
        drawn = self._drawn_by_step(seed, trajectory)
        if self._problem.draws_through_generator:
            return drawn
        return self._sigma * drawn

    @property
    def _sigma(self) -> Floats:
        return self._problem.sigma[self._problem.equation.driven][self._level_modes]

    @property
    def _needs_memory_bridge(self) -> bool:
        problem = self._problem
        has_memory = not problem.equation.noise.white
        return has_memory and problem.independent_noise and bool(self._source.rates.any())

    def _drawn_by_step(self, seed: int, trajectory: int) -> Floats:
        """The sampler's paths, summed over each of the level's steps as the engines do it."""
        problem = self._problem
        columns = self._source.columns_of(self._level)
        rates = problem.decay_rates[problem.equation.driven][self._level_modes]
        times = self._source.sampler.grid.times
        step_of_interval = np.repeat(np.arange(self._level.steps), np.diff(self._ends))
        until_its_step_ends = times[self._ends[step_of_interval + 1]] - times[1:]

        result = np.zeros((self._level.steps, *columns.shape))
        for intervals, rows in _by_interval(self._source.windows(seed, [trajectory])):
            paths = rows[:, columns]
            if problem.resolves_noise:
                paths *= np.exp(-np.multiply.outer(until_its_step_ends[intervals], rates))
            steps, firsts = np.unique(step_of_interval[intervals], return_index=True)
            result[steps] += np.add.reduceat(paths, firsts, axis=0)
        return result

    def _summed_as_drawn(self, seed: int, trajectory: int, steps: Sequence[int]) -> Floats:
        """β, where each interval's increment can be had by itself. Only the result is held."""
        ends = self._ends[list(steps)]
        result = np.zeros((len(ends), self._source.columns.size))
        so_far = np.zeros(self._source.columns.size)
        for intervals, increments in self._increments(seed, trajectory):
            paths = so_far + np.cumsum(increments, axis=0)
            inside = (ends > intervals.start) & (ends <= intervals.stop)
            result[inside] = paths[ends[inside] - intervals.start - 1]
            so_far = paths[-1]
        return result[:, self._columns]

    def _increments(self, seed: int, trajectory: int) -> Iterator[tuple[slice, Floats]]:
        """Some of the sampler's intervals at a time, with the increments of all paths."""
        source = self._source
        bridge = next(generators(seed, [trajectory], source.purpose + _BRIDGE))
        if isinstance(source.sampler, CorrelatedSampler) and self._problem.convolves_paths:
            normals = source.normals(seed, [trajectory])
            yield from _by_interval(source.sampler.increments(normals, bridge))
            return
        lengths = source.sampler.grid.lengths
        for intervals, drawn in _by_interval(source.windows(seed, [trajectory])):
            if isinstance(source.sampler, ConvolutionSampler):
                yield intervals, source.sampler.increments(drawn, intervals.start, bridge)
            elif source.rates.any():
                yield intervals, white_increments(drawn, source.rates, lengths[intervals], bridge)
            else:
                yield intervals, drawn

    def _by_memory_bridge(self, seed: int, trajectory: int) -> Floats:
        """Each step's increment of β."""
        from tfspde.spde.kernels.normals import Normals

        bridge = self._memory_bridge
        convolutions = self._drawn_by_step(seed, trajectory)
        normals = Normals.of([stream_state(seed, trajectory, self._source.purpose + _BRIDGE)])
        flat = convolutions.reshape(len(convolutions), -1)
        return bridge.increments(flat, normals).reshape(convolutions.shape)

    @functools.cached_property
    def _memory_bridge(self) -> MemoryBridge:
        steps = self._level.steps
        if steps > MAX_BRIDGED_STEPS:
            raise TooManyStepsError(
                "an exponential scheme draws the noise's convolutions, and unless the noise is "
                f"white they give its path for at most {MAX_BRIDGED_STEPS} steps, not {steps}; "
                'take fewer, or scheme = "euler"'
            )
        grid = TimeGrid.union(self._problem.final_time, [steps])
        rates = self._source.rates[self._columns].ravel()
        return MemoryBridge(self._problem.equation.noise, grid, rates)


def _by_interval(windows: Iterator[Window]) -> Iterator[tuple[slice, Floats]]:
    """For each window of one trajectory, its intervals and their rows."""
    first = 0
    for drawn, rows in windows:
        yield slice(first, first + len(rows)), drawn[0, rows.start : rows.stop]
        first += len(rows)
