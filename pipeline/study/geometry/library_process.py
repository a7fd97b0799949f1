"""A script that reads the mesh file named by its argument, for `by_libraries.py`.

It writes an .npz to its standard output: for each piece the points, and then each block of cells.
If it fails, the last line of its standard error says why. It imports nothing of tfspde, so that it
starts quickly.
"""

import builtins
import contextlib
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

Piece = tuple[np.ndarray, list[tuple[str, np.ndarray]]]
"""Points, and blocks of cells with the name of their kind."""

_REFUSED = 3
_MISSING_PACKAGE = 4
_UNREADABLE = 5
# Converting the file by meshio would lose the same part of it, without a word.
_WAY_OUT = "have the program that made it write Gmsh's .msh or a .vtu, and not meshio"
# Abaqus's flat cells that meshio does not know. Gmsh writes CPS6, CPS8 and M3D9.
_MORE_ABAQUS_CELLS = {
    "triangle": ("CPE3", "M3D3", "DC2D3"),
    "triangle6": ("CPS6", "CPE6", "M3D6", "DC2D6"),
    "quad": ("CPE4", "CPE4R", "M3D4", "DC2D4"),
    "quad8": ("CPS8", "CPS8R", "CPE8", "CPE8R", "M3D8", "DC2D8"),
    "quad9": ("M3D9",),
}
# A reader that asks so often for more at the end of a file will never stop.
_READS_AT_THE_END = 1000
_open = builtins.open


class RefusalError(Exception):
    """The file is intact, but reading it would give another domain."""


class _EndingFile(io.FileIO):
    """A file that raises when it is read again and again at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        if not count:
            self.empty_reads += 1
        if self.empty_reads > _READS_AT_THE_END:
            raise EOFError("it ends too soon")
        return count


def _guarded_open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    if mode not in ("r", "rb") or arguments or options:
        return _open(file, mode, *arguments, **options)
    binary = io.BufferedReader(_EndingFile(file))
    return binary if mode == "rb" else io.TextIOWrapper(binary, "utf-8", "replace")


def _exodus(path: Path) -> Iterator[Piece]:
    """meshio knows too few of Exodus's names for cells, so this goes to netCDF4 itself."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        arrays = file.variables
        if "num_processors" in file.dimensions and len(file.dimensions["num_processors"]) > 1:
            raise RefusalError("it is one processor's part of a mesh; name the whole mesh")
        if any(name.startswith("facconn") for name in arrays):
            raise RefusalError("it has polyhedra, which are not read; mesh it with tetrahedra")
        if "coord" in arrays:
            points = arrays["coord"][:].T
        else:
            axes = [name for name in ("coordx", "coordy", "coordz") if name in arrays]
            points = np.column_stack([arrays[name][:] for name in axes])
        names = [name for name in arrays if re.fullmatch("connect[0-9]+", name)]
        yield points, [(arrays[name].elem_type, arrays[name][:] - 1) for name in names]


def _xdmf(path: Path) -> Iterator[Piece]:
    """meshio takes files of one grid alone, so it is given each grid in turn."""
    from meshio.xdmf.main import XdmfReader

    reader = XdmfReader(path)
    root = ElementTree.parse(path).getroot()
    for collection in root.findall(".//Grid[@CollectionType='Temporal']"):
        del collection[1:]
    if root.find(".//*[@href]") is not None:
        raise RefusalError("it includes other files; name the one that holds the whole mesh")

    def read_alone(*parts: ElementTree.Element) -> Piece:
        alone = ElementTree.Element("Xdmf")
        ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid").extend(parts)
        is_version_2 = root.get("Version", "3").startswith("2")
        return _piece(reader.read_xdmf2(alone) if is_version_2 else reader.read_xdmf3(alone))

    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    owners = [grid for grid in grids if grid.find("Geometry") is not None]
    # The other grids have cells of their own, on points that they borrow.
    borrowers = [grid for grid in grids if grid not in owners]
    if borrowers and len(owners) != 1:
        raise RefusalError(f"it is not clear which points each of its grids has; {_WAY_OUT}")
    for owner in owners:
        geometry = owner.findall("Geometry")[0]
        points, blocks = read_alone(geometry, *owner.findall("Topology"))
        for borrower in borrowers:
            _, more_blocks = read_alone(geometry, *borrower.findall("Topology"))
            blocks += more_blocks
        yield points, blocks


def _fluent(path: Path) -> Iterator[Piece]:
    """Fluent itself gives cells by their faces, which meshio does not put together."""
    import meshio

    mesh = meshio.read(path, "ansys")
    # Cells fill as many dimensions as the points span. meshio itself writes flat ones with a z.
    spanned = np.linalg.matrix_rank(mesh.points - mesh.points[0])
    if max(block.dim for block in mesh.cells) < spanned:
        raise RefusalError(f"it gives its cells by their faces, which is not read; {_WAY_OUT}")
    yield _piece(mesh)


def _nastran(path: Path) -> Iterator[Piece]:
    """meshio passes over the cells that it does not know, and wants a line that Gmsh leaves out."""
    from meshio.nastran._nastran import nastran_to_meshio_type, read_buffer

    text = path.read_text("latin-1")
    cards = set(re.findall(r"(?m)^(?:C(?:TRI|TRA|QUAD|TET|PYR|PEN|HEX)|INCLUDE)[A-Z0-9]*", text))
    if unknown := cards - nastran_to_meshio_type.keys():
        raise RefusalError(f"it has the card {min(unknown)}, which is not read; {_WAY_OUT}")
    if re.search(r"(?m)^CORD[12]", text):
        raise RefusalError(f"it has coordinate systems of its own, which are not read; {_WAY_OUT}")
    if not re.search(r"(?m)^ENDDATA", text):
        raise EOFError("it has no line ENDDATA")
    if "BEGIN BULK" not in text:
        text = "BEGIN BULK\n" + text
    yield _piece(read_buffer(io.StringIO(text)))


