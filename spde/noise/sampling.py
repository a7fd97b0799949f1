"""Noise paths, exact in law, by the cheapest method that applies."""

import numbers

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.choice import candidate_methods, choose_sampler
from tfspde.spde.noise.circulant import CirculantSampler
from tfspde.spde.noise.costs import (
    MAX_DENSE_INTERVALS,
    MAX_LATTICE,
    TYPICAL_TRAJECTORIES,
    sampling_cost,
)
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid

__all__ = [
    "MAX_DENSE_INTERVALS",
    "MAX_LATTICE",
    "TYPICAL_TRAJECTORIES",
    "candidate_methods",
    "choose_sampler",
    "increment_covariance",
    "sample_paths",
    "sampling_cost",
]


def sample_paths(
    *,
    hurst: float,
    mu: float,
    steps: int,
    final_time: float = 1.0,
    paths: int = 1,
    seed: int | None = None,
) -> Floats:
    """Independent paths of tempered fractional Brownian motion, exact in law.

    Args:
        hurst: The Hurst index H, above 0 and at most 5.
        mu: The tempering. 0 gives plain fBm, for H < 1.
        steps: How many equal steps.
        final_time: The end of the last.
        paths: How many paths.
        seed: The same arguments and seed give the same paths. None takes a fresh one.

    Returns:
        Shape (paths, steps + 1), starting from 0.

    Examples:
        >>> tfspde.sample_paths(hurst=0.7, mu=1, steps=100, paths=3, seed=1).shape
        (3, 101)
    """
    from tfspde.spde.kernels.normals import Normals

    noise = _checked(hurst, mu, final_time, steps=steps, paths=paths)
    if seed is not None and not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed = {seed!r} must be an integer, or None for a fresh one")
    entropy = int(np.random.default_rng().integers(2**63)) if seed is None else seed
    normals = Normals.of([stream_state(entropy, 0)])
    sampler = choose_sampler(noise, TimeGrid.union(final_time, [steps]), np.zeros(paths), draws=1)
    result = np.zeros((paths, steps + 1))
    if isinstance(sampler, CirculantSampler):
        increments, draw = np.empty((1, steps, min(paths, sampler.block))), sampler.drawing()
        for start in range(0, paths, sampler.block):
            rows = result[start : start + sampler.block, 1:]
            draw(normals, sampler.kinds[: len(rows)], increments, 0)
            np.cumsum(increments[0].T[: len(rows)], axis=1, out=rows)
        return result
    done = 1
    for drawn, own in sampler.windows(normals, np.inf):
        result[:, done : done + len(own)] = drawn[0, own.start : own.stop].T
        done += len(own)
    return np.cumsum(result, axis=1, out=result)


def increment_covariance(*, hurst: float, mu: float, step: float, lags: int) -> Floats:
    """The autocovariance of the increments of tempered fractional Brownian motion β.

    Args:
        hurst: The Hurst index H.
        mu: The tempering.
        step: The length of an increment.
        lags: How many lags, from 0 on.

    Returns:
        Cov(β(step) - β(0), β((lag + 1)·step) - β(lag·step)) for each lag.

    Examples:
        >>> float(tfspde.increment_covariance(hurst=0.5, mu=0, step=0.25, lags=2)[0].round(12))
        0.25
    """
    return _checked(hurst, mu, step, lags=lags).autocovariance(step, lags, np.zeros(1))[0]


def _checked(hurst: float, mu: float, time: float, **counts: int) -> Noise:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or not 1 <= count <= MAX_LATTICE:
            raise ValueError(f"{name} = {count!r} must be an integer from 1 to {MAX_LATTICE}")
    if not 0 < time < np.inf:
        raise ValueError(f"the time {time!r} must be positive and finite")
    return Noise(float(hurst), float(mu))
