"""What an engine takes over from the runs that it goes on from: states, and the noise's past."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.drift import Drift
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.conditioning import Leg, conditioning
from tfspde.spde.noise.interface import Sampler, Window
from tfspde.spde.noise.joint import JointSampler
from tfspde.spde.noise.streams import stream_states
from tfspde.spde.schemes.interface import Vector
from tfspde.spde.solvers.correlated import CorrelatedSampler

if TYPE_CHECKING:
    from tfspde.spde.solvers.engine import NoiseSource

NOISE_SUM = "noise sum"
"""The key, among an engine's starts, of the state that `Scheme.noise_state` names."""
_BLUR = b" blur"
_NUMBERS_AT_ONCE = 2**18


class NoiseMemory:
    """Makes a leg's noise that given its past, which is drawn again from the earlier seeds.

    Args:
        sources: Of each leg, the earliest first.
        earlier_seeds: Of all but the last.
    """

    def __init__(self, sources: Sequence[NoiseSource], earlier_seeds: Sequence[int]) -> None:
        self._sources = sources
        self._earlier_seeds = earlier_seeds
        self._samplers = [_independent_sampler(source) for source in sources]
        legs = []
        self._paths: list[Integers] = []
        """For each leg, which of its independent paths each one of the last leg continues."""
        for source in sources:
            if isinstance(source.sampler, CorrelatedSampler):
                paths = np.arange(source.sampler.source_count)
                rates = np.zeros(len(paths))
            else:
                paths = source.columns.ravel()[np.argsort(sources[-1].columns.ravel())]
                rates = source.rates[paths]
            self._paths.append(paths)
            legs.append(Leg(source.sampler.grid, rates))
        self._conditioning = conditioning(sources[-1].problem.equation.noise, legs)

    def shifted(
        self, windows: Iterator[Window], first: int, seed: int, trajectories: Sequence[int]
    ) -> Iterator[Window]:
        """The last leg's own windows, from the interval `first` on, given the past."""
        seeds = enumerate([*self._earlier_seeds, seed])
        by_leg = (self._amounts(leg, leg_seed, trajectories) for leg, leg_seed in seeds)
        amounts = functools.reduce(np.add, by_leg)
        if isinstance(sampler := self._sources[-1].sampler, CorrelatedSampler):
            amounts = sampler.mixed(amounts)
        for window in windows:
            for start, noise in _in_parts(window, first):
                noise += self._conditioning.shapes[:, start : start + noise.shape[1]].T @ amounts
            first += len(window.rows)
            yield window

    def _amounts(self, leg: int, seed: int, trajectories: Sequence[int]) -> Floats:
        """What one leg's own noise adds of each shape; (trajectories, shapes, paths)."""
        from tfspde.spde.kernels.normals import Normals

        source = self._sources[leg]
        blur_normals = Normals.of(stream_states(seed, trajectories, source.purpose + _BLUR))
        paths = self._paths[leg]
        total = np.zeros((len(trajectories), len(self._conditioning.shapes), len(paths)))
        first = 0
        normals = source.normals(seed, trajectories)
        for window in self._samplers[leg].windows(normals, source.spare_bytes):
            for start, noise in _in_parts(window, first):
                blur = np.empty(noise.shape)
                blur_normals.fill(blur)
                blurred = noise.take(paths, axis=2)
                blurred += self._conditioning.blurs[leg] * blur.take(paths, axis=2)
                total += self._conditioning.amounts(leg, start, blurred)
            first += len(window.rows)
        return total


def _independent_sampler(source: NoiseSource) -> Sampler | JointSampler:
    """That of the paths, or of the sources that they are mixed from if they are correlated."""
    if not isinstance(source.sampler, CorrelatedSampler):
        return source.sampler
    assert source.sampler.rates == 1, "the convolutions of one source cannot go on one by one"
    return source.sampler.sources


def _in_parts(window: Window, first: int) -> Iterator[tuple[int, Floats]]:
    """Views of a window that begins at the interval `first`, each after its own first interval.

    Their length does not depend on the batch, so neither does the rounding of sums over them.
    """
    noise = window.drawn[:, window.rows.start : window.rows.stop]
    _, intervals, paths = noise.shape
    length = max(1, _NUMBERS_AT_ONCE // paths)
    for start in range(0, intervals, length):
        yield first + start, noise[:, start : start + length]


def remembered_legs(problem: Problem) -> list[tuple[Problem, int]]:
    """The earlier legs on which a problem's noise depends, with their seeds; the earliest first."""
    legs = []
    while problem.start and problem.start.remembered:
        legs.append((problem.start.remembered, problem.start.seed))
        problem = problem.start.remembered
    return legs[::-1]


def with_all_modes(problem: Problem, states: Floats) -> Floats:
    """Stored states on the problem's finest modes; shape (trajectories, parts, modes, ...)."""
    shape = problem.space.shape(problem.modes)
    parts = states.reshape(len(states), -1, *states.shape[-len(shape) :])
    kept = parts[problem.space.within(problem.modes)]
    missing = np.subtract(shape, kept.shape[2:])
    return np.pad(kept, [(0, 0), (0, 0), *((0, count) for count in missing)])


def noise_sum_problem(problem: Problem) -> Problem | None:
    """The problem whose final states are what the earlier leg left in `Scheme.noise_state`.

    A store has the solution only. That state can be summed again if the noise is additive, and this
    is done where the noise is drawn again anyway. Otherwise it is None, and the state begins anew.
    """
    earlier = problem.start.remembered if problem.start else None
    if earlier is None or not earlier.equation.additive:
        return None
    if problem.scheme.noise_state is None or earlier.scheme.noise_state is None:
        return None
    fields = [
        dataclasses.replace(field, drift=Drift(), initial=0.0, initial_spectrum=0.0)
        for field in earlier.equation.fields
    ]
    start = earlier.start
    if start:
        start = dataclasses.replace(start, final_states=functools.partial(_zeros, earlier))
    solution = functools.partial(_one_state, earlier.scheme.noise_state)
    return dataclasses.replace(
        earlier.unrecorded(),
        equation=dataclasses.replace(earlier.equation, fields=tuple(fields)),
        scheme=dataclasses.replace(earlier.scheme, solution=solution),
        start=start,
    )


def _one_state(number: int, *states: Vector) -> Vector:
    return states[number]


def _zeros(problem: Problem, level: int, trajectories: Sequence[int]) -> Floats:
    return np.zeros((len(trajectories), *problem.state_shape(problem.modes)))
