"""The noise that drives a stepped trajectory."""

from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.noise.streams import generators, stream_state
from tfspde.spde.solvers.engine import Engine

# The purpose of the stream from which increments are drawn, given their convolutions.
_BRIDGE = b" bridge"


def driving_paths(stepper: Engine, seed: int, trajectory: int, steps: Sequence[int]) -> Floats:
    """β of each driven field and mode, after these steps of the finest level.

    An exponential scheme draws the convolution ξ of each interval, and not its increment. For white
    noise the two are jointly normal and independent of other intervals, so the increment is drawn
    given ξ. For other noise this is not known.
    """
    problem = stepper.problem
    assert problem.equation.noise.white or not problem.scheme.convolved
    grid = stepper.sampler.grid
    lengths = grid.lengths
    ends = grid.positions(problem.levels[-1].steps)[list(steps)]
    normals = Normals.of([stream_state(seed, trajectory)])
    bridge = next(generators(seed, [trajectory], _BRIDGE))

    result = np.zeros((len(ends), stepper.columns.size))
    so_far = np.zeros(stepper.columns.size)
    first = 0
    for window in stepper.sampler.windows(normals, stepper.spare_bytes):
        last = first + len(window.rows)
        increments = window.drawn[0, window.rows]
        if problem.scheme.convolved:
            increments = _increments_given(increments, stepper.rates, lengths[first:last], bridge)
        paths = so_far + np.cumsum(increments, axis=0)
        inside = (ends > first) & (ends <= last)
        result[inside] = paths[ends[inside] - first - 1]
        so_far = paths[-1]
        first = last
    return result[:, stepper.columns]


def _increments_given(
    convolutions: Floats, rates: Floats, lengths: Floats, generator: np.random.Generator
) -> Floats:
    """Brownian increments over intervals of these lengths h, drawn given their convolutions ξ.

    Var Δβ = h, Cov(Δβ, ξ) = h·mean_decay(ah) and Var ξ = h·mean_decay(2ah), for the rate a.
    """
    h = lengths[:, None]
    covariance = mean_decay(rates * h)
    variance = mean_decay(2 * rates * h)
    deviation = np.sqrt(h * np.maximum(1 - covariance**2 / variance, 0))
    mean = covariance / variance * convolutions
    return mean + deviation * generator.standard_normal(convolutions.shape)
