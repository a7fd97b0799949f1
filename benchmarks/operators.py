"""The key `linear`: what it adds to a step, KdV against NumPy, and a diffusivity against py-pde.

Arguments pick some of the parts: steps, kdv, diffusivity.
"""

import itertools
import math
import sys
import time
from typing import Any

import numpy as np
from measure import best_of, example, first_problem, per_step, show, stepping
from scipy import fft, linalg

import tfspde
from tfspde.spde.arrays import Floats
from tfspde.spde.model.generator import matrix_of
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.stepping import Stepper

ROUNDS = 7
KDV_MODES = 1023
KDV_STEPS = 200
KDV_TIME = 0.05
TOLERANCE = 0.01
# They give the energy of a mode to about the tolerance.
TRAJECTORIES = 20_000
PEER_TRAJECTORIES = 500
REFERENCE_MODES = 512
LOW_MODES = 4


def cubic(fields: dict[str, Any] | None = None, **keys: Any) -> Problem:
    """u - u³ on a periodic box with white noise and `exponential`, with some keys changed."""
    base = {"alpha": 1, "drift": "u - u^3", "boundary": "periodic", "final_time": 0.1}
    base |= {"hurst": 0.5, "mu": 0, "sigma": "1", "scheme": "exponential", "stream": 2}
    return first_problem(tfspde.load_study({"fields": fields or {}}, base | keys))


def steps() -> None:
    """Each equation with its L, and with only A. The drift is u - u³, or none."""
    anisotropic = "dx(u) - dy(u) + dx(dy(u))"
    coupled: dict[str, Any] = {"fields": {"v": {"linear": "laplacian(u)", "sigma": "1"}}}
    uncoupled: dict[str, Any] = {"fields": {"v": {"sigma": "1"}}}
    line = {"lengths": [1], "modes": 1023, "steps": 256}
    square = {"lengths": [1, 1], "modes": 127, "steps": 64}
    tempered = {"hurst": 0.7, "mu": 1}
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "dispersion, 1023 modes": (line, {"linear": "dx(dx(dx(u)))"}),
        "the same, no drift": (line | {"drift": "0"}, {"linear": "dx(dx(dx(u)))"}),
        "the same, H = 0.7": (line | tempered, {"linear": "dx(dx(dx(u)))"}),
        "the same, 3 levels in time": (line | {"steps": [64, 128, 256]}, {"linear": "dx(u)"}),
        "two fields, 1023 modes": (line | uncoupled, coupled | {"linear": "-laplacian(v)"}),
        "advection, 127² modes": (square, {"linear": "dx(u) - dy(u)"}),
        "the same, anisotropic": (square, {"linear": anisotropic}),
    }
    rows = []
    for name, (keys, with_linear) in cases.items():
        timed = stepping(cubic(**keys)), stepping(cubic(**keys | with_linear))
        plain, solved = per_step(ROUNDS, *timed)
        rows.append([name, plain, solved, solved / plain])
    show("equation|µs a step with A|with A - L|ratio", *rows)


