"""Four of the gallery's equations against batched NumPy loops, and Nagumo's against py-pde.

The loops take exponential Euler steps, draw noise for the kept modes only, and use the smallest
fast grid that the polynomial needs. Nagumo's loop takes the same Milstein step, but on even points,
where its even powers alias; tfspde projects them exactly.
"""

import functools
import math
import time
from collections.abc import Callable

import numba
import numpy as np
import pde
from measure import example, first_problem, per_step, show, stepping
from scipy import fft

from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.stepping import Stepper

RANDOM, TAU = np.random.Generator(np.random.SFC64(0)), 1e-4


def complex_normals(shape: tuple[int, ...]) -> np.ndarray:
    return RANDOM.standard_normal((*shape, 2)).view(complex)[..., 0]


def exponential(rates: Floats) -> tuple[Floats, Floats, Floats]:
    """The factors of the state, of the drift and of the noise."""
    z = np.maximum(rates * TAU, 1e-12)
    return np.exp(-z), -TAU * np.expm1(-z) / z, np.sqrt(-TAU * np.expm1(-2 * z) / z / 4)


def burgers(steps: int, batch: int) -> None:
    k = 2 * np.pi * np.arange(512)
    decay, weight, gain = exponential(0.02 * k**2)
    u, weight, gain = np.zeros((batch, 512), complex), -0.5j * k * weight, 0.1 * gain
    for _ in range(steps):
        v = fft.irfft(u, 1536, norm="forward")
        u = (
            decay * u
            + weight * fft.rfft(v * v, norm="forward")[:, :512]
            + gain * complex_normals(u.shape)
        )


