"""Continuous functions on one side of a box that are a polynomial on each of its cells.

Such a function is given by its values at the *nodes*, which are each cell's Gauss-Lobatto points,
or by its *series*: the coefficients of Legendre's polynomials, cell after cell.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from tfspde.spde.arrays import Floats
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.quadrature import Rule
from tfspde.spde.space.side import Side


@functools.cache
def _lobatto(degree: int) -> Rule:
    """The nodes and weights on (-1, 1) that include both ends."""
    from scipy.special import eval_legendre, roots_jacobi

    inner, _ = roots_jacobi(degree - 1, 1, 1)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    return nodes, 2 / (degree * (degree + 1) * eval_legendre(degree, nodes) ** 2)


def _polynomials(degree: int, places: Floats, order: int) -> Floats:
    """This derivative of Legendre's polynomials on (-1, 1); shape (places, degree + 1)."""
    return legendre.legval(places, legendre.legder(np.eye(degree + 1), order)).T


@dataclass(frozen=True, eq=False)
class Cells:
    edges: Floats
    """Rising, from one wall to the other."""
    degree: int

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @functools.cached_property
    def _by_cell(self) -> np.ndarray:
        """The numbers of each cell's nodes. Neighbours share one."""
        return self.degree * np.arange(len(self.widths))[:, None] + np.arange(self.degree + 1)

    @functools.cached_property
    def nodes(self) -> Floats:
        places, _ = _lobatto(self.degree)
        but_the_last = self.edges[:-1, None] + self.widths[:, None] * (places[:-1] + 1) / 2
        return np.append(but_the_last, self.edges[-1])

    @functools.cached_property
    def weights(self) -> Floats:
        """Of the rule on the nodes."""
        _, weights = _lobatto(self.degree)
        by_cell = np.outer(self.widths / 2, weights)
        return np.bincount(self._by_cell.ravel(), by_cell.ravel()).astype(float)

    @property
    def squares(self) -> Floats:
        """The integral of the square of each polynomial of a series."""
        return np.outer(self.widths, 1 / (2 * np.arange(self.degree + 1) + 1)).ravel()

    @functools.cached_property
    def to_series(self) -> Floats:
        """The matrix of the shape (nodes, series)."""
        places, _ = _lobatto(self.degree)
        in_a_cell = np.linalg.inv(_polynomials(self.degree, places, 0))
        return self._cell_by_cell(in_a_cell, np.ones_like(self.widths)).T

    def _cell_by_cell(self, matrix: Floats, factors: Floats) -> Floats:
        """The matrix that applies factor·matrix to each cell's nodes, and stacks the results."""
        blocks = np.zeros((len(factors), len(matrix), len(self.nodes)))
        for block, numbers, factor in zip(blocks, self._by_cell, factors, strict=True):
            block[:, numbers] = factor * matrix
        return blocks.reshape(-1, len(self.nodes))

    def cell_of(self, points: Floats) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], points)

    def at(self, points: Floats, order: int = 0) -> Floats:
        """The matrix from a series to this derivative's values; shape (series, points)."""
        cells = self.cell_of(points)
        widths = self.widths[cells]
        places = 2 * (points - self.edges[cells]) / widths - 1
        matrix = np.zeros((len(self.widths), self.degree + 1, len(points)))
        values = _polynomials(self.degree, places, order) * (2 / widths[:, None]) ** order
        matrix[cells, :, np.arange(len(points))] = values
        return matrix.reshape(-1, len(points))

    def against(self, side: Side) -> Floats:
        """The matrix from a series to its coefficients along this side; shape (series, modes).

        Over (-1, 1), P_n(s)·exp(iks) has the integral 2·iⁿ·j_n(k), with the spherical Bessel j_n.
        """
        from scipy.special import spherical_jn

        frequencies = side.wavenumbers * side.turn / side.length
        widths = self.widths[:, None, None]
        middles = (self.edges[:-1] - self.edges[0])[:, None, None] + widths / 2
        degrees = np.arange(self.degree + 1)[:, None]
        of_waves = widths * 1j**degrees * spherical_jn(degrees, frequencies * widths / 2)
        integrals = side.amplitudes() * np.exp(1j * frequencies * middles) * of_waves
        return integrals.real.reshape(-1, len(frequencies))

    def energy_root(self, ends: Ends) -> Floats:
        """The matrix R with ‖R·values‖² = ∫u'² + Σ rate·u², where the sum is over the ends."""
        places, weights = _lobatto(self.degree)
        values = _polynomials(self.degree, places, 0)
        slopes = _polynomials(self.degree, places, 1) @ np.linalg.inv(values)
        inside = self._cell_by_cell(np.sqrt(weights)[:, None] * slopes, np.sqrt(2 / self.widths))
        at_ends = np.zeros((2, len(self.nodes)))
        at_ends[0, 0] = np.sqrt(ends.low.rate)
        at_ends[1, -1] = np.sqrt(ends.high.rate)
        return np.vstack([inside, at_ends])

    def eigenpairs(self, ends: Ends) -> tuple[Floats, Floats]:
        """Of -d²/dx² under these conditions: the values, and orthonormal columns on the nodes.

        Tiny cells make the largest eigenvalue huge. The singular values of the root keep the
        digits of the small ones, which the eigenvalues of its square would lose.
        """
        free = np.eye(len(self.nodes))
        if ends.periodic:
            free[-1, 0] = 1
        if ends.periodic or ends.high.vanishes:
            free = free[:, :-1]
        if ends.low.vanishes:
            free = free[:, 1:]
        free = free / np.sqrt(self.weights @ free)
        _, roots, rotation = np.linalg.svd(self.energy_root(ends) @ free, full_matrices=False)
        return roots[::-1] ** 2, free @ rotation[::-1].T
