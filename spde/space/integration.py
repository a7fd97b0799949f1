"""Integrals over a box: of given data against the basis, and of functions of a state."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate, parts_in
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Projection
from tfspde.spde.space.quadrature import Rule, contract, graded, panels, resolving_points
from tfspde.spde.space.side import Side

Sides = tuple[Side, ...]
_PANEL_POINTS = 24
_MODES_A_PANEL = 4
_MAX_POINTS = (2**15, 1600, 200)
_MAX_GRADED_POINTS = 2**26
_BLOCK = 2**20


@functools.lru_cache(maxsize=8)
def project(sides: Sides, function: Node, adaptive: bool) -> Projection:
    """A sine transform of samples would alias unless the function's odd extension were smooth.

    Gauss panels need no boundary condition. Even ones come first. If the function has features
    that they may have missed, panels that follow those overrule them.
    """
    if function == 0:
        return Projection(np.zeros([side.modes for side in sides]), 0.0)
    even = _project_evenly(sides, function)
    coarse = feature_rules(sides, function, sides[0].modes + 32, 5)
    if coarse is None or not math.isfinite(even.error):
        return even
    fine = feature_rules(sides, function, 1.5 * sides[0].modes + 64, 20 - 4 * len(sides))
    if fine is None or math.prod(len(x) for x, _ in fine) > _MAX_GRADED_POINTS:
        return Projection(even.coefficients, max(even.error, 1e-2))
    found, norm = _project_on(sides, function, fine)
    error = _gap(found, _project_on(sides, function, coarse)[0], norm)
    missed = _gap(found, even.coefficients, norm)
    # Even panels that are good to a millionth stay, since seeds' trajectories rest on them.
    far_better = max(missed, even.error) > max(100 * error, 1e-6)
    if not math.isfinite(norm) or (missed <= 3 * (even.error + error) + 1e-12 and not far_better):
        return even
    return Projection(found, error) if adaptive else Projection(even.coefficients, missed)


def feature_rules(sides: Sides, function: Node, half_waves: float, least: int) -> list[Rule] | None:
    """A rule for each side that follows the function's features; None if it has none."""
    edges = feature_edges(function, tuple(side.length for side in sides))
    if max(map(len, edges)) == 2:
        return None
    return [graded(own, half_waves / own[-1], least) for own in edges]


def _gap(first: Floats, second: Floats, norm: float) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(first - second)) / norm if norm else 0.0


def _project_evenly(sides: Sides, function: Node) -> Projection:
    """The panels are halved until the result settles or, at a kink or a jump, until a limit."""

    def on_panels(count: int) -> tuple[Floats, float]:
        edges = [np.linspace(0, side.length, count + 1) for side in sides]
        return _project_on(sides, function, [panels(own, _PANEL_POINTS) for own in edges])

    count = 2 * math.ceil(sides[0].modes / _MODES_A_PANEL / 4)
    previous, _ = on_panels(count)
    while True:
        count *= 2
        current, norm = on_panels(count)
        if not np.isfinite(norm):
            return Projection(current, math.inf)
        error = _gap(current, previous, norm)
        too_large = 2 * count * _PANEL_POINTS > _MAX_POINTS[len(sides) - 1]
        if too_large or (norm and error < 1e-13):
            return Projection(current, error)
        previous = current


