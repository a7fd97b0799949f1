"""Noise paths, exact in law, by the cheapest method that applies."""

import functools
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Floats, Integers
from .cholesky import dense_sampler, streaming_sampler
from .circulant import CirculantSampler, Fill, circulant_sampler
from .covariance import Noise
from .linear import MOST_DENSE_INTERVALS
from .streams import stream_state
from .timegrid import TimeGrid

MOST_LATTICE = 2**24
# A study's sampler is chosen for a run of this length, since a longer run must give the same paths.
TYPICAL_TRAJECTORIES = 1000
# Fixed, because the method and with it the samples must not depend on the memory budget.
_MOST_FACTOR_BYTES = 2**28


class Sampler(Protocol):
    @property
    def grid(self) -> TimeGrid:
        """The grid that was asked for, or a uniform one that holds it."""

    def windows(self, fill: Fill) -> Iterator[Floats]:
        """Consecutive stretches of all paths, (intervals, paths), each valid until the next."""


class Method(NamedTuple):
    name: str
    seconds: float
    """For one draw of all paths."""
    setup_seconds: float
    shared_bytes: int
    working_bytes: int
    intervals: int


def methods(
    noise: Noise, intervals: int, lattice: int, kinds: int, paths: int, draws: int
) -> list[Method]:
    """The methods worth trying, cheapest first, for `draws` draws of `paths` paths.

    `kinds` counts the distinct covariances. The costs are fixed figures, not timings, so every
    machine chooses alike.
    """
    options = []
    square, uniform, whole = intervals**2, intervals == lattice, 8 * intervals * paths
    covariance = 0.0 if uniform else 5e-8 * square + 1e-4 * intervals
    if kinds == 1 and 64 < intervals <= (2**15 if uniform else MOST_DENSE_INTERVALS):
        cost, setup = intervals * (8e-9 * paths + 4e-7), covariance + 5e-8 * square
        shared = 4000 * intervals + (0 if uniform else 16 * square)
        options.append(Method("streaming", cost, setup, shared, 2000 * paths, intervals))
    affordable = kinds == 1 or 8 * kinds * square <= _MOST_FACTOR_BYTES or lattice > MOST_LATTICE
    if intervals <= MOST_DENSE_INTERVALS and affordable:
        cost = 1e-5 + paths * (2e-9 * intervals + (3e-11 if kinds == 1 else 2e-10) * square)
        setup = kinds * (covariance + 2e-11 * square * intervals)
        options.append(Method("dense", cost, setup, 8 * (kinds + 3) * square, whole, intervals))
    if lattice <= MOST_LATTICE:
        sizes = 8 * lattice * (kinds + 8), 8 * lattice * paths, lattice
        setup = 1e-7 * lattice * kinds
        if noise.hurst < 2:
            options.append(Method("circulant", 4e-5 + 1.6e-8 * lattice * paths, setup, *sizes))
        cost = 1e-4 + paths * (5e-8 * lattice + 4e-6)
        options.append(Method("circulant with waves", cost, setup, *sizes))
    return sorted(options, key=lambda method: method.seconds * draws + method.setup_seconds)


def choose_sampler(noise: Noise, grid: TimeGrid, rates: Floats, *, draws: int) -> Sampler:
    """A sampler of ξ = ∫ exp(-rate·(end - s)) dβ(s) over the intervals, one path for each rate."""
    distinct, kinds = np.unique(rates, return_inverse=True)
    for method in methods(noise, grid.size, grid.lattice, len(distinct), len(rates), draws):
        if method.name == "streaming" and distinct.any():
            continue
        if sampler := builders(noise, grid, distinct, kinds)[method.name]():
            return sampler
    raise FloatingPointError(f"no method samples {noise} exactly on {grid.size} intervals")


def builders(
    noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers
) -> dict[str, Callable[[], Sampler | None]]:
    circulant = functools.partial(circulant_sampler, noise, grid, rates, kinds)
    return {
        "streaming": lambda: streaming_sampler(noise, grid, kinds),
        "dense": lambda: dense_sampler(noise, grid, rates, kinds),
        "circulant": lambda: circulant(with_waves=False),
        "circulant with waves": lambda: circulant(with_waves=True),
    }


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

    Returns shape (paths, steps + 1): the values at `numpy.linspace(0, final_time, steps + 1)`,
    starting from 0. `mu = 0` gives plain fBm for `hurst < 1`. The same arguments and seed give the
    same paths.
    """
    from .kernels.normals import normal_source

    noise = _checked(hurst, mu, final_time, steps=steps, paths=paths)
    if seed is not None and not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed = {seed!r} must be an integer, or None for a fresh one")
    entropy = int(np.random.default_rng().integers(2**63)) if seed is None else seed
    fill = normal_source(stream_state(entropy, 0))
    sampler = choose_sampler(noise, TimeGrid.union(final_time, [steps]), np.zeros(paths), draws=1)
    result = np.zeros((paths, steps + 1))
    if isinstance(sampler, CirculantSampler):
        for rows, increments in sampler.paths(fill):
            np.cumsum(increments, axis=1, out=result[rows, 1:])
        return result
    done = 1
    for window in sampler.windows(fill):
        result[:, done : done + len(window)] = window.T
        done += len(window)
    return np.cumsum(result, axis=1, out=result)


def increment_covariance(*, hurst: float, mu: float, step: float, lags: int) -> Floats:
    """Cov(β(step) - β(0), β((lag + 1)·step) - β(lag·step)) for lag = 0, ..., lags - 1."""
    return _checked(hurst, mu, step, lags=lags).autocovariance(step, lags, np.zeros(1))[0]


def _checked(hurst: float, mu: float, time: float, **counts: int) -> Noise:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or not 1 <= count <= MOST_LATTICE:
            raise ValueError(f"{name} = {count!r} must be an integer from 1 to {MOST_LATTICE}")
    if not 0 < time < np.inf:
        raise ValueError(f"the time {time!r} must be positive and finite")
    return Noise(float(hurst), float(mu))
