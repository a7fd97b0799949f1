"""Large blocks times many vectors, by BLAS. Importing this loads no compiled code."""

import numpy as np

from tfspde.spde.arrays import Floats

TILE = 32
"""The vectors in every product. A fixed number keeps each one's rounding its own."""
SMALL_BLOCK = 8
"""Up to this size, BLAS's call for each block would cost more than the block's arithmetic."""


def by_tiles(entries: Floats, vectors: Floats) -> Floats:
    """The blocks times each of some vectors, which have the shape (vectors, blocks, size)."""
    result = np.empty_like(vectors)
    tile = np.zeros((len(entries), TILE, entries.shape[-1]))
    with np.errstate(all="ignore"):
        for start in range(0, len(vectors), TILE):
            some = vectors[start : start + TILE]
            tile[:, : len(some)] = some.swapaxes(0, 1)
            result[start : start + TILE] = (tile @ entries.mT)[:, : len(some)].swapaxes(0, 1)
    return result
