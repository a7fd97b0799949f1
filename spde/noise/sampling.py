"""The noise by itself, for users: its paths, and the covariance of its increments."""

import math
import numbers
import reprlib

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.choice import choose_sampler
from tfspde.spde.noise.circulant import CirculantSampler
from tfspde.spde.noise.costs import (
    MAX_LATTICE,
)
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.interface import Sampler, Streams
from tfspde.spde.noise.laws import DEFAULT_LAW
from tfspde.spde.noise.laws.normalisation import PAPER
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid


def sample_paths(
    *,
    hurst: float,
    mu: float,
    steps: int,
    final_time: float = 1.0,
    paths: int = 1,
    seed: int | None = None,
    law: str = DEFAULT_LAW,
    normalisation: str = PAPER,
) -> Floats:
    """Independent paths of tempered fractional Brownian motion, exact in law.

    Args:
        hurst: The Hurst index H, above 0 and at most 5.
        mu: The tempering. 0 gives plain fBm, for H < 1.
        steps: How many equal steps.
        final_time: The end of the last.
        paths: How many paths.
        seed: The same arguments and seed give the same paths. None takes a fresh one.
        law: "tempered", or "tempered-ii" or "tempered-iii" for the second or the third kind.
        normalisation: "paper" for the law's own factor, or "standard" for a variance of 1 at t = 1.

    Returns:
        Shape (paths, steps + 1), starting from 0.

    Examples:
        >>> tfspde.sample_paths(hurst=0.7, mu=1, steps=100, paths=3, seed=1).shape
        (3, 101)
    """
    from tfspde.spde.kernels.normals import Normals

    noise = Noise(_number("hurst", hurst), _number("mu", mu), law, normalisation)
    steps = _count("steps", steps)
    paths = _count("paths", paths)
    grid = TimeGrid.union(_duration("final_time", final_time), [steps])
    normals = Normals.of([stream_state(_seed(seed), 0)])

    sampler = choose_sampler(noise, grid, np.zeros(paths), draws=1)
    result = np.zeros((paths, steps + 1))
    if isinstance(sampler, CirculantSampler):
        _sum_block_by_block(sampler, normals, result[:, 1:])
    else:
        _sum_window_by_window(sampler, normals, result[:, 1:])
    return result


def increment_covariance(
    *,
    hurst: float,
    mu: float,
    step: float,
    lags: int,
    law: str = DEFAULT_LAW,
    normalisation: str = PAPER,
) -> Floats:
    """The autocovariance of the increments of tempered fractional Brownian motion b.

    Args:
        hurst: The Hurst index H.
        mu: The tempering.
        step: The length of an increment.
        lags: How many lags, from 0 on.
        law: "tempered", or "tempered-ii" or "tempered-iii" for the second or the third kind.
        normalisation: "paper" for the law's own factor, or "standard" for a variance of 1 at t = 1.

    Returns:
        Cov(b(step) - b(0), b((lag + 1)·step) - b(lag·step)) for each lag.

    Examples:
        >>> float(tfspde.increment_covariance(hurst=0.5, mu=0, step=0.25, lags=2)[0].round(12))
        0.25
    """
    noise = Noise(_number("hurst", hurst), _number("mu", mu), law, normalisation)
    return noise.autocovariance(_duration("step", step), _count("lags", lags), np.zeros(1))[0]


def _sum_window_by_window(sampler: Sampler, normals: Streams, out: Floats) -> None:
    """Put the running sums of the increments in `out`, of the shape (paths, steps)."""
    done = 0
    for drawn, rows in sampler.windows(normals, np.inf):
        out[:, done : done + len(rows)] = drawn[0, rows.start : rows.stop].T
        done += len(rows)
    np.cumsum(out, axis=1, out=out)


def _sum_block_by_block(sampler: CirculantSampler, normals: Streams, out: Floats) -> None:
    """Put the running sums in `out` a few paths at a time, so as not to hold all paths twice."""
    paths, steps = out.shape
    synthesis = sampler.synthesis()
    increments = synthesis.buffer(1, steps, min(paths, sampler.block))
    for start in range(0, paths, sampler.block):
        rows = out[start : start + sampler.block]
        sampler.draw(synthesis, normals, sampler.kinds[: len(rows)], increments, 0)
        np.cumsum(increments[0].T[: len(rows)], axis=1, out=rows)


def _refusal(name: str, value: object, wanted: str) -> ValueError:
    message = f"{name} = {reprlib.repr(value)} must be {wanted}"
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        message += ": for several values, make one call for each"
    return ValueError(message)


def _number(name: str, value: object) -> float:
    """Whatever `float` takes, but no sequence, and nothing complex."""
    refusal = _refusal(name, value, "one real number")
    if getattr(value, "ndim", 0) > 0 or isinstance(value, complex | np.complexfloating):
        raise refusal
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise refusal from None


def _duration(name: str, value: object) -> float:
    time = _number(name, value)
    if not 0 < time < math.inf:
        raise _refusal(name, value, "a positive and finite time")
    return time


def _count(name: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= MAX_LATTICE:
        raise _refusal(name, value, f"an integer from 1 to {MAX_LATTICE}")
    return int(value)


def _seed(value: object) -> int:
    if value is None:
        return int(np.random.default_rng().integers(2**63))
    if not isinstance(value, numbers.Integral):
        raise _refusal("seed", value, "an integer, or None for a fresh one")
    return int(value)
