"""What each method of sampling costs, in time and memory.

The cheapest method draws a seed's noise, so the times here are part of what a seed means. They
are fixed figures, which follow neither the machine nor faster code, and must never be tuned.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.noise.cholesky import surely_streams, white_window_rows
from tfspde.spde.noise.circulant import MAX_PASSES
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.innovations import innovations_filter
from tfspde.spde.noise.interface import CIRCULANT, DENSE, RECURRENCE, SPLIT_CIRCULANT, STREAMING
from tfspde.spde.noise.recurrence import start_normals, window_rows
from tfspde.spde.noise.timegrid import TimeGrid

MAX_LATTICE = 2**24
"""The most steps of a uniform grid that is embedded."""
MAX_DENSE_INTERVALS = 8192
"""The most intervals whose whole covariance matrix is formed."""
TYPICAL_TRAJECTORIES = 1000
"""A study's sampler is chosen for so many, since a longer run must give the same paths."""

# Streaming pays once there are more than two blocks. Its set-up is quadratic, hence the limit.
_MIN_STREAMED_INTERVALS = 65
_MAX_STREAMED_INTERVALS = 2**15
# On a shorter grid, starting the recurrence costs more than it saves.
_MIN_RECURRENT_STEPS = 128
# Fixed, because the method and with it the samples must not depend on the memory budget.
_MAX_FACTOR_BYTES = 2**28
# From this Hurst index on, the plain embedding is indefinite too often to be worth trying.
_EMBEDS_BELOW = 2
# With more steps than this, the points that several grids share are not worth counting.
_MAX_COUNTED_STEPS = 2**16
# So much is set aside for another method, in case the recurrence fails. Where that one would take
# more, the recurrence is tried out, at these products of a decay rate and the step.
_MOST_BYTES_IN_CASE = 2**26
_TRIED_EXPONENTS = (0.0, 1.0, 100.0)


class Method(NamedTuple):
    """A method of sampling, with its costs for one task."""

    name: str
    seconds: float
    """For one draw of all paths."""
    setup_seconds: float
    shared_bytes: int
    """Held once, however many trajectories are drawn."""
    working_bytes: int
    """Held for each trajectory of a batch."""
    intervals: int
    """Those that it draws. An embedding fills the grid up to a uniform one."""


def cheapest_first(
    noise: Noise,
    intervals: int,
    lattice: int,
    kinds: int,
    paths: int,
    draws: int,
    *,
    recurrent: bool = False,
) -> list[Method]:
    """The methods worth trying for `draws` draws of `paths` paths.

    The grid has so many `intervals`, and the coarsest uniform grid that holds it has `lattice`.
    `kinds` counts the distinct covariances among the paths. The recurrence is among the methods
    only with `recurrent`.
    """
    uniform = intervals == lattice
    options = []

    longest_streamed = _MAX_STREAMED_INTERVALS if uniform else MAX_DENSE_INTERVALS
    if kinds == 1 and _MIN_STREAMED_INTERVALS <= intervals <= longest_streamed:
        options.append(_streaming(intervals, uniform, paths))

    factors_fit = kinds == 1 or 8 * kinds * intervals**2 <= _MAX_FACTOR_BYTES
    embeddable = lattice <= MAX_LATTICE
    if intervals <= MAX_DENSE_INTERVALS and (factors_fit or not embeddable):
        options.append(_dense(intervals, uniform, kinds, paths))

    if embeddable:
        if noise.roughness < _EMBEDS_BELOW:
            seconds = 4e-5 + 1.6e-8 * lattice * paths
            options.append(_embedding(CIRCULANT, seconds, lattice, kinds, paths))
        seconds = 1e-4 + paths * (5e-8 * lattice + 4e-6)
        options.append(_embedding(SPLIT_CIRCULANT, seconds, lattice, kinds, paths))
        if recurrent and not noise.white and lattice >= _MIN_RECURRENT_STEPS:
            options.append(_recurrence(lattice, kinds, paths))

    return sorted(options, key=lambda method: method.seconds * draws + method.setup_seconds)


def _covariance_seconds(intervals: int, uniform: bool) -> float:
    """To form one covariance matrix. On a uniform grid it is a view of its first row."""
    return 0.0 if uniform else 5e-8 * intervals**2 + 1e-4 * intervals


def _streaming(intervals: int, uniform: bool, paths: int) -> Method:
    covariance_bytes = 0 if uniform else 16 * intervals**2
    return Method(
        name=STREAMING,
        seconds=intervals * (8e-9 * paths + 4e-7),
        setup_seconds=_covariance_seconds(intervals, uniform) + 5e-8 * intervals**2,
        shared_bytes=4000 * intervals + covariance_bytes,
        working_bytes=2000 * paths,
        intervals=intervals,
    )


