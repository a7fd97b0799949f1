"""The quadrature rule on which a nonlinear drift is projected."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .basis import SPACE_NAMES, Box, contract, corner
from .drift import Drift
from .problem import Problem
from .quadrature import gauss, resolving_points

DEFAULT_FACTOR = 1.5
MOST_DEFAULT_FACTOR = 4.0
# The modes a side from which FFTs beat matrix products, by dimension.
_FOURIER_FROM = (512, 384, 384)
_MOST_CHECKED_VALUES = 2**22


@dataclass(frozen=True)
class DriftGrid:
    """The same rule along every side, symmetric about its middle.

    If f(u) extends across the boundary as smoothly as u does, equally spaced points converge
    spectrally and are exact for a polynomial. Otherwise (f(0) ≠ 0 or an even power under Dirichlet
    conditions, or any dependence on x) they alias at an algebraic rate, and Gauss points are used,
    which need π/2 times as many.
    """

    points: int
    rule: str
    """"gauss", "interior" or "midpoint" for matrix products; "fourier" for midpoints and FFTs."""

    @classmethod
    def of(cls, box: Box, modes: int, drift: Drift, factor: float | None) -> "DriftGrid":
        """A `factor` of (p + 1)/2 projects a polynomial of degree p exactly."""
        if factor is not None:
            reach = factor * modes
        elif drift.degree is None:
            reach = DEFAULT_FACTOR * modes + 4
        else:
            reach = min(max((drift.degree + 1) / 2, 1), MOST_DEFAULT_FACTOR) * modes
        if not drift.keeps_symmetry(box.boundary):
            return cls(8 * math.ceil(resolving_points(2 * reach) / 8), "gauss")
        if modes >= _FOURIER_FROM[box.dimension - 1]:
            from scipy.fft import next_fast_len

            return cls(next_fast_len(math.ceil(reach) + 1, real=True), "fourier")
        points = 8 * math.ceil((reach + (box.boundary == "periodic")) / 8)
        return cls(points, "interior" if box.boundary == "dirichlet" else "midpoint")

    def unit_rule(self) -> tuple[Floats, Floats]:
        """Nodes and weights on (0, 1)."""
        if self.rule == "gauss":
            return gauss(self.points)
        cells = self.points + (self.rule == "interior")
        shift = 1.0 if self.rule == "interior" else 0.5
        return (np.arange(self.points) + shift) / cells, np.full(self.points, 1 / cells)


def aliasing_effect(problem: Problem, state: Floats) -> float:
    """About how far the grid's quadrature error moves a solution that stays near `state`.

    That is the error against a finer rule, times the time for which each mode remembers it.
    NaN if the finer rule would take too much memory.
    """
    box, modes = problem.box, len(state)
    grid = DriftGrid.of(box, modes, problem.drift, problem.drift_grid)
    sizes = [resolving_points(max(3 * grid.points, 128))]
    if grid.rule == "gauss":
        sizes.append(3 * grid.points // 2)
    fitting = [n for n in sizes if n * max(modes, n ** (box.dimension - 1)) <= _MOST_CHECKED_VALUES]
    if not fitting:
        return math.nan
    finer = DriftGrid(fitting[0], "gauss")
    with np.errstate(all="ignore"):
        error = _projected(problem, state, grid) - _projected(problem, state, finer)
        memory = np.minimum(problem.final_time, 1 / problem.rates[corner(modes, box.dimension)])
        return float(np.linalg.norm(problem.drift.scale * error * memory))


def _projected(problem: Problem, state: Floats, grid: DriftGrid) -> Floats:
    box = problem.box
    axes, weights = ([part * side for side in box.lengths] for part in grid.unit_rule())
    u = box.on_grid(state, axes)
    places = zip(SPACE_NAMES, np.meshgrid(*axes, indexing="ij"), strict=False)
    values = {name: x.ravel() for name, x in places} | {"u": u.ravel(), "t": problem.final_time}
    f = np.broadcast_to(problem.drift.rest_at(values), u.size).reshape(u.shape)
    sides = enumerate(zip(axes, weights, strict=True))
    return contract(f, [(box.functions(len(state), a, x) * w).T for a, (x, w) in sides])
