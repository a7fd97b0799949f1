"""Gmsh's .msh files of versions 1 to 4.1, as text or binary.

The layouts are those of the chapter "Gmsh file formats" in Gmsh's reference manual.
"""

import re
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.geometry.contents import Contents, by_position, refuse_huge
from tfspde.pipeline.study.geometry.gmsh_cells import cell_type
from tfspde.pipeline.study.geometry.streams import BinaryNumbers, Numbers, TextNumbers
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import Block
from tfspde.spde.space.domains.libraries import DomainError

_ENTITY_NAMES = ("Point", "Curve", "Surface", "Volume")
_ONE_PARTITION = (
    "it holds only a part of a partitioned mesh; save all in one file, with "
    "Mesh.PartitionSplitMeshFiles = 0"
)


def read(path: Path, data: bytes) -> Contents:
    file = _File(data)
    remark = ""
    if file.version < 4:
        labels, points = _listed_nodes(file)
        blocks = _listed_cells(file)
    else:
        blocks, entities = _cells_by_entity(file)
        labels, points = _nodes_by_entity(file)
        remark = _compared_with_geometry(file, entities)
    return Contents(points, by_position(labels, blocks), remark)


class _File:
    """A file's version and its sections, which stand between $Name and $EndName."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.version = 1.0
        self.binary = False
        self.size_type = "u8"
        self._byte_order = "<"
        if not self.has("MeshFormat"):
            return
        line, _, rest = self.section("MeshFormat").partition(b"\n")
        version, binary, size = line.split()
        self.version = float(version)
        self.binary = binary == b"1"
        if size == b"4":
            self.size_type = "u4"
        # A binary file goes on with the integer 1.
        if rest.startswith(b"\0"):
            self._byte_order = ">"
        if not 1 <= self.version <= 4.1:
            raise DomainError(
                f"it has Gmsh's format {self.version:g}; save it with Mesh.MshFileVersion = 4.1"
            )

    def _opening(self, name: str, position: int = 0) -> re.Match[bytes] | None:
        return re.compile(rb"\$" + name.encode() + rb"[ \r]*\n").search(self._data, position)

    def has(self, name: str) -> bool:
        return self._opening(name) is not None

    def section(self, name: str) -> bytes:
        """A section's content. It may be repeated, as Gmsh does with each view that it appends."""
        closing = f"$END{name}" if name.isupper() else f"$End{name}"
        content = None
        end = 0
        while opening := self._opening(name, end):
            end = self._data.find(closing.encode(), opening.end())
            if end < 0:
                raise ValueError(f"it ends within ${name}")
            if content is None:
                content = self._data[opening.end() : end]
            elif name != "MeshFormat" and content != self._data[opening.end() : end]:
                raise DomainError(
                    f"it has several different sections ${name}; save the mesh that is meant alone"
                )
        if content is None:
            raise ValueError(f"it has no section ${name}")
        return content

    def numbers(self, content: bytes) -> Numbers:
        return BinaryNumbers(content, self._byte_order) if self.binary else TextNumbers(content)

    def counted(self, name: str) -> tuple[int, bytes]:
        """Before version 4, a section starts with a line of text that counts its entries."""
        count, _, entries = self.section(name).partition(b"\n")
        return int(count), entries

    def all_integers(self, content: bytes) -> list[int]:
        if self.binary:
            return self.numbers(content).integers(len(content) // 4)
        numbers = TextNumbers(content)
        return numbers.integers(numbers.left)


def _listed_nodes(file: _File) -> tuple[Integers, Floats]:
    """The nodes' labels and places, before version 4."""
    parametric = file.has("ParametricNodes")
    name = "NOD" if file.version == 1 else "Nodes"
    count, entries = file.counted("ParametricNodes" if parametric else name)
    numbers = file.numbers(entries)
    if file.version < 3 and not parametric:
        labels, points = numbers.rows(count, ("i4", 1), ("f8", 3))
        return labels[:, 0], points

    each_label = []
    each_point = []
    for _ in range(count):
        each_label.append(numbers.integer())
        each_point.append(numbers.take(3, "f8"))
        if parametric:
            dimension, _ = numbers.integers(2)
        else:
            entity = numbers.integer()
            dimension = numbers.integer() if entity else 0
        # A node on a curve or a surface has that one's parameters too.
        if dimension in (1, 2):
            numbers.take(dimension, "f8")
    return np.array(each_label, np.int64), np.reshape(each_point, (-1, 3))


def _listed_cells(file: _File) -> list[Block]:
    """The cells before version 4, where each has a row of its own."""
    count, entries = file.counted("ELM" if file.version == 1 else "Elements")
    refuse_huge(count)
    integers = file.all_integers(entries)
    rows: dict[int, list[list[int]]] = {}
    partitions = set()
    position = 0
    left_in_run = 0
    for _ in range(count):
        if file.version == 1 or file.version >= 3:
            # label, type, one or two tags, the length of the rest, and the rest: nodes first.
            start = position + (5 if file.version == 1 else 4)
            number = integers[position + 1]
            position = start + max(integers[start - 1], 0)
        else:
            if not file.binary:
                number, tag_count = integers[position + 1 : position + 3]
                position += 2
            elif left_in_run == 0:
                number, left_in_run, tag_count = integers[position : position + 3]
                position += 3
            left_in_run -= 1
            # After the label: physical group, entity, how many partitions, the first of them.
            tags = integers[position + 1 : position + 1 + tag_count]
            if len(tags) > 3 and tags[2] > 0:
                partitions.add(tags[3])
            start = position + 1 + len(tags)
            position = start + cell_type(number).node_count
        rows.setdefault(number, []).append(integers[start : start + cell_type(number).node_count])
    if position != len(integers):
        raise ValueError(f"it does not have the {count} cells that it announces")
    if len(partitions - {0}) == 1:
        raise DomainError(_ONE_PARTITION)
    return [_block(number, np.array(nodes, np.int64)) for number, nodes in rows.items()]


def _block(number: int, nodes: Integers) -> Block:
    kind, order, _ = cell_type(number)
    return Block(kind, nodes, order)


def _entity_header(file: _File, numbers: Numbers) -> tuple[int, int, int, int]:
    """From version 4 on: an entity's dimension and tag, a flag or type, and its entries."""
    first, second, third = numbers.integers(3)
    count = numbers.integer(file.size_type)
    if file.version == 4:
        return second, first, third, count
    return first, second, third, count


def _section_header(file: _File, numbers: Numbers) -> tuple[int, int]:
    """From version 4 on: how many entities a section has, and how many entries in all."""
    entities, entries, *_ = numbers.integers(2 if file.version == 4 else 4, file.size_type)
    return entities, entries


def _nodes_by_entity(file: _File) -> tuple[Integers, Floats]:
    numbers = file.numbers(file.section("Nodes"))
    labels = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    entity_count, _ = _section_header(file, numbers)
    for _ in range(entity_count):
        dimension, _, parametric, count = _entity_header(file, numbers)
        coordinates = ("f8", 3 + dimension if parametric else 3)
        if file.version == 4:
            entity_labels, places = numbers.rows(count, ("i4", 1), coordinates)
        else:
            entity_labels = numbers.take(count, file.size_type)
            (places,) = numbers.rows(count, coordinates)
        labels.append(entity_labels.ravel())
        points.append(places[:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _cells_by_entity(file: _File) -> tuple[list[Block], set[tuple[int, int]]]:
    """The cells, and the dimension and tag of each entity that has some."""
    if not file.has("Elements") and not file.has("Nodes") and file.has("Entities"):
        raise DomainError("it has a geometry and no mesh; mesh it before saving it")
    numbers = file.numbers(file.section("Elements"))
    label_type = "i4" if file.version == 4 else file.size_type
    entity_count, cell_count = _section_header(file, numbers)
    refuse_huge(cell_count)
    blocks = []
    entities = set()
    for _ in range(entity_count):
        dimension, tag, number, count = _entity_header(file, numbers)
        _, nodes = numbers.rows(count, (label_type, 1), (label_type, cell_type(number).node_count))
        if count:
            blocks.append(_block(number, nodes))
            entities.add((dimension, tag))
    if isinstance(numbers, TextNumbers) and numbers.left:
        raise ValueError("it has more cells than it announces")
    return blocks, entities


def _compared_with_geometry(file: _File, meshed: set[tuple[int, int]]) -> str:
    """Refuse cells that are only the walls of the geometry. Remark on parts that have none."""
    if not file.has("Entities") or not meshed:
        return ""
    counts = file.numbers(file.section("Entities")).integers(4, file.size_type)
    dimension = max(dimension for dimension, _ in meshed)
    highest = max((n for n, count in enumerate(counts) if count), default=0)
    if highest > dimension:
        name = _ENTITY_NAMES[highest]
        raise DomainError(
            f"its geometry has a {name.lower()}, but it holds only cells of dimension {dimension}. "
            f"If there are physical groups, Gmsh saves only their cells: add a Physical {name} or "
            f"set Mesh.SaveAll = 1, and mesh it in {highest}D"
        )
    tags = {tag for entity_dimension, tag in meshed if entity_dimension == dimension}
    if file.has("PartitionedEntities"):
        _refuse_missing_partitions(file, dimension, tags)
    elif len(tags) < counts[dimension]:
        name = _ENTITY_NAMES[dimension].lower()
        return f"only {len(tags)} of the {counts[dimension]} {name}s of its geometry have cells"
    return ""


def _refuse_missing_partitions(file: _File, dimension: int, tags: set[int]) -> None:
    """Every partition must have one of these entities, which are those with cells."""
    numbers = file.numbers(file.section("PartitionedEntities"))

    def listed() -> list[int]:
        return numbers.integers(numbers.integer(file.size_type))

    partition_count = numbers.integer(file.size_type)
    ghost_count = numbers.integer(file.size_type)
    numbers.take(2 * ghost_count, "i4")
    present: set[int] = set()
    for entity_dimension, count in enumerate(numbers.integers(4, file.size_type)):
        for _ in range(count):
            tag, _, _ = numbers.integers(3)
            partitions = listed()
            # Its place or its bounds, its physical groups, and the entities around it.
            numbers.take(3 if entity_dimension == 0 and file.version > 4 else 6, "f8")
            listed()
            if entity_dimension > 0:
                listed()
            if entity_dimension == dimension and tag in tags:
                present.update(partitions)
    if len(present) < partition_count:
        raise DomainError(_ONE_PARTITION)
