"""How smooth each field is, and so which expressions have a limit as the modes grow.

A field has the regularity γ if Σ |k|^(2s) E u_k² is finite just for s < γ. By Weyl's law, modes
with the deviation |k|^-p along d axes give γ = p - d/2. A solution needs γ > 0. The fields are
close to Gaussian on fine modes, so that is also what a value at a point needs.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from tfspde.spde.analysis import fine_modes, ripples
from tfspde.spde.analysis.fine_modes import ORDER_DIGITS, Axes
from tfspde.spde.analysis.principal_part import PrincipalPart, Skeleton, principal_parts
from tfspde.spde.expressions.tree import INTEGRAL, Node, calls, names
from tfspde.spde.model.equation import STRATONOVICH, Equation, Field
from tfspde.spde.model.structure import has_operator
from tfspde.spde.model.walls import conditions_of

Source = tuple[str, str]
"""What makes fields rough: a field's name, with "sigma" or "initial_spectrum"."""


@dataclass(frozen=True)
class Regularity:
    """Of all fields of an equation, on one family of modes."""

    skeleton: Skeleton
    axes: Axes
    by_source: Mapping[Source, Mapping[str, float]]
    """The regularity that each source alone leaves to each field that it reaches."""

    def of(self, name: str) -> float:
        """The regularity of a field; ∞ if no source reaches it."""
        from_each_source = [reached.get(name, math.inf) for reached in self.by_source.values()]
        return min(from_each_source, default=math.inf)

    def roughest_source(self, name: str) -> Source:
        return min(self.by_source, key=lambda source: self.by_source[source].get(name, math.inf))

    def too_rough_for(self, node: Node) -> str | None:
        """A field that leaves an expression with no limit, even as a distribution, or None."""
        if not self.by_source:
            return None
        if not has_operator(node) and all(self.of(name) > 0 for name in names(node)):
            return None
        for part in calls(node):
            if part.operation == INTEGRAL and (
                name := self.too_rough_for_integral(*part.arguments)
            ):
                return name
        response = ripples.response(node, self.skeleton.setting(self.axes))
        for name, order in sorted(response.pointwise):
            if self.of(name) <= order:
                return name
        for pair, symbol in response.second.items():
            if self._mean_diverges(pair, symbol) or self._variance_diverges(pair, symbol):
                return min(pair, key=self.of)
        return None

    def too_rough_for_values(self, node: Node) -> str | None:
        """A field that leaves an expression with no limit at points, or None."""
        if not has_operator(node):
            return next((name for name in sorted(names(node)) if self.of(name) <= 0), None)
        response = ripples.response(node, self.skeleton.setting(self.axes))
        for name, symbol in response.first.items():
            if self.of(name) <= ripples.order_of(symbol):
                return name
        return self.too_rough_for(node)

    def too_rough_for_integral(self, integrand: Node) -> str | None:
        """A field that leaves the integral of an expression with no limit, or None."""
        if name := self.too_rough_for(integrand):
            return name
        space = self.skeleton.equation.space
        has_dirichlet_wall = any(condition.vanishes for condition in conditions_of(space))
        if not has_dirichlet_wall or not has_operator(integrand):
            return None
        # A constant does not vanish on the wall, so its coefficients fall only as 1/k along each
        # axis. That is how ∫Δu, the flux through the wall, can fail to exist.
        gain = len(self.axes) if space.along_axes else (space.dimension + 1) / 2
        response = ripples.response(integrand, self.skeleton.setting(self.axes))
        for name, symbol in response.first.items():
            if self.of(name) + gain <= ripples.order_of(ripples.constant_part(symbol)):
                return name
        return None

    def _mean_diverges(self, pair: ripples.Pair, symbol: ripples.Symbol) -> bool:
        """Whether Σ symbol(k) E u_k v_k diverges. Only a shared source correlates two fields."""
        order = ripples.order_of(ripples.over_directions(symbol))
        return any(
            sum(reached.get(name, math.inf) for name in pair) <= order
            for reached in self.by_source.values()
        )

    def _variance_diverges(self, pair: ripples.Pair, symbol: ripples.Symbol) -> bool:
        """Whether Σ |symbol(k)|² E u_k² E v_k² diverges."""
        return sum(map(self.of, pair)) + len(self.axes) / 2 <= ripples.order_of(symbol)

    def chain_rule_diverges(self, field: Field) -> bool:
        """Whether the mean of g(u)·Ḃ, in Young's or Stratonovich's sense, grows with the modes.

        It is g g' Σ σ² ∫ K(s) R(s) ds, where K is a mode's answer to a kick and R the noise's
        covariance. At H = 1/2 that is Stratonovich's Σ σ², or nothing if K(0) = 0.
        """
        equation = self.skeleton.equation
        evolution = equation.evolution
        hurst = min(equation.noise.roughness, 1)
        if field.name not in names(field.multiplier):
            return False
        has_correction = evolution.has_milstein_term and equation.calculus == STRATONOVICH
        if hurst == 0.5 and not has_correction:
            return False
        part = principal_parts(self.skeleton, self.axes)[field.name]
        fall = evolution.chain_rule_fall(hurst, part.damping, part.speed)
        rho = fine_modes.decays(equation.space, field.sigma)[self.axes]
        return _regularity(2 * rho + fall / 2, self.axes) <= 0


