"""Stochastic Allen-Cahn against py-pde: du = (u'' + u - u³) dt + dW on (0, 3), white in space.

A discretisation's accuracy is its worst relative bias in the mean energies of the first four
modes at T = 1/2. The bias in E∫u² is shown too. Both tools run on one core, after compilation.
"""

import time
from collections.abc import Callable

import numpy as np
import pde
from measure import first_problem, show
from scipy import fft

import tfspde
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper

LENGTH, FINAL_TIME, SAMPLES = 3.0, 0.5, 50_000
Sampler = Callable[[int], Floats]
"""From a number of trajectories to their energies."""


def energies(coefficients: Floats) -> Floats:
    """Of the first four modes, and of all."""
    squares = np.square(coefficients)
    return np.column_stack([squares[:, :4], squares.sum(axis=1)])


def ours(modes: int, steps: int) -> Sampler:
    equation = {
        "alpha": 1,
        "drift": "u - u^3",
        "initial": f"sin(pi*x/{LENGTH})",
        "lengths": [LENGTH],
    }
    study = {
        "equation": equation | {"final_time": FINAL_TIME},
        "noise": {"hurst": 0.5, "mu": 0, "sigma": "1"},
        "discretization": {"modes": modes, "steps": steps, "scheme": "exponential"},
    }
    stepper = Stepper(first_problem(tfspde.load_study(study)))
    return lambda count: energies(stepper.solve(0, list(range(count)))[0].final_state)


def theirs(cells: int, steps: int) -> Sampler:
    grid = pde.CartesianGrid([[0, LENGTH]], cells)
    start = pde.ScalarField.from_expression(grid, f"sin(pi*x/{LENGTH})")
    random = np.random.default_rng(0)
    equation = pde.PDE({"u": "laplace(u) + u - u**3"}, bc={"value": 0}, noise=1.0, rng=random)
    # One compiled stepper for all trajectories: `solve` would compile it anew for each.
    advance = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(
        start, FINAL_TIME / steps
    )

    def final_state() -> Floats:
        state = start.copy()
        advance(state, 0.0, FINAL_TIME)
        return state.data * np.sqrt(LENGTH / cells)

    return lambda count: energies(fft.dst([final_state() for _ in range(count)], norm="ortho"))


def measured(sampler: Sampler, count: int) -> tuple[Floats, float]:
    sampler(2)
    start = time.perf_counter()
    values = sampler(count)
    return values, (time.perf_counter() - start) / count


def main() -> None:
    modes = 64
    reference, _ = measured(ours(modes, 256), 2 * SAMPLES)
    truth = reference.mean(axis=0)
    # The modes beyond are linear to high accuracy, with variance 1/(2·eigenvalue) each.
    truth[-1] += LENGTH**2 / (2 * np.pi**2 * (modes + 0.5))
    show("reference: mode 1|2|3|4|E∫u²", [f"{value:.4f}" for value in truth])
    # py-pde's explicit step is stable below cell²/2. The steps here are half of that.
    settings = [
        ("py-pde", theirs, n, round(4 * FINAL_TIME * (n / LENGTH) ** 2)) for n in (8, 16, 32, 48)
    ]
    settings += [("tfspde", ours, n, steps) for n, steps in ((8, 4), (16, 8), (32, 32))]
    rows = []
    for name, build, size, steps in settings:
        values, seconds = measured(build(size, steps), SAMPLES)
        bias = values.mean(axis=0) / truth - 1
        se = np.sqrt(values.var(axis=0) / SAMPLES + reference.var(axis=0) / len(reference)) / truth
        worst = int(np.abs(bias[:-1]).argmax())
        biases = [f"{bias[n]:+.1%} ± {se[n]:.1%}" for n in (worst, -1)]
        rows.append([name, size, steps, *biases, round(seconds * 1e6)])
    show("tool|cells or modes|steps|worst bias of a mode|bias of E∫u²|µs a trajectory", *rows)


if __name__ == "__main__":
    main()
