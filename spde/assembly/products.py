"""An array of coefficients times a matrix that couples its modes within blocks.

Small matrices become instructions of the compiled loop. Large ones go through BLAS, which takes a
whole batch of trajectories for each reading of the matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.chain import Chain
from tfspde.spde.assembly.layout import Layout
from tfspde.spde.assembly.listing import listing_line
from tfspde.spde.assembly.program import Instruction, Program, padded
from tfspde.spde.assembly.tiles import SMALL_BLOCK, by_tiles
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import LANES, ROW
from tfspde.spde.space.factors import Sparse

# Blocks that are not small stay in the loop while the matrix fits the processor's cache: if a
# work array holds eight trajectories, and if it holds one.
_MOST_ENTRIES_FOR_EIGHT = 2**15
_MOST_ENTRIES_FOR_ONE = 2**12


class BlockProduct(NamedTuple):
    """The offset of a product, and what works it out."""

    result: int
    instructions: list[Instruction]
    callback: "ByBlas | None" = None


def block_product(
    program: Program, layout: Layout, entries: Floats, modes: Integers, source: int
) -> BlockProduct:
    """The array at `source` times a matrix.

    `entries` has the shape (blocks, size, size). `modes` has the shape (blocks, size), and gives
    each member's place among the flat modes, or -1 for none.
    """
    most_entries = _MOST_ENTRIES_FOR_EIGHT if layout.batched else _MOST_ENTRIES_FOR_ONE
    if modes.shape[1] > SMALL_BLOCK and entries.size > most_entries:
        result = program.reserve(layout.size, "product")
        places = layout.places.reshape(len(layout.places), -1)
        # The absent members read the last mode, for which their columns have zeros.
        return BlockProduct(
            result, [], ByBlas(entries, modes >= 0, places[:, modes], source, result)
        )
    if layout.batched:
        return _by_rows(program, layout, entries, modes, source)
    return _by_entries(program, layout, entries, modes, source)


def _by_rows(
    program: Program, layout: Layout, entries: Floats, modes: Integers, source: int
) -> BlockProduct:
    """Where each mode is a row, it is a sparse matrix times a panel."""
    rows, columns = np.broadcast_arrays(modes[:, :, None], modes[:, None, :])
    present = (rows >= 0) & (columns >= 0)
    # Whole blocks come first, so that no other puts them out of step with the kernel's own.
    whole_first = modes[np.argsort((modes < 0).any(axis=1), kind="stable")]
    order = whole_first[whole_first >= 0]
    matrix = Sparse(rows[present], columns[present], entries[present], order, order)
    result = program.reserve(layout.size, "product")
    return BlockProduct(result, Chain(program, [matrix], name="blocks")(result, source))


def _by_entries(
    program: Program, layout: Layout, entries: Floats, modes: Integers, source: int
) -> BlockProduct:
    """`kernels.blocks.product_by_entries` draws the layout."""
    blocks, size = modes.shape
    result = program.reserve(ROW + layout.size, "product") + ROW
    places = layout.places.ravel()[modes]
    # In the order of their places, the blocks go through the arrays from start to end.
    order = np.argsort(places.max(axis=1, where=modes >= 0, initial=0))
    places = places[order]
    modes = modes[order]
    entries = entries[order]

    # Absent members, and the rows that fill a group up, are written to the row before the result.
    spare_rows = padded(size, LANES) - size
    targets = np.where(modes >= 0, places, -ROW)
    targets = np.pad(targets, [(0, 0), (0, spare_rows)], constant_values=-ROW)
    targets = targets.reshape(blocks, -1, LANES)
    sources = np.broadcast_to(places[:, None, :], (*targets.shape[:2], size))
    at = program.index(np.concatenate([sources, targets], axis=2))

    by_group = np.pad(entries, [(0, 0), (0, spare_rows), (0, 0)]).reshape(-1, LANES, size)
    weights = program.place(by_group.mT, "blocks")
    instruction = machine.BY_ENTRIES, result, source, at, weights, len(by_group), size
    return BlockProduct(result, [instruction])


@dataclass(frozen=True)
class ByBlas:
    """One product, as a `Callback`."""

    entries: Floats
    present: np.ndarray
    """Whether each member of each block is there."""
    places: Integers
    """Where each member lies within an array; shape (lanes, blocks, size)."""
    source: int
    result: int

    def stage(self) -> Callable[[Floats, float, np.ndarray], None]:
        sources = self.source + self.places
        targets = self.result + self.places[:, self.present]

        def run(works: Floats, time: float, alive: np.ndarray) -> None:
            vectors = works.take(sources, axis=1).reshape(-1, *self.present.shape)
            products = by_tiles(self.entries, vectors)[:, self.present]
            works[:, targets] = products.reshape(len(works), *targets.shape)

        return run

    def lines(self, program: Program) -> list[str]:
        source = program.region_at(self.source).name
        return [listing_line("BLAS", f"{program.region_at(self.result).name} ← blocks @ {source}")]
