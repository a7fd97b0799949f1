"""The product of a matrix and a `Combination`, written into a program."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.assembler import Assembler, Sum
from tfspde.spde.assembly.tiles import SMALL_BLOCK
from tfspde.spde.operators.matrix import Blocks
from tfspde.spde.operators.partition import Partition
from tfspde.spde.schemes.interface import Combination


def times_combination(assembler: Assembler, blocks: Blocks, vector: Combination) -> Combination:
    """A `Product`. Each pair of fields has a matrix between their modes."""
    partition = blocks.partition
    count, size = partition.modes.shape
    by_fields = blocks.entries.reshape(count, partition.fields, size, partition.fields, size)
    parts: list[Sum] = []
    for target in range(partition.fields):
        total = Combination([{}])
        for source, terms in enumerate(vector.parts):
            entries = by_fields[:, target, :, source]
            if terms and entries.any():
                total += _times_field(assembler, partition, entries, terms)
        parts += total.parts
    return Combination(parts)


def _times_field(
    assembler: Assembler, partition: Partition, entries: Floats, terms: Sum
) -> Combination:
    diagonal = np.diagonal(entries, axis1=1, axis2=2)
    if np.count_nonzero(entries) == np.count_nonzero(diagonal):
        # No modes are coupled, so it is a factor in a sum, as a function of A is.
        one_field = Partition(partition.shape, partition.reaches, fields=1)
        return one_field.by_field(diagonal) * Combination([terms])

    if len(terms) == 1 and entries.shape[1] <= SMALL_BLOCK:
        # Taking the factor into the matrix saves a pass over the array.
        ((source, factor),) = terms.items()
        by_mode = np.broadcast_to(factor, partition.shape).ravel()
        entries = entries * by_mode[partition.modes][:, None, :]
        terms = {source: 1.0}
    return Combination([{assembler.product(entries, partition.modes, terms): 1.0}])
