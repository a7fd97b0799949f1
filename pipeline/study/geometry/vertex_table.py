"""The rings in a table with a row for each vertex.

A ring ends where it returns to its first vertex, at a row of NaN, or where a column such as `ring`
changes. It also ends at an empty line, or where some other column changes, if only that reading
gives a proper outline.
"""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.arrays.counters import is_counter
from tfspde.pipeline.study.arrays.text import Table, read_table
from tfspde.pipeline.study.geometry.rings import Figures, nested
from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.outline import SAME_VERTEX, Outline, refuse_if_invalid

# In the order in which they are looked for.
_LENGTH_NAMES = (("x", "y"), ("easting", "northing"), ("east", "north"))
_DEGREE_NAMES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_POLAR_NAMES = ("r", "radius", "theta", "phi", "angle")
_RING_NAMES = ("ring", "part", "hole", "polygon", "group", "piece", "loop")
_LEAST_RING = 3


def read(path: Path) -> Figures:
    table = _with_header(read_table(path, dimension=2))
    pair = _coordinate_columns(table)
    vertices = table.numbers(pair) if pair else _unnamed_vertices(table)
    if len(vertices) != len(_cells(table)):
        # The table has a row of x and a row of y.
        return Figures(lines=_rings(vertices, []))
    rings = _parted(table, vertices)
    _refuse_header_or_vertex(table, vertices, rings)
    in_degrees = bool(pair) and _names(table)[pair[1]].startswith("lat")
    return Figures(lines=rings, in_degrees=in_degrees)


def _with_header(table: Table) -> Table:
    """pandas names columns 0, 1 and so on, and writes a point in every float below them."""
    has_index = table.first_row[:1] == [""]
    labels = table.first_row[1:] if has_index else table.first_row
    if table.header or labels != [str(n) for n in range(len(labels))]:
        return table
    below = table.below_first_row()
    if has_index or all("." in cell for cell in below.first_row):
        return below
    return table


def _refuse_header_or_vertex(table: Table, vertices: Floats, rings: list[Floats]) -> None:
    """Above whole numbers, pandas's header looks like the vertex (0, 1)."""
    if _names(table) or table.first_row != ["0", "1"]:
        return
    is_repeated = (vertices[1:] == vertices[0]).all(axis=1).any()
    if not is_repeated and _is_proper([rings[0][1:], *rings[1:]]):
        raise DomainError(
            "it has two readings: its first row 0, 1 may be the header that pandas writes, or a "
            "vertex. Put the names x and y in its place, or above it"
        )


def _names(table: Table) -> list[str]:
    if table.header or len(table.comment) != len(table.first_row):
        return list(table.header)
    return list(table.comment)


def _coordinate_columns(table: Table) -> list[int]:
    """The columns of x and y, or none if the names do not tell. A name may be as in lat_deg."""
    names = _names(table)
    first_words = [re.split("[_. ]", name)[0] for name in names]
    pairs = _LENGTH_NAMES + _DEGREE_NAMES
    return _columns_among(pairs, names) or _columns_among(pairs, first_words)


def _columns_among(pairs: tuple[tuple[str, str], ...], names: list[str]) -> list[int]:
    for x, y in pairs:
        if x in names and y in names:
            return [names.index(x), names.index(y)]
    return []


def _unnamed_vertices(table: Table) -> Floats:
    """The rows of x and y, from the shape of the table."""
    if polar := [name for name in _names(table) if name in _POLAR_NAMES]:
        raise DomainError(f"its column {polar[0]} looks like a polar coordinate; give x and y")
    numbers = table.numbers()
    rows, columns = numbers.shape
    if columns == 2:
        return numbers
    if rows == 2:
        return numbers.T
    if columns == 3:
        if np.ptp(numbers[:, 2]) == 0:
            return numbers[:, :2]
        if is_counter(numbers[:, 0]):
            return numbers[:, 1:]
    raise DomainError(
        f"it has {columns} column(s), and it is not clear which are the coordinates; name them "
        "x and y in a first line"
    )


def _parted(table: Table, vertices: Floats) -> list[Floats]:
    """The rings of a table that has a row for each vertex."""
    cells = _cells(table)
    names = _names(table)[: len(table.first_row)]
    coordinates = _coordinate_columns(table)
    starts: set[int] = set()
    doubtful = {"empty lines may part rings": _after_empty_lines(table)}
    for column, name in enumerate(names):
        if not coordinates or column in coordinates:
            continue
        changes = _changes([row[column].strip() for row in cells])
        if name in _RING_NAMES:
            starts.update(changes)
        elif np.diff([0, *changes, len(cells)]).min() >= _LEAST_RING:
            doubtful[f"column {name} may name rings"] = changes

    whole = _rings(vertices, sorted(starts))
    for words, more_starts in doubtful.items():
        if starts.issuperset(more_starts):
            continue
        apart = _rings(vertices, sorted(starts.union(more_starts)))
        if len(apart) == len(whole) or not _is_proper(apart):
            continue
        if _is_proper(whole):
            raise DomainError(
                f"it has two readings: its {words}, or mean nothing. Take that out, or end each "
                "ring with its first vertex"
            )
        return apart
    return whole


def _cells(table: Table) -> list[list[str]]:
    return [row.split(table.separator) for row in table.body.splitlines() if row]


def _changes(labels: list[str]) -> list[int]:
    """The rows whose label is not that of the row above."""
    return [n for n in range(1, len(labels)) if labels[n] != labels[n - 1]]


def _after_empty_lines(table: Table) -> list[int]:
    """The numbers of the vertices that follow an empty line."""
    is_vertex = np.array([bool(row) for row in table.body.splitlines()])
    return np.cumsum(is_vertex)[~is_vertex].tolist()


def _rings(vertices: Floats, starts: list[int]) -> list[Floats]:
    """The rings, of which one starts at each of these rows, and others as the vertices show."""
    # A ring that was computed returns to its first vertex only to within rounding.
    finite = vertices[np.isfinite(vertices).all(axis=1)]
    rounding = SAME_VERTEX * np.ptp(finite, axis=0).max() if len(finite) else 0.0
    rings = []
    for first, stop in itertools.pairwise([0, *starts, len(vertices)]):
        ring: list[list[float]] = []
        for vertex in vertices[first:stop].tolist():
            is_gap = math.isnan(vertex[0]) and math.isnan(vertex[1])
            is_back = len(ring) >= _LEAST_RING and math.dist(vertex, ring[0]) <= rounding
            if is_gap or is_back:
                rings.append(ring)
                ring = []
            elif not ring or vertex != ring[-1]:
                ring.append(vertex)
        rings.append(ring)
    return [np.array(ring) for ring in rings if ring]


def _is_proper(rings: list[Floats]) -> bool:
    try:
        for polygon in nested(rings):
            refuse_if_invalid(Outline.of([polygon]).shape)
    except DomainError:
        return False
    return True