def _by_suffix(path: Path) -> Iterator[Piece]:
    import meshio

    yield _piece(meshio.read(path))


def _piece(mesh: Any) -> Piece:
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise RefusalError("it has polyhedra, which are not read; mesh it with tetrahedra")
    return mesh.points, [(block.type, block.data) for block in mesh.cells]


def _abaqus(path: Path) -> Iterator[Piece]:
    """meshio keeps the last list of nodes alone, and neither places nor generates any."""
    from meshio.abaqus._abaqus import abaqus_to_meshio_type

    text = path.read_text("latin-1")
    keywords = re.findall(r"(?m)^\*([A-Z][A-Z ]*)", text.upper())
    keywords = [keyword.strip() for keyword in keywords]
    moved = re.search(r"(?m)^\*INSTANCE.*\n *[-+.0-9]", text.upper())
    if keywords.count("NODE") > 1 or keywords.count("INSTANCE") > 1 or moved:
        raise RefusalError(f"it has several parts, or one that is moved; {_WAY_OUT}")
    for keyword in ("ELGEN", "ELCOPY", "NGEN", "NFILL", "NCOPY", "NMAP"):
        if keyword in keywords:
            raise RefusalError(f"it has the keyword *{keyword}, which is not read; {_WAY_OUT}")
    for kind, names in _MORE_ABAQUS_CELLS.items():
        abaqus_to_meshio_type.update(dict.fromkeys(names, kind))
    yield from _by_suffix(path)


def _tecplot(path: Path) -> Iterator[Piece]:
    """meshio stops after the first zone."""
    text = path.read_text("latin-1")
    if len(re.findall(r"(?m)^ *ZONE\b", text.upper())) > 1:
        raise RefusalError(f"it has several zones, of which only one would be read; {_WAY_OUT}")
    yield from _by_suffix(path)


def _stl(path: Path) -> Iterator[Piece]:
    """meshio takes the triangles that are left in a text that was cut short."""
    data = path.read_bytes().lower()
    is_text = re.match(rb"\s*solid[^\n\0]*\n\s*facet", data)
    if is_text and data.rfind(b"endsolid") < data.rfind(b"vertex"):
        raise EOFError("it has no line endsolid")
    yield from _by_suffix(path)


def _ply(path: Path) -> Iterator[Piece]:
    """meshio takes the faces that are left in a binary file that was cut short."""
    ((points, blocks),) = _by_suffix(path)
    announced = re.search(rb"element +face +([0-9]+)", path.read_bytes())
    if announced and sum(len(cells) for _, cells in blocks) < int(announced[1]):
        raise EOFError("it has fewer faces than it announces")
    yield points, blocks


def _permas(path: Path) -> Iterator[Piece]:
    """meshio takes the cells that are left in a file that was cut short."""
    if b"$END STRUCTURE" not in path.read_bytes().upper():
        raise EOFError("it has no line $END STRUCTURE")
    yield from _by_suffix(path)


def _wkt(path: Path) -> Iterator[Piece]:
    """meshio's pattern backtracks without end in a text that was cut short."""
    data = path.read_bytes()
    if data.count(b"(") != data.count(b")"):
        raise EOFError("a bracket is not closed")
    yield from _by_suffix(path)


_READERS = {
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), _exodus),
    **dict.fromkeys((".xdmf", ".xmf"), _xdmf),
    **dict.fromkeys((".bdf", ".fem", ".nas"), _nastran),
    **dict.fromkeys((".dat", ".tec"), _tecplot),
    **dict.fromkeys((".post", ".dato"), _permas),
    ".inp": _abaqus,
    ".ply": _ply,
    ".stl": _stl,
    ".wkt": _wkt,
    # Those of Gmsh and FreeFEM do not come here.
    ".msh": _fluent,
}


def _pieces(path: Path) -> list[Piece]:
    """The file's pieces. Whatever meshio warns of having skipped is a reason to refuse it."""
    reader = _READERS.get(path.suffix.lower(), _by_suffix)
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            pieces = list(reader(path))
    except SystemExit:
        raise ValueError(" ".join(printed.getvalue().split())) from None
    warnings = " ".join(printed.getvalue().split()).split("Warning:")[1:]
    for warning in warnings:
        # Fluent's zones are only names for cells.
        if re.search("Skipping|skipping|Ignoring|cannot", warning) and "Zone spec" not in warning:
            raise RefusalError(
                f"meshio would leave a part of it out ({warning.strip()}); {_WAY_OUT}"
            )
    return pieces


def main(path: Path) -> int:
    builtins.open = _guarded_open  # type: ignore[assignment]
    try:
        pieces = _pieces(path)
    except ModuleNotFoundError as error:
        print(error.name, file=sys.stderr)
        return _MISSING_PACKAGE
    except RefusalError as error:
        print(error, file=sys.stderr)
        return _REFUSED
    except EOFError as error:
        print(error, file=sys.stderr)
        return 1
    except Exception as error:
        print(" ".join(f"{type(error).__name__}: {error}".split()), file=sys.stderr)
        return _UNREADABLE
    arrays: dict[str, Any] = {}
    for points, blocks in pieces:
        for name, array in [("points", points), *blocks]:
            arrays[f"{len(arrays)} {name}"] = np.asarray(array)
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getvalue())
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
