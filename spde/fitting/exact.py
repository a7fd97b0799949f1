"""The exact Gaussian likelihood.

With the residual r, the covariance C, z = C⁻¹r and a slope marked by ', minus its logarithm has
the slope ½ tr(C⁻¹C') - ½ zᵀC'z - mean'ᵀz. For the curvature it takes the average of the observed
and the expected information, ½ (C'z)ᵀ C⁻¹ (C'z) + mean'ᵀ C⁻¹ mean', which needs only solves.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.channels import Channels
from tfspde.spde.fitting.dense import DenseLayout
from tfspde.spde.fitting.likelihood import Evaluation, Likelihood, Residuals, finite, mean_slope
from tfspde.spde.fitting.model import Model, Moments
from tfspde.spde.fitting.parameters import Parameter
from tfspde.spde.fitting.toeplitz import ToeplitzLayout

# Rough seconds of one evaluation: for a call, and for each unit of the work that they name.
_CALL = 4e-4
_GROUP = 2e-5
_LEVINSON_ENTRY = 1.5e-9
_FFT_POINT = 1.2e-7
_DENSE_ENTRY = 6e-8
_MULTIPLICATION = 6e-11
# The FFTs of a replicate, and of a mode's known start, in those of one of Woodbury's columns.
_SOLVES_A_REPLICATE = 6
_SOLVES_A_MODE = 12
# The residuals of a series with gaps take a dense matrix.
_MAX_TOEPLITZ_SIZE = 8192


class _Pattern(NamedTuple):
    """The replicates that have the same gaps."""

    observed: np.ndarray
    """Of the shape (times, members)."""
    replicates: np.ndarray


def exact_seconds(model: Model) -> float:
    """Roughly, for one evaluation. The gaps of a grid must be of whole times."""
    return sum(min(_seconds(model, pattern)) for pattern in _patterns(model.channels))


class Exact(Likelihood):
    name = "exact"

    def __init__(self, model: Model, parameters: Sequence[Parameter]) -> None:
        super().__init__(model, parameters)
        channels = model.channels
        self.seen = model.times.as_seen(channels.of(channels.record.interpolated()), axis=1)
        self.patterns = _patterns(channels)
        self.layouts: list[Any] = []
        for pattern in self.patterns:
            dense, toeplitz = _seconds(model, pattern)
            layout = DenseLayout if dense <= toeplitz else ToeplitzLayout
            self.layouts.append(layout(model.times, pattern.observed))

    def evaluate(self, point: Floats, free: Sequence[int]) -> Evaluation:
        moments = self.moments(point)
        neighbours = list(self.neighbours(point, free))
        terms = [
            self._of_pattern(pattern, layout, moments, neighbours)
            for pattern, layout in zip(self.patterns, self.layouts, strict=True)
        ]
        return finite(Evaluation(*(np.sum(each, axis=0) for each in zip(*terms, strict=True))))

    def residuals(self, point: Floats) -> list[Residuals]:
        moments = self.moments(point)
        residuals = []
        for pattern, layout in zip(self.patterns, self.layouts, strict=True):
            if not pattern.observed.all():
                layout = DenseLayout(self.model.times, pattern.observed)
            deviations = layout.vectors(self._deviations(pattern, moments))
            residuals += layout.covariance(moments).innovations(deviations)
        return residuals

    def _deviations(self, pattern: _Pattern, moments: Moments) -> Floats:
        seen = self.seen[pattern.replicates]
        return seen if moments.mean is None else seen - moments.mean

    def _of_pattern(
        self,
        pattern: _Pattern,
        layout: Any,
        moments: Moments,
        neighbours: list[tuple[Moments, float]],
    ) -> Evaluation:
        channels = self.model.channels
        replicates = len(pattern.replicates)
        covariance = layout.covariance(moments)
        deviations = layout.vectors(self._deviations(pattern, moments))
        solved = covariance.solve(deviations)
        constant = layout.size * (
            channels.groups * math.log(2 * math.pi) - 2 * channels.log_jacobian
        )
        value = (
            replicates * (covariance.log_determinant + constant) + np.vdot(deviations, solved)
        ) / 2

        # For each coordinate: C'z/√2 of every replicate, and then the mean's slope.
        groups, _, size = deviations.shape
        directions = np.zeros((groups, len(neighbours), replicates + 1, size))
        gradient = np.zeros(len(neighbours))
        product = covariance.times(solved)
        for index, (neighbour, step) in enumerate(neighbours):
            other = layout.covariance(neighbour)
            change = (other.times(solved) - product) / step
            trace = covariance.trace_of_change(other) / step
            gradient[index] = (replicates * trace - np.vdot(solved, change)) / 2
            directions[:, index, :-1] = change / math.sqrt(2)
            slope = mean_slope(moments, neighbour, step)
            if slope is not None:
                slope = layout.vectors(slope[None])
                gradient[index] -= np.sum(slope * solved)
                directions[:, index, -1:] = slope * math.sqrt(replicates)

        if not neighbours:
            return Evaluation(value, gradient, np.zeros((0, 0)))
        weighted = covariance.solve(directions.reshape(groups, -1, size)).reshape(directions.shape)
        return Evaluation(value, gradient, np.einsum("girt,gjrt->ij", directions, weighted))


def _patterns(channels: Channels) -> list[_Pattern]:
    observed = channels.record.observed[:, :, : channels.members]
    replicates: dict[bytes, list[int]] = {}
    for replicate, pattern in enumerate(observed):
        replicates.setdefault(pattern.tobytes(), []).append(replicate)
    return [
        _Pattern(observed[alike[0]], np.array(alike))
        for alike in replicates.values()
        if observed[alike[0]].sum(axis=0).max() > 1
    ]


def _seconds(model: Model, pattern: _Pattern) -> tuple[float, float]:
    """By dense algebra, and by Toeplitz's."""
    channels = model.channels
    count = model.times.count
    size = float(pattern.observed.sum())
    replicates = len(pattern.replicates)
    multiplications = size**2 * (size + _SOLVES_A_REPLICATE * replicates)
    of_a_group = _GROUP + _DENSE_ENTRY * size**2 + _MULTIPLICATION * multiplications
    dense = _CALL + channels.groups * of_a_group
    if channels.members > 1 or model.rings or count > _MAX_TOEPLITZ_SIZE:
        return dense, math.inf

    columns = count - size
    if model.known_start:
        columns += _SOLVES_A_MODE * len(model.loadings.group) / channels.groups
    by_ffts = _FFT_POINT * count * (columns + _SOLVES_A_REPLICATE * replicates)
    of_core = _MULTIPLICATION * 4 * columns**2 * count
    return dense, channels.groups * (_CALL + _LEVINSON_ENTRY * count**2 + by_ffts + of_core)
