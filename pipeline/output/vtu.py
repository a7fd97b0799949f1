"""Fields on a mesh, in VTK's format for unstructured grids."""

import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.export_names import case_ending
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.fields import MAX_FIELD_VALUES, Points, name_ending
from tfspde.pipeline.query.reader import Reader
from tfspde.pipeline.query.store import Store, reader_of
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.no_space import NoSpace

# meshio's name for a cell, by its dimension and its number of corners.
_CELL_TYPES = {
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (3, 4): "tetra",
    (3, 8): "hexahedron",
}
# The corners of a cube in VTK's order. A square has the first four, and a line the first two.
_CORNERS = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
)


class _Mesh(NamedTuple):
    points: Floats
    """Shape (points, dimension)."""
    cells: Integers
    """Shape (cells, corners)."""
    evaluate: Callable[[Floats], Floats]
    """From coefficients to the values at the points."""
    coordinates: Sequence[Floats]
    """Of the points, in the shape that `evaluate` gives."""


def write_vtu(
    store: Store, out: Path, level: int, points: Points, trajectories: Sequence[int]
) -> Path:
    """Write the final time to `out`.

    Snapshots go to a file each, and a .pvd file beside them gives their times.
    """
    try:
        meshio = library("meshio")
    except DomainError as error:
        raise InputError(f"cannot write {out}: {error}") from None
    # Only `store.study` has the mesh that the store keeps.
    study = store.study
    reader = reader_of(store)
    if isinstance(study.space, NoSpace):
        raise InputError(
            f"cannot write {out}: with lengths = [] there is no mesh; take .nc or .csv"
        )
    if isinstance(study.space, Box):
        mesh = _mesh_of_grid(reader, level, points)
    else:
        mesh = _mesh_of_domain(study.space, reader.modes(level), points)
    _check_size(reader, mesh, trajectories)

    dimension = mesh.points.shape[1]
    points_in_3d = np.pad(mesh.points, [(0, 0), (0, 3 - dimension)])
    cell_type = _CELL_TYPES[dimension, mesh.cells.shape[1]]

    def write(path: Path, time: float | None) -> Path:
        arrays = _arrays(reader, mesh, level, trajectories, time)
        # meshio writes only to a path, and `write_file` replaces the user's file in one step.
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft.vtu")
            meshio.Mesh(points_in_3d, [(cell_type, mesh.cells)], arrays).write(draft)
            return write_file(path, draft.read_bytes())

    final_path = write(out, None)
    snapshot_paths = {}
    for number, time in enumerate(study.snapshots):
        snapshot_paths[time] = write(out.with_name(f"{out.stem}_{number:04}.vtu"), time)
    if snapshot_paths:
        write_file(out.with_suffix(".pvd"), _collection(snapshot_paths).encode())
    return final_path


def _check_size(reader: Reader, mesh: _Mesh, trajectories: Sequence[int]) -> None:
    study = reader.study
    arrays_a_field = len(("mean", "variance")) + len(trajectories)
    size = len(mesh.points) * arrays_a_field * len(study.field_names) * len(study.cases)
    if size > MAX_FIELD_VALUES:
        raise InputError(
            f"the file would hold {size} values and the limit is {MAX_FIELD_VALUES}; take fewer "
            "cases or trajectories"
        )


def _arrays(
    reader: Reader, mesh: _Mesh, level: int, trajectories: Sequence[int], time: float | None
) -> dict[str, Floats]:
    """The values at the mesh's points, by their name in the file."""
    when = reader.when(time)
    moments = reader.moments(level, when, mesh.evaluate, len(mesh.points))

    def fields_of(sums: list[Floats]) -> list[Floats]:
        return reader.with_tails(sums, level, when, mesh.coordinates, mesh.evaluate)

    quantities = {
        "mean": fields_of([case.mean for case in moments]),
        "variance": [case.covariance for case in moments],
    }
    for trajectory in trajectories:
        states = reader.states_of(trajectory, level, when)
        quantities[f"sample_{trajectory}"] = fields_of([mesh.evaluate(state) for state in states])

    fields = reader.study.field_names
    arrays = {}
    for quantity, cases in quantities.items():
        for number, case in enumerate(cases):
            for field, values in zip(fields, case.reshape(len(fields), -1), strict=True):
                name = quantity + name_ending(field, fields) + case_ending(number, len(cases))
                arrays[name] = values
    return arrays


def _collection(paths: dict[float, Path]) -> str:
    """The text of a .pvd file, which tells ParaView the time of each file beside it."""
    lines = ['<VTKFile type="Collection"><Collection>']
    for time, path in paths.items():
        lines.append(f'<DataSet timestep="{time!r}" file={quoteattr(path.name)}/>')
    lines.append("</Collection></VTKFile>")
    return "\n".join(lines) + "\n"


def _mesh_of_domain(space: ListedSpace, modes: int, points: Points) -> _Mesh:
    if points is not None:
        raise InputError("points: on a [domain] a VTU file has the points of the mesh")
    vertices, cells = space.triangulation(modes)
    # VTK wants every cell the same way round. Swapping two corners turns one over.
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    is_turned = np.linalg.det(edges) < 0
    swapped = cells[:, [1, 0, *range(2, cells.shape[1])]]
    oriented = np.where(is_turned[:, None], swapped, cells)
    return _Mesh(vertices, oriented, space.on_points(modes, vertices), list(vertices.T))


def _mesh_of_grid(reader: Reader, level: int, points: Points) -> _Mesh:
    axes = list(reader.space_axes(level, points).values())
    dimension = len(axes)
    shape = tuple(len(axis) for axis in axes)
    vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
    numbers = np.arange(math.prod(shape)).reshape(shape)
    corners = []
    for offsets in _CORNERS[: 2**dimension, :dimension]:
        # This corner of every cell: the grid without its last or its first point along each axis.
        index = tuple(slice(1, None) if offset else slice(-1) for offset in offsets)
        corners.append(numbers[index].ravel())
    evaluate = reader.study.space.on_grid(reader.modes(level), axes)
    return _Mesh(vertices, np.stack(corners, axis=1), evaluate, np.ix_(*axes))
