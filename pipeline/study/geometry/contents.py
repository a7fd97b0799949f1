"""What the readers share: a file's bytes going in, and its points and cells coming out.

A reader raises `DomainError` for what it can name. Any `ValueError` or `LookupError` besides is
taken to mean that the file is damaged.
"""

import stat
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import Block, polygon
from tfspde.spde.space.domains.libraries import DomainError

MAX_FILE_BYTES = 2**28
# Far more than can be solved on, even with the cells of the walls and with repeats.
_MAX_LISTED_CELLS = 500_000


class Contents(NamedTuple):
    points: Floats
    """Shape (points, 3)."""
    blocks: list[Block]
    remark: str = ""
    """Something about the file that its user should be told."""


def file_bytes(path: Path) -> bytes:
    """The content of an ordinary file. A pipe or a device could keep a reader waiting."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DomainError(f"cannot read {path}: it is a folder, a pipe or a device")
        if status.st_size > MAX_FILE_BYTES:
            raise DomainError(f"{path} is larger than the limit of {MAX_FILE_BYTES} bytes")
        return path.read_bytes()
    except OSError as error:
        raise DomainError(f"cannot read {path}: {error.strerror}") from None


def refuse_huge(cells: int) -> None:
    """For a reader to call as soon as it knows how many cells there are."""
    if cells > _MAX_LISTED_CELLS:
        raise DomainError(
            f"it has {cells} cells, far beyond the limit; save a coarser mesh, which is refined "
            "as the modes need"
        )


def in_space(points: ArrayLike) -> Floats:
    """Rows of up to three coordinates, filled up with zeros."""
    rows = np.asarray(points, dtype=float)
    if not rows.size:
        return np.empty((0, 3))
    if rows.ndim != 2 or rows.shape[1] > 3:
        raise ValueError("its points do not have one to three coordinates")
    return np.pad(rows, [(0, 0), (0, 3 - rows.shape[1])])


def by_position(labels: Integers, blocks: Iterable[Block]) -> list[Block]:
    """Blocks that name their nodes by these labels, with the labels' positions instead."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    if (np.diff(ordered) == 0).any():
        raise ValueError("two nodes have the same number")
    renumbered = []
    for block in blocks:
        places = np.searchsorted(ordered, block.nodes)
        if (places == len(labels)).any() or (ordered[places] != block.nodes).any():
            raise DomainError("a cell names a point that the mesh does not have")
        renumbered.append(block._replace(nodes=order[places]))
    return renumbered


def polygon_blocks(faces: Iterable[Sequence[int]]) -> list[Block]:
    """Flat cells that are given by their corners, in a block for each number of corners."""
    by_size: dict[int, list[Sequence[int]]] = {}
    for face in faces:
        by_size.setdefault(len(face), []).append(face)
    return [Block(polygon(size), np.array(rows, np.int64)) for size, rows in by_size.items()]


def combined(pieces: Iterable[Contents]) -> Contents:
    """Several pieces as one. Each keeps points of its own."""
    points: list[Floats] = [np.empty((0, 3))]
    blocks = []
    first = 0
    for piece in pieces:
        for block in piece.blocks:
            if ((block.nodes < 0) | (block.nodes >= len(piece.points))).any():
                raise DomainError("a cell names a point that the mesh does not have")
            blocks.append(block._replace(nodes=block.nodes + first))
        points.append(piece.points)
        first += len(piece.points)
    return Contents(np.concatenate(points), blocks)
