"""The eigenbasis of a meshed domain: computing it, and fixing its signs and its counts."""

import functools
import hashlib
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.boundaries import as_condition
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains import cache
from tfspde.spde.space.domains.basis_error import element_errors, outline_errors, shortening_errors
from tfspde.spde.space.domains.eigensolver import just_below_lowest, lowest_eigenpairs
from tfspde.spde.space.domains.elements import Elements
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh, diagonal
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.progress import report
from tfspde.spde.space.domains.refinement import (
    elements_for,
    is_stretched,
    outline_of,
    refuse_thin_strip,
    slenderness,
)
from tfspde.spde.space.domains.simplification import Simplified, simplified
from tfspde.spde.space.domains.threads import in_threads, threads_in_place_of_blas

# By dimension: the eigenvalues computed beyond those asked for, to see where an eigenspace ends.
_SPARE = {2: 8, 3: 24}
# The eigenvalues among which a gap is looked for.
_WINDOW = max(_SPARE.values())
# The most eigenvalues that are computed beyond those asked for, where many are the same.
_MAX_SPARE = 256
# Eigenvalues crowd if all their gaps are below this share of the mean gap by Weyl's law.
_CROWDED = 0.25
# On a simplified outline, elements need be no better than this share of the area that changed.
_SHARE_OF_CHANGE = 0.02
# Dirichlet eigenvalues crowd above the lowest on a domain so many times longer than wide.
_SLENDER = 50
# By dimension: the eigenvalues in a slice. In 3D a factorisation costs so much that one has all.
_SLICE = {2: 80, 3: 600}
# Eigenvalues are taken as one if they differ by less than their errors, held between these shares.
_ALWAYS_SAME = 1e-10
_AT_MOST_SAME = 1e-7
# As a share of the highest. An eigenvalue near zero, as on a long strip, rounds as the others do.
_ROUNDING_OF_EIGENVALUES = 4e-11
# A basis that took fewer seconds is not worth a file.
_WORTH_KEEPING = 1.0
# The copies of the eigenvectors that are held at once.
_COPIES = 2


class Functions(NamedTuple):
    """The eigenfunctions as finite-element functions on a mesh."""

    points: Floats
    cells: Integers
    unknowns: Integers
    """The unknowns of each cell; shape (cells, shape functions)."""
    vectors: Floats
    """The value of each unknown; shape (unknowns, modes)."""

    @property
    def checksum(self) -> str:
        digest = hashlib.sha256()
        for array in self:
            little_endian = array.dtype.newbyteorder("<")
            digest.update(np.ascontiguousarray(array, little_endian).data)
        return digest.hexdigest()[:32]


@dataclass(frozen=True)
class Basis:
    """What is small enough to travel with every task. The functions are fetched when needed."""

    counts: tuple[int, ...]
    """The number of functions that `modes` = 1, 2, ... keeps."""
    degree: int
    """The degree of the finite elements."""
    shapes: tuple[tuple[int, ...], ...]
    """The shapes of the four arrays of `Functions`."""
    checksum: str
    eigenvalues: tuple[float, ...] = field(compare=False, repr=False)
    errors: tuple[float, ...] = field(compare=False, repr=False)
    """Estimates of the eigenvalues' relative errors."""
    signature: tuple[float, ...] = field(compare=False, repr=False)
    """Weighted sums of the functions, which rounding hardly moves."""
    fetch: Callable[[], Functions] = field(compare=False, repr=False)

    @property
    def nbytes(self) -> int:
        """What the functions take in memory."""
        return sum(map(math.prod, self.shapes)) * np.dtype(float).itemsize

    def same_as(self, other: "Basis") -> bool:
        """Whether two bases agree up to rounding, in their signs and within eigenspaces too."""
        rounding = _ROUNDING_OF_EIGENVALUES * max(self.eigenvalues)
        return (
            self.counts == other.counts
            and self.shapes == other.shapes
            and np.allclose(self.eigenvalues, other.eigenvalues, rtol=1e-10, atol=rounding)
            and np.allclose(self.signature, other.signature, rtol=0, atol=1e-7)
        )


@functools.lru_cache(maxsize=2)
def geometry_to_mesh(
    geometry: Outline | Mesh, modes: int, *, keep_cells: bool
) -> tuple[Outline | Mesh, Simplified | None]:
    """What the elements are built on, and the simplification that gave it, if any.

    A mesh of stretched cells gives way to its outline, unless `keep_cells` is set.
    """
    if isinstance(geometry, Mesh):
        if keep_cells or not is_stretched(geometry, modes**geometry.dimension):
            return geometry, None
        geometry = outline_of(geometry)
    simplification = simplified(geometry, modes)
    return (simplification.outline if simplification else geometry), simplification


