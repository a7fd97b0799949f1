"""The FFTs of circulant embedding, for 8 paths at a time."""

from typing import Any

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inner, kernel
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.normals import fill_across
from tfspde.spde.kernels.simd import ROW, entry, load, pack, store, transposed


@kernel
def synthesise(
    work: Floats,
    indices: Integers,
    table: Integers,
    panel: int,
    rows: Integers,
    normals: Floats,
    roots: Floats,
    kinds: Integers,
    out: Floats,
    column: int,
) -> None:
    """Scale each path's normals, let `table` transform them, and put them in columns of `out`."""
    for start in range(0, len(normals), ROW):
        count = min(ROW, len(normals) - start)
        _load_spectra(work, panel, normals[start : start + count], roots, kinds[start:])
        run_table(work, indices, table)
        _store_paths(work, rows, out, column + start, count)


@kernel
def synthesise_across(
    work: Floats,
    indices: Integers,
    table: Integers,
    panel: int,
    rows: Integers,
    words: Any,
    tables: Floats,
    roots: Floats,
    kinds: Integers,
    out: Floats,
    column: int,
) -> None:
    """The same with 8 trajectories in the lanes, whose normals are drawn on the way.

    `out` is (intervals, paths, trajectories).
    """
    for path in range(len(kinds)):
        fill_across(words, tables, work, panel, roots[kinds[path]], 1)
        run_table(work, indices, table)
        for m in range(len(rows)):
            at, to = entry(rows, m), (m * out.shape[1] + column + path) * ROW
            store(out, to, load(work, at))
            store(out, to + 4, load(work, at + 4))


@inner
def _load_spectra(
    work: Floats, panel: int, normals: Floats, roots: Floats, kinds: Integers
) -> None:
    """Put normals[p, k]·roots[kinds[p], k // 2] in row k and lane p of the panel."""
    width, last = normals.shape[1], len(normals) - 1
    for half in range(2):
        a, b = min(4 * half, last), min(4 * half + 1, last)
        c, d = min(4 * half + 2, last), min(4 * half + 3, last)
        p, q, r, s = kinds[a] * width, kinds[b] * width, kinds[c] * width, kinds[d] * width
        for start in range(0, width, 4):
            k = min(start, width - 4)
            rows = transposed(
                load(normals, a * width + k),
                load(normals, b * width + k),
                load(normals, c * width + k),
                load(normals, d * width + k),
            )
            for n in range(0, 4, 2):
                scale = pack(
                    entry(roots, (p + k + n) >> 1),
                    entry(roots, (q + k + n) >> 1),
                    entry(roots, (r + k + n) >> 1),
                    entry(roots, (s + k + n) >> 1),
                )
                store(work, panel + ROW * (k + n) + 4 * half, rows[n] * scale)
                store(work, panel + ROW * (k + n + 1) + 4 * half, rows[n + 1] * scale)


@inner
def _store_paths(work: Floats, rows: Integers, out: Floats, column: int, count: int) -> None:
    """out[m, column : column + count] ← the first lanes of the row at the offset rows[m]."""
    for m in range(len(rows)):
        at, to = entry(rows, m), m * out.shape[1] + column
        if count == ROW:
            store(out, to, load(work, at))
            store(out, to + 4, load(work, at + 4))
        else:
            for lane in range(count):
                out[m, column + lane] = work[at + lane]
