"""One equation with its levels of discretisation, in numbers."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Floats
from .basis import Box
from .covariance import Noise
from .drift import Drift
from .schemes import Scheme, Step
from .timegrid import TimeGrid


class Level(NamedTuple):
    modes: int
    steps: int


@dataclass(frozen=True)
class Problem:
    """du = -(-Δ)^alpha u dt + f(u) dt + Σ sigma_i φ_i dβ_i.

    `sigma`, `initial` and `forcing` are coefficients on the finest level's modes; `forcing` is
    the projection of the drift's part that depends on x alone.
    """

    box: Box
    alpha: float
    final_time: float
    noise: Noise
    drift: Drift
    sigma: Floats
    initial: Floats
    forcing: Floats
    scheme: Scheme
    levels: tuple[Level, ...]
    noise_steps: int | None = None
    stop_one_step_short: bool = False
    drift_grid: float | None = None
    snapshots: tuple[float, ...] = ()

    @property
    def rates(self) -> Floats:
        return self.box.eigenvalues(self.levels[-1].modes) ** self.alpha

    @property
    def grid(self) -> TimeGrid:
        steps = [self.noise_steps] if self.noise_steps else [level.steps for level in self.levels]
        return TimeGrid.union(self.final_time, steps)

    @property
    def resolves_noise(self) -> bool:
        """Whether noise decays from where it falls inside a step, rather than all alike."""
        return self.scheme.convolved or self.noise_steps is not None

    def coefficients(self, rates: Floats, steps: int) -> Step:
        noise_step = self.final_time / (self.noise_steps or steps)
        return self.scheme.coefficients(rates, self.final_time / steps, noise_step)

    def steps_taken(self, steps: int) -> int:
        return steps - self.stop_one_step_short


class Outcome(NamedTuple):
    """One level's results for a batch of trajectories."""

    final_state: Floats
    """Shape (trajectories, modes, ...). All +inf after a blow-up."""
    snapshots: Floats
    """Shape (trajectories, times, modes, ...)."""
    blow_up_time: Floats
    """Shape (trajectories,). NaN where there was none."""

    @classmethod
    def blank(cls, count: int, times: int, shape: tuple[int, ...]) -> "Outcome":
        return cls(
            np.empty((count, *shape)), np.empty((count, times, *shape)), np.full(count, np.nan)
        )


class Solver(Protocol):
    def solve(self, seed: int, trajectories: list[int]) -> list[Outcome]:
        """One outcome per level. A trajectory depends on the seed and its index alone."""
