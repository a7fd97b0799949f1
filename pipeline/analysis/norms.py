"""The norms that errors are measured in. Each is the L² norm of a state times some weights."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.arrays import Floats
from tfspde.spde.model.solution import (
    NO_OFFSET,
    ModesAndTime,
    Offset,
    PartNorm,
    distance_offset,
    norm_offset,
)
from tfspde.spde.space.interface import powers

MAX_SOBOLEV = 8
"""Of the order, in size. The weights of the finest modes then stay finite."""


class Norm(NamedTuple):
    sobolev: float = 0.0
    """s in ‖(-Δ)^(s/2) u‖. For s ≠ 0 a constant mode drops out."""
    energy: bool = False
    """Whether it is a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²). Other norms leave the velocity out."""
    over_time: bool = False
    """Whether it is the largest over the snapshots and the final state."""
    homogeneous: bool = False
    """Whether it is of u - w: there are boundary values, and it has a positive power of -Δ."""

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
        if sobolev and not study.has_space:
            raise InputError("sobolev: with lengths = [] there are no derivatives in space")
        if name == "energy" and sobolev:
            raise InputError("give either sobolev or the energy norm")
        if over_time and not study.snapshots:
            raise InputError(
                "errors over time are the largest over the snapshots, and the study has none; "
                "they are set by output.snapshots"
            )
        energy = name == "energy"
        homogeneous = study.has_boundary_values and (energy or float(sobolev) > 0)
        return cls(float(sobolev), energy, bool(over_time), homogeneous)

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "sobolev": self.sobolev,
            "norm": "energy" if self.energy else None,
            "norm_of": "u - w" if self.homogeneous else None,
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

    def offset(
        self,
        study: Study,
        case: int,
        level: int,
        coarse: int | None = None,
        *,
        snapshot: int | None = None,
        weighted: bool = True,
    ) -> Offset:
        """What boundary values add to a level's squared norm, or to its distance from `coarse`."""
        if not study.has_boundary_values:
            return NO_OFFSET
        with study_cases(study)[case].in_numbers() as problem:
            lift = problem.lift
        if lift is None:
            return NO_OFFSET

        def reading(index: int) -> ModesAndTime:
            of_index = study.levels[index]
            if snapshot is None:
                return ModesAndTime(of_index.modes, problem.end_time(of_index))
            return ModesAndTime(of_index.modes, float(problem.snapshot_times[snapshot]))

        is_l2 = not self.energy and not self.sobolev
        of_a_field = PartNorm(homogeneous=self.homogeneous, has_tail=is_l2)
        parts = [of_a_field for _ in problem.equation.fields]
        parts += [PartNorm(has_tail=self.energy) for _ in study.further_parts]
        weights = self.weights(study, study.levels[level].modes, case)
        factors = weights if weighted and weights is not None else 1.0
        if coarse is None:
            return norm_offset(lift, parts, factors, reading(level))
        return distance_offset(lift, parts, factors, reading(coarse), reading(level))


L2 = Norm()
