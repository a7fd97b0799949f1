"""The normals of `ziggurat`, compiled, on NumPy's SFC64 stream of bits.

NumPy's own sampler calls its generator through a pointer and branches on the sign. With the
generator inlined and the sign left in the integer, a normal costs a fraction of that.

The states of a batch of streams stand side by side, so that a vector can advance eight at once:

                stream 0  stream 1  ...  stream 7
    words[0]       a         a              a
    words[1]       b         b              b         the four words
    words[2]       c         c              c         of SFC64's state
    words[3]     count     count          count
    words[4]      bits      bits           bits       the last output, when eight are advanced
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import COMPILED, inlined, inner, kernel
from tfspde.spde.kernels.candidates import LAST_BITS, STATE_WORDS, sure_rows
from tfspde.spde.kernels.simd import ROW, entry, prefetch
from tfspde.spde.kernels.ziggurat import (
    BOTTOM,
    LAYER_BITS,
    LAYERS,
    SCALE,
    SURE,
    TOP,
    Words,
    fill_plainly,
    ziggurat,
)

# numba would make a float of an unsigned word and a signed number.
_unsigned = np.uint64
# The normals that eight streams give before the next eight have their turn. Fewer would not repay
# fetching the states, and the rows of more would not stay in the processor's first cache.
_ROWS_A_TURN = 64


@dataclass(frozen=True)
class Normals:
    """The streams of some trajectories, each going on from where it stands."""

    words: Words
    """A column for each stream, and at least 8 columns."""
    streams: range
    """The columns that are these streams."""

    @classmethod
    def of(cls, states: Sequence[Words] | Words) -> "Normals":
        """One stream from each of these states of SFC64."""
        words = np.zeros((STATE_WORDS + 1, max(ROW, len(states))), np.uint64)
        words[:STATE_WORDS, : len(states)] = np.transpose(states)
        return cls(words, range(len(states)))

    def __len__(self) -> int:
        return len(self.streams)

    def copy(self) -> "Normals":
        """Streams that will give the same normals, and leave these where they stand."""
        return Normals(self.words.copy(), self.streams)

    def only(self, index: int) -> "Normals":
        """One of the streams. Drawing from it moves it on here too."""
        return Normals(self.words, self.streams[index : index + 1])

    def fill(self, out: Floats, first: int = 0, stop: int | None = None) -> None:
        """Fill out[n, first:stop] from stream n. `out` is contiguous, with three axes."""
        _, rows, width = out.shape
        begin = first * width
        end = (rows if stop is None else stop) * width
        flat = out.reshape(len(self), -1, copy=False)
        if COMPILED:
            _fill_each(self.words, self.streams.start, ziggurat(), flat, begin, end)
            return
        for stream, numbers in zip(self.streams, flat, strict=True):
            fill_plainly(self.words[:STATE_WORDS, stream], numbers[begin:end])

    def fill_across(self, out: Floats, scales: Floats) -> None:
        """Fill the last axis of `out` from streams that are `side_by_side`.

        One normal of every stream is drawn for each of `scales`, and multiplied by it.
        """
        _fill_by_eights(self.words, room_for_eight(), ziggurat(), out.ravel(), scales.ravel())


def room_for_eight() -> Words:
    """For the words of the eight streams that a kernel has at hand."""
    return np.empty((STATE_WORDS + 1, ROW), np.uint64)


def side_by_side(streams: object) -> TypeGuard[Normals]:
    """Whether these streams can be drawn from eight at once, one in each lane of a row."""
    return COMPILED and isinstance(streams, Normals) and len(streams) >= ROW


@inlined
def _advance(a: Any, b: Any, c: Any, count: Any) -> Any:
    """One step of Doty-Humphrey's SFC64. Gives 64 bits, and then the four words of the state."""
    bits = a + b + count
    rotated = (c << _unsigned(24)) | (c >> _unsigned(40))
    next_a = b ^ (b >> _unsigned(11))
    next_b = c + (c << _unsigned(3))
    next_c = rotated + bits
    return bits, next_a, next_b, next_c, count + _unsigned(1)


@inlined
def _read_state(state: Words) -> Any:
    return state[0], state[1], state[2], state[3]


@inlined
def _write_state(state: Words, a: Any, b: Any, c: Any, count: Any) -> None:
    state[0] = a
    state[1] = b
    state[2] = c
    state[3] = count


@kernel
def next_bits(state: Words) -> Any:
    """The next 64 bits of the stream with this state, which is moved on."""
    bits, a, b, c, count = _advance(state[0], state[1], state[2], state[3])
    _write_state(state, a, b, c, count)
    return bits


@inner
def _uniform(state: Words) -> float:
    """A number in (0, 1], from the top 53 bits."""
    return ((next_bits(state) >> _unsigned(11)) + _unsigned(1)) * 2.0**-53


@inlined
def _candidate(bits: Any, tables: Floats) -> Any:
    """The layer that the low bits choose, and the signed place in it that the others give."""
    layer = np.int64(bits & _unsigned(LAYERS - 1))
    place = (np.int64(bits) >> LAYER_BITS) | 1
    return layer, place * entry(tables, SCALE * LAYERS + layer)


