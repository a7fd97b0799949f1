"""The eigenbasis of a meshed domain: computing it, and estimating its error."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.eigensolver import lowest_eigenpairs
from tfspde.spde.space.domains.elements import Elements, interpolation, refined
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.domains.refinement import elements_for

MAX_MODES = {2: 32, 3: 8}
"""By dimension."""
_LARGEST_EIGENSPACE = {2: 8, 3: 24}
# Eigenvalues this close, and closer than their errors, are taken as one.
_SAME = 1e-7


class Functions(NamedTuple):
    """The eigenfunctions as finite-element functions."""

    points: Floats
    cells: Integers
    unknowns: Integers
    """Shape (cells, shape functions)."""
    vectors: Floats
    """Shape (unknowns, modes)."""

    @property
    def checksum(self) -> str:
        digest = hashlib.sha256()
        for array in self:
            digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        return digest.hexdigest()[:32]


@dataclass(frozen=True)
class Basis:
    """What is small enough to travel with every task. The functions are fetched when needed."""

    counts: tuple[int, ...]
    """The functions that `modes` = 1, 2, ... keeps."""
    degree: int
    shapes: tuple[tuple[int, ...], ...]
    """Of the arrays of the functions."""
    checksum: str
    eigenvalues: tuple[float, ...] = field(compare=False, repr=False)
    errors: tuple[float, ...] = field(compare=False, repr=False)
    """Estimates, relative to the eigenvalues."""
    signature: tuple[float, ...] = field(compare=False, repr=False)
    """Weighted sums of the functions, which rounding hardly moves."""
    fetch: Callable[[], Functions] = field(compare=False, repr=False)

    def same_as(self, other: "Basis") -> bool:
        """Up to rounding, signs and the choice within each eigenspace included."""
        return (
            (self.counts, self.shapes) == (other.counts, other.shapes)
            and np.allclose(self.eigenvalues, other.eigenvalues, rtol=1e-10, atol=0)
            and np.allclose(self.signature, other.signature, rtol=0, atol=1e-7)
        )


@functools.lru_cache(maxsize=2)
def compute_basis(region: Polygon | Mesh, boundary: str, modes: int) -> Basis:
    dimension = region.dimension
    elements = elements_for(region, modes**dimension)
    mesh, free = elements.mesh, elements.free(boundary)
    wanted = modes**dimension + _LARGEST_EIGENSPACE[dimension]
    if len(free) < 2 * wanted:
        raise DomainError(f"its mesh has too few inner points for {modes**dimension} modes")
    stiffness, mass = elements.matrices()
    size = math.dist(*zip(*mesh.bounds, strict=True))
    inner = [matrix[free][:, free] for matrix in (stiffness, mass)]
    values, inside = lowest_eigenpairs(
        inner[0], inner[1], wanted, -(size**-2), 64 if dimension == 2 else 160
    )
    vectors = np.zeros((len(elements.nodes), wanted))
    vectors[free] = inside
    constants = min(mesh.parts.max() + 1, wanted) if boundary == "neumann" else 0
    values[:constants] = 0
    errors = _errors(elements, boundary, values, vectors)
    counts = [_whole_eigenspaces(values, errors, n**dimension) for n in range(1, modes + 1)]
    _standardise(values, vectors, errors, mass, elements.nodes)
    counts, last = np.maximum.accumulate(counts).tolist(), max(counts)
    functions = Functions(mesh.points, mesh.cells, elements.unknowns, vectors[:, :last].copy())
    probes = np.cos(np.sqrt(np.arange(2, 6))[:, None] * np.arange(len(vectors)))
    mixtures = functions.vectors @ np.cos(np.arange(last))
    return Basis(
        tuple(counts),
        elements.degree,
        tuple(array.shape for array in functions),
        functions.checksum,
        tuple(values[:last].tolist()),
        tuple(float(f"{error:.2g}") for error in errors[:last]),
        tuple((probes @ mixtures / np.linalg.norm(mixtures)).tolist()),
        functools.partial(Functions._make, functions),
    )


def _errors(elements: Elements, boundary: str, values: Floats, vectors: Floats) -> Floats:
    """Twice what halving every cell would gain, on a sample of the modes; rising with the mode.

    The gain is rᵀK⁻¹r for the residual r on the finer mesh. That residual has no slow part, so a
    few steps of conjugate gradients find it.
    """
    sample = np.unique(np.r_[:8, np.geomspace(8, len(values), 24).round() - 1]).astype(int)
    sample = np.intersect1d(sample, np.flatnonzero(values > 0))
    finer = Elements(refined(elements.mesh), elements.degree)
    free = finer.free(boundary)
    stiffness, mass = (matrix[free][:, free] for matrix in finer.matrices())
    onto, _ = interpolation(elements.mesh, elements.degree, elements.unknowns, finer.nodes[free])
    known = onto @ vectors[:, sample]
    residual = stiffness @ known - mass @ known * values[sample]
    diagonal, gain = stiffness.diagonal()[:, None], np.zeros(len(sample))
    direction, before = np.zeros_like(residual), np.ones(len(sample))
    for _ in range(2 + 2 * elements.degree):
        size = np.einsum("ij,ij->j", residual, scaled := residual / diagonal)
        direction, before = scaled + size / before * direction, size
        length = size / np.einsum("ij,ij->j", direction, image := stiffness @ direction)
        residual, gain = residual - length * image, gain + length * size
    found = np.maximum.accumulate(np.r_[2 * gain / values[sample], 0])
    return np.maximum(found[np.searchsorted(sample, np.arange(len(values)))], 1e-12)


def _whole_eigenspaces(values: Floats, errors: Floats, least: int) -> int:
    """The first count from `least` on after which comes a gap that the errors cannot explain."""
    tail = slice(least - 1, least + max(_LARGEST_EIGENSPACE.values()))
    gaps = np.diff(values[tail]) / np.maximum(values[tail][1:], 1e-300)
    clear = gaps > np.minimum(errors[tail][1:], gaps.max() / 2)
    return least + int(clear.argmax())


def _standardise(values: Floats, vectors: Floats, errors: Floats, mass: Any, nodes: Floats) -> None:
    """Fix, in place, each sign and the choice within each eigenspace, which gets one eigenvalue.

    The functions of an eigenspace become the orthonormalised projections of fixed plane waves.
    """
    places, size = nodes - nodes.min(axis=0), np.ptp(nodes, axis=0).max()
    apart = np.diff(values) > np.clip(errors[1:], 1e-10, _SAME) * values[1:]
    for first, stop in itertools.pairwise([0, *(np.flatnonzero(apart) + 1), len(values)]):
        numbers = np.arange(1, stop - first + 1)
        directions = np.cos(np.outer(np.sqrt([2, 3, 5])[: places.shape[1]], 7 * numbers))
        directions *= (1 / size + np.sqrt(values[first])) / np.linalg.norm(directions, axis=0)
        waves = np.cos(places @ directions + numbers)
        if not first:
            waves[:, 0] = 1
        turn, triangle = np.linalg.qr(vectors[:, first:stop].T @ (mass @ waves))
        vectors[:, first:stop] = vectors[:, first:stop] @ (
            turn * np.copysign(1, triangle.diagonal())
        )
        values[first:stop], errors[first:stop] = values[first:stop].mean(), errors[stop - 1]
