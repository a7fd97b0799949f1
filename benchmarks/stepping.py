"""The stepping engine and the path sampler on one core, against baselines and the floor."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from measure import best_of, example, first_problem, show
from pytfbm import TFBM1
from recipe import Recipe

import tfspde
from tfspde.spde.arrays import Floats
from tfspde.spde.basis import squared_distance
from tfspde.spde.cholesky import StreamingSampler
from tfspde.spde.driftgrid import DriftGrid
from tfspde.spde.kernels.normals import normal_source
from tfspde.spde.kernels.pointwise import run_program
from tfspde.spde.kernels.products import PRODUCT, run_table
from tfspde.spde.problem import Problem
from tfspde.spde.stepping import Stepper, _Level
from tfspde.spde.streams import stream_state

FILL = normal_source(stream_state(0, 0))


def peaks() -> tuple[float, float, float]:
    """Seconds for a normal, for a flop of a large matrix product, and for a point of an FFT."""
    normals, matrix = np.empty(2**15), np.random.default_rng(0).random((1000, 1000))
    spectrum = np.ones((8, 4097), complex)
    normal, numpys, product, transform = best_of(
        20,
        lambda: FILL(normals),
        lambda: np.random.default_rng(0).standard_normal(out=normals),
        lambda: matrix @ matrix,
        lambda: np.fft.irfft(spectrum),
    )
    show(
        "normal (ns)|NumPy's normal (ns)|BLAS (Gflop/s)|real FFT of 8192 (ns a point)",
        [normal / 2**15 * 1e9, numpys / 2**15 * 1e9, 2 / product, transform / 2**16 * 1e9],
    )
    return normal / 2**15, product / 2e9, transform / 2**16


def floor(problem: Problem, stepper: Stepper, normal: float, flop: float) -> float:
    """The normals and the matrix products of the method, without padding, at their peaks."""
    sampler, paths = stepper.sampler, problem.sigma.size
    streams = isinstance(sampler, StreamingSampler)
    flops = paths * (sum(2 * m.size for m in sampler.matrices) if streams else sampler.grid.size**2)
    for modes, steps in problem.levels:
        points = DriftGrid.of(problem.box, modes, problem.drift, problem.drift_grid).points
        flops += steps * 2 * modes * points * (modes + points)
    return paths * sampler.grid.size * normal + flops * flop


def profile(problem: Problem, stepper: Stepper) -> list[float]:
    """Seconds a trajectory in noise, products, butterflies and the pointwise drift."""
    parts = np.zeros(4)
    parts[0] = best_of(5, lambda: sum(1 for _ in stepper.sampler.windows(FILL)))[0]
    for size in problem.levels:
        # Products alone overflow their work array, and the sine of a huge number is slow.
        level, calm = (
            _Level(problem, size, stepper.sampler.grid, stepper.columns) for _ in range(2)
        )
        table = np.tile(np.vstack(level.transforms[:2]), (50, 1))
        products, butterflies = table[table[:, 0] == PRODUCT], table[table[:, 0] != PRODUCT]
        pointwise = functools.partial(run_program, calm.work, calm.program, 0)
        multiplying, folding, evaluating, calling = best_of(
            50,
            functools.partial(run_table, level.work, products),
            functools.partial(run_table, level.work, butterflies),
            functools.partial(pointwise, level.transforms.points),
            functools.partial(pointwise, 0),
        )
        parts[1:] += size.steps * np.array([multiplying / 50, folding / 50, evaluating - calling])
    return parts.tolist()


def accuracy(problem: Problem, recipe: Recipe) -> list[float]:
    """On one path: the distance to a converged drift grid, as a share of the levels' error."""
    stepper = Stepper(problem)
    grid, source = stepper.sampler.grid, normal_source(stream_state(0, 0))
    drawn = np.concatenate([window.copy() for window in stepper.sampler.windows(source)])
    increments = np.zeros((grid.lattice, *problem.sigma.shape))
    increments[np.rint(grid.times[:-1] / grid.final_time * grid.lattice).astype(int)] = drawn[
        :, stepper.columns
    ]

    def finest_two(factor: float | None) -> list[Floats]:
        outcomes = Stepper(dataclasses.replace(problem, drift_grid=factor)).solve(0, [0])
        return [outcome.final_state[0] for outcome in outcomes[-2:]]

    coarse, fine = finest_two(5)
    others = recipe.solve(increments)[-1], finest_two(problem.drift_grid)[-1]
    return [
        float(np.sqrt(squared_distance(fine, u, 2) / squared_distance(coarse, fine, 2)))
        for u in others
    ]


def workload(
    name: str,
    problem: Problem,
    function: Callable[[Floats], Floats],
    count: int,
    peak: tuple[float, ...],
) -> tuple[list[object], list[object]]:
    recipe, stepper = Recipe(problem, function), Stepper(problem)
    stepper.solve(0, [0])
    baseline, ours = best_of(7, recipe.trajectory, lambda: stepper.solve(0, list(range(count))))
    ours, least, parts = ours / count, floor(problem, stepper, *peak[:2]), profile(problem, stepper)
    return (
        [
            name,
            baseline * 1e3,
            ours * 1e3,
            baseline / ours,
            least * 1e3,
            ours / least,
            *accuracy(problem, recipe),
        ],
        [name, *(f"{part / ours:.0%}" for part in [*parts, ours - sum(parts)])],
    )


def paths(normal: float, transform: float) -> list[object]:
    baseline, ours = best_of(
        7,
        lambda: TFBM1(T=1.0, N=4096, H=0.7, lambd=1.0, save_cov_matrix=False).generate_samples(
            1000
        ),
        lambda: tfspde.sample_paths(hurst=0.7, mu=1.0, steps=4096, paths=1000, seed=0),
    )
    least = 1000 * 8192 * (normal + transform)
    return [
        "1000 paths",
        baseline * 1e3,
        ours * 1e3,
        baseline / ours,
        least * 1e3,
        ours / least,
        "",
        "",
    ]


def main() -> None:
    peak = peaks()
    sine = first_problem(example("nonlinear_time", hurst=0.8, strength=1))
    cubic = first_problem(example("allen_cahn_space", steps=2000))
    results = [
        workload("sin(u)", sine, np.sin, 20, peak),
        workload(
            "sin(u), drift_grid = 2", dataclasses.replace(sine, drift_grid=2), np.sin, 20, peak
        ),
        workload("u - u^3", cubic, lambda u: u - u * u * u, 3, peak),
    ]
    show(
        "workload|baseline (ms)|tfspde (ms)|ratio|floor (ms)|over the floor|"
        "aliasing: baseline|tfspde",
        *(speed for speed, _ in results),
        paths(peak[0], peak[2]),
    )
    show("workload|noise|products|butterflies|pointwise|the rest", *(parts for _, parts in results))


if __name__ == "__main__":
    main()
