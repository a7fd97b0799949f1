"""The stepping engine at every size, on one core: against a NumPy loop, and against its floor."""

import functools
import math
import statistics

import numpy as np
import numpy_loop
from measure import best_of, per_step, show, size_name, stepping, white

from tfspde.spde.kernels import machine
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.solvers.stepping import Stepper

SIZES = [(33, 1), (255, 1), (1023, 1), (63, 2), (127, 2), (255, 2), (511, 2), (31, 3), (63, 3)]
BETWEEN = [(45, 1), (100, 1), (600, 1), (20, 2), (90, 2), (180, 2), (350, 2), (20, 3), (45, 3)]
NORMALS = Normals.of([stream_state(0, 0)])
NEWEST_STREAM = 3
ROUNDS = 4
# The coefficients that a run of the NumPy loop steps. Its set-up is then about 1% of its time.
LOOP_NUMBERS = 500_000


def cubic(modes: int, dimension: int, **keys: object) -> Problem:
    steps = 1000 if dimension == 1 else max(10, min(200, 2_000_000 // modes**dimension))
    base = {"modes": modes, "lengths": [1] * dimension, "steps": steps, "stream": NEWEST_STREAM}
    return white(**base | keys)


def against_loop(modes: int, dimension: int, boundary: str) -> tuple[float, float]:
    problem = cubic(modes, dimension, boundary=boundary)
    loops = []
    for batch in numpy_loop.batch_sizes(modes, dimension):
        steps = max(3, LOOP_NUMBERS // (batch * modes**dimension))
        loop = functools.partial(numpy_loop.cubic, boundary, dimension, modes, steps, batch)
        loops.append((loop, steps * batch))
    ours, *theirs = per_step(ROUNDS, stepping(problem), *loops)
    return ours, min(theirs)


def peaks() -> tuple[float, float]:
    """Microseconds for a normal, and for a flop of a large matrix product."""
    normals, matrix = np.empty((1, 1, 2**13)), np.ones((1000, 1000))
    (normal,), (product,) = (
        best_of(2000, lambda: NORMALS.fill(normals)),
        best_of(10, lambda: matrix @ matrix),
    )
    show("normal (ns)|BLAS (Gflop/s)", [normal / 2**13 * 1e9, 2 / product])
    return normal / 2**13 * 1e6, product / 2e3


def floor(modes: int, dimension: int, normal: float, flop: float) -> float:
    """The normals, and 2.5 n log₂ n flops for each real FFT of a line that is not all zeros."""
    points, size = 2 * modes, modes**dimension
    lines = 2 * sum(points**axis * modes ** (dimension - 1 - axis) for axis in range(dimension))
    flops = lines * 2.5 * points * math.log2(points)
    return size * normal + flops * flop


def profile(problem: Problem) -> list[str]:
    """Shares of a step: all outside the table, FFTs, products, moving rows, expression, update."""
    stepper = Stepper(problem)
    (level,) = stepper.levels
    routine = level.routine
    groups = [[machine.FFT], [machine.BY_FOURS, machine.BY_TWOS, machine.FOLD]]
    groups += [[machine.COPY, machine.TRANSPOSE], [machine.POINTWISE], [machine.COMBINE]]
    parts = []
    for operations in groups:
        rows = routine.table[np.isin(routine.table[:, 0], operations)]
        table = np.tile(rows, (level.level.steps, 1))
        work = routine.program.work()
        parts.append(functools.partial(machine.run_table, work, routine.indices, table))

    level.routine = routine._replace(table=routine.table[:0])
    times = best_of(ROUNDS, lambda: stepper.solve(0, list(range(stepper.batch))), *parts)
    return [f"{time / sum(times):.0%}" for time in times]


def main() -> None:
    peak, ratios = peaks(), {}
    names = "|".join(size_name(*size) for size in SIZES)
    for boundary in ("periodic", "dirichlet", "neumann"):
        times = [against_loop(*size, boundary) for size in SIZES + BETWEEN]
        ratios[boundary] = [theirs / ours for ours, theirs in times]
        if boundary == "periodic":
            ours, theirs = zip(*times[: len(SIZES)], strict=True)
            over = [own / floor(*size, *peak) for own, size in zip(ours, SIZES, strict=True)]
            show(
                f"modes|{names}",
                ["tfspde (µs)", *ours],
                ["NumPy loop (µs)", *theirs],
                ["over the floor", *over],
            )
    between = len(SIZES)
    show(
        f"times faster|{names}|least between|geometric mean",
        *(
            [name, *own[:between], min(own[between:]), statistics.geometric_mean(own)]
            for name, own in ratios.items()
        ),
    )
    all_ratios = [ratio for own in ratios.values() for ratio in own]
    show(
        "all sizes and boundaries|least|geometric mean",
        ["times faster", min(all_ratios), statistics.geometric_mean(all_ratios)],
    )
    show(
        "share of a step|noise and Python|FFTs|products|moving rows|expression|update",
        *(
            [size_name(*size), *profile(cubic(*size))]
            for size in [(33, 1), (1023, 1), (255, 2), (63, 3)]
        ),
    )
    lengths = [128, 512, 2048, 4096]
    gauss = [
        stepping(cubic(n, 1, boundary="dirichlet", drift="u*(1-u)", steps=100)) for n in lengths
    ]
    show(
        "|".join(["modes", *map(str, lengths)]),
        [
            "`u*(1-u)`, ns a mode and step",
            *(1e3 * t / n for t, n in zip(per_step(5, *gauss), lengths, strict=True)),
        ],
    )


if __name__ == "__main__":
    main()
