"""Sample moments that can be merged, so that no process needs all the samples."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """Centred sums, merged by the formula of Chan, Golub and LeVeque."""

    count: int
    mean: Floats
    scatter: Floats
    """Σ (x - mean)(x - mean)ᵀ if `joint`, else Σ (x - mean)² for each entry."""
    cubes: Floats
    """Σ (x - mean)³ for each entry, if `joint` or `skewed`."""
    joint: bool

    @classmethod
    def of(cls, samples: Floats, *, joint: bool = True, skewed: bool = False) -> "Moments":
        """From samples along the first axis."""
        mean = samples.sum(axis=0) / max(len(samples), 1)
        centred = samples - mean
        scatter = centred.T @ centred if joint else np.square(centred).sum(axis=0)
        cubes = _cubes(centred) if joint or skewed else np.zeros(())
        return cls(len(samples), mean, scatter, cubes, joint)

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count:
            return other
        if not other.count:
            return self
        count = self.count + other.count
        # An observable may be infinite, and then has no moments.
        with np.errstate(invalid="ignore", over="ignore"):
            gap = other.mean - self.mean
            mean = self.mean + gap * (other.count / count)
            between = np.outer(gap, gap) if self.joint else np.square(gap)
            scatter = self.scatter + other.scatter + between * (self.count * other.count / count)
        mean = np.where(np.isinf(self.mean), self.mean, mean)
        cubes = self.cubes
        if cubes.ndim:
            cubes = self._cubes_about(mean) + other._cubes_about(mean)
        return Moments(count, mean, scatter, cubes, self.joint)

    @property
    def _squares(self) -> Floats:
        return self.scatter.diagonal() if self.joint else self.scatter

    def _cubes_about(self, centre: Floats) -> Floats:
        with np.errstate(all="ignore"):
            shift = self.mean - centre
            return self.cubes + 3 * shift * self._squares + self.count * shift**3

    @property
    def skewness(self) -> Floats:
        """Of each entry; 0 where it does not vary, or is too large to tell."""
        with np.errstate(all="ignore"):
            skewness = self.cubes * np.sqrt(self.count) / self._squares**1.5
        return np.nan_to_num(skewness, posinf=0, neginf=0)

    @property
    def covariance(self) -> Floats:
        """Of one sample, unbiased; NaN for fewer than two samples."""
        return self.scatter / (self.count - 1 if self.count > 1 else np.nan)

    def mean_of(self, part: slice) -> tuple[Floats, Floats]:
        """Some entries of the mean, and the covariance of that estimate."""
        mean = self.mean[part] if self.count else self.mean[part] * np.nan
        return mean, self.covariance[part, part] / max(self.count, 1)


def _cubes(centred: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return (centred * centred * centred).sum(axis=0)
