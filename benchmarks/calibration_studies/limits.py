"""A study of biases, and the true figures that it is held to."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from calibration_references.setting import Curves, Reference, Setting

import tfspde
from calibration_studies.keys import DEFAULTS, study_of


class Limits(NamedTuple):
    """One figure at each time of the study's series, or at the final time alone."""

    level: np.ndarray
    """On the study's finest level."""
    step: np.ndarray
    """Its limit in the step, at the study's modes."""
    modes: np.ndarray
    """Its limit in the modes, at the study's step."""
    continuum: np.ndarray

    @property
    def size(self) -> float:
        return np.abs(self.continuum).max()

    def bias(self, direction: str) -> np.ndarray:
        return self.level - getattr(self, direction)

    def worst_share(self, direction: str) -> float:
        """The largest bias over time, with its sign, as a share of the figure's largest value."""
        return max(self.bias(direction), key=abs) / self.size


class Answers(NamedTuple):
    observable: Limits
    norm: Limits


@dataclass(frozen=True)
class BiasTrial:
    name: str
    healthy: bool
    """Whether the modes resolve the solution, and the step's true bias is under 0.4%."""
    keys: dict[str, Any]
    reference: Reference
    many_modes: int
    """As many as stand for the limit."""
    white: bool = False
    """Whether the figures converge only as 1/modes, so that the limit has to be extrapolated."""

    @property
    def study(self) -> tfspde.Study:
        return study_of(self.keys)

    @property
    def setting(self) -> Setting:
        """That of the finest level."""
        keys = DEFAULTS | self.keys
        steps = int(np.max(keys["steps"]))
        return Setting(
            modes=int(np.max(keys["modes"])),
            steps=steps,
            scheme=keys.get("scheme", ""),
            final_time=keys["final_time"],
            records=steps // keys.get("every", steps),
            boundary=keys.get("boundary", "dirichlet"),
            diffusivity=keys.get("diffusivity", 1),
        )

    def answers(self) -> Answers:
        stepped = self.setting
        continuous = dataclasses.replace(stepped, steps=None)
        corners = [
            self.reference(stepped),
            self.reference(continuous),
            self._limit_in_modes(stepped),
            self._limit_in_modes(continuous),
        ]
        observable = Limits(*(curves.observable for curves in corners))
        norm = Limits(*(np.sqrt(curves.squared_norm[-1:]) for curves in corners))
        return Answers(observable, norm)

    def _limit_in_modes(self, setting: Setting) -> Curves:
        fine = self.reference(dataclasses.replace(setting, modes=self.many_modes))
        if not self.white:
            return fine
        # An odd count gives every sine of a periodic box its cosine.
        fewer = self.many_modes // 2 | 1
        coarse = self.reference(dataclasses.replace(setting, modes=fewer))
        tail = np.subtract(fine, coarse) * fewer / (self.many_modes - fewer)
        return Curves(*(fine + tail))
