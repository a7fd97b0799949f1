"""10 000 paths of the double well du = (u - u³) dt + σ dB, beside NumPy and diffrax.

All take Euler's steps in float64 on one core, and draw their noise within the time. tfspde's is
that of a whole call of `simulate`, with its set-up, on a study that is loaded. Compilation is
left out. `--without-diffrax` skips the slowest.
"""

import functools
import math
import os
import sys
from collections.abc import Callable

import numpy as np
from measure import best_of, show
from scipy import fft

import tfspde
from tfspde.spde.arrays import Floats

PATHS = 10_000
STEPS = 1000
FINAL_TIME = 5.0
TAU = FINAL_TIME / STEPS
SIGMA = math.sqrt(0.5)
# The paths whose fractional noise NumPy draws at once, so that it stays in the cache.
FFT_BLOCK = 50


@functools.cache
def double_well(hurst: float) -> tfspde.Study:
    study = {
        "equation": {"lengths": [], "drift": "u - u^3", "initial": -1, "final_time": FINAL_TIME},
        "noise": {"hurst": hurst, "mu": 0, "sigma": SIGMA, "normalisation": "standard"},
        "discretization": {"scheme": "euler", "steps": STEPS},
    }
    return tfspde.load_study(study)


def ours(hurst: float, whole_paths: bool) -> Floats:
    times = None if whole_paths else FINAL_TIME
    return tfspde.simulate(double_well(hurst), PATHS, times, check="off")["u"].values[:, -1]


def fractional_increments(generator: np.random.Generator, hurst: float) -> Floats:
    """By the method of Davies and Harte, with two paths from each FFT; shape (steps, paths)."""
    lags = np.arange(STEPS + 1.0)
    power = 2 * hurst
    covariance = ((lags + 1) ** power - 2 * lags**power + np.abs(lags - 1) ** power) / 2
    eigenvalues = fft.fft(np.concatenate([covariance, covariance[-2:0:-1]])).real
    deviations = SIGMA * TAU**hurst * np.sqrt(eigenvalues / (2 * STEPS))
    increments = np.empty((STEPS, PATHS))
    for first in range(0, PATHS, FFT_BLOCK):
        spectra = generator.standard_normal((FFT_BLOCK // 2, 4 * STEPS)).view(complex)
        spectra *= deviations
        pairs = fft.fft(spectra, overwrite_x=True)[:, :STEPS]
        increments[:, first : first + FFT_BLOCK].view(complex)[:] = pairs.T
    return increments


def by_numpy(hurst: float, whole_paths: bool) -> Floats:
    """Over all paths at once and in place, with NumPy's fastest generator."""
    generator = np.random.Generator(np.random.SFC64(0))
    increments = None if hurst == 0.5 else fractional_increments(generator, hurst)
    u = np.full(PATHS, -1.0)
    factor = np.empty(PATHS)
    noise = np.empty(PATHS)
    kept = np.empty((STEPS + 1, PATHS))
    kept[0] = u
    for step in range(STEPS):
        if increments is None:
            generator.standard_normal(out=noise)
            noise *= SIGMA * math.sqrt(TAU)
        else:
            noise = increments[step]
        # u·(1 + τ - τu²) + noise
        np.multiply(u, u, out=factor)
        factor *= -TAU
        factor += 1 + TAU
        u *= factor
        u += noise
        if whole_paths:
            kept[step + 1] = u
    return u


def compiled_diffrax() -> Callable[[], Floats]:
    """The final values under Brownian noise, as one system with diffrax's fastest kind of path."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import lineax

    @jax.jit
    def final_values(key):
        path = diffrax.UnsafeBrownianPath((PATHS,), key)
        diffusion = lineax.DiagonalLinearOperator(jnp.full(PATHS, SIGMA))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, u, args: u - u**3),
            diffrax.ControlTerm(lambda t, u, args: diffusion, path),
        )
        start = jnp.full(PATHS, -1.0)
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, FINAL_TIME, TAU, start, adjoint=diffrax.ForwardMode()
        )
        return solution.ys[0]

    return lambda: np.asarray(final_values(jax.random.key(0)))


def mean_of(values: Floats) -> str:
    return f"{values.mean():.3f} ± {values.std() / math.sqrt(len(values)):.3f}"


def compared(label: str, hurst: float, whole_paths: bool, peer: str) -> list[object]:
    """A row of the table. The first call of each gives its mean, and compiles it."""

    def tfspde_paths() -> Floats:
        return ours(hurst, whole_paths)

    def numpy_paths() -> Floats:
        return by_numpy(hurst, whole_paths)

    peer_paths = numpy_paths if peer == "NumPy" else compiled_diffrax()
    means = [mean_of(tfspde_paths()), mean_of(peer_paths())]
    our_seconds, peer_seconds = best_of(5, tfspde_paths, peer_paths)
    return [label, peer, 1e3 * our_seconds, 1e3 * peer_seconds, peer_seconds / our_seconds, *means]


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    rows = [
        compared("Brownian, final values", 0.5, False, "NumPy"),
        compared("H = 0.7, final values", 0.7, False, "NumPy"),
        compared("Brownian, every step kept", 0.5, True, "NumPy"),
    ]
    if "--without-diffrax" not in sys.argv:
        rows.append(compared("Brownian, final values", 0.5, False, "diffrax"))
    show("noise | peer | tfspde (ms) | peer (ms) | ratio | tfspde's mean | peer's mean", *rows)


if __name__ == "__main__":
    main()
