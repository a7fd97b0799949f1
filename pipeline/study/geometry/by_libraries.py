"""The formats that meshio or netCDF4 read. They run in a process of their own.

meshio's readers may loop at the end of a file, print what they skip, or exit, and a damaged file
can crash HDF5. `library_process.py` is the other side.
"""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.geometry.contents import Contents, combined, in_space
from tfspde.spde.space.domains import cells
from tfspde.spde.space.domains.libraries import DomainError, library

# The process gets so many seconds, and one more for so many bytes of the file.
_SECONDS = 60
_BYTES_A_SECOND = 2**20
# The other side's exit statuses for a file that it refuses, for a missing package, and for a
# file on which the library fails.
_REFUSED = 3
_MISSING_PACKAGE = 4
_UNREADABLE = 5
# By the first letters of the names that meshio and Exodus have for cells.
_KINDS = {
    ("vertex", "sphere", "circle"): cells.POINT,
    ("line", "bar", "beam", "truss", "edge"): cells.SEGMENT,
    ("tri",): cells.TRIANGLE,
    ("quad", "shell"): cells.QUADRILATERAL,
    ("tet",): cells.TETRAHEDRON,
    ("pyr",): cells.PYRAMID,
    ("wedge",): cells.WEDGE,
    ("hex",): cells.HEXAHEDRON,
}


def read(path: Path, data: bytes) -> Contents:
    library("meshio")
    script = Path(__file__).with_name("library_process.py")
    seconds = _SECONDS + len(data) // _BYTES_A_SECOND
    command = [sys.executable, "-P", str(script), str(path.absolute())]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"its reader had not finished after {seconds} seconds") from None
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:400]
    if done.returncode == _MISSING_PACKAGE:
        raise DomainError(
            f"this needs the package {last_line}; install tfspde with its extra `domains`"
        )
    if done.returncode == _REFUSED:
        raise DomainError(last_line)
    if done.returncode == _UNREADABLE:
        raise DomainError(
            f"the library for its format cannot read it ({last_line}). It may be cut short, or "
            "have what that library lacks, such as curved cells; save it as Gmsh's .msh, or as .vtu"
        )
    if done.returncode:
        raise ValueError(last_line or "its reader crashed")

    pieces: list[Contents] = []
    with np.load(io.BytesIO(done.stdout)) as arrays:
        for key, array in arrays.items():
            _, name = key.split(" ", 1)
            if name == "points":
                pieces.append(Contents(in_space(array), []))
            elif array.size:
                pieces[-1].blocks.append(_block(name, array.astype(np.int64)))
    return combined(pieces)


def _block(name: str, nodes: np.ndarray) -> cells.Block:
    name = re.sub("^vtk_lagrange_", "", name.lower())
    if name.startswith("polygon") or (name.startswith("shell") and nodes.shape[1] == 3):
        return cells.Block(cells.polygon(nodes.shape[1]), nodes)
    for beginnings, kind in _KINDS.items():
        if name.startswith(beginnings):
            return cells.block_of(kind, nodes)
    raise DomainError(
        f"it has cells of the kind {name[:30]}, which are not read; mesh it with triangles or "
        "tetrahedra"
    )
