"""The equation, before any discretisation: du = (-A u + L u + f) dt + g dB for each field."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import Evolution
from tfspde.spde.expressions.parities import EVEN, NO_PARITY, ODD
from tfspde.spde.expressions.tree import DERIVATIVES, FINITE, Call, Node, calls, evaluate, names
from tfspde.spde.model.calculus import partial_derivative, product, total
from tfspde.spde.model.colour import Colour, Profiles
from tfspde.spde.model.drift import Drift, Function, Term
from tfspde.spde.model.lift import Lift, Lifted, Times
from tfspde.spde.model.lifted_expressions import whole_field
from tfspde.spde.model.structure import (
    degree,
    fractional_arguments,
    integrated_parts,
    parity,
    terms,
    without_integrals,
)
from tfspde.spde.model.walls import Face, vanishes
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.operators.partition import Partition, Reach
from tfspde.spde.operators.terms import Linear, reaches
from tfspde.spde.space.dealiasing import functions_of_place
from tfspde.spde.space.interface import SPACE_NAMES, Integrand, Orders, Space

ITO = "ito"
STRATONOVICH = "stratonovich"
CALCULI = ITO, STRATONOVICH
_FIRST_ORDER = Evolution()
_NO_LINEAR_TERMS = Linear()


class Given(NamedTuple):
    """Initial data in numbers."""

    values: Floats | None
    """None if they are not at hand, as in a study that was read from a store."""
    sampled: bool
    """Whether they are values on an even grid, rather than coefficients."""
    error: float = 0.0
    """Relative, if the values stand for a function."""


@dataclass(frozen=True)
class Field:
    """One unknown, with its own A, drift f, multiplier g and noise B."""

    name: str
    drift: Drift
    initial: Node | Given
    sigma: Node | Colour
    """B = Σ sigma_i φ_i β_i, or else B's covariance in space."""
    alpha: float = 1.0
    diffusivity: float = 1.0
    operator: Node | None = None
    """A's symbol, in place of diffusivity·eigenvalue^alpha."""
    multiplier: Node = 1.0
    initial_spectrum: Node = 0.0
    """The variances of independent normals that are added to the initial coefficients."""
    initial_velocity: Node = 0.0
    linear: Linear = _NO_LINEAR_TERMS
    """L, which is solved together with A."""

    @property
    def additive(self) -> bool:
        """Whether the multiplier is a constant."""
        return isinstance(self.multiplier, float)

    @property
    def has_noise(self) -> bool:
        return self.sigma != 0 and self.multiplier != 0

    @property
    def varying_multiplier(self) -> Node:
        """The multiplier, or 1 if it is a constant, which `Problem.sigma` takes in."""
        return 1.0 if self.additive else self.multiplier

    @property
    def laplacian_factor(self) -> float | None:
        """ν, if A = -νΔ, and otherwise None. A net flux through the walls needs such an A."""
        if self.operator is None:
            return self.diffusivity if self.alpha == 1 or self.diffusivity == 0 else None
        factors = {term: factor for term, factor in terms(self.operator).items() if factor != 0}
        return factors.get("eigenvalue", 0.0) if factors.keys() <= {"eigenvalue"} else None

    def decay_rates(self, eigenvalues: Floats) -> Floats:
        """A's symbol at these eigenvalues of -Δ."""
        if self.operator is None:
            return self.diffusivity * eigenvalues**self.alpha
        return evaluate(self.operator, {"eigenvalue": eigenvalues}) * np.ones_like(eigenvalues)


def noise_name(field: str) -> str:
    """In `Equation.multiplied`, the name of η: what additive noise would add in one step."""
    return f"noise of {field}"


def offset_name(field: str, other: str) -> str:
    """In `Equation.multiplied`, the name of c: what the calculus takes off a product of two η."""
    return f"offset of {field} and {other}"


