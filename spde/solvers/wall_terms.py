"""The boundary values as each engine gives them to `schemes.moving_frame`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.assembler import Assembler, Sum
from tfspde.spde.expressions.tree import Call, Node, bind, names
from tfspde.spde.model.problem import Problem
from tfspde.spde.schemes.interface import Combination
from tfspde.spde.solvers.linear_on_walls import linear_sources
from tfspde.spde.space.harmonic.interface import sampled


class WallArrays(NamedTuple):
    """What each term of the lift adds to each field. The shapes are (terms, fields, modes, ...)."""

    factors: list[Node]
    """Before the start they keep the values that they have there."""
    harmonic: Floats
    source: Floats

    @classmethod
    def of(cls, problem: Problem, modes: int) -> "WallArrays | None":
        lift = problem.lift
        if lift is None:
            return None
        fields = problem.equation.fields
        coefficients = lift.terms.coefficients(modes)
        laplacians = lift.laplacians(modes)
        harmonic = np.zeros((len(coefficients), len(fields), *coefficients.shape[1:]))
        source = np.zeros_like(harmonic)
        for term, number in enumerate(lift.terms.fields):
            harmonic[term, number] = coefficients[term]
            source[term, number] = (fields[number].laplacian_factor or 0.0) * laplacians[term]
        source += linear_sources(problem.equation, lift, modes)
        not_earlier = {"t": Call("max", ("t", float(problem.start_time)))}
        return cls([bind(factor, not_earlier) for factor in lift.terms.factors], harmonic, source)


class PlainWalls(NamedTuple):
    """For the plain engine's step that starts at this time."""

    arrays: WallArrays
    time: float

    def harmonic(self, elapsed: float) -> Floats:
        return self._sum(self.arrays.harmonic, elapsed)

    def source(self, elapsed: float) -> Floats:
        return self._sum(self.arrays.source, elapsed)

    def _sum(self, by_term: Floats, elapsed: float) -> Floats:
        amplitudes = sampled(self.arrays.factors, {"t": np.array(self.time + elapsed)})
        return np.tensordot(amplitudes, by_term, axes=1)


class TracedWalls(NamedTuple):
    """For a step that is being written into a program."""

    arrays: WallArrays
    assembler: Assembler

    def harmonic(self, elapsed: float) -> Combination:
        return self._sum(self.arrays.harmonic, elapsed)

    def source(self, elapsed: float) -> Combination:
        return self._sum(self.arrays.source, elapsed)

    def _sum(self, by_term: Floats, elapsed: float) -> Combination:
        time = Call("+", ("t", elapsed)) if elapsed else "t"
        factors = dict(enumerate(self.arrays.factors))
        by_field = by_term.swapaxes(0, 1)
        return Combination([traced_sum(self.assembler, factors, each, time) for each in by_field])


def traced_sum(
    assembler: Assembler, factors: Mapping[int, Node], arrays: Floats, time: Node
) -> Sum:
    """Σ factor·array over the numbers in `factors`, where `time` is an expression in t."""
    constant = np.zeros_like(arrays[0])
    varying = []
    for number, factor in factors.items():
        if not names(factor):
            constant += factor * arrays[number]
        elif arrays[number].any():
            varying.append((bind(factor, {"t": time}), arrays[number]))
    result: dict[int, Floats | float] = {}
    if constant.any():
        result[assembler.ones] = constant
    if varying:
        result[assembler.in_time(varying)] = 1.0
    return result
