"""A scheme with the drift slope·u + forcing, read as a small matrix for each decay rate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.history import geometric_terms
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes.interface import Combination, History

_MATRIX_ENTRIES = 2**18


class LinearStep:
    """A `Step` whose states are numbers. The terms of a history are states like the others."""

    def __init__(self, problem: Problem, rates: Floats, slope: float, steps: int) -> None:
        self.problem, self.slope, self.steps = problem, slope, steps
        self.tau, self.evolution = problem.final_time / steps, problem.equation.evolution
        self.noise_tau = problem.final_time / (problem.noise_steps or steps)
        self.decay_rates = rates[None]
        self._gains: dict[str, Floats] = {}
        states = [Combination([{n: 1.0}]) for n in range(problem.scheme.states)]
        self._rows: list[Mapping[Any, Any]] = [{} for _ in states]
        self._rows[: len(states)] = [new.parts[0] for new in problem.scheme.step(self, *states)]
        self._reading = [stored.parts[0] for stored in problem.scheme.stored(*states)]

    def drift(self, u: Combination, elapsed: float = 0.0, through: str = "r") -> Combination:
        return self.slope * u + Combination([{"forcing": 1.0}])

    def noise(
        self, u: Combination, gain: float | Floats = 1.0, elapsed: float = 0.0
    ) -> Combination:
        # Kept out of the recurrence, so that levels which share their noise sum share its bits.
        key = f"noise {len(self._gains)}"
        self._gains[key] = (gain * np.ones_like(self.decay_rates))[0]
        return Combination([{key: 1.0}])

    def history(self, order: float) -> History:
        sizes, ratios = geometric_terms(order, self.steps)
        own = range(len(self._rows), len(self._rows) + len(sizes))
        self._rows += [{} for _ in own]

        def record(value: Combination) -> None:
            for n, ratio in zip(own, ratios, strict=True):
                self._rows[n] = (value + Combination([{n: ratio}])).parts[0]

        return History(Combination([dict(zip(own, self.tau**order * sizes, strict=True))]), record)

    def _matrix(
        self, rows: Sequence[Mapping[Any, Any]], keys: Sequence[Any], part: slice
    ) -> Floats:
        """Shape (rates, rows, keys)."""
        result = np.zeros((len(rows), len(keys), len(self.decay_rates[0, part])))
        for n, row in enumerate(rows):
            for column, key in enumerate(keys):
                if key in row:
                    result[n, column] = row[key][part] if np.ndim(row[key]) else row[key]
        return np.ascontiguousarray(result.transpose(2, 0, 1))

    def response(self) -> Floats:
        """For a unit of "initial", of "initial_velocity" and of forcing; (rates, 3, stored)."""
        own, count, found = range(len(self._rows)), self.decay_rates.size, []
        block = max(1, _MATRIX_ENTRIES // len(own) ** 2)
        for part in (slice(start, start + block) for start in range(0, count, block)):
            power, added = (self._matrix(self._rows, keys, part) for keys in (own, ["forcing"]))
            result: Floats = np.zeros((len(power), len(own), 3))
            for n, key in enumerate(self.problem.scheme.starts):
                result[:, n, int(key != "initial")] = 1
            remaining = self.problem.steps_taken(self.steps)
            while remaining:
                if remaining % 2:
                    result = _product(power, result)
                    result[..., 2:] += added
                added = _product(power, added) + added
                power, remaining = _product(power, power), remaining // 2
            found.append(_product(self._matrix(self._reading, own, part), result).mT)
        return np.concatenate(found)

    def weights(self, grid: TimeGrid, part: slice) -> Floats:
        """Of each interval's noise in the final state; shape (rates, stored, intervals)."""
        rates, taken = self.decay_rates[0, part], self.problem.steps_taken(self.steps)
        own, near = range(len(self._rows)), 2 ** math.ceil(math.log2(self.steps) / 2)
        # The state n = near·j + i steps after a unit of noise is A^(near·j) A^i of it. Taking the
        # powers by doubling avoids closed forms, which cancel.
        matrix, reading = (
            self._matrix(self._rows, own, part),
            self._matrix(self._reading, own, part),
        )
        by_step = np.zeros((len(rates), len(self._reading), self.steps))
        for key, gain in self._gains.items():
            after, leap = _orbit(matrix, self._matrix(self._rows, [key], part), near)
            later, _ = _orbit(leap.mT, reading.mT, -(-self.steps // near))
            blocks = _product(later.mT, after).reshape(len(rates), -1, len(self._reading), near)
            values = blocks.swapaxes(1, 2).reshape(len(rates), len(self._reading), -1)
            by_step[..., :taken] += gain[part, None, None] * values[..., :taken][..., ::-1]
        if grid.size == self.steps:
            return by_step
        ends = grid.positions(self.steps)
        owner = np.repeat(np.arange(self.steps), np.diff(ends))
        weights = by_step.take(owner, axis=2)
        if self.problem.resolves_noise:
            times = grid.times
            weights *= np.exp(-rates[:, None, None] * (times[ends[owner + 1]] - times[1:]))
        return weights


def _orbit(matrix: Floats, columns: Floats, least: int) -> tuple[Floats, Floats]:
    """The columns times A^0, A^1, ..., side by side, up to a power of two; and A to that."""
    for _ in range(math.ceil(math.log2(least))):
        columns = np.concatenate([columns, _product(matrix, columns)], axis=2)
        matrix = _product(matrix, matrix)
    return columns, matrix


def _product(left: Floats, right: Floats) -> Floats:
    return left * right if right.shape[1] == 1 else left @ right
