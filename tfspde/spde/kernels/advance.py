"""The time loop of one level."""

from typing import NamedTuple

from ..arrays import Floats, Integers
from .pointwise import Program, run_program
from .products import run_table
from .simd import constant, kernel, load, multiply_add, pack, store, total

LARGEST_SQUARED_NORM = 1e140
"""Beyond this a state counts as blown up: the variance of its square would overflow."""


class Recurrence(NamedTuple):
    """One level's scheme, as offsets into its work array.

    Over each interval of the noise grid, O ← decay·O + gain·noise. At the end of a step,
    u ← growth·u - state·O_before + weight·f + added + O.
    """

    size: int
    u: int
    f: int
    convolution: int
    convolution_before: int
    growth: int
    state: int
    weight: int
    added: int
    gain: int
    decays: Integers
    """For each interval, the offset of its decay."""
    steps: Integers
    """For each interval, the step that it ends, or -1."""
    columns: Integers
    """For each mode, its column of the noise."""


class Transforms(NamedTuple):
    to_grid: Integers
    from_grid: Integers
    points: int


@kernel
def advance(
    work: Floats,
    recurrence: Recurrence,
    transforms: Transforms,
    program: Program,
    noise: Floats,
    first: int,
) -> int:
    """Take in the noise of the intervals from `first` on. Returns the step that blew up, or -1.

    With empty `transforms`, the caller has put the drift of the step that ends here in f.
    """
    for row in range(len(noise)):
        decay, step = recurrence.decays[first + row], recurrence.steps[first + row]
        _take_noise(work, recurrence, decay, noise, row)
        if step >= 0:
            if transforms.points:
                run_table(work, transforms.to_grid)
                run_program(work, program, step, transforms.points)
                run_table(work, transforms.from_grid)
            if not _finish_step(work, recurrence) < LARGEST_SQUARED_NORM:
                return step
    return -1


@kernel
def _take_noise(work: Floats, at: Recurrence, decay: int, noise: Floats, row: int) -> None:
    columns = at.columns
    for i in range(0, at.size, 4):
        drawn = pack(
            noise[row, columns[i]],
            noise[row, columns[i + 1]],
            noise[row, columns[i + 2]],
            noise[row, columns[i + 3]],
        )
        kept = load(work, decay + i) * load(work, at.convolution + i)
        store(work, at.convolution + i, multiply_add(load(work, at.gain + i), drawn, kept))


@kernel
def _finish_step(work: Floats, at: Recurrence) -> float:
    squares = constant(0.0)
    for i in range(0, at.size, 4):
        convolution = load(work, at.convolution + i)
        u = convolution - load(work, at.state + i) * load(work, at.convolution_before + i)
        u = multiply_add(load(work, at.weight + i), load(work, at.f + i), u)
        u = multiply_add(load(work, at.growth + i), load(work, at.u + i), u)
        u = u + load(work, at.added + i)
        store(work, at.u + i, u)
        store(work, at.convolution_before + i, convolution)
        squares = multiply_add(u, u, squares)
    return total(squares)
