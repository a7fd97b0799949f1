"""The section [domain]: from its keys to a region, and back."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study import values
from tfspde.spde.space.domains.basis import Basis
from tfspde.spde.space.domains.disc import Circle
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.mesh import Mesh, checked_mesh
from tfspde.spde.space.domains.meshed import GivenMesh, Meshed
from tfspde.spde.space.domains.polygon import MAX_VERTICES, Polygon, Ring
from tfspde.spde.space.domains.refinement import refuse_too_fine

Region = Circle | Polygon | GivenMesh
KEYS_OF = {"disc": ("radius",), "polygon": ("vertices", "holes"), "mesh": ("file",)}
DOMAIN_KEYS = ("shape", *(key for keys in KEYS_OF.values() for key in keys))
MAX_FILE_BYTES = 2**28
_EXAMPLES = {"vertices": "[[0, 0], [1, 0], [0, 1]]", "file": '"part.msh"'}


def read_region(written: Mapping[str, Any], folder: Path, mistakes: list[str]) -> Region | None:
    """None for a box, or after a mistake."""
    keys = {key: written[key] for key in DOMAIN_KEYS if key in written}
    if not keys:
        return None
    place = "shape"
    try:
        if "shape" not in keys:
            raise ValueError(f"it is missing; it is one of {', '.join(KEYS_OF)}")
        word = str(keys["shape"]).strip().lower()
        shape = values.choice(KEYS_OF)({"disk": "disc", "circle": "disc"}.get(word, word))
        for place in keys.keys() - {"shape", *KEYS_OF[shape]}:
            raise ValueError(f"a {shape} has no {place}; it takes {' and '.join(KEYS_OF[shape])}")
        place = KEYS_OF[shape][0]
        if place in _EXAMPLES and place not in keys:
            raise ValueError(f"it is missing; add, say, {place} = {_EXAMPLES[place]}")
        if shape == "disc":
            if not 1e-12 <= (radius := values.number(keys.get("radius", 1))) <= 1e12:
                raise ValueError("it must be between 1e-12 and 1e12")
            return Circle(radius)
        if shape == "mesh":
            return _mesh_file(keys["file"], folder)
        vertices, place = _ring(keys["vertices"]), "holes"
        holes = _rings(keys.get("holes", []))
        place = "vertices"
        alone = Polygon.of(vertices)
        place = "holes"
        return Polygon.of(vertices, holes) if holes else alone
    except ValueError as error:
        shown = f" = {values.shown(keys[place])}" if place in keys else ""
        mistakes.append(f"domain.{place}{shown}: {error}")
        return None


def written_keys(region: Region | None) -> dict[str, Any]:
    return region.settings if region else {}


def described(region: Region) -> str:
    return region.description


def basis_of(space: Meshed) -> Basis:
    try:
        return space.basis
    except DomainError as error:
        raise InputError(f"cannot use the {described(space.region)}: {error}") from None


def holds(region: Region, points: np.ndarray) -> np.ndarray:
    """Which points lie in it. A mesh that is not at hand was asked when its store was made."""
    shape = region.mesh if isinstance(region, GivenMesh) else region
    return np.ones(len(points), bool) if shape is None else shape.contains(points)


def domain_rules(fields: Mapping[str, Any], written: Mapping[str, Any]) -> Iterator[str]:
    if not (region := fields["domain"]):
        return
    if "lengths" in written:
        yield "[domain] stands in place of equation.lengths; keep one"
    if fields.get("boundary") == "periodic":
        yield 'equation.boundary = "periodic" needs a box; a [domain] takes dirichlet or neumann'
    most = region.max_modes
    if (modes := max(fields.get("modes") or (1,))) > most:
        yield (
            f"discretization.modes = {modes} asks for {modes**region.dimension} eigenfunctions; "
            f"on this domain the limit is {most}, which gives {most**region.dimension}"
        )
    for name in (*fields["parameters"], *fields["observables"]):
        if name.lower() in ("mode", "eigenvalue", "basis"):
            yield f"with a [domain], the name {name} is taken; choose another"


def _ring(given: Any) -> Ring:
    listed = values.is_list(given) and len(given) <= 2 * MAX_VERTICES
    if not listed or not all(values.is_list(point) and len(point) == 2 for point in given):
        raise ValueError(f"it takes up to {MAX_VERTICES} pairs, as in {_EXAMPLES['vertices']}")
    ring = tuple((values.number(x), values.number(y)) for x, y in given)
    if np.abs(ring).max(initial=0) > 1e12:
        raise ValueError("coordinates must be below 1e12")
    return ring


def _rings(given: Any) -> list[Ring]:
    if not values.is_list(given):
        raise ValueError("it takes a list of outlines, as in [[[1, 1], [2, 1], [1, 2]]]")
    alone = len(given) and values.is_list(given[0]) and not any(map(values.is_list, given[0]))
    return [_ring(hole) for hole in ([given] if alone else given)]


def _mesh_file(given: Any, folder: Path) -> GivenMesh:
    if isinstance(given, GivenMesh):
        return given
    if not isinstance(given, str | Path):
        raise ValueError("it must be the path of a mesh file")
    name = str(given).strip()
    mesh = _read(folder / Path(name).expanduser())
    return GivenMesh(name, mesh.digest, mesh.bounds, mesh)


def _read(path: Path) -> Mesh:
    meshio, said = library("meshio"), io.StringIO()
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise DomainError(f"{path} is larger than the limit of {MAX_FILE_BYTES} bytes")
    except OSError as error:
        raise DomainError(f"cannot read {path}: {error.strerror}") from None
    try:
        # meshio prints what it tries, and exits if it fails.
        quiet = warnings.catch_warnings(action="ignore")
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), quiet:
            found = meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
        raise DomainError(
            f"{path} is not a whole mesh file{reason}; save it as Gmsh's .msh, .vtk or .vtu"
        ) from None
    top = max((block.dim for block in found.cells if len(block)), default=0)
    blocks = [block for block in found.cells if block.dim == top and len(block)]
    if top < 2:
        raise DomainError("it has no triangles and no tetrahedra")
    if others := {b.type for b in blocks if not b.type.startswith(("triangle", "tetra"))}:
        raise DomainError(
            f"it has cells of the kind {min(others)}; mesh it with triangles or tetrahedra"
        )
    # Of curved cells, the corners.
    cells = np.concatenate([block.data[:, : top + 1] for block in blocks]).astype(np.int64)
    refuse_too_fine(Mesh(np.empty((0, top)), cells))
    return checked_mesh(np.asarray(found.points, dtype=float), cells)
