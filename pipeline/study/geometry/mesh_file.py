"""Choosing the reader for a mesh file, by how it starts or else by its suffix."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.study.geometry import (
    by_libraries,
    freefem,
    gmsh,
    mfem,
    obj,
    off,
    triangle,
    unv,
    vtk_legacy,
    vtk_xml,
)
from tfspde.pipeline.study.geometry.contents import Contents, file_bytes
from tfspde.spde.space.domains.conversion import Converted, converted
from tfspde.spde.space.domains.libraries import DomainError


class Format(NamedTuple):
    name: str
    read: Callable[[Path, bytes], Contents]
    suffixes: str = ""
    start: bytes = b""
    """A pattern for the start of a file, which counts before any suffix."""


FORMATS = (
    Format("Gmsh", gmsh.read, start=rb"\$(MeshFormat|NOD|Comments)"),
    Format("VTK", vtk_legacy.read, ".vtk", rb"(?i)# *vtk DataFile"),
    Format("VTK", vtk_xml.read, ".vtu .vtp .pvtu .pvtp", rb"(<[?!][^>]*>\s*)*<VTKFile"),
    Format("MFEM", mfem.read, start=rb"MFEM "),
    Format("FreeFEM", freefem.read, start=rb"[0-9]+ +[0-9]+ +[0-9]+ *\r?\n"),
    Format("Triangle or TetGen", triangle.read, ".node .ele"),
    Format("OBJ", obj.read, ".obj"),
    Format("OFF", off.read, ".off"),
    Format("UNV", unv.read, ".unv"),
    Format("XDMF", by_libraries.read, ".xdmf .xmf"),
    Format("Exodus", by_libraries.read, ".e .exo .ex2 .exii .g .gen"),
    Format("Abaqus", by_libraries.read, ".inp"),
    Format("Nastran", by_libraries.read, ".bdf .fem .nas"),
    Format("Medit", by_libraries.read, ".mesh .meshb"),
    Format("Fluent", by_libraries.read, start=rb"\([0-9]+ "),
    Format("Netgen", by_libraries.read, ".vol .vol.gz"),
    Format("STL", by_libraries.read, ".stl"),
    Format("PLY", by_libraries.read, ".ply"),
    Format("SU2", by_libraries.read, ".su2"),
    Format("MED", by_libraries.read, ".med"),
    Format("Tecplot", by_libraries.read, ".dat .tec"),
    Format("DOLFIN", by_libraries.read, ".xml"),
    Format("meshio", by_libraries.read, ".avs .cgns .f3grid .h5m .hmf .mdpa .ugrid .wkt"),
    Format("PERMAS", by_libraries.read, ".post .dato"),
)
# Formats whose start is too plain to go by, unless the suffix is this one, which several share.
_ONLY_AS_MSH = ("FreeFEM", "Fluent")
# Formats with neither counts nor a last line, so that only spare points hint at a cut.
_WITHOUT_AN_END = ("Abaqus", "OBJ")
_OUTLINES = (".geojson", ".json", ".csv", ".tsv", ".txt")
_GEOMETRIES = (".geo", ".geo_unrolled", ".step", ".stp", ".iges", ".igs", ".brep", ".xao")
_WAY_OUT = "save it as Gmsh's .msh, or as .vtu"


def read_mesh(path: Path) -> Converted:
    """The domain in a mesh file, and words for what it held. Raises `DomainError`."""
    data = file_bytes(path).removeprefix(codecs.BOM_UTF8)
    if not data.strip():
        raise DomainError(f"{path} is not a whole mesh file: it is empty")
    file_format = _format_of(path, data)
    try:
        contents = file_format.read(path, data)
    except DomainError:
        raise
    except (ValueError, LookupError, OverflowError) as error:
        reason = "a part of it is missing" if isinstance(error, LookupError) else error
        raise DomainError(
            f"{path} is not a whole mesh file ({file_format.name}: {reason}). If it is cut short "
            f"or damaged, write it again; if not, {_WAY_OUT}"
        ) from None
    geometry, summary, _ = converted(contents.points, contents.blocks)
    remarks = [summary]
    if contents.remark:
        remarks.append(contents.remark)
    if file_format.name in _WITHOUT_AN_END and (spare := _spare_points(contents)):
        remarks.append(f"{spare} of its points are in no cell, so see that it is not cut short")
    return Converted(geometry, "; ".join(remarks))


def _spare_points(contents: Contents) -> int:
    used = np.concatenate([block.nodes.ravel() for block in contents.blocks])
    return len(contents.points) - len(np.unique(used))


def _format_of(path: Path, data: bytes) -> Format:
    name = path.name.lower()
    start = data[:4096].lstrip()
    for candidate in FORMATS:
        possible = candidate.name not in _ONLY_AS_MSH or name.endswith(".msh")
        if possible and candidate.start and re.match(candidate.start, start):
            return candidate
    if name.endswith(_OUTLINES) or re.match(rb"(?i)(SRID=|POLYGON|MULTIPOLYGON)", start):
        raise DomainError('it looks like an outline, with no cells; write shape = "polygon"')
    for candidate in FORMATS:
        if name.endswith(tuple(candidate.suffixes.split())):
            return candidate
    if name.endswith(".msh"):
        raise DomainError(
            f"{path} is not a whole mesh file: it does not start as those of Gmsh, FreeFEM or "
            "Fluent do"
        )
    if name.endswith(_GEOMETRIES):
        raise DomainError(f"it is a geometry, with no cells; mesh it, as by gmsh -3 {path.name}")
    if name.endswith(".h5"):
        raise DomainError("it holds only a mesh's numbers; name the .xdmf file beside it")
    if name.endswith((".gz", ".zip", ".bz2", ".xz")):
        raise DomainError("it is compressed; unpack it first")
    raise DomainError(f"files of the kind {path.suffix or path.name} are not read; {_WAY_OUT}")