@functools.lru_cache(maxsize=256)
def regularities(skeleton: Skeleton) -> list[Regularity]:
    """One for each family of modes. A limit must exist on all of them."""
    families = fine_modes.families(skeleton.equation.space)
    return [Regularity(skeleton, axes, _by_source(skeleton, axes)) for axes in families]


def _regularity(fall: float, axes: Axes) -> float:
    """The regularity of a field whose modes have the deviation |k|^-fall along these axes."""
    return round(fall - len(axes) / 2, ORDER_DIGITS)


def _by_source(skeleton: Skeleton, axes: Axes) -> dict[Source, dict[str, float]]:
    """The regularity that each source alone leaves to each field that it reaches."""
    equation = skeleton.equation
    parts = principal_parts(skeleton, axes)
    by_source = {}
    for field in equation.fields:
        part = parts[field.name]
        falls = {}
        if field.has_noise:
            rho = fine_modes.decays(equation.space, field.sigma)[axes]
            falls["sigma"] = 2 * rho + _smoothing(equation, part)
        if field.initial_spectrum != 0:
            # The spectrum is a variance, and an eigenvalue is |k|².
            rho = fine_modes.decays(equation.space, field.initial_spectrum)[axes]
            gain = part.damping * equation.evolution.data_gain if part.damping else 0.0
            falls["initial_spectrum"] = rho + gain
        for key, fall in falls.items():
            if fall < math.inf:
                reached = _spread(equation, parts, field.name, _regularity(fall, axes))
                by_source[field.name, key] = reached
    return by_source


def _smoothing(equation: Equation, part: PrincipalPart) -> float:
    """The order by which a mode's deviation falls faster than its noise."""
    return equation.evolution.noise_smoothing(equation.noise.roughness, part.damping, part.speed)


def _spread(
    equation: Equation, parts: Mapping[str, PrincipalPart], origin: str, regularity: float
) -> dict[str, float]:
    """The regularity of every field that the roughness of `origin` reaches, by its worst route.

    No route passes a field twice, since a field's own part is in its damping.
    """
    reached = {origin: regularity}
    pending = [(origin, frozenset([origin]))]
    while pending:
        giver, passed = pending.pop()
        for field in equation.fields:
            if field.name in passed:
                continue
            inherited = round(reached[giver] + _gain(equation, parts, giver, field), ORDER_DIGITS)
            if inherited < reached.get(field.name, math.inf):
                reached[field.name] = inherited
                pending.append((field.name, passed | {field.name}))
    # A mode with the decay rate a changes in the time a^(-1/order).
    loss_a_derivative = parts[origin].damping / equation.evolution.order
    for derivatives, name in enumerate(equation.evolution.further_parts, 1):
        reached[name] = round(regularity - derivatives * loss_a_derivative, ORDER_DIGITS)
    return reached


def _gain(
    equation: Equation, parts: Mapping[str, PrincipalPart], giver: str, field: Field
) -> float:
    """By how much `field` is smoother than a field in its drift or multiplier; ∞ if in neither."""
    part = parts[field.name]
    gains = [math.inf]
    order = part.couplings.get(giver, -math.inf)
    is_in_the_drift = order > -math.inf
    if is_in_the_drift:
        # A slow field averages over a fast one, which it sees as it would see the noise itself.
        kept = max(equation.evolution.noise_gain(equation.noise.roughness), 0)
        averaged = kept * part.speed + (1 - kept) * parts[giver].speed
        # Two fields that drive each other swing together, as a wave does with its velocity.
        order_back = parts[giver].couplings.get(field.name, -math.inf)
        swing = (order + order_back) / 2
        gains.append(max(part.speed, averaged, swing) - order)
    if field.sigma != 0 and giver in names(field.multiplier):
        gains.append(_smoothing(equation, part))
    return min(gains)