def _slabs(rules: Sequence[Rule], least_plane: int) -> Iterator[list[Rule]]:
    """The rule in pieces along its first axis."""
    step = max(1, _BLOCK // max(least_plane, math.prod(len(x) for x, _ in rules[1:])))
    nodes, weights = rules[0]
    for start in range(0, len(nodes), step):
        yield [(nodes[start : start + step], weights[start : start + step]), *rules[1:]]


def _mesh(rules: Sequence[Rule]) -> dict[str, Floats]:
    return dict(zip(SPACE_NAMES, np.ix_(*(x for x, _ in rules)), strict=False))


def _project_on(sides: Sides, function: Node, rules: Sequence[Rule]) -> tuple[Floats, float]:
    """The coefficients, and the function's norm."""
    others = [(s.functions(x) * w).T for s, (x, w) in zip(sides[1:], rules[1:], strict=True)]
    coefficients, squared_norm = np.zeros([side.modes for side in sides]), 0.0
    for slab in _slabs(rules, sides[0].modes):
        with np.errstate(all="ignore"):
            values = np.array(evaluate(function, _mesh(slab)), ndmin=len(sides))
            first = (sides[0].functions(slab[0][0]) * slab[0][1]).T
            coefficients += _summed(values, [first, *others])
            squared_norm += _summed(np.square(values), [w[:, None] for _, w in slab]).item()
    return coefficients, math.sqrt(squared_norm)


def _summed(values: Floats, matrices: Sequence[Floats]) -> Floats:
    """`contract`, last axis first, for values that may not vary along some axes."""
    for matrix in reversed(matrices):
        own = matrix if values.shape[-1] > 1 else matrix.sum(axis=0, keepdims=True)
        values = np.tensordot(own, values, axes=(0, -1))
    return values


def project_samples(sides: Sides, samples: Floats) -> Floats:
    """The coefficients of the cubic spline through `samples`, which span the box evenly."""
    from scipy.interpolate import make_interp_spline

    result = samples
    for side in sides:
        knots = np.linspace(0, side.length, len(result))
        spline = make_interp_spline(knots, result, k=min(3, len(knots) - 1))
        nodes, weights = panels(knots, resolving_points(side.modes / (len(knots) - 1)))
        step = max(1, _BLOCK // max(side.modes, result[0].size))
        result = np.zeros((*result.shape[1:], side.modes))
        for start in range(0, len(nodes), step):
            part = slice(start, start + step)
            weighted = side.functions(nodes[part]) * weights[part]
            result += np.tensordot(spline(nodes[part]), weighted, axes=(0, 1))
    return result


def integrals(
    sides: Sides, states: Mapping[str, Floats], integrand: Node, degree: int, adaptive: bool
) -> Floats:
    rules = _integration_rules(sides, integrand, degree, adaptive)
    others = [side.functions(x) for side, (x, _) in zip(sides[1:], rules[1:], strict=True)]
    result = np.zeros(len(next(iter(states.values()))))
    for slab in _slabs(rules, sides[0].modes // 16):
        functions, shape = [sides[0].functions(slab[0][0]), *others], [len(x) for x, _ in slab]
        batch = max(1, _BLOCK // 8 // math.prod(shape))
        for start in range(0, len(result), batch):
            rows = slice(start, start + batch)
            fields = {name: contract(state[rows], functions) for name, state in states.items()}
            values = evaluate(integrand, _mesh(slab) | fields)
            values = np.broadcast_to(values, (len(result[rows]), *shape))
            result[rows] += contract(values, [w[:, None] for _, w in slab]).ravel()
    return result


@functools.lru_cache(maxsize=64)
def _integration_rules(sides: Sides, integrand: Node, degree: int, adaptive: bool) -> list[Rule]:
    """One Gauss rule a side, with room for 16 half-waves in x, if that serves the weights."""
    half_waves = degree * sides[0].modes
    count = resolving_points(half_waves + 16)
    plain = [panels(np.array([0, side.length]), count) for side in sides]
    weights = parts_in(integrand, SPACE_NAMES)
    if not adaptive or not weights:
        return plain
    room = half_waves + 512 // 2 ** (len(sides) + 1)
    fine = feature_rules(sides, integrand, room, 20 - 4 * len(sides))
    fine = fine or [graded([0, side.length], room / side.length, 8) for side in sides]
    if math.prod(len(x) for x, _ in fine) > max(_MAX_GRADED_POINTS // 8, 4 * count ** len(sides)):
        return plain
    lowest = tuple(Side(side.length, "neumann", 2) for side in sides)
    for weight in weights:
        (rough, _), (good, norm) = (_project_on(lowest, weight, rule) for rule in (plain, fine))
        if _gap(rough, good, norm) > 1e-10:
            return fine
    return plain
