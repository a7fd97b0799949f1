"""The polygons in a table with a row for each vertex.

A ring ends where it returns to its first vertex, at a row of NaN, at an empty line, or where a
column such as `ring` changes. A ring within another is a hole.
"""

import itertools
import math
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.arrays.text import Table, read_table
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.outline import Outline, refuse_if_invalid

# In the order in which they are looked for.
_COORDINATE_NAMES = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
)
_RING_NAMES = ("ring", "part", "hole", "polygon", "group", "piece", "loop")


def polygons(path: Path) -> list[list[Floats]]:
    """For each polygon, its outer ring and its holes."""
    table = _with_header(read_table(path, dimension=2))
    vertices = _vertices(table)
    rows = table.body.splitlines()
    if len(vertices) != len(list(filter(None, rows))):
        # The table has a row of x and a row of y.
        return _nested(_rings(vertices, []))

    starts = _label_changes(table)
    whole = _rings(vertices, starts)
    apart = _rings(vertices, sorted({*starts, *_after_empty_lines(rows)}))
    if len(apart) == len(whole) or not _is_proper(apart):
        return _nested(whole)
    if _is_proper(whole):
        raise DomainError(
            "its empty lines may part rings, or mean nothing; take them out, or end each ring "
            "with its first vertex"
        )
    return _nested(apart)


def _with_header(table: Table) -> Table:
    """pandas names columns 0 and 1, and writes a point in every float below them."""
    if table.header or table.first_row not in (["0", "1"], ["", "0", "1"]):
        return table
    below = table.below_first_row()
    if table.first_row[0] == "" or all("." in cell for cell in below.first_row):
        return below
    return table


def _names(table: Table) -> tuple[str, ...]:
    if table.header or len(table.comment) != len(table.first_row):
        return table.header
    return table.comment


def _vertices(table: Table) -> Floats:
    """The rows of x and y."""
    names = _names(table)
    for x, y in _COORDINATE_NAMES:
        if x in names and y in names:
            return table.numbers([names.index(x), names.index(y)])
    numbers = table.numbers()
    rows, columns = numbers.shape
    if columns == 2:
        return numbers
    if rows == 2:
        return numbers.T
    if columns == 3:
        is_counted = numbers[0, 0] in (0, 1) and (np.diff(numbers[:, 0]) == 1).all()
        if is_counted:
            return numbers[:, 1:]
        if np.ptp(numbers[:, 2]) == 0:
            return numbers[:, :2]
    raise DomainError(
        f"it has {columns} column(s), and it is not clear which are the coordinates; name them "
        "x and y in a first line"
    )


def _label_changes(table: Table) -> list[int]:
    """The rows in which a column that names rings changes its value."""
    names = _names(table)
    columns = [names.index(name) for name in _RING_NAMES if name in names]
    if not columns:
        return []
    cells = [row.split(table.separator) for row in table.body.splitlines() if row]
    labels = [[row[column].strip() for column in columns] for row in cells]
    return [n for n in range(1, len(labels)) if labels[n] != labels[n - 1]]


def _after_empty_lines(rows: list[str]) -> Integers:
    """The numbers of the vertices that follow an empty line."""
    is_vertex = np.array([bool(row) for row in rows])
    return np.cumsum(is_vertex)[~is_vertex]


def _rings(vertices: Floats, starts: list[int]) -> list[Floats]:
    """The rings, of which one starts at each of these rows, and others as the vertices show."""
    rings = []
    for first, stop in itertools.pairwise([0, *starts, len(vertices)]):
        ring: list[list[float]] = []
        for vertex in vertices[first:stop].tolist():
            is_gap = math.isnan(vertex[0]) and math.isnan(vertex[1])
            if is_gap or (len(ring) > 2 and vertex == ring[0]):
                rings.append(ring)
                ring = []
            elif not ring or vertex != ring[-1]:
                ring.append(vertex)
        rings.append(ring)
    return [np.array(ring) for ring in rings if ring]


def _is_proper(rings: list[Floats]) -> bool:
    try:
        _nested(rings)
    except DomainError:
        return False
    return True


def _nested(rings: list[Floats]) -> list[list[Floats]]:
    """The rings as polygons. One within an odd number of others is a hole in the smallest."""
    shapely = library("shapely")
    areas = [Outline.of([[ring]]).shape for ring in rings]
    for area in areas:
        refuse_if_invalid(area)
    tree = shapely.STRtree(areas)
    if tree.query(areas, "overlaps").size:
        raise DomainError("two of its rings cross")
    outer, inner = tree.query(areas, "contains_properly")
    if len(outer) + len(areas) != tree.query(areas, "contains").shape[1]:
        raise DomainError("a hole touches the boundary, or a ring is given twice")
    depths = np.bincount(inner, minlength=len(rings))
    parts = {n: [rings[n]] for n in np.flatnonzero(depths % 2 == 0)}
    for around, within in zip(outer, inner, strict=True):
        if around in parts and depths[within] == depths[around] + 1:
            parts[around].append(rings[within])
    return list(parts.values())
