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
from tfspde.spde.noise.circulant import CirculantSampler
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.solvers.stepping import Stepper

SIZES = [(33, 1), (255, 1), (1023, 1), (63, 2), (127, 2), (255, 2), (511, 2), (31, 3), (63, 3)]
BETWEEN = [(45, 1), (100, 1), (600, 1), (20, 2), (90, 2), (180, 2), (350, 2), (20, 3), (45, 3)]
STREAM = Normals.of([stream_state(0, 0)])


def cubic(modes: int, dimension: int, **keys: object) -> Problem:
    steps = 1000 if dimension == 1 else max(10, min(200, 2_000_000 // modes**dimension))
    return white(**{"modes": modes, "lengths": [1] * dimension, "steps": steps} | keys)


def against_loop(modes: int, dimension: int, boundary: str) -> tuple[float, float]:
    problem = cubic(modes, dimension, boundary=boundary)
    steps = max(3, min(100, problem.levels[0].steps // 4))
    loops = [
        (
            functools.partial(numpy_loop.cubic, boundary, dimension, modes, steps, batch),
            steps * batch,
        )
        for batch in numpy_loop.batch_sizes(modes, dimension)
    ]
    ours, *theirs = per_step(5, stepping(problem), *loops)
    return ours, min(theirs)


def peaks() -> tuple[float, float]:
    """Microseconds for a normal, and for a flop of a large matrix product."""
    normals, matrix = np.empty((1, 1, 2**13)), np.ones((1000, 1000))
    (normal,), (product,) = (
        best_of(2000, lambda: STREAM.fill(normals)),
        best_of(10, lambda: matrix @ matrix),
    )
    show("normal (ns)|BLAS (Gflop/s)", [normal / 2**13 * 1e9, 2 / product])
    return normal / 2**13 * 1e6, product / 2e3


def floor(modes: int, dimension: int, normal: float, flop: float) -> float:
    """The normals, and 2.5 n log₂ n flops for each real FFT of a line that is not all zeros."""
    points, size = 2 * modes, modes**dimension
    lines = 2 * sum(points**axis * modes ** (dimension - 1 - axis) for axis in range(dimension))
    flops, stepper = lines * 2.5 * points * math.log2(points), Stepper(cubic(modes, dimension))
    if isinstance(stepper.sampler, CirculantSampler):
        return (
            2 * size * normal + (flops + 5 * size * math.log2(2 * stepper.sampler.grid.size)) * flop
        )
    return size * normal + flops * flop


def profile(problem: Problem) -> list[str]:
    """Shares of a step: noise, FFTs, products, moving rows, the expression, the update."""
    stepper, (solve, _) = Stepper(problem), stepping(problem)
    routine, steps = stepper.levels[0].routine, problem.levels[0].steps
    batch = [stream_state(0, n) for n in range(len(stepper.levels[0].places))]
    groups = [[machine.FFT], [machine.BY_FOURS, machine.BY_TWOS, machine.FOLD]]
    groups += [[machine.COPY, machine.TRANSPOSE], [machine.POINTWISE], [machine.COMBINE]]
    tables = [
        np.tile(routine.table[np.isin(routine.table[:, 0], own)], (steps, 1)) for own in groups
    ]
    whole, *parts = best_of(
        5,
        solve,
        lambda: sum(1 for _ in stepper.sampler.windows(Normals.of(batch), math.inf)),
        *(
            functools.partial(machine.run_table, routine.program.work(), routine.indices, t)
            for t in tables
        ),
    )
    return [f"{part / whole:.0%}" for part in [*parts, max(whole - sum(parts), 0)]]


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
    show(
        "share of a step|noise|FFTs|products|moving rows|expression|update|the rest",
        *(
            [size_name(*size), *profile(cubic(*size))]
            for size in [(33, 1), (1023, 1), (255, 2), (63, 3)]
        ),
    )
    noises = [{}, {"hurst": 0.7, "mu": 1}, {"scheme": "exponential"}]
    noises += [{"hurst": 0.7, "mu": 1, "scheme": "exponential"}, {"hurst": 1.6, "mu": 1}]
    rows = []
    for size in [(33, 1), (255, 1), (1023, 1), (63, 2), (127, 2), (255, 2), (31, 3)]:
        plain, *others = per_step(
            3, *(stepping(cubic(*size, steps=500, **keys)) for keys in noises)
        )
        rows.append([size_name(*size), *(own / plain for own in others)])
    show(
        "over white noise with `euler`|H = 0.7|white, `exponential`|H = 0.7, `exponential`|H = 1.6",
        *rows,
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
