"""The noise that drives a stepped trajectory."""

from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.noise.streams import generators, stream_state
from tfspde.spde.solvers.engine import Engine

_BRIDGE = b" bridge"


def driving_paths(stepper: Engine, seed: int, trajectory: int, steps: Sequence[int]) -> Floats:
    """β of each driven field and mode, after these steps of the finest level.

    An exponential scheme draws the convolution ξ of each interval, and not its increment. For white
    noise the two are jointly normal and independent of other intervals, so the increment is drawn
    given ξ. For other noise this is not known.
    """
    problem, grid = stepper.problem, stepper.sampler.grid
    assert problem.equation.noise.white or not problem.scheme.convolved
    ends, lengths = grid.positions(problem.levels[-1].steps)[list(steps)], grid.lengths
    result, total = np.zeros((len(ends), stepper.columns.size)), np.zeros(stepper.columns.size)
    normals, bridge = (
        Normals.of([stream_state(seed, trajectory)]),
        next(generators(seed, [trajectory], _BRIDGE)),
    )
    first = 0
    for window in stepper.sampler.windows(normals, stepper.spare_bytes):
        increments, last = window.drawn[0, window.rows], first + len(window.rows)
        if problem.scheme.convolved:
            h = lengths[first:last, None]
            shared, own = mean_decay(stepper.rates * h), mean_decay(2 * stepper.rates * h)
            rest = np.sqrt(h * np.maximum(1 - shared**2 / own, 0))
            increments = shared / own * increments + rest * bridge.standard_normal(increments.shape)
        sums = total + np.cumsum(increments, axis=0)
        inside = (ends > first) & (ends <= last)
        result[inside], total, first = sums[ends[inside] - first - 1], sums[-1], last
    return result[:, stepper.columns]