@functools.lru_cache(maxsize=2)
def compute_basis(
    geometry: Outline | Mesh, boundary: str | Boundary, modes: int, *, keep_cells: bool = False
) -> Basis:
    """The first modes^d eigenfunctions of -Δ, and the rest of the last one's eigenspace."""
    given = geometry.segments if isinstance(geometry, Outline) else geometry
    geometry, simplification = geometry_to_mesh(geometry, modes, keep_cells=keep_cells)
    condition = as_condition(boundary)
    if condition.vanishes:
        refuse_thin_strip(geometry)
    least_error = _SHARE_OF_CHANGE * simplification.changed_share if simplification else 0
    elements = elements_for(geometry, modes**geometry.dimension, least_error)
    if not condition.vanishes:
        elements = Elements(elements.mesh.separated(), elements.degree)

    # Meshing is quick, and with its result in the key the mesher's version does not matter.
    key = cache.key_of(given.digest, elements.mesh.digest, elements.degree, condition, modes)
    if basis := _from_cache(key):
        return basis
    start = time.monotonic()
    with threads_in_place_of_blas():
        basis = _solved(elements, condition, modes, simplification)
    if time.monotonic() - start >= _WORTH_KEEPING:
        _to_cache(key, basis)
    return basis


def _solved(
    elements: Elements, condition: Boundary, modes: int, simplification: Simplified | None
) -> Basis:
    """The basis on these elements."""
    dimension = elements.mesh.dimension
    _refuse_beyond_memory(len(elements.nodes), modes**dimension)
    report(f"assembling {len(elements.mesh.cells)} cells of degree {elements.degree}")
    stiffness, mass = elements.matrices(condition.rate)

    spare = _SPARE[dimension]
    while True:
        values, vectors = _eigenpairs(
            elements, condition, stiffness, mass, modes**dimension + spare
        )
        report(f"estimating the errors of {len(values)} eigenvalues")
        errors = element_errors(elements, condition, values, vectors)
        if _whole_eigenspaces(values, errors, modes, dimension) < len(values):
            break
        if spare == _MAX_SPARE:
            raise DomainError(
                f"more than {_MAX_SPARE} of its eigenvalues are the same, as on many equal parts, "
                "and a level cannot keep some without the others; solve one part"
            )
        spare = min(5 * spare, _MAX_SPARE)
    counts = [_whole_eigenspaces(values, errors, n, dimension) for n in range(1, modes + 1)]
    if simplification:
        errors += outline_errors(elements, simplification, values, vectors)
    if simplification and condition.rate:
        errors += shortening_errors(elements, simplification, condition.rate, values, vectors)
    _standardise(values, vectors, errors, mass, elements.nodes)

    kept = max(counts)
    mesh = elements.mesh
    functions = Functions(mesh.points, mesh.cells, elements.unknowns, vectors[:, :kept].copy("C"))
    return Basis(
        counts=tuple(itertools.accumulate(counts, max)),
        degree=elements.degree,
        shapes=tuple(array.shape for array in functions),
        checksum=functions.checksum,
        eigenvalues=tuple(values[:kept].tolist()),
        errors=tuple(float(f"{error:.2g}") for error in errors[:kept]),
        signature=_signature(functions.vectors),
        fetch=functools.partial(Functions._make, functions),
    )


def _to_cache(key: str, basis: Basis) -> None:
    facts = {name: value for name, value in vars(basis).items() if name != "fetch"}
    cache.save(key, facts | basis.fetch()._asdict())


def _from_cache(key: str) -> Basis | None:
    saved = cache.load(key)
    if saved is None:
        return None
    functions = Functions(*(saved[name] for name in Functions._fields))
    if functions.checksum != str(saved["checksum"]):
        return None
    return Basis(
        counts=tuple(saved["counts"].tolist()),
        degree=int(saved["degree"]),
        shapes=tuple(array.shape for array in functions),
        checksum=str(saved["checksum"]),
        eigenvalues=tuple(saved["eigenvalues"].tolist()),
        errors=tuple(saved["errors"].tolist()),
        signature=tuple(saved["signature"].tolist()),
        fetch=functools.partial(Functions._make, functions),
    )


def _refuse_beyond_memory(unknowns: int, count: int) -> None:
    import psutil

    needed = _COPIES * unknowns * count * np.dtype(float).itemsize
    memory = psutil.virtual_memory().total
    if needed > memory:
        raise DomainError(
            f"{count} eigenfunctions of {unknowns} unknowns need over {needed / 1e9:.2g} GB of "
            f"memory, and this machine has {memory / 1e9:.2g} GB; take fewer modes"
        )