def cubed(u: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The 127² kept coefficients of u³."""
    whole[:, :64, :64], whole[:, -63:, :64] = u[:, :64], u[:, 64:]
    v = fft.irfft2(whole, (256, 256), norm="forward")
    f = fft.rfft2(v * v * v, norm="forward")
    return np.concatenate([f[:, :64, :64], f[:, -63:, :64]], axis=1)


def square(length: float, batch: int) -> tuple[Floats, np.ndarray, np.ndarray]:
    eigenvalues = (
        np.add.outer(np.r_[0:64, -63:0] ** 2, np.arange(64) ** 2) * (2 * np.pi / length) ** 2
    )
    return eigenvalues, np.zeros((batch, 127, 64), complex), np.zeros((batch, 256, 129), complex)


def cahn_hilliard(steps: int, batch: int) -> None:
    e, u, whole = square(256, batch)
    decay, weight, gain = exponential(4 * e**2)
    decay, weight, gain = decay + weight * e, -weight * e, gain * np.sqrt(e) / 2560
    for _ in range(steps):
        u = decay * u + weight * cubed(u, whole) + gain * complex_normals(u.shape)


def fitzhugh_nagumo(steps: int, batch: int) -> None:
    e, u, whole = square(80, batch)
    decay, weight, gain = exponential(2 * e)
    v, weight, gain = np.zeros_like(u), 10 * weight, gain * np.exp(-e / 4) / 80
    for _ in range(steps):
        u, v = (
            decay * u + weight * (u - cubed(u, whole) / 3 - v) + gain * complex_normals(u.shape),
            v + TAU * u,
        )
        v[:, 0, 0] += 1.05 * TAU


def nagumo(steps: int, batch: int) -> None:
    i = np.arange(1, 129)
    decay, weight, gain = exponential(0.001 * (np.pi * i) ** 2)
    variance = np.full(256, TAU)
    u, gain = np.tile(0.1 / i**2, (batch, 1)), gain * i**-1.5005
    for _ in range(steps):
        v = fft.idst(u, n=256, norm="forward")
        noise = fft.idst(gain * RANDOM.standard_normal(u.shape), n=256, norm="forward")
        logistic = v * (1 - v)
        u = decay * u + weight * fft.dst(logistic * (v + 0.5), norm="forward")[:, :128]
        u += fft.dst(
            0.5 * logistic * (noise + (0.25 - 0.5 * v) * (noise * noise - variance)), norm="forward"
        )[:, :128]


def against_loops() -> None:
    rows = []
    cases: list[tuple[Callable[[int, int], None], int, int, list[int]]] = [
        (burgers, 1023, 2000, [8, 32]),
        (cahn_hilliard, 127, 500, [1, 2]),
        (fitzhugh_nagumo, 127, 500, [1, 2]),
        (nagumo, 128, 200, [32, 128]),
    ]
    for loop, modes, steps, batches in cases:
        study = example(loop.__name__, modes=modes, steps=steps, final_time=TAU * steps)
        loops = [(functools.partial(loop, 50, batch), 50 * batch) for batch in batches]
        ours, *theirs = per_step(7, stepping(first_problem(study)), *loops)
        rows.append([loop.__name__, ours, min(theirs), min(theirs) / ours])
    show("equation|tfspde (µs)|NumPy loop (µs)|times faster", *rows)


# For the strong errors both tools get the noise's first 32 modes.
NOISE_MODES, FINE, PATHS = 32, 4096, 32


class Nagumo(pde.SDEBase):
    """With the noise's increments read from a table, so that drawing them costs py-pde nothing."""

    use_noise_variance, use_noise_realization = False, True

    def __init__(self, basis: Floats, steps: int) -> None:
        super().__init__()
        self.basis, self.table = basis.T.copy(), np.zeros((steps, NOISE_MODES))

    def evolution_rate(self, state, t=0):
        return 0.001 * state.laplace({"value": 0}) + state * (1 - state) * (state + 0.5)

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", {"value": 0}, backend=backend)
        return lambda u, t: 0.001 * laplace(u) + u * (1 - u) * (u + 0.5)

    def make_noise_realization(self, state, backend):
        basis, shape, address = self.basis, self.table.shape, self.table.ctypes.data

        def realization(u, t):
            table = numba.carray(_pointer(address), shape, np.float64)
            return 0.5 * u * (1 - u) * (basis @ table[round(t * shape[0])])

        return realization


@numba.extending.intrinsic
def _pointer(_, address):
    """numba would freeze a copy of an array that a function closes over."""
    voidptr = numba.types.voidptr
    return voidptr(address), lambda context, b, __, values: b.inttoptr(
        values[0], context.get_value_type(voidptr)
    )


def against_py_pde() -> None:
    cut = f"i^-1.5005 * (1 + sign({NOISE_MODES}.5 - i))/2"

    def stepper(modes: list[int], steps: list[int], **keys: object) -> Stepper:
        return Stepper(
            first_problem(
                example(
                    "nagumo",
                    sigma=cut,
                    scheme="exponential-rk2",
                    modes=modes,
                    steps=steps,
                    **keys,
                )
            )
        )

    # Against its own finest level, with which all share their noise.
    levels = [(48, 32), (56, 128), (64, 320), (72, 512), (256, 2 * FINE)]
    modes, steps = map(list, zip(*levels, strict=True))
    *coarse, reference = (o.final_state for o in stepper(modes, steps).solve(0, list(range(PATHS))))
    rows = []
    for (count, own), states in zip(levels, coarse, strict=False):
        error = np.sqrt(
            np.square(np.pad(states, [(0, 0), (0, 256 - count)]) - reference).sum() / PATHS
        )
        alone = stepper([count], [own])
        rows.append(
            [
                "tfspde",
                count,
                own,
                error,
                per_step(5, (lambda s=alone: s.solve(0, list(range(64))), 64))[0],
            ]
        )
    rows += py_pde_rows()
    show("tool|modes or cells|steps|strong error|µs a trajectory", *rows)


def py_pde_rows() -> list[list[object]]:
    """Against py-pde's own finest run, on increments that all its runs share."""
    i, rows = np.arange(1, NOISE_MODES + 1), []
    increments = RANDOM.standard_normal((PATHS, 4 * FINE, NOISE_MODES)) * i**-1.5005
    reference = None
    for cells, steps in [
        (1024, 4 * FINE),
        (96, 128),
        (256, 512),
        (256, 4096),
        (384, 2048),
        (384, 4096),
        (512, 4096),
    ]:
        grid = pde.CartesianGrid([[0, 1]], cells)
        start = pde.ScalarField.from_expression(grid, "exp(-(x - 0.5)**2 / 0.001)")
        equation = Nagumo(math.sqrt(2) * np.sin(np.pi * np.outer(i, grid.axes_coords[0])), steps)
        advance = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, 1 / steps)
        states, seconds = [], []
        for path in increments:
            equation.table[:] = path.reshape(steps, -1, NOISE_MODES).sum(axis=1) * math.sqrt(
                steps / len(path)
            )
            state, began = start.copy(), time.perf_counter()
            advance(state, 0.0, 1.0)
            seconds.append(time.perf_counter() - began)
            states.append(
                np.pad(fft.dst(state.data, norm="ortho") / math.sqrt(cells), (0, 1024 - cells))
            )
        reference = np.array(states) if reference is None else reference
        if error := np.sqrt(np.square(states - reference).sum() / PATHS):
            rows.append(["py-pde", cells, steps, error, 1e6 * min(seconds)])
    return rows


if __name__ == "__main__":
    against_loops()
    against_py_pde()
