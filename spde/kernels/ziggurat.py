"""Standard normals from random bits, by the ziggurat method of Marsaglia and Tsang, in plain NumPy.

This file defines which normals a stream of bits gives. `normals` draws the same ones, compiled.

The area under exp(-x²/2) is covered by a stack of layers of equal area:

         ┌──┐
         ├──┴─┐           A word of 64 bits chooses a layer, and a signed place x within its
         ├────┴──┐        width. If the layer above is wider than |x|, the point lies under the
         ├───────┴───┐    curve, and x is the normal. That holds for more than 99 words in 100.
         └───────────┴──  Otherwise further words settle it, in the layer's wedge or in the tail.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tfspde.spde.arrays import Floats, Integers

Words = NDArray[np.uint64]

LAYERS = 1024
LAYER_BITS = 10
"""The lowest bits of a word, which choose the layer. The others give the place."""

# The rows of `ziggurat()`.
SCALE = 0
"""The layer's half-width over 2^53, which takes the integer of a place to x."""
SURE = 1
"""The half-width of the layer above. Within it, the layer lies wholly under the curve."""
BOTTOM = 2
TOP = 3
WIDTH = 4
"""The layer's half-width. A row of zeros follows, so the next number is always its `SURE`."""


@functools.cache
def layers() -> Floats:
    """Half-widths of the equal-area layers under exp(-x²/2), widest first and ending in 0.

    The first is the base: a rectangle out to the second, widened by the area of the tail.
    """
    # Bisect for the start of the tail with which the last layer ends at the top of the curve.
    low = 3.0
    high = 5.0
    for _ in range(54):
        middle = (low + high) / 2
        if len(_stacked(middle)) > LAYERS:
            high = middle
        else:
            low = middle
    return np.array([*_stacked(high)[:LAYERS], 0.0])


def _stacked(tail_start: float) -> list[float]:
    """The half-widths of layers with the area of the base, until the top or one too many."""
    height = math.exp(-(tail_start**2) / 2)
    tail_area = math.sqrt(math.pi / 2) * math.erfc(tail_start / math.sqrt(2))
    area = tail_start * height + tail_area
    widths = [area / height, tail_start]
    while len(widths) <= LAYERS:
        height += area / widths[-1]
        if height >= 1:
            break
        widths.append(math.sqrt(-2 * math.log(height)))
    return widths


@functools.cache
def ziggurat() -> Floats:
    """A row for each layer's `SCALE`, `SURE`, `BOTTOM`, `TOP` and `WIDTH`, and one of zeros."""
    widths = layers()
    heights = [math.exp(-0.5 * width**2) for width in widths]
    scales = widths[:-1] * 2.0**-53
    return np.array([scales, widths[1:], heights[:-1], heights[1:], widths[:-1], np.zeros(LAYERS)])


def fill_plainly(state: Words, out: Floats) -> None:
    """Fill `out` with normals from the four words of an SFC64 generator, and move those on."""
    generator = np.random.SFC64(0)
    generator.state = {**generator.state, "state": {"state": state}}
    filled = 0
    while filled < len(out):
        # A normal takes at least one word, so the stream never gets ahead of the normals.
        normals = _normals(generator.random_raw(len(out) - filled), generator)
        out[filled : filled + len(normals)] = normals
        filled += len(normals)
    state[:] = generator.state["state"]["state"]


def _normals(words: Words, generator: np.random.SFC64) -> Floats:
    """The normals that begin among these words. The last may take more words from `generator`."""
    layer, x = _candidates(words)
    begins_normal = np.ones(len(words), bool)

    def words_after(index: int) -> Iterator[np.uint64]:
        for later in itertools.count(index + 1):
            if later < len(words):
                begins_normal[later] = False
                yield words[later]
            else:
                yield np.uint64(generator.random_raw())

    for index in np.flatnonzero(np.abs(x) >= ziggurat()[SURE, layer]):
        if begins_normal[index]:
            x[index] = _settled(layer[index], x[index], words_after(int(index)))
    return x[begins_normal]


def _candidates(words: Words) -> tuple[Integers, Floats]:
    """The layer of each word, and its place. The integer is made odd, to be symmetric about 0."""
    signed = words.view(np.int64)
    layer = signed & (LAYERS - 1)
    return layer, ((signed >> LAYER_BITS) | 1) * ziggurat()[SCALE, layer]


def _settled(layer: int, x: float, words: Iterator[np.uint64]) -> float:
    """Finish a draw that fell outside the part of its layer that lies wholly under the curve."""
    tables = ziggurat()
    while abs(x) >= tables[SURE, layer]:
        if layer == 0:
            return math.copysign(_from_tail(tables[SURE, 0], words), x)
        bottom = tables[BOTTOM, layer]
        height = bottom + _uniform(next(words)) * (tables[TOP, layer] - bottom)
        if height < math.exp(-0.5 * x * x):
            break
        (layer,), (x,) = _candidates(np.array([next(words)]))
    return x


def _from_tail(start: float, words: Iterator[np.uint64]) -> float:
    """A normal beyond `start`, by Marsaglia's rejection from an exponential."""
    while True:
        beyond = -math.log(_uniform(next(words))) / start
        if -2 * math.log(_uniform(next(words))) > beyond * beyond:
            return start + beyond


def _uniform(word: np.uint64) -> float:
    """A number in (0, 1], from the top 53 bits."""
    return ((int(word) >> 11) + 1) * 2.0**-53
