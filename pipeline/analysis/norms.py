"""The norms that errors are measured in. Each is the L² norm of a state times some weights."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import powers

MAX_SOBOLEV = 8
"""Of the order, in size. The weights of the finest modes then stay finite."""


class Norm(NamedTuple):
    sobolev: float = 0.0
    """s in ‖(-Δ)^(s/2) u‖. For s ≠ 0 a constant mode drops out."""
    energy: bool = False
    """Whether it is a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²). Other norms leave the velocity out."""
    over_time: bool = False
    """Whether it is the largest over the snapshots, in place of that of the final state."""

    @classmethod
    def of(
        cls, study: Study, sobolev: float = 0.0, norm: str = "l2", *, over_time: bool = False
    ) -> "Norm":
        """From a user's arguments."""
        if not (isinstance(sobolev, numbers.Real) and abs(float(sobolev)) <= MAX_SOBOLEV):
            raise InputError(
                f"sobolev = {sobolev!r} must be between {-MAX_SOBOLEV} and {MAX_SOBOLEV}"
            )
        name = str(norm).lower()
        if name not in ("l2", "energy"):
            raise InputError(f'norm = {norm!r} must be "l2" or "energy"')
        if name == "energy" and not all(kind.has_energy for kind in study.evolution_kinds):
            raise InputError("the energy norm is that of the wave equation, with time_order = 2")
        if name == "energy" and sobolev:
            raise InputError("give either sobolev or the energy norm")
        if over_time and not study.snapshots:
            raise InputError(
                "errors over time are the largest over the snapshots, and the study has none; "
                "they are set by output.snapshots"
            )
        return cls(float(sobolev), name == "energy", bool(over_time))

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "sobolev": self.sobolev,
            "norm": "energy" if self.energy else None,
            "over_time": int(self.over_time),
        }

    def weights(self, study: Study, modes: int, case: int = 0) -> Floats | None:
        """None if they are all 1. Only the energy norm's depend on the case."""
        if not (self.sobolev or self.energy) and not study.further_parts:
            return None
        eigenvalues = study.space.eigenvalues(modes)
        ones = np.ones_like(eigenvalues)
        if self.energy:
            (field,) = study_cases(study)[case].problem.equation.fields
            return np.array([np.sqrt(np.abs(field.decay_rates(eigenvalues))), ones])
        of_a_field = powers(eigenvalues, self.sobolev / 2) if self.sobolev else ones
        if study.further_parts:
            left_out = [np.zeros_like(ones) for _ in study.further_parts]
            return np.array([of_a_field, *left_out])
        return of_a_field


L2 = Norm()
