"""A - L on one level, as a matrix of blocks."""

import functools
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.equation import Equation
from tfspde.spde.operators.galerkin import term_matrix
from tfspde.spde.operators.partition import Partition
from tfspde.spde.operators.terms import LinearTerm
from tfspde.spde.space.interface import Space


def generator_entries(equation: Equation, modes: int, partition: Partition) -> Floats:
    """The shape is (blocks, size, size). The rows of a field whose L has no value hold NaN."""
    terms = tuple(field.linear.terms for field in equation.fields)
    entries = -matrix_of(terms, equation.names, equation.space, modes, partition)
    eigenvalues = equation.space.eigenvalues(modes)
    rates = np.array([field.decay_rates(eigenvalues) for field in equation.fields])
    diagonal = np.arange(partition.size)
    entries[:, diagonal, diagonal] += partition.by_block(rates)
    return entries


@functools.lru_cache(maxsize=4)
def matrix_of(
    terms_by_field: Sequence[Sequence[LinearTerm]],
    names: tuple[str, ...],
    space: Space,
    modes: int,
    partition: Partition,
) -> Floats:
    """The matrix of the terms in each field's equation. It is shared, and must not be changed."""
    blocks, size = partition.modes.shape
    entries = np.zeros((blocks, len(names), size, len(names), size))
    with np.errstate(all="ignore"):
        for target, terms in enumerate(terms_by_field):
            for term in terms:
                source = names.index(term.source)
                entries[:, target, :, source] += term_matrix(term, space, modes, partition)
    return entries.reshape(blocks, partition.size, partition.size)