def _eigenpairs(
    elements: Elements, condition: Boundary, stiffness: Any, mass: Any, count: int
) -> tuple[Floats, Floats]:
    """The lowest eigenvalues, and their vectors over all unknowns, the fixed ones included."""
    mesh = elements.mesh
    free = elements.free(condition)
    if len(free) < 2 * count:
        raise DomainError(f"its mesh has too few inner points for {count} eigenfunctions")
    stiffness = stiffness[free][:, free]
    mass = mass[free][:, free]
    width, extent = slenderness(mesh)
    if condition.vanishes and extent > _SLENDER:
        below = just_below_lowest(stiffness, mass, guess=(np.pi / width) ** 2)
    else:
        below = -(diagonal(mesh.bounds) ** -2)
    values, free_parts = lowest_eigenpairs(stiffness, mass, count, below, _SLICE[mesh.dimension])
    # Each function is contiguous, as they are taken a few at a time from here on.
    vectors = np.zeros((len(elements.nodes), count), order="F")
    for mode in range(count):
        vectors[free, mode] = free_parts[:, mode]
    if condition.admits_constants:
        # Each connected part has a constant, whose eigenvalue is zero but for rounding.
        values[: mesh.parts.max() + 1] = 0
    return values, vectors


def _whole_eigenspaces(values: Floats, errors: Floats, modes: int, dimension: int) -> int:
    """The first count from modes^d on after which comes a gap that the errors cannot explain.

    Where the errors exceed every gap nearby, a gap of half the widest will do. If the eigenspace
    goes on to the last of the values, the result is their number.
    """
    for least in range(modes**dimension, len(values), _WINDOW):
        window = slice(least - 1, least + _WINDOW)
        gaps = np.diff(values[window]) / np.maximum(values[window][1:], np.finfo(float).tiny)
        gap_errors = errors[window][1:]
        mean_gap = 2 / (dimension * (least + len(gaps)))
        if (gaps <= gap_errors).all() and gaps.max() < _CROWDED * mean_gap:
            continue
        clear = gaps > np.minimum(gap_errors, gaps.max() / 2)
        return least + int(clear.argmax())
    return len(values)


def _standardise(values: Floats, vectors: Floats, errors: Floats, mass: Any, nodes: Floats) -> None:
    """Fix, in place, each sign and the choice within each eigenspace, which gets one eigenvalue.

    The functions of an eigenspace become the orthonormalised projections of fixed plane waves.
    """
    tolerances = np.clip(errors[1:], _ALWAYS_SAME, _AT_MOST_SAME) * values[1:]
    starts = np.flatnonzero(np.diff(values) > tolerances) + 1
    eigenspaces = list(itertools.starmap(slice, itertools.pairwise([0, *starts, len(values)])))

    def standard_functions(eigenspace: slice) -> Floats:
        functions = vectors[:, eigenspace]
        waves = _plane_waves(nodes, values[eigenspace.start], functions.shape[1])
        if eigenspace.start == 0:
            # This makes the first function positive.
            waves[:, 0] = 1
        rotation, triangle = np.linalg.qr(functions.T @ (mass @ waves))
        return functions @ (rotation * np.copysign(1, triangle.diagonal()))

    standard = in_threads(standard_functions, eigenspaces)
    for eigenspace, functions in zip(eigenspaces, standard, strict=True):
        vectors[:, eigenspace] = functions
        values[eigenspace] = values[eigenspace].mean()
        errors[eigenspace] = errors[eigenspace][-1]


def _plane_waves(nodes: Floats, eigenvalue: float, count: int) -> Floats:
    """Waves of about this eigenvalue's length; shape (nodes, count).

    Their directions and phases are irrational, so that no symmetry hides a function from them.
    """
    places = nodes - nodes.min(axis=0)
    size = np.ptp(nodes, axis=0).max()
    numbers = np.arange(1, count + 1)
    irrationals = np.sqrt([2, 3, 5])[: places.shape[1]]
    directions = np.cos(np.outer(irrationals, 7 * numbers))
    wavenumber = 1 / size + np.sqrt(eigenvalue)
    directions *= wavenumber / np.linalg.norm(directions, axis=0)
    return np.cos(places @ directions + numbers)


def _signature(vectors: Floats) -> tuple[float, ...]:
    """Four sums over all unknowns and modes, with weights that follow no pattern of the mesh."""
    unknowns, modes = vectors.shape
    probes = np.cos(np.sqrt(np.arange(2, 6))[:, None] * np.arange(unknowns))
    mixture = vectors @ np.cos(np.arange(modes))
    return tuple((probes @ mixture / np.linalg.norm(mixture)).tolist())
