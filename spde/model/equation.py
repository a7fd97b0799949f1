"""The equation, before any discretisation: du = -A u dt + f dt + g dB for each field."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import VELOCITY, Evolution
from tfspde.spde.expressions.tree import FINITE, Call, Node, evaluate, names
from tfspde.spde.model.calculus import by_field, product, total
from tfspde.spde.model.drift import Drift, Term
from tfspde.spde.model.structure import degree, fractional_powers, parity
from tfspde.spde.model.walls import Wall, vanishes
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.space.dealiasing import functions_of_place
from tfspde.spde.space.interface import SPACE_NAMES, Integrand, Space

ITO, STRATONOVICH = CALCULI = "ito", "stratonovich"
_FIRST_ORDER = Evolution()


class Given(NamedTuple):
    """Initial data in numbers: values on an even grid, or else coefficients."""

    values: Floats | None
    sampled: bool
    error: float = 0.0
    """Relative, if the values stand for a function."""


@dataclass(frozen=True)
class Field:
    name: str
    drift: Drift
    initial: Node | Given
    sigma: Node
    """B = Σ sigma_i φ_i β_i."""
    alpha: float = 1.0
    diffusivity: float = 1.0
    operator: Node | None = None
    """A's symbol, in place of diffusivity·eigenvalue^alpha."""
    multiplier: Node = 1.0
    initial_spectrum: Node = 0.0
    """The variances of independent normals that are added to the initial coefficients."""
    initial_velocity: Node = 0.0

    @property
    def varying_multiplier(self) -> Node:
        """The multiplier, or 1 if it is a constant, which `Problem.sigma` takes in."""
        return 1.0 if isinstance(self.multiplier, float) else self.multiplier

    def decay_rates(self, eigenvalues: Floats) -> Floats:
        if self.operator is None:
            return self.diffusivity * eigenvalues**self.alpha
        return evaluate(self.operator, {"eigenvalue": eigenvalues}) * np.ones_like(eigenvalues)


def noise_name(field: str) -> str:
    """In `Equation.multiplied`, the name of what additive noise would add in one step."""
    return f"noise of {field}"


def offset_name(field: str) -> str:
    """The name of what the calculus takes off the square of that."""
    return f"offset of {field}"


@dataclass(frozen=True)
class Equation:
    space: Space
    fields: tuple[Field, ...]
    noise: Noise
    calculus: str | None = None
    evolution: Evolution = _FIRST_ORDER

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @property
    def stored(self) -> tuple[str, ...]:
        """The parts of a state."""
        return *self.names, *[VELOCITY] * self.evolution.wave

    @property
    def driven(self) -> list[int]:
        """The fields for which noise is drawn. The first always is."""
        return [n for n, field in enumerate(self.fields) if not n or field.sigma != 0]

    @property
    def deterministic(self) -> bool:
        return all(
            0 in (field.sigma, field.multiplier) and field.initial_spectrum == 0
            for field in self.fields
        )

    @property
    def additive(self) -> bool:
        """Whether the noise of every mode is its own."""
        return all(isinstance(self.fields[n].multiplier, float) for n in self.driven)

    @property
    def slope(self) -> float | None:
        """c, for one field with the drift c·u + g(x) and additive noise."""
        alone = len(self.fields) == 1 and self.additive
        return self.fields[0].drift.slope(self.fields[0].name) if alone else None

    def multiplied(self, field: Field) -> Node:
        """Milstein's g η + ½ Σ ∂g/∂v·g_v (η η_v - offset), for the noise η of one step."""
        own, parts = noise_name(field.name), []
        if self.evolution.wave:
            # The noise moves the velocity, on which g does not depend.
            return product(field.multiplier, own)
        for other in (self.fields[n] for n in self.driven):
            slope = by_field(field.multiplier, other.name)
            if degree(slope, dict.fromkeys(self.names, 1)) is None:
                # The slope of a square root is infinite where the root itself is 0.
                slope = Call(FINITE, (slope,))
            square: Node = Call("*", (own, noise_name(other.name)))
            if other is field and self.noise.hurst == 0.5:
                square = Call("-", (square, offset_name(field.name)))
            plain = own if other is field else 0.0
            parts.append(
                product(other.varying_multiplier, total([plain, product(0.5, slope, square)]))
            )
        return total(parts)

    def nested(self, argument: Node) -> Drift:
        """The argument of a fractional power inside a pointwise expression, all on the grid."""
        found, plain = Drift.of(argument, self.space, self.names), (0,) * self.space.dimension
        forcing = () if found.forcing == 0 else (Term(found.forcing, plain),)
        return Drift(found.linear, 0.0, found.rest + forcing)

    @functools.cached_property
    def on_grid(self) -> list[Term]:
        """All that a step must evaluate on a grid."""

        def with_nested(drift: Drift) -> Iterator[Term]:
            for term in drift.rest:
                yield term
                if not callable(term.body):
                    for power in dict.fromkeys(fractional_powers(term.body)):
                        yield from with_nested(self.nested(power.arguments[0]))

        found = [term for field in self.fields for term in with_nested(field.drift)]
        for field in (self.fields[n] for n in self.driven):
            if not isinstance(field.multiplier, float):
                found.append(Term(self.multiplied(field), (0,) * self.space.dimension))
        return found

    @property
    def functions_of_place(self) -> list[Node]:
        """The parts of the drifts and the multipliers that depend on x, y and z alone."""
        parts = []
        for field in self.fields:
            parts += functions_of_place(field.multiplier)
            if not callable(field.drift.written):
                parts += functions_of_place(field.drift.written)
        return parts

    @functools.cached_property
    def integrands(self) -> list[Integrand]:
        like_fields = [*self.names, *map(noise_name, self.names)]
        weights = dict.fromkeys(like_fields, 1)
        # Milstein's term is a small correction, which need not be projected exactly.
        leading = {
            self.multiplied(f): product(f.multiplier, noise_name(f.name)) for f in self.fields
        }
        own, found = -1 if self.space.boundary == "dirichlet" else 1, []
        for body, orders, *_ in self.on_grid:
            if callable(body) or not names(body).isdisjoint(SPACE_NAMES):
                found.append(Integrand(None, symmetric=False))
                continue
            symmetric = self.space.boundary == "periodic" or all(
                parity(body, axis, like_fields, own) == own * (-1) ** order
                for axis, order in enumerate(orders)
            )
            # The basis is zero on a Dirichlet wall, but its slope is not.
            on_walls = self.space.boundary == "dirichlet" and any(
                order % 2 and not vanishes(body, Wall("dirichlet", axis), like_fields)
                for axis, order in enumerate(orders)
            )
            found.append(Integrand(degree(leading.get(body, body), weights), symmetric, on_walls))
        return found
