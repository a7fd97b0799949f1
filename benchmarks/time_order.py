"""Subdiffusion, superdiffusion and waves: speed, or with --orders the orders in time and space."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import scipy.fft
from measure import best_of, per_step, show, size_name, stepping, white

import tfspde
from tfspde.spde.evolution.history import geometric_terms
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.stepping import Stepper

BETA = 0.7
SQUARE = {"lengths": [1, 1], "modes": 32, "boundary": "dirichlet", "initial": "x*y", "scheme": None}


def direct_sum(problem: Problem, cubic: bool, noisy: bool = True) -> Callable[[], np.ndarray]:
    """The same scheme, with the whole history in one matrix-vector product a step."""
    steps, modes, random = problem.levels[0].steps, problem.modes, np.random.default_rng(0)
    tau, j = problem.final_time / steps, np.arange(1, steps + 1)
    weights = np.cumprod((j - 1 - BETA) / j)[::-1].copy()
    initial, implicit = problem.initial.ravel(), 1 / (1 + tau**BETA * problem.decay_rates.ravel())

    def solve() -> np.ndarray:
        past, u, points = np.zeros((steps + 1, modes**2)), initial, 2 * modes
        for n in range(1, steps + 1):
            force = u + noisy * random.standard_normal(modes**2) / np.sqrt(tau)
            if cubic:
                values = scipy.fft.dstn(u.reshape(modes, modes), 3, (points, points)) / 2
                cubes = scipy.fft.dstn(values * values * values, 2)[:modes, :modes]
                force -= cubes.ravel() / (2 * points**2)
            u = implicit * (initial - weights[steps - n :] @ past[:n] + tau**BETA * force)
            past[n] = u - initial
        return u

    return solve


def subdiffusion_row(drift: str) -> list[object]:
    keys = SQUARE | {"time_order": BETA, "drift": drift}
    quiet = white(**keys, steps=50, sigma="0")
    found = Stepper(quiet).solve(0, [0])[0].final_state.ravel()
    np.testing.assert_allclose(found, direct_sum(quiet, drift != "u", False)(), atol=1e-9)
    short, long = (white(**keys, steps=steps) for steps in (4096, 40_960))

    def whole(problem: Problem) -> Callable[[], object]:
        return lambda: (geometric_terms.cache_clear(), Stepper(problem).solve(0, [0]))

    own, tenfold, direct = best_of(3, whole(short), whole(long), direct_sum(short, drift != "u"))
    terms = " and ".join(str(len(geometric_terms(BETA, n)[0])) for n in (4096, 40_960))
    return [f"`{drift}`", own, direct, direct / own, tenfold / own, terms]


def wave_row(modes: int, dimension: int) -> list[object]:
    keys = {"lengths": [1] * dimension, "modes": modes, "steps": 400, "diffusivity": 1}
    heat, wave = per_step(
        7, stepping(white(**keys)), stepping(white(**keys, time_order=2, scheme=None))
    )
    return [size_name(modes, dimension), heat, wave, wave / heat]


def order(**keys: object) -> str:
    base = {"alpha": 1, "lengths": [1], "final_time": 1, "mu": 0, "sigma": "1"}
    with warnings.catch_warnings(action="ignore"):
        results = tfspde.exact(tfspde.load_study({}, base | keys))
    withheld = "rough-noise" in results.attrs["warnings"]
    return "none" if withheld else f"{results['rate'][-1].item():.2f}"


def order_row(beta: float, gamma: float, hurst: float) -> list[object]:
    """With smooth noise on one mode, and then with white noise in space."""
    keys = {"time_order": beta, "hurst": hurst} | ({"integration": gamma} if beta != 2 else {})
    if beta == 2:
        rough, smooth, space = hurst, min(hurst + 0.5, 2), hurst
    else:
        margin = hurst + beta + gamma - 1
        smooth = min(
            1 if beta < 1 else 2, hurst + 0.5, margin + beta * (round(beta + gamma, 9) == 1)
        )
        rough, space = min(smooth, margin - beta / 4), 2 * min(margin / beta, 1) - 0.5
    # A short time leaves many modes slow, as fine levels would.
    time = 1 if beta == 2 else 0.002 ** (1 / beta)
    found = [
        order(**keys, modes=1, steps=[2**13, 2**14, 2**15], diffusivity=0.1),
        order(**keys, modes=4096, steps=[256, 512, 1024], final_time=time),
        order(**keys, modes=[32, 64, 128], steps=2**20, final_time=time),
    ]
    expected = (f"{each:.2f}" if each > 0 else "none" for each in (smooth, rough, space))
    return [
        beta,
        gamma if beta != 2 else "",
        hurst,
        *(f"{a} ({b})" for a, b in zip(found, expected, strict=True)),
    ]


def show_speed() -> None:
    show(
        "drift|tfspde (s)|NumPy (s)|times faster|ten times the steps: times as long|terms",
        *map(subdiffusion_row, ("u", "u - u^3")),
    )
    show(
        "modes|diffusion (µs)|wave (µs)|ratio",
        *(wave_row(*size) for size in ((33, 1), (255, 1), (32, 2), (127, 2), (31, 3))),
    )


def show_orders() -> None:
    equations = (0.4, 0.6), (0.7, 0.3), (0.8, 0), (0.6, 0.8), (1.5, 0), (2, 0)
    show(
        "β|γ|H|in time, one mode|in time|in space",
        *(order_row(*each, hurst) for each in equations for hurst in (0.3, 0.5, 0.8)),
    )


if __name__ == "__main__":
    if "--orders" in sys.argv:
        show_orders()
    else:
        show_speed()
