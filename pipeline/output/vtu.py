"""Fields on a mesh, in VTK's format for unstructured grids."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.fields import MAX_FIELD_VALUES, Points
from tfspde.pipeline.query.store import Store
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.libraries import DomainError, library

_KINDS = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra", (3, 8): "hexahedron"}
# The corners of a cell of a grid, in VTK's order.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def write_vtu(
    store: Store, out: Path, level: int, points: Points, trajectories: Sequence[int]
) -> Path:
    """Snapshots go to a file each, and a .pvd file beside them gives their times."""
    try:
        meshio = library("meshio")
    except DomainError as error:
        raise InputError(f"cannot write {out}: {error}") from None
    study = store.study
    places, cells, values = _mesh(store, level, points)
    size = len(places) * (2 + len(trajectories)) * len(study.cases) * len(study.field_names)
    if size > MAX_FIELD_VALUES:
        raise InputError(
            f"the file would hold {size} values and the limit is {MAX_FIELD_VALUES}; take fewer "
            "cases or trajectories"
        )

    def arrays(time: float | None) -> Iterator[tuple[str, Floats]]:
        moments = store._moments(level, time, values, len(places))
        found = {"mean": [m.mean for m in moments], "variance": [m.covariance for m in moments]}
        for n in trajectories:
            found[f"sample_{n}"] = list(map(values, store._one(n, level, time)))
        for name, cases in found.items():
            for index, case in enumerate(cases):
                for field, own in zip(
                    study.field_names, case.reshape(-1, len(places)), strict=True
                ):
                    ending = f"_{field}" * (len(study.field_names) > 1)
                    yield name + ending + f"_case{index}" * (len(cases) > 1), own

    def write(path: Path, time: float | None) -> Path:
        blocks = [(_KINDS[places.shape[1], cells.shape[1]], cells)]
        padded = np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
        with tempfile.TemporaryDirectory() as folder:
            meshio.Mesh(padded, blocks, dict(arrays(time))).write(file := Path(folder, "a.vtu"))
            return write_file(path, file.read_bytes())

    written, entries = write(out, None), ""
    for number, time in enumerate(study.snapshots):
        name = write(out.with_name(f"{out.stem}_{number:04}.vtu"), time).name
        entries += f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n'
    if entries:
        text = f'<VTKFile type="Collection"><Collection>\n{entries}</Collection></VTKFile>\n'
        write_file(out.with_suffix(".pvd"), text.encode())
    return written


def _mesh(
    store: Store, level: int, points: Points
) -> tuple[Floats, Integers, Callable[[Floats], Floats]]:
    """Points, cells, and the function from coefficients to the values at the points."""
    space, modes = store.study.space, store._modes(level)
    if not isinstance(space, Box):
        if points is not None:
            raise InputError("points: on a [domain] a VTU file has the points of the mesh")
        places, cells = space.triangulation(modes)
        # VTK wants every cell the same way round.
        turned = np.linalg.det(places[cells[:, 1:]] - places[cells[:, :1]]) < 0
        order = [1, 0, *range(2, cells.shape[1])]
        return (
            places,
            np.where(turned[:, None], cells[:, order], cells),
            space.on_points(modes, places),
        )
    axes = list(store._axes(level, points).values())
    shape, dimension = [len(x) for x in axes], len(axes)
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
    firsts = np.arange(math.prod(shape)).reshape(shape)[(slice(-1),) * dimension].ravel()
    strides = [math.prod(shape[axis + 1 :]) for axis in range(dimension)]
    cells = firsts[:, None] + _CORNERS[: 2**dimension, :dimension] @ strides
    return places, cells, space.on_grid(modes, axes)