def kdv_by_numpy(batch: int) -> Floats:
    """Exponential Euler on a fast grid of 3/2 the modes, with noise for the kept ones only."""
    tau = KDV_TIME / KDV_STEPS
    random = np.random.Generator(np.random.SFC64(0))
    waves = np.arange(KDV_MODES // 2 + 1)
    points = fft.next_fast_len(3 * waves[-1] + 1, real=True)
    k = 2 * np.pi * waves
    z = 0.1j * k**3 * tau
    flow = np.exp(z)
    on_square = 3j * k * tau * np.r_[1, np.expm1(z[1:]) / z[1:]]
    deviations = 0.5 / (1 + waves**3.0) * math.sqrt(tau / 2)

    u = np.zeros((batch, len(waves)), complex)
    u[:, 1] = -0.5j
    padded = np.zeros((batch, points // 2 + 1), complex)
    noise = np.empty_like(u)
    for _ in range(KDV_STEPS):
        padded[:, : len(waves)] = u
        values = fft.irfft(padded, points, norm="forward")
        values *= values
        square = fft.rfft(values, norm="forward")[:, : len(waves)]
        random.standard_normal(out=noise.view(float))
        noise *= deviations
        square *= on_square
        u *= flow
        u += square
        u += noise
    return 2 * np.sum(np.abs(u) ** 2, axis=1) - np.abs(u[:, 0]) ** 2


def kdv() -> None:
    keys = {"modes": KDV_MODES, "steps": KDV_STEPS, "final_time": KDV_TIME}
    stepper = Stepper(first_problem(example("kdv", **keys, scheme="exponential")))
    trajectories = list(range(32))
    batches = (8, 32)
    loops = [lambda batch=batch: kdv_by_numpy(batch) for batch in batches]
    ours, *theirs = best_of(ROUNDS, lambda: stepper.solve(0, trajectories), *loops)
    ours *= 1e6 / KDV_STEPS / len(trajectories)
    numpy = 1e6 / KDV_STEPS * min(np.divide(theirs, batches))
    energy = np.square(stepper.solve(0, trajectories)[0].final_state).sum(axis=1).mean()
    show(
        "KdV|µs a step|times tfspde's|mean of ∫u²",
        ["tfspde", ours, 1.0, energy],
        ["NumPy", numpy, numpy / ours, kdv_by_numpy(len(trajectories)).mean()],
    )


def energies(variances: Floats) -> Floats:
    """Of the lowest sines, and of all."""
    return np.append(variances[:LOW_MODES], variances.sum())


def our_energies(modes: int) -> Floats:
    study = example("variable_diffusivity", modes=modes, steps=1)
    return energies(tfspde.exact_moments(study)["variance"].values)


def true_energies() -> Floats:
    """What is missing from the total falls as 1/modes, and is extrapolated."""
    truth = our_energies(REFERENCE_MODES)
    truth[-1] = 2 * truth[-1] - our_energies(REFERENCE_MODES // 2)[-1]
    return truth


def their_energies(cells: int, count: int) -> Floats:
    """Exactly, for py-pde's central differences and so many of its Euler-Maruyama steps."""
    x = (np.arange(cells) + 0.5) / cells
    # The cells beyond the walls mirror those inside, with the other sign.
    identity = np.eye(cells)
    extended = np.vstack([-identity[:1], identity, -identity[-1:]])
    second = np.diff(extended, 2, axis=0) * cells**2
    first = (extended[2:] - extended[:-2]) * cells / 2
    step = identity + ((0.05 + 0.1 * x**2)[:, None] * second + 0.2 * x[:, None] * first) / count
    sines = fft.dst(identity, norm="ortho", axis=0)
    stationary = linalg.solve_discrete_lyapunov(step, identity / count)
    decay = np.linalg.matrix_power(step, count)
    return energies(np.diag(sines @ (stationary - decay @ stationary @ decay.T) @ sines.T))


def their_run(cells: int, count: int) -> tuple[float, Floats]:
    """The seconds of a trajectory after compilation, and some values of ∫u²."""
    import pde

    start = pde.ScalarField(pde.CartesianGrid([[0, 1]], cells))
    right_side = {"u": "(0.05 + 0.1*x**2) * laplace(u) + 0.2*x * d_dx(u)"}
    equation = pde.PDE(right_side, bc={"value": 0}, noise=1.0, rng=np.random.default_rng(0))
    advance = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, 1 / count)

    def square() -> float:
        state = start.copy()
        advance(state, 0.0, 1.0)
        return float(np.mean(state.data**2))

    square()
    begin = time.perf_counter()
    squares = np.array([square() for _ in range(PEER_TRAJECTORIES)])
    return (time.perf_counter() - begin) / PEER_TRAJECTORIES, squares


def diffusivity() -> None:
    """Each tool at its cheapest setting whose five energies all have a bias below 1%."""
    truth = true_energies()

    def bias(values: Floats) -> float:
        return float(np.abs(values / truth - 1).max())

    modes = next(n for n in itertools.count(16, 8) if bias(our_energies(n)) < TOLERANCE)
    study = example("variable_diffusivity", modes=modes, steps=1)

    def ours() -> Floats:
        matrix_of.cache_clear()
        (outcome,) = Stepper(first_problem(study)).solve(0, list(range(TRAJECTORIES)))
        return np.asarray(np.square(outcome.final_state).sum(axis=1))

    (seconds,) = best_of(3, ours)

    # The explicit step is stable from 2·θ·cells² steps on, for the largest θ = 0.15.
    settings = [
        (cells, math.ceil(factor * 0.3 * cells**2))
        for cells in range(16, 97, 8)
        for factor in (1, 1.25, 1.5, 2, 3, 4, 6, 8)
    ]
    cells, count = next(
        each for each in sorted(settings, key=math.prod) if bias(their_energies(*each)) < TOLERANCE
    )
    each, squares = their_run(cells, count)

    def mean(values: Floats) -> str:
        return f"{values.mean():.3f} ± {values.std() / math.sqrt(len(values)):.3f}"

    their_bias = f"{bias(their_energies(cells, count)):.2%}"
    show(
        f"tool|modes or cells|steps|worst bias|∫u², of {truth[-1]:.3f}|s for {TRAJECTORIES}",
        ["tfspde", modes, 1, f"{bias(our_energies(modes)):.2%}", mean(ours()), seconds],
        ["py-pde", cells, count, their_bias, mean(squares), each * TRAJECTORIES],
    )


if __name__ == "__main__":
    parts = {"steps": steps, "kdv": kdv, "diffusivity": diffusivity}
    for part in sys.argv[1:] or parts:
        parts[part]()
