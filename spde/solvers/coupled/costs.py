"""What a matrix A - L adds to a solver's time and memory. `solvers.costs` says how they are got."""

import math
from typing import NamedTuple

from tfspde.spde.assembly.tiles import SMALL_BLOCK
from tfspde.spde.model.problem import Problem

_FLOAT_BYTES = 8
# In seconds.
_MULTIPLY_ADD = 6e-11
_SMALL_MULTIPLY_ADD = 4e-10
_UNKNOWN_BY_BLAS = 5e-9  # Gathering it for a product, and putting it back.
_SMALL_BLOCK_FUNCTION = 5e-6
_FUNCTION = 5e-4
_FORM = 3e-3
# In products of two matrices: one function of a matrix, and the quadrature of one form.
_PRODUCTS_A_FUNCTION = 30
_PRODUCTS_A_FORM = 4
_PRODUCTS_A_FORM_ON_A_DOMAIN = 100
# Matrices that are held for each level's modes, and for each length of a step or an interval.
_MATRICES_A_LEVEL = 8
_MATRICES_A_LENGTH = 3


class CouplingCost(NamedTuple):
    seconds: float = 0.0
    """For one trajectory."""
    working_bytes: int = 0
    setup_seconds: float = 0.0


def coupling_cost(problem: Problem) -> CouplingCost:
    equation = problem.equation
    if not equation.coupled:
        return CouplingCost()
    forms = sum(len(term.forms) for field in equation.fields for term in field.linear.terms)
    a_form = _PRODUCTS_A_FORM if problem.space.along_axes else _PRODUCTS_A_FORM_ON_A_DOMAIN
    seconds = 0.0
    numbers = 0
    setup_seconds = 0.0
    for modes, steps in problem.levels:
        partition = equation.partition(modes)
        products = steps * (1 + problem.scheme.stages + (not equation.additive))
        if problem.draws_through_generator:
            products += _intervals(problem)
        seconds += products * _product_seconds(partition.blocks, partition.size)
        numbers += (_MATRICES_A_LEVEL + _MATRICES_A_LENGTH) * partition.entries
        setup_seconds += problem.scheme.stages * _function_seconds(partition.blocks, partition.size)
        a_product = _MULTIPLY_ADD * partition.entries * partition.size / partition.fields**3
        setup_seconds += forms * (_FORM + a_form * a_product)

    if problem.draws_through_generator:
        blocks, size = _joint_blocks(problem)
        lengths = _distinct_lengths(problem)
        numbers += (_MATRICES_A_LEVEL + _MATRICES_A_LENGTH * lengths) * blocks * size**2
        # The covariance takes two products for one of the flow's, and then comes its root.
        setup_seconds += 3 * lengths * _function_seconds(blocks, size)
    return CouplingCost(seconds, _FLOAT_BYTES * numbers, setup_seconds)


def _product_seconds(blocks: int, size: int) -> float:
    if size <= SMALL_BLOCK:
        return _SMALL_MULTIPLY_ADD * blocks * size**2
    return blocks * size * (_UNKNOWN_BY_BLAS + _MULTIPLY_ADD * size)


def _function_seconds(blocks: int, size: int) -> float:
    a_block = _SMALL_BLOCK_FUNCTION + _PRODUCTS_A_FUNCTION * _MULTIPLY_ADD * size**3
    return _FUNCTION + blocks * a_block


def _joint_blocks(problem: Problem) -> tuple[int, int]:
    """About the number and the size of the blocks of paths that are drawn together."""
    finest = problem.noise_partition(problem.modes)
    every_modes = {level.modes for level in problem.levels}
    sizes = {problem.noise_partition(modes).size for modes in every_modes}
    return finest.blocks, sum(sizes)


def _intervals(problem: Problem) -> int:
    counts = set(problem.noise_counts)
    return min(math.lcm(*counts), sum(counts))


def _distinct_lengths(problem: Problem) -> int:
    """At most. They are multiples of the even grid's spacing, up to the shortest step."""
    counts = problem.noise_counts
    return min(math.lcm(*counts) // max(counts), _intervals(problem))