def _dense(intervals: int, uniform: bool, kinds: int, paths: int) -> Method:
    entries = intervals**2
    # One factor for all paths is a single product of matrices, which is far quicker.
    seconds_an_entry = 3e-11 if kinds == 1 else 2e-10
    factoring_seconds = 2e-11 * entries * intervals
    return Method(
        name=DENSE,
        seconds=1e-5 + paths * (2e-9 * intervals + seconds_an_entry * entries),
        setup_seconds=kinds * (_covariance_seconds(intervals, uniform) + factoring_seconds),
        shared_bytes=8 * (kinds + 3) * entries,
        working_bytes=8 * intervals * paths,
        intervals=intervals,
    )


def _embedding(name: str, seconds: float, lattice: int, kinds: int, paths: int) -> Method:
    # The spectra at the nodes of a `RateTable`, their roots, and buffers for a block of paths.
    spectra = min(kinds, 400) * lattice
    roots = min(kinds * lattice, 2**23)
    buffers = 400 * min(lattice, 2**16) + 16 * lattice + 300 * kinds
    return Method(
        name=name,
        seconds=seconds,
        setup_seconds=1e-7 * lattice * kinds,
        shared_bytes=8 * (spectra + roots + buffers),
        working_bytes=8 * lattice * paths,
        intervals=lattice,
    )


def _recurrence(lattice: int, kinds: int, paths: int) -> Method:
    numbers = start_normals(lattice)
    return Method(
        name=RECURRENCE,
        seconds=2e-5 + 5e-9 * paths * (lattice + numbers),
        setup_seconds=2e-2 + 2e-5 * kinds,
        shared_bytes=2**23 + 8 * numbers * (kinds + paths),
        # Two states, the window, and what the first state is made from.
        working_bytes=8 * paths * (4 * numbers + window_rows(max(paths, 1), lattice)),
        intervals=lattice,
    )


class SamplingCost(NamedTuple):
    """The time for one trajectory of a batch, and the memory for the whole batch."""

    seconds: float
    intervals: int
    shared_bytes: int
    working_bytes: int
    """The least that the method needs."""
    useful_bytes: int
    """What it can use beyond that, to be quicker."""
    setup_seconds: float
    """To build the sampler, once."""


def sampling_cost(
    noise: Noise,
    steps: Sequence[int],
    kinds: int,
    paths: int,
    batch: int,
    direct: bool,
    *,
    draws: int = TYPICAL_TRAJECTORIES,
    recurrent_until: float | None = None,
) -> SamplingCost:
    """The cost of the method that `choose_sampler` will most likely take. Nothing large is built.

    `recurrent_until` is the final time, if the recurrence may be taken.

    Unlike the figures that choose the method, these follow the speed of today's code.
    """
    lattice = math.lcm(*steps)
    if sum(steps) < _MAX_COUNTED_STEPS:
        intervals = TimeGrid.union(1, steps).size
    else:
        intervals = min(sum(steps), lattice)

    recurrent = recurrent_until is not None
    options = cheapest_first(noise, intervals, lattice, kinds, paths, draws, recurrent=recurrent)
    streams = surely_streams(noise)
    likely = [option for option in options if streams or option.name != STREAMING]
    method = likely[0] if likely else options[-1]
    if method.name == RECURRENCE and recurrent_until is not None:
        instead = _cost_of(likely[1], batch)
        if (
            instead.shared_bytes + instead.working_bytes + instead.useful_bytes
            < _MOST_BYTES_IN_CASE
        ):
            return _cost_of(method, batch)._replace(useful_bytes=instead.useful_bytes)
        holds = _recurrence_holds(noise, recurrent_until, lattice)
        return _cost_of(method, batch) if holds else instead
    embedded = method.name in (CIRCULANT, SPLIT_CIRCULANT)

    if noise.white and (direct or not embedded):
        window_bytes = 8 * batch * paths * white_window_rows(batch, max(paths, 1), intervals)
        return SamplingCost(
            seconds=2.5e-9 * intervals * paths,
            intervals=intervals,
            shared_bytes=0,
            working_bytes=max(window_bytes, 2**18 + 32 * batch * paths),
            useful_bytes=0,
            setup_seconds=0.0,
        )
    return _cost_of(method, batch)


@functools.lru_cache(maxsize=256)
def _recurrence_holds(noise: Noise, final_time: float, steps: int) -> bool:
    step = final_time / steps
    return innovations_filter(noise, step, steps, np.array(_TRIED_EXPONENTS) / step) is not None


def _cost_of(method: Method, batch: int) -> SamplingCost:
    embedded = method.name in (CIRCULANT, SPLIT_CIRCULANT)
    whole_bytes = batch * method.working_bytes
    # An embedding can hold a part of the paths at a time, by drawing them again for each part.
    least_bytes = whole_bytes // MAX_PASSES if embedded else whole_bytes
    return SamplingCost(
        seconds=(0.6 if embedded else 0.8) * method.seconds,
        intervals=method.intervals,
        shared_bytes=method.shared_bytes,
        working_bytes=least_bytes,
        useful_bytes=whole_bytes - least_bytes,
        setup_seconds=method.setup_seconds,
    )
