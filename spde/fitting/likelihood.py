"""What the exact likelihood and Whittle's have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.fitting.model import Model, Moments, UndefinedError
from tfspde.spde.fitting.parameters import Parameter

# In a coordinate. The slope of the moments is taken by differences, and the rest by formula. An
# error in that slope only weighs the data a little differently, and so biases nothing.
_DIFFERENCE = 1e-5


class Evaluation(NamedTuple):
    """Of minus the log-likelihood, with derivatives in the free coordinates."""

    value: float
    gradient: Floats
    information: Floats


class Residuals(NamedTuple):
    """Values that are independent standard normals if the model is right."""

    channels: Integers
    values: Floats
    """Of the shape (replicates, channels, times)."""


class Likelihood(ABC):
    """A point is a coordinate for each parameter, and `free` lists those that may move.

    The methods raise `UndefinedError` at a point that has no likelihood.
    """

    name: str
    fills_gaps = False
    """Whether `refill` changes it."""

    def __init__(self, model: Model, parameters: Sequence[Parameter]) -> None:
        self.model = model
        self.parameters = parameters
        self.lower = np.array([each.scale.coordinate(each.low.searched) for each in parameters])
        self.upper = np.array([each.scale.coordinate(each.high.searched) for each in parameters])

    @abstractmethod
    def evaluate(self, point: Floats, free: Sequence[int]) -> Evaluation: ...

    @abstractmethod
    def residuals(self, point: Floats) -> list[Residuals]: ...

    def refill(self, point: Floats) -> None:  # noqa: B027
        """Fill the gaps as the model at this point expects."""

    def log_likelihood(self, point: Floats, value: float) -> float:
        """Of the observed values, at a point where `evaluate` gave this value."""
        return -value

    def covariance(self, point: Floats, free: Sequence[int], information: Floats) -> Floats:
        """Of the estimate, at an optimum where `evaluate` gave this information."""
        return inverse_of(information)

    def values(self, point: Floats) -> Floats:
        pairs = zip(self.parameters, point.tolist(), strict=True)
        return np.array([parameter.scale.value(coordinate) for parameter, coordinate in pairs])

    def moments(self, point: Floats) -> Moments:
        return self.model.moments(self.values(point))

    def neighbours(self, point: Floats, free: Sequence[int]) -> Iterator[tuple[Moments, float]]:
        """For each free coordinate, the moments a small step away, and that step."""
        for index in free:
            unit = np.eye(len(point))[index]
            step = _DIFFERENCE if point[index] + _DIFFERENCE <= self.upper[index] else -_DIFFERENCE
            try:
                moments = self.moments(point + step * unit)
            except UndefinedError:
                step = -step
                if not self.lower[index] <= point[index] + step <= self.upper[index]:
                    raise
                moments = self.moments(point + step * unit)
            yield moments, step


def mean_slope(here: Moments, there: Moments, step: float) -> Floats | None:
    """None if the mean does not move."""
    if here.mean is None:
        return None if there.mean is None else there.mean / step
    if there.mean is None:
        return -here.mean / step
    return None if np.array_equal(here.mean, there.mean) else (there.mean - here.mean) / step


def regularised(information: Floats) -> Floats:
    """Positive definite, even if parameters are confounded or have no effect."""
    diagonal = np.abs(np.diagonal(information))
    return (information + information.T) / 2 + np.diag(1e-9 * diagonal + 1e-12)


def inverse_of(information: Floats) -> Floats:
    return np.linalg.inv(regularised(information))


def finite(evaluation: Evaluation) -> Evaluation:
    if not all(np.isfinite(part).all() for part in evaluation):
        raise UndefinedError("its moments are not finite")
    return evaluation


NOT_POSITIVE = "some combination of the data has no variance in it"
