"""The FFTs of circulant embedding, for 8 paths at a time. `noise.synthesis` has the plain version.

The spectra of 8 paths are put in the lanes of a panel, in two rows a frequency: the real and the
imaginary part. A table of instructions transforms the panel, and leaves step m of the paths in the
row at the offset `results[m]`.
"""

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inner, kernel
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.normals import copy_eight, fill_across
from tfspde.spde.kernels.simd import LANES, ROW, entry, load, pack, store, transposed
from tfspde.spde.kernels.ziggurat import Words


@kernel
def synthesise(
    work: Floats,
    indices: Integers,
    table: Integers,
    spectra: int,
    results: Integers,
    normals: Floats,
    deviations: Floats,
    kinds: Integers,
    out: Floats,
    column: int,
) -> None:
    """Turn each row of `normals` into a path of one trajectory, with 8 paths in the lanes.

    Path p has the `deviations[kinds[p]]`, and goes to out[:, column + p].
    """
    for start in range(0, len(normals), ROW):
        count = min(ROW, len(normals) - start)
        _load_spectra(work, spectra, normals[start : start + count], deviations, kinds[start:])
        run_table(work, indices, table)
        _store_paths(work, results, out, column + start, count)


@kernel
def synthesise_across(
    work: Floats,
    indices: Integers,
    table: Integers,
    spectra: int,
    results: Integers,
    words: Words,
    eight: Words,
    ziggurat: Floats,
    deviations: Floats,
    kinds: Integers,
    out: Floats,
    column: int,
) -> None:
    """Draw a path of each of `kinds` from each whole 8 of streams, with those in the lanes.

    Path p has the `deviations[kinds[p]]`, and goes to out[:, column + p, :]. `eight` is room for
    the words of the streams at hand.
    """
    _, paths, streams = out.shape
    for first in range(0, streams - streams % ROW, ROW):
        copy_eight(eight, 0, words, first)
        for path in range(len(kinds)):
            # A frequency's real and imaginary parts share one deviation.
            fill_across(eight, ziggurat, work, spectra, deviations[kinds[path]], 1)
            run_table(work, indices, table)
            for m in range(len(results)):
                source = entry(results, m)
                target = (m * paths + column + path) * streams + first
                store(out, target, load(work, source))
                store(out, target + LANES, load(work, source + LANES))
        copy_eight(words, first, eight, 0)


@inner
def _load_spectra(
    work: Floats, spectra: int, normals: Floats, deviations: Floats, kinds: Integers
) -> None:
    """Put normals[p, k]·deviations[kinds[p], k // 2] in row k and lane p of the panel `spectra`.

    It goes by squares of 4 paths and 4 normals. Spare lanes repeat the last path.
    """
    width = normals.shape[1]
    last = len(normals) - 1
    for half in range(2):
        lane = LANES * half
        a = min(lane, last)
        b = min(lane + 1, last)
        c = min(lane + 2, last)
        d = min(lane + 3, last)
        # Where those paths' deviations would begin, if each stood twice.
        for_a = kinds[a] * width
        for_b = kinds[b] * width
        for_c = kinds[c] * width
        for_d = kinds[d] * width
        for start in range(0, width, LANES):
            k = min(start, width - LANES)  # The last square may overlap the one before.
            rows = transposed(
                load(normals, a * width + k),
                load(normals, b * width + k),
                load(normals, c * width + k),
                load(normals, d * width + k),
            )
            for n in range(0, LANES, 2):
                scale = pack(
                    entry(deviations, (for_a + k + n) >> 1),
                    entry(deviations, (for_b + k + n) >> 1),
                    entry(deviations, (for_c + k + n) >> 1),
                    entry(deviations, (for_d + k + n) >> 1),
                )
                real_part = spectra + ROW * (k + n) + lane
                store(work, real_part, rows[n] * scale)
                store(work, real_part + ROW, rows[n + 1] * scale)


@inner
def _store_paths(work: Floats, results: Integers, out: Floats, column: int, count: int) -> None:
    """out[m, column : column + count] ← the first lanes of the row at the offset results[m]."""
    for m in range(len(results)):
        source = entry(results, m)
        if count == ROW:
            target = m * out.shape[1] + column
            store(out, target, load(work, source))
            store(out, target + LANES, load(work, source + LANES))
        else:
            for lane in range(count):
                out[m, column + lane] = work[source + lane]
