"""White noise that the time loop draws itself, straight into the work array.

It takes the same normals as `noise.cholesky.WhiteSampler`, and gives the same numbers to the last
bit. But they pass through no window in memory, and the loop need not return to Python for more.
"""

from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, on_demand
from tfspde.spde.kernels.candidates import STATE_WORDS, sure_rows
from tfspde.spde.kernels.normals import scatter, settle_row
from tfspde.spde.kernels.simd import ROW, entry, spread_row, store
from tfspde.spde.kernels.ziggurat import Words

# An unsigned index spares the test for a negative one.
_unsigned = np.uint64


class WhiteNoise(NamedTuple):
    """What the loop draws from, and where to."""

    words: Words
    """Those of the batch's `Normals`, which are moved on."""
    eight: Words
    """Room for the words of the streams at hand."""
    ziggurat: Floats
    targets: Integers
    """For each path in the order in which it is drawn, its offset in the work array."""
    deviations: Floats
    """Shape (distinct lengths, paths)."""
    length_of_interval: Integers
    """Each interval's row of `deviations`."""


_NO_WORDS = np.zeros((0, 0), np.uint64)
_NO_TABLE = np.zeros((0, 0))
_NO_INDICES = np.zeros(0, np.int64)
NOT_DRAWN = WhiteNoise(_NO_WORDS, _NO_WORDS, _NO_TABLE, _NO_INDICES, _NO_TABLE, _NO_INDICES)
"""For a loop that is handed its noise."""


@inlined
def draw(work: Floats, white: WhiteNoise, interval: int, streams: int, lanes: int) -> None:
    """One interval's noise, from so many streams of `eight`, for a work array of 1 or 8 lanes."""
    first = entry(white.length_of_interval, interval) * len(white.targets)
    if streams == ROW:
        _draw_rows(work, white.eight, white.ziggurat, white.targets, white.deviations, first)
    else:
        tables = white.ziggurat, white.targets, white.deviations
        _draw_lanes(work, white.eight, tables, first, streams, lanes)


@on_demand
def _draw_rows(
    work: Floats, eight: Words, ziggurat: Floats, targets: Integers, deviations: Floats, first: int
) -> None:
    """From eight streams at once. The paths' deviations stand from the index `first` on."""
    paths = len(targets)
    path = 0
    while path < paths:
        path = sure_rows(eight, ziggurat, work, deviations, (targets, first), path, paths)
        if path < paths:
            settle_row(eight, ziggurat, work, entry(targets, path), entry(deviations, first + path))
            path += 1


@on_demand
def _draw_lanes(
    work: Floats,
    eight: Words,
    tables: tuple[Floats, Integers, Floats],
    first: int,
    streams: int,
    lanes: int,
) -> None:
    """From one stream after the other. Spare lanes repeat the last, so that is drawn first."""
    ziggurat, targets, deviations = tables
    for lane in range(streams - 1, -1, -1):
        scatter(eight[:STATE_WORDS, lane], ziggurat, work, lane, targets, deviations, first)
        if lanes == ROW and lane == streams - 1:
            for path in range(len(targets)):
                row = entry(targets, path)
                store(work, row, spread_row(work, row + lane))


@inlined
def copy_streams(to: Words, to_first: int, source: Words, source_first: int, count: int) -> None:
    """Copy the states of so many streams, from these columns on."""
    for word in range(STATE_WORDS):
        for stream in range(count):
            value = entry(source, word * source.shape[1] + source_first + stream)
            to[_unsigned(word), _unsigned(to_first + stream)] = value