@inner
def _settle(state: Words, tables: Floats, layer: int, x: float) -> float:
    """Finish a draw that fell outside the part of its layer that lies wholly under the curve."""
    while abs(x) >= tables[SURE, layer]:
        if layer == 0:
            tail_start = tables[SURE, 0]
            while True:
                beyond = -math.log(_uniform(state)) / tail_start
                if -2 * math.log(_uniform(state)) > beyond * beyond:
                    return math.copysign(tail_start + beyond, x)
        bottom = tables[BOTTOM, layer]
        height = bottom + _uniform(state) * (tables[TOP, layer] - bottom)
        if height < math.exp(-0.5 * x * x):
            break
        layer, x = _candidate(next_bits(state), tables)
    return x


@inner
def _fill(state: Words, tables: Floats, out: Floats) -> None:
    """Fill `out` from one stream. The state stays in registers but for the rare `_settle`."""
    a, b, c, count = _read_state(state)
    for index in range(len(out)):
        bits, a, b, c, count = _advance(a, b, c, count)
        layer, x = _candidate(bits, tables)
        if abs(x) >= entry(tables, SURE * LAYERS + layer):
            _write_state(state, a, b, c, count)
            x = _settle(state, tables, layer, x)
            a, b, c, count = _read_state(state)
        out[index] = x
    _write_state(state, a, b, c, count)


@inlined
def scatter(
    state: Words,
    tables: Floats,
    out: Floats,
    start: int,
    targets: Integers,
    scales: Floats,
    first_scale: int,
) -> None:
    """As `_fill`, but normal n goes to start + targets[n], times scales.flat[first_scale + n]."""
    a, b, c, count = _read_state(state)
    for n in range(len(targets)):
        bits, a, b, c, count = _advance(a, b, c, count)
        layer, x = _candidate(bits, tables)
        if abs(x) >= entry(tables, SURE * LAYERS + layer):
            _write_state(state, a, b, c, count)
            x = _settle(state, tables, layer, x)
            a, b, c, count = _read_state(state)
        target = start + entry(targets, n)
        out[_unsigned(target)] = x * entry(scales, first_scale + n)
        # A box's modes come by parity, so a panel's next turn is two rows on. In between come all
        # other panels, which are more than the processor can follow by itself.
        prefetch(out, target + 2 * ROW)
    _write_state(state, a, b, c, count)


@kernel
def _fill_each(
    words: Words, first_stream: int, tables: Floats, out: Floats, begin: int, end: int
) -> None:
    """Fill out[n, begin:end] from the stream in the column first_stream + n."""
    for n in range(len(out)):
        _fill(words[:STATE_WORDS, first_stream + n], tables, out[n, begin:end])


@kernel
def fill_across(
    words: Words, tables: Floats, work: Floats, panel: int, scales: Floats, doublings: int
) -> None:
    """Fill lane n of a panel from stream n. Each of `scales` multiplies 2^doublings rows."""
    _fill_rows(words, tables, work, scales, (panel, ROW, doublings))


@inner
def _fill_rows(
    words: Words, tables: Floats, out: Floats, scales: Floats, places: tuple[int, int, int]
) -> None:
    """Fill rows from 8 streams. `sure_rows` says what `places` holds."""
    start, stride, doublings = places
    end = len(scales) << doublings
    row = 0
    while row < end:
        row = sure_rows(words, tables, out, scales, places, row, end)
        if row < end:
            settle_row(words, tables, out, start + row * stride, scales[row >> doublings])
            row += 1


@inner
def settle_row(words: Words, tables: Floats, out: Floats, at: int, scale: float) -> None:
    """Replace those of the last row's candidates that are not sure."""
    for lane in range(ROW):
        layer, x = _candidate(words[LAST_BITS, lane], tables)
        if abs(x) >= tables[SURE, layer]:
            out[at + lane] = _settle(words[:STATE_WORDS, lane], tables, layer, x) * scale


@inlined
def copy_eight(to: Words, to_first: int, source: Words, source_first: int) -> None:
    """Copy the states of eight streams, from these columns on."""
    for word in range(STATE_WORDS):
        for lane in range(ROW):
            to[word, _unsigned(to_first + lane)] = source[word, _unsigned(source_first + lane)]


@kernel
def _fill_by_eights(
    words: Words, eight: Words, tables: Floats, out: Floats, scales: Floats
) -> None:
    """Fill `out` with a row for each of `scales` and a column for each stream.

    `eight` is room for the words of the streams at hand.
    """
    streams = words.shape[1]
    whole = streams - streams % ROW
    rows_a_turn = _ROWS_A_TURN if whole > ROW else max(len(scales), 1)
    for top in range(0, len(scales), rows_a_turn):
        of_the_turn = scales[top : top + rows_a_turn]
        for first in range(0, whole, ROW):
            copy_eight(eight, 0, words, first)
            _fill_rows(eight, tables, out, of_the_turn, (top * streams + first, streams, 0))
            copy_eight(words, first, eight, 0)

    for stream in range(whole, streams):
        for row in range(len(scales)):
            at = row * streams + stream
            _fill(words[:STATE_WORDS, stream], tables, out[at : at + 1])
            out[at] *= scales[row]
