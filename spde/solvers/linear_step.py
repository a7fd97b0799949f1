"""A scheme with the drift slope·u + forcing, read as a small matrix for each decay rate.

With s the states of one mode, a step is

    s' = M s + b·forcing + Σ_k d_k gain_k·noise,

where k counts the step's calls of `noise`, and what is stored is R s. A `Combination` here has the
numbers of the states for its keys, and names for the forcing and for each call of `noise`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.history import geometric_terms
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes.interface import UNCHANGED, Combination, History

# Of the matrices M that are held at once.
_MATRIX_ENTRIES = 2**18
_FORCING = "forcing"
_SOURCES = ("initial", "initial_velocity", _FORCING)

Row = Mapping[Any, Any]
"""One row of a matrix: for some keys, a number or an array with one for each decay rate."""


class Response(NamedTuple):
    """The final state for a unit of each source and no noise, with the shape (rates, stored)."""

    initial: Floats
    initial_velocity: Floats
    forcing: Floats


class LinearStep:
    """A `Step` whose states are numbers. The terms of a history are states like the others."""

    def __init__(self, problem: Problem, rates: Floats, slope: float, steps: int) -> None:
        self.problem = problem
        self.slope = slope
        self.steps = steps
        self.evolution = problem.equation.evolution
        self.tau = problem.final_time / steps
        self.noise_tau = problem.final_time / (problem.noise_steps or steps)
        self.decay_rates = rates[None]

        scheme = problem.scheme
        states = [Combination([{number: 1.0}]) for number in range(scheme.states)]
        self._gains: dict[str, Floats] = {}
        # The step appends the rows of its histories to those of the scheme's own states.
        self._rows: list[Row] = [{} for _ in states]
        updated = scheme.step(self, *states)
        self._rows[: len(states)] = [vector.parts[0] for vector in updated]
        self._reading: list[Row] = [vector.parts[0] for vector in scheme.stored(*states)]
        self._state_keys = range(len(self._rows))

    def drift(self, u: Combination, elapsed: float = 0.0, through: str = UNCHANGED) -> Combination:
        return self.slope * u + Combination([{_FORCING: 1.0}])

    def noise(
        self, u: Combination, gain: float | Floats = 1.0, elapsed: float = 0.0
    ) -> Combination:
        # The gain is applied last, so that levels which share their noise sum share its bits.
        key = f"noise {len(self._gains)}"
        self._gains[key] = (gain * np.ones_like(self.decay_rates))[0]
        return Combination([{key: 1.0}])

    def history(self, order: float) -> History:
        sizes, ratios = geometric_terms(order, self.steps)
        keys = range(len(self._rows), len(self._rows) + len(sizes))
        self._rows += [{} for _ in keys]

        def record(value: Combination) -> None:
            for key, ratio in zip(keys, ratios, strict=True):
                self._rows[key] = (value + Combination([{key: ratio}])).parts[0]

        past = Combination([dict(zip(keys, self.tau**order * sizes, strict=True))])
        return History(past, record)

    def response(self) -> Response:
        count = self.decay_rates.size
        block = max(1, _MATRIX_ENTRIES // len(self._rows) ** 2)
        blocks = [self._response(slice(start, start + block)) for start in range(0, count, block)]
        return Response(*np.moveaxis(np.concatenate(blocks), 2, 0))

    def _response(self, part: slice) -> Floats:
        """For a part of the rates, with the shape (rates, stored, sources)."""
        # At each turn of the loop, `power` and `forced` are what 1, 2, 4, ... steps do.
        power = self._matrix(self._rows, self._state_keys, part)
        forced = self._matrix(self._rows, [_FORCING], part)
        states: Floats = np.zeros((len(power), len(self._rows), len(_SOURCES)))
        for number, key in enumerate(self.problem.scheme.starts):
            states[:, number, _SOURCES.index(key)] = 1

        remaining = self.problem.steps_taken(self.steps)
        while remaining:
            if remaining % 2:
                states = _product(power, states)
                states[..., _SOURCES.index(_FORCING)] += forced[..., 0]
            forced = _product(power, forced) + forced
            power = _product(power, power)
            remaining //= 2
        return _product(self._matrix(self._reading, self._state_keys, part), states)

    def weights(self, grid: TimeGrid, part: slice) -> Floats:
        """The weight of each interval's noise in the final state, for a part of the rates.

        The shape is (rates, stored, intervals).
        """
        rates = self.decay_rates[0, part]
        taken = self.problem.steps_taken(self.steps)
        by_step = np.zeros((len(rates), len(self._reading), self.steps))
        for key, gain in self._gains.items():
            by_age = self._impulse_response(key, part)[..., :taken]
            by_step[..., :taken] += gain[part, None, None] * by_age[..., ::-1]
        if grid.size == self.steps:
            return by_step

        ends = grid.positions(self.steps)
        step_of_interval = np.repeat(np.arange(self.steps), np.diff(ends))
        weights = by_step.take(step_of_interval, axis=2)
        if self.problem.resolves_noise:
            times = grid.times
            until_the_step_ends = times[ends[step_of_interval + 1]] - times[1:]
            weights *= np.exp(-rates[:, None, None] * until_the_step_ends)
        return weights

    def _impulse_response(self, key: str, part: slice) -> Floats:
        """R Mⁿ d for n from 0 to at least the steps, with the shape (rates, stored, n).

        With n = stride·j + i it is (R M^(stride·j)) (Mⁱ d), so two short lists of powers give all.
        Closed forms would cancel.
        """
        stride = 2 ** math.ceil(math.log2(self.steps) / 2)
        matrix = self._matrix(self._rows, self._state_keys, part)
        reading = self._matrix(self._reading, self._state_keys, part)
        by_i, one_stride = _orbit(matrix, self._matrix(self._rows, [key], part), stride)
        by_j, _ = _orbit(one_stride.mT, reading.mT, math.ceil(self.steps / stride))

        rates, stored, _ = reading.shape
        blocks = _product(by_j.mT, by_i).reshape(rates, -1, stored, stride)
        return blocks.swapaxes(1, 2).reshape(rates, stored, -1)

    def _matrix(self, rows: Sequence[Row], keys: Sequence[Any], part: slice) -> Floats:
        """The columns with these keys, for a part of the rates. Shape (rates, rows, keys)."""
        count = len(self.decay_rates[0, part])
        entries = np.zeros((len(rows), len(keys), count))
        for number, row in enumerate(rows):
            for column, key in enumerate(keys):
                if key in row:
                    entries[number, column] = row[key][part] if np.ndim(row[key]) else row[key]
        return np.ascontiguousarray(entries.transpose(2, 0, 1))


def _orbit(matrix: Floats, columns: Floats, least: int) -> tuple[Floats, Floats]:
    """The columns times M⁰, M¹, ..., side by side, and the next power of M.

    There are as many as the first power of two that is at least `least`.
    """
    for _ in range(math.ceil(math.log2(least))):
        columns = np.concatenate([columns, _product(matrix, columns)], axis=2)
        matrix = _product(matrix, matrix)
    return columns, matrix


def _product(left: Floats, right: Floats) -> Floats:
    """The matrix product for each rate. With one state, NumPy's plain product is far quicker."""
    if right.shape[1] == 1:
        return left * right
    return left @ right
