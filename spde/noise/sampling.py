"""Noise paths, exact in law, by the cheapest method that applies."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.cholesky import (
    STREAMS_BELOW,
    dense_sampler,
    streaming_sampler,
    white_sampler,
)
from tfspde.spde.noise.circulant import MAX_PASSES, CirculantSampler, circulant_sampler
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.interface import Sampler
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid

MAX_LATTICE = 2**24
MAX_DENSE_INTERVALS = 8192
# A study's sampler is chosen for a run of this length, since a longer run must give the same paths.
TYPICAL_TRAJECTORIES = 1000
# Fixed, because the method and with it the samples must not depend on the memory budget.
_MAX_FACTOR_BYTES = 2**28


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

    `kinds` counts the distinct covariances. The choice is part of what a seed means, so these
    costs are fixed figures: they follow neither the machine nor faster code.
    """
    options = []
    square, uniform, whole = intervals**2, intervals == lattice, 8 * intervals * paths
    covariance = 0.0 if uniform else 5e-8 * square + 1e-4 * intervals
    if kinds == 1 and 64 < intervals <= (2**15 if uniform else MAX_DENSE_INTERVALS):
        cost, setup = intervals * (8e-9 * paths + 4e-7), covariance + 5e-8 * square
        shared = 4000 * intervals + (0 if uniform else 16 * square)
        options.append(Method("streaming", cost, setup, shared, 2000 * paths, intervals))
    affordable = kinds == 1 or 8 * kinds * square <= _MAX_FACTOR_BYTES or lattice > MAX_LATTICE
    if intervals <= MAX_DENSE_INTERVALS and affordable:
        cost = 1e-5 + paths * (2e-9 * intervals + (3e-11 if kinds == 1 else 2e-10) * square)
        setup = kinds * (covariance + 2e-11 * square * intervals)
        options.append(Method("dense", cost, setup, 8 * (kinds + 3) * square, whole, intervals))
    if lattice <= MAX_LATTICE:
        sizes = 8 * lattice * (kinds + 8), 8 * lattice * paths, lattice
        setup = 1e-7 * lattice * kinds
        if noise.hurst < 2:
            options.append(Method("circulant", 4e-5 + 1.6e-8 * lattice * paths, setup, *sizes))
        cost = 1e-4 + paths * (5e-8 * lattice + 4e-6)
        options.append(Method("circulant with waves", cost, setup, *sizes))
    return sorted(options, key=lambda method: method.seconds * draws + method.setup_seconds)


class SamplingCost(NamedTuple):
    """For one trajectory of a batch, but the bytes are the whole batch's."""

    seconds: float
    intervals: int
    shared_bytes: int
    working_bytes: int
    useful_bytes: int


def sampling_cost(
    noise: Noise, steps: Sequence[int], kinds: int, paths: int, batch: int, direct: bool
) -> SamplingCost:
    """Of the method that `choose_sampler` will most likely take, without building anything."""
    lattice, few = math.lcm(*steps), sum(steps) < 2**16
    plain = TimeGrid.union(1, steps).size if few else min(sum(steps), lattice)
    options = methods(noise, plain, lattice, kinds, paths, TYPICAL_TRAJECTORIES)
    usable = (m for m in options if m.name != "streaming" or noise.hurst < STREAMS_BELOW)
    name, seconds, _, shared, working, intervals = next(usable, options[-1])
    if noise.white and (direct or not name.startswith("circulant")):
        return SamplingCost(2.5e-9 * plain * paths, plain, 0, 2**18 + 32 * batch * paths, 0)
    if name.startswith("circulant"):
        # The table of roots, and buffers for a block of paths.
        shared = 8 * (
            min(kinds, 400) * lattice + min(kinds * lattice, 2**23) + 400 * min(lattice, 2**16)
        )
        shared += 8 * (16 * lattice + 300 * kinds)
        whole = batch * working
        return SamplingCost(
            0.6 * seconds, intervals, shared, whole // MAX_PASSES, whole - whole // MAX_PASSES
        )
    return SamplingCost(0.8 * seconds, intervals, shared, batch * working, 0)


def choose_sampler(
    noise: Noise,
    grid: TimeGrid,
    rates: Floats,
    *,
    draws: int,
    direct: bool = False,
    shared_kinds: int = 0,
) -> Sampler:
    """A sampler of ξ = ∫ exp(-rate·(end - s)) dβ(s) over the intervals, one path for each rate.

    With `direct`, white noise is never embedded. With `shared_kinds`, the method is one that
    serves so many distinct rates, and any rates then turn the same normals into their paths.
    """
    distinct, kinds = np.unique(rates, return_inverse=True)
    count = shared_kinds or len(distinct)
    for method in methods(noise, grid.size, grid.lattice, count, len(rates), draws):
        if method.name == "streaming" and distinct.any():
            continue
        # The plain embedding may hold for some rates and not for others.
        if shared_kinds and method.name in ("streaming", "circulant"):
            continue
        if noise.white and (direct or method.name in ("streaming", "dense")):
            return white_sampler(grid, distinct, kinds)
        names = [method.name]
        if (
            method.name == "dense"
            and grid.size > 200
            and noise.hurst < STREAMS_BELOW
            and not distinct.any()
        ):
            names.insert(0, "streaming")  # The same factor, applied faster.
        for name in names:
            if sampler := builders(noise, grid, distinct, kinds)[name]():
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
