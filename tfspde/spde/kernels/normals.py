"""Standard normals by the ziggurat method of Marsaglia and Tsang, on NumPy's SFC64 stream.

NumPy's own sampler calls its generator through a pointer and branches on the sign. With the
generator inlined and the sign left in the integer, a normal costs a fraction of that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .simd import kernel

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


def normal_source(start: NDArray[np.uint64]) -> Callable[[Floats], None]:
    """A function that fills contiguous arrays with the normals of the stream at `start`."""
    state, widths = start.copy(), layers()

    def fill(out: Floats) -> None:
        _fill(state, widths, out.reshape(-1, copy=False))

    return fill


@kernel
def _advance(a: Any, b: Any, c: Any, count: Any) -> Any:
    """One step of Doty-Humphrey's SFC64: 64 bits, then the new state."""
    bits = a + b + count
    rotated = (c << _U(24)) | (c >> _U(40))
    return bits, b ^ (b >> _U(11)), c + (c << _U(3)), rotated + bits, count + _U(1)


@kernel
def next_bits(state: Any) -> Any:
    bits, state[0], state[1], state[2], state[3] = _advance(state[0], state[1], state[2], state[3])
    return bits


@kernel
def _uniform(state: Any) -> float:
    """In (0, 1]."""
    return ((next_bits(state) >> _U(11)) + _U(1)) * 2.0**-53


@kernel
def _candidate(bits: Any, widths: Floats) -> Any:
    """The low bits choose a layer, and the top 53 a signed place in it."""
    layer = bits & _U(LAYERS - 1)
    return layer, ((np.int64(bits) >> 10) | 1) * 2.0**-53 * widths[layer]


@kernel
def _settle(state: Any, widths: Floats, layer: Any, x: float) -> float:
    """Finish a draw that fell outside the part of its layer that lies wholly under the curve."""
    while abs(x) >= widths[layer + _U(1)]:
        if layer == 0:
            while True:
                beyond = -math.log(_uniform(state)) / widths[1]
                if -2 * math.log(_uniform(state)) > beyond * beyond:
                    return math.copysign(widths[1] + beyond, x)
        bottom = math.exp(-0.5 * widths[layer] ** 2)
        top = math.exp(-0.5 * widths[layer + _U(1)] ** 2)
        if bottom + _uniform(state) * (top - bottom) < math.exp(-0.5 * x * x):
            break
        layer, x = _candidate(next_bits(state), widths)
    return x


@kernel
def _fill(state: Any, widths: Floats, out: Floats) -> None:
    a, b, c, count = state[0], state[1], state[2], state[3]
    for index in range(len(out)):
        bits, a, b, c, count = _advance(a, b, c, count)
        layer, x = _candidate(bits, widths)
        if abs(x) >= widths[layer + _U(1)]:
            state[0], state[1], state[2], state[3] = a, b, c, count
            x = _settle(state, widths, layer, x)
            a, b, c, count = state[0], state[1], state[2], state[3]
        out[index] = x
    state[0], state[1], state[2], state[3] = a, b, c, count