@dataclass(frozen=True)
class Equation:
    space: Space
    fields: tuple[Field, ...]
    noise: Noise
    calculus: str | None = None
    evolution: Evolution = _FIRST_ORDER
    lift: Lift | None = None
    """The boundary values, unless all are 0. `lifted_expressions.py` says what the names of the
    fields then stand for."""
    random_start: bool = False
    """Whether it goes on from states that differ between its trajectories."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @property
    def stored(self) -> tuple[str, ...]:
        """The names of the parts of a stored state."""
        return self.names + self.evolution.further_parts

    def whole(self, name: str) -> Node:
        """A field itself, as an expression in the terms of a drift."""
        return whole_field(self.lift, self.names, name)

    def lifted(self, times: Times) -> Lifted | None:
        """What an observable needs of the boundary values, for states at these times."""
        return Lifted(self.lift, np.asarray(times)) if self.lift else None

    @functools.cached_property
    def reaches(self) -> tuple[Reach, ...]:
        """Which modes L couples, along each axis of a level's coefficients."""
        return reaches((term for field in self.fields for term in field.linear.terms), self.space)

    @functools.cached_property
    def coupled(self) -> bool:
        """Whether A - L is a matrix, and not just a decay rate for each field and mode."""
        pairs = [(field.name, term.source) for field in self.fields for term in field.linear.terms]
        return any(target != source for target, source in pairs) or any(self.reaches)

    def partition(self, modes: int) -> Partition:
        """The blocks of that matrix on one level."""
        return Partition(self.space.shape(modes), self.reaches, len(self.fields))

    @property
    def driven(self) -> list[int]:
        """The numbers of the fields for which noise is drawn. The first always is.

        Where L couples the fields, it carries noise into all of them within a step.
        """
        if self.coupled:
            return list(range(len(self.fields)))
        return [n for n, field in enumerate(self.fields) if n == 0 or field.sigma != 0]

    @property
    def driven_fields(self) -> list[Field]:
        return [self.fields[n] for n in self.driven]

    @property
    def deterministic(self) -> bool:
        """Whether all trajectories are the same."""
        return not self.random_data and not any(field.has_noise for field in self.fields)

    @property
    def random_data(self) -> bool:
        """Whether trajectories differ at their start already."""
        return self.random_start or any(field.initial_spectrum != 0 for field in self.fields)

    def has_independent_modes(self, field: Field) -> bool:
        """Whether each mode of a field has a β of its own."""
        return not isinstance(field.sigma, Colour) or field.sigma.independent(self.space)

    def share_noise(self, field: Field, other: Field) -> bool:
        """Whether the noises of two fields may be correlated."""
        both_have_profiles = isinstance(field.sigma, Profiles) and isinstance(other.sigma, Profiles)
        return field.name == other.name or both_have_profiles

    @property
    def additive(self) -> bool:
        """Whether every multiplier is a constant, so that the noise of each mode is its own."""
        fields = self.driven_fields
        if self.coupled:
            fields = [field for field in fields if field.sigma != 0]
        return all(field.additive for field in fields)

    @property
    def slope(self) -> float | None:
        """c, for independent modes of one field with the drift c·u + g(x), and otherwise None."""
        if len(self.fields) > 1 or not self.additive or self.coupled:
            return None
        (field,) = self.fields
        return field.drift.slope(field.name)

    @property
    def underived(self) -> Orders:
        """The orders of no derivative at all."""
        return (0,) * self.space.dimension

    @property
    def functions_of_place(self) -> list[Node]:
        """The parts of the drifts and the multipliers that depend on x, y and z alone."""
        parts = []
        for field in self.fields:
            parts += functions_of_place(field.multiplier)
            if not callable(field.drift.written):
                parts += functions_of_place(field.drift.written)
        return parts

    def multiplied(self, field: Field) -> Node:
        """What the noise adds to a field u in one step, at each point. It is Milstein's

            g η + ½ Σ_v ∂g/∂v·g_v (η η_v - c_v),

        where v runs over the driven fields, and η and c go by `noise_name` and `offset_name`.
        c_v is 0 unless the two fields share noise.
        """
        eta = noise_name(field.name)
        if not self.evolution.has_milstein_term:
            return product(field.varying_multiplier, eta)
        parts = []
        for other in self.driven_fields:
            square: Node = Call("*", (eta, noise_name(other.name)))
            if self.share_noise(field, other) and self.noise.quadratic_variation:
                square = Call("-", (square, offset_name(field.name, other.name)))
            correction = product(0.5, self._multiplier_slope(field, other.name), square)
            # The field's own g is a factor of both of its terms, and is evaluated once.
            inner = total([eta, correction]) if other is field else correction
            parts.append(product(other.varying_multiplier, inner))
        return total(parts)

    def _multiplier_slope(self, field: Field, name: str) -> Node:
        slope = partial_derivative(field.multiplier, name)
        if degree(slope, dict.fromkeys(self.names, 1)) is None:
            # The slope of a square root is infinite where the root itself is 0.
            return Call(FINITE, (slope,))
        return slope

    def nested(self, argument: Node) -> Drift:
        """The argument of a fractional power inside a pointwise expression, as a drift.

        Its forcing counts among the rest, since only a whole drift's is projected beforehand.
        """
        drift = Drift.of(argument, self.space, self.names)
        if drift.forcing == 0:
            return drift
        rest = (*drift.rest, Term(drift.forcing, self.underived))
        return dataclasses.replace(drift, forcing=0.0, rest=rest)

    @functools.cached_property
    def on_grid(self) -> list[Term]:
        """All that a compiled step evaluates on a grid: the drifts' terms, and then the noises'."""
        noises = [Term(self.multiplied(field), self.underived) for field in self._multiplied_fields]
        return self._drift_terms + noises

    @functools.cached_property
    def integrands(self) -> list[Integrand]:
        """For each term of `on_grid`, what the choice of the grid needs to know of it."""
        integrands = [self._integrand(term, term.body) for term in self._drift_terms]
        noises = self.on_grid[len(self._drift_terms) :]
        for field, term in zip(self._multiplied_fields, noises, strict=True):
            # Milstein's term is a small correction, which need not be projected exactly.
            leading_part = product(field.multiplier, noise_name(field.name))
            integrands.append(self._integrand(term, leading_part))
        return integrands

    @property
    def _multiplied_fields(self) -> list[Field]:
        return [field for field in self.driven_fields if not field.additive]

    @functools.cached_property
    def _drift_terms(self) -> list[Term]:
        return [term for field in self.fields for term in self._with_nested(field.drift)]

    def _with_nested(self, drift: Drift) -> Iterator[Term]:
        """The rest of a drift, and what its integrals and its fractional powers act on."""
        for term in drift.rest:
            yield term
            if not callable(term.body):
                for body in integrated_parts(term.body):
                    yield Term(body, self.underived, integrated=True)
                for argument in fractional_arguments(term.body):
                    yield from self._with_nested(self.nested(argument))

    def _integrand(self, term: Term, exact_part: Node | Function) -> Integrand:
        """The integrand of a term. Its degree is that of the part that should be exact."""
        body = term.body
        if callable(body) or callable(exact_part):
            return Integrand(None, symmetric=False)
        body = without_integrals(body)
        if not names(body).isdisjoint(SPACE_NAMES):
            return Integrand(None, symmetric=False)
        # A step's noise is a sum of basis functions, as a field is.
        fields = [*self.names, *map(noise_name, self.names)]
        exact_degree = degree(without_integrals(exact_part), dict.fromkeys(fields, 1))
        if term.integrated and exact_degree:
            # No basis function is among its factors.
            exact_degree -= 1

        symmetric = True
        on_walls = False
        for axis, order in enumerate(term.orders):
            of_fields = self.space.ends[axis].parity
            if of_fields == NO_PARITY:
                # Such a side is periodic, or has Gauss points whatever the integrand.
                continue
            of_test_functions = EVEN if term.integrated else of_fields * (-1) ** order
            symmetric &= parity(body, axis, fields, of_fields) == of_test_functions
            # The basis is zero on a Dirichlet wall, but its slope is not, nor is a constant.
            if of_fields == ODD and of_test_functions == EVEN:
                on_walls |= not vanishes(body, Face(of_fields, axis), fields)
        has_derivatives = any(part.operation in DERIVATIVES for part in calls(body))
        return Integrand(
            exact_degree,
            symmetric,
            on_walls,
            underived=not has_derivatives and not any(term.orders),
            aliases=term.body != exact_part,
        )
