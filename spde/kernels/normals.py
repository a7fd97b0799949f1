"""Standard normals by the ziggurat method of Marsaglia and Tsang, on NumPy's SFC64 stream.

NumPy's own sampler calls its generator through a pointer and branches on the sign. With the
generator inlined and the sign left in the integer, a normal costs a fraction of that.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.cache import inlined, inner, kernel
from tfspde.spde.kernels.simd import ROW, entry, row_of_candidates

LAYERS = 1024
_U = np.uint64


@functools.cache
def layers() -> Floats:
    """Half-widths of the equal-area layers under exp(-x²/2), widest first and ending in 0.

    The first is the base: a rectangle out to the second, widened by the area of the tail.
    """

    def stack(edge: float) -> list[float]:
        height = math.exp(-(edge**2) / 2)
        area = edge * height + math.sqrt(math.pi / 2) * math.erfc(edge / math.sqrt(2))
        widths = [area / height, edge]
        while len(widths) <= LAYERS and (height := height + area / widths[-1]) < 1:
            widths.append(math.sqrt(-2 * math.log(height)))
        return widths

    low, high = 3.0, 5.0
    for _ in range(54):
        middle = (low + high) / 2
        low, high = (low, middle) if len(stack(middle)) > LAYERS else (middle, high)
    return np.array([*stack(high)[:LAYERS], 0.0])


@dataclass(frozen=True)
class Normals:
    """The streams of some trajectories, each going on from where it stands."""

    words: NDArray[np.uint64]
    """A state in each column, and below it room for the last bits."""
    streams: range

    @classmethod
    def of(cls, states: Sequence[NDArray[np.uint64]]) -> "Normals":
        words = np.zeros((5, max(ROW, len(states))), np.uint64)
        words[:4, : len(states)] = np.transpose(states)
        return cls(words, range(len(states)))

    def __len__(self) -> int:
        return len(self.streams)

    def copy(self) -> "Normals":
        return Normals(self.words.copy(), self.streams)

    def only(self, index: int) -> "Normals":
        """One of the streams. Drawing from it moves it on here too."""
        return Normals(self.words, self.streams[index : index + 1])

    def fill(self, out: Floats, first: int = 0, stop: int | None = None) -> None:
        """Fill out[n, first:stop] from stream n. `out` is contiguous, with three axes."""
        width, rows = out.shape[2], out.shape[1] if stop is None else stop
        flat = out.reshape(len(self), -1, copy=False)
        _fill_all(self.words, self.streams.start, ziggurat(), flat, first * width, rows * width)


@functools.cache
def ziggurat() -> Floats:
    """For each layer: its width over 2^53, that of the next, and the curve's height at both."""
    widths, heights = layers(), [math.exp(-0.5 * width**2) for width in layers()]
    return np.column_stack([widths[:-1] * 2.0**-53, widths[1:], heights[:-1], heights[1:]]).T.copy()


@inlined
def _advance(a: Any, b: Any, c: Any, count: Any) -> Any:
    """One step of Doty-Humphrey's SFC64: 64 bits, then the new state."""
    bits = a + b + count
    rotated = (c << _U(24)) | (c >> _U(40))
    return bits, b ^ (b >> _U(11)), c + (c << _U(3)), rotated + bits, count + _U(1)


@kernel
def next_bits(state: Any) -> Any:
    bits, state[0], state[1], state[2], state[3] = _advance(state[0], state[1], state[2], state[3])
    return bits


@inner
def _uniform(state: Any) -> float:
    """In (0, 1]."""
    return ((next_bits(state) >> _U(11)) + _U(1)) * 2.0**-53


@inlined
def _candidate(bits: Any, tables: Floats) -> Any:
    """The low bits choose a layer, and the top 53 a signed place in it."""
    layer = np.int64(bits & _U(LAYERS - 1))
    return layer, ((np.int64(bits) >> 10) | 1) * entry(tables, layer)


@inner
def _settle(state: Any, tables: Floats, layer: int, x: float) -> float:
    """Finish a draw that fell outside the part of its layer that lies wholly under the curve."""
    while abs(x) >= tables[1, layer]:
        if layer == 0:
            while True:
                beyond = -math.log(_uniform(state)) / tables[1, 0]
                if -2 * math.log(_uniform(state)) > beyond * beyond:
                    return math.copysign(tables[1, 0] + beyond, x)
        bottom, top = tables[2, layer], tables[3, layer]
        if bottom + _uniform(state) * (top - bottom) < math.exp(-0.5 * x * x):
            break
        layer, x = _candidate(next_bits(state), tables)
    return x


@inner
def _fill(state: Any, tables: Floats, out: Floats) -> None:
    a, b, c, count = state[0], state[1], state[2], state[3]
    for index in range(len(out)):
        bits, a, b, c, count = _advance(a, b, c, count)
        layer, x = _candidate(bits, tables)
        if abs(x) >= entry(tables, LAYERS + layer):
            state[0], state[1], state[2], state[3] = a, b, c, count
            x = _settle(state, tables, layer, x)
            a, b, c, count = state[0], state[1], state[2], state[3]
        out[index] = x
    state[0], state[1], state[2], state[3] = a, b, c, count


@kernel
def _fill_all(words: Any, stream: int, tables: Floats, out: Floats, first: int, stop: int) -> None:
    for n in range(len(out)):
        _fill(words[:4, stream + n], tables, out[n, first:stop])


@kernel
def fill_across(
    words: Any, tables: Floats, work: Floats, panel: int, scales: Floats, pairs: int
) -> None:
    """Fill lane n of a panel from stream n, with a scale for each row, or for each of `pairs`."""
    for row in range(len(scales) << pairs):
        at, scale = panel + ROW * row, entry(scales, row >> pairs)
        if row_of_candidates(words, tables, work, at, scale):
            for lane in range(ROW):
                layer, x = _candidate(words[4, lane], tables)
                if abs(x) >= tables[1, layer]:
                    work[at + lane] = _settle(words[:4, lane], tables, layer, x) * scale
