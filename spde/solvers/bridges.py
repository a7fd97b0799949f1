"""The increments of the noise, drawn given its convolutions.

An exponential scheme draws the convolution ξ of each step, and never the increment Δ. The two are
jointly normal, so Δ can be drawn afterwards from its conditional law. The pair then has its exact
joint law, and asking for Δ changes no trajectory.
"""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.covariance import Noise, mean_decay, toeplitz
from tfspde.spde.noise.interface import Streams
from tfspde.spde.noise.joint import cross_covariance, joint_sampler
from tfspde.spde.noise.rate_nodes import rate_nodes
from tfspde.spde.noise.timegrid import TimeGrid

MAX_BRIDGED_STEPS = 2**15
"""For noise with memory, a path takes a time that grows with the square of its steps."""

# Smooth noise has a covariance that is singular to rounding. Raising its diagonal by this share
# moves the joint law by about as much.
_NUGGET = 1e-10
# Up to so many numbers the covariances are factored once, rather than solved for each path.
_MAX_FACTORED_NUMBERS = 2**21
# The paths that are drawn at a time, which bounds the memory.
_PATHS_AT_ONCE = 64


def white_increments(
    convolutions: Floats, rates: Floats, lengths: Floats, generator: np.random.Generator
) -> Floats:
    """Brownian increments over intervals of these lengths h; shape (intervals, paths).

    Var Δ = h, Cov(Δ, ξ) = h·mean_decay(ah) and Var ξ = h·mean_decay(2ah), for the rate a.
    """
    h = lengths[:, None]
    covariance = mean_decay(rates * h)
    variance = mean_decay(2 * rates * h)
    deviation = np.sqrt(h * np.maximum(1 - covariance**2 / variance, 0))
    mean = covariance / variance * convolutions
    return mean + deviation * generator.standard_normal(convolutions.shape)


class MemoryBridge:
    """For independent paths of any law, where every step tells something of every other.

    An unrelated pair (Δ', ξ') is drawn, and Δ = Δ' + Cov(Δ, ξ) Cov(ξ, ξ)⁻¹ (ξ - ξ'). The
    convolutions at all rates are sums of those at a few, of which the first is 0.

    Args:
        noise: The law.
        grid: Equal steps.
        rates: The decay rate of each path.
    """

    def __init__(self, noise: Noise, grid: TimeGrid, rates: Floats) -> None:
        step = grid.final_time / grid.size
        self._rates = rates
        distinct, self._kinds = np.unique(rates, return_inverse=True)
        nodes = rate_nodes(distinct, step)
        self._weights = nodes.weights
        self._paths_at_once = min(len(rates), _PATHS_AT_ONCE)
        self._sampler = joint_sampler(noise, grid, nodes.rates, self._paths_at_once)

        # The axes are the lag, the earlier step's node and the later step's.
        by_node = cross_covariance(noise, step, grid.size, nodes.rates)
        self._of_convolutions = np.array([by_node @ each @ each for each in nodes.weights.T])
        self._of_convolutions[:, 0] *= 1 + _NUGGET
        increment_first = by_node[:, 0, :] @ nodes.weights
        increment_last = by_node[:, :, 0] @ nodes.weights
        # Cov(Δ_n, ξ_m) for n - m from 1 - steps to steps - 1.
        self._with_increments = np.concatenate([increment_first[:0:-1], increment_last])

        self._factors = None
        if len(distinct) * grid.size**2 <= _MAX_FACTORED_NUMBERS:
            self._factors = [np.linalg.cholesky(toeplitz(row)) for row in self._of_convolutions]

    def increments(self, convolutions: Floats, normals: Streams) -> Floats:
        """Both have the shape (steps, paths). `normals` is one stream."""
        steps, paths = convolutions.shape
        result = np.empty_like(convolutions)
        for start in range(0, paths, self._paths_at_once):
            some = slice(start, start + self._paths_at_once)
            kinds = self._kinds[some]
            (window,) = self._sampler.windows(normals, np.inf)
            unrelated = window.drawn[0].reshape(steps, len(self._weights), -1)[..., : len(kinds)]
            gaps = convolutions[:, some] - np.einsum(
                "snp,np->sp", unrelated, self._weights[:, kinds]
            )
            solved = np.stack(list(map(self._solved, kinds, gaps.T)), axis=1)
            result[:, some] = unrelated[:, 0] + _convolved(self._with_increments[:, kinds], solved)
        return np.where(self._rates == 0, convolutions, result)

    def _solved(self, kind: int, gaps: Floats) -> Floats:
        """Cov(ξ, ξ)⁻¹ times one path's gaps."""
        from scipy.linalg import cho_solve, solve_toeplitz

        if self._factors is None:
            return np.asarray(solve_toeplitz(self._of_convolutions[kind], gaps))
        return np.asarray(cho_solve((self._factors[kind].T, False), gaps, check_finite=False))


def _convolved(by_lag: Floats, values: Floats) -> Floats:
    """Σ_m by_lag[n - m] values[m] for each column, where `by_lag` has the lag 0 in its middle."""
    steps = len(values)
    size = 2 * steps
    spectrum = np.fft.rfft(by_lag, size, axis=0) * np.fft.rfft(values, size, axis=0)
    return np.fft.irfft(spectrum, size, axis=0)[steps - 1 : 2 * steps - 1]
