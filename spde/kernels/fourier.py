"""Complex FFTs down a panel, in place, in passes of radix 2, 3, 4 and 5.

A complex entry is two rows, the real part first. Each lane is a transform of its own.

A pass cuts the entries into blocks, and each block into `radix` parts of `span` entries. A
*butterfly* takes the j-th entry of each part, and replaces them by their small Fourier transform,
times the twiddle factors exp(2πi·jk / (radix·span)). With radix 2 and span 4:

    entry       0  1  2  3 │ 4  5  6  7
    butterfly   0  1  2  3 │ 0  1  2  3

Each part is then a block of the next pass. This is decimation in frequency, and it leaves the
entries in digit-reversed order. A pointwise function does not care, so they are never sorted: the
way back from the grid is the transpose, which takes them in that order.

Within this file a complex number z is a pair of vectors: its real and its imaginary part.
"""

import math
from typing import Any, NamedTuple

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner
from tfspde.spde.kernels.simd import LANES, ROW, constant, entry, load, multiply_add, spread, store

ENTRY = 2 * ROW
"""The numbers in a complex entry of a panel."""


class Pass(NamedTuple):
    """One pass, as it stands among the indices."""

    radix: int
    first_entry: int
    blocks: int
    span: int
    twiddles: int
    """The offset of the factors' cosines and sines: radix - 1 pairs for each j."""


PASS_LENGTH = len(Pass._fields)

# When a butterfly multiplies by its twiddle factors.
_NEVER = 0
_BEFORE = 1
_AFTER = 2

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH = math.cos(2 * math.pi / 5)
_SIN_FIFTH = math.sin(2 * math.pi / 5)
_COS_TWO_FIFTHS = math.cos(4 * math.pi / 5)
_SIN_TWO_FIFTHS = math.sin(4 * math.pi / 5)


@inner
def fft(work: Floats, indices: Integers, panel: int, at: int, passes: int, back: int) -> None:
    """Run the `passes` that stand in `indices` from `at` on, or if `back` their transpose."""
    # Swapping the real and imaginary parts gives the conjugate transform.
    real = panel + ROW if back else panel
    to_imaginary = -ROW if back else ROW
    for n in range(passes):
        fields = at + PASS_LENGTH * (passes - 1 - n if back else n)
        radix = entry(indices, fields)
        start = real + ENTRY * entry(indices, fields + 1)
        blocks = entry(indices, fields + 2)
        span = entry(indices, fields + 3)
        twiddles = entry(indices, fields + 4)
        # Three calls, so that each is compiled with its last argument known.
        if span == 1:
            _pass(work, radix, start, to_imaginary, blocks, 1, twiddles, _NEVER)
        elif back:
            _pass(work, radix, start, to_imaginary, blocks, span, twiddles, _BEFORE)
        else:
            _pass(work, radix, start, to_imaginary, blocks, span, twiddles, _AFTER)


@inlined
def _pass(
    work: Floats,
    radix: int,
    start: int,
    to_imaginary: int,
    blocks: int,
    span: int,
    twiddles: int,
    when: int,
) -> None:
    stride = span * ENTRY
    for block in range(blocks):
        for j in range(span):
            first = start + block * radix * stride + j * ENTRY
            factors = twiddles + 2 * (radix - 1) * j
            for half in range(2):
                butterfly = (first + LANES * half, to_imaginary, stride, factors, when)
                if radix == 4:
                    _radix_four(work, butterfly)
                elif radix == 2:
                    _radix_two(work, butterfly)
                elif radix == 3:
                    _radix_three(work, butterfly)
                else:
                    _radix_five(work, butterfly)


@inlined
def _twiddled(work: Floats, factors: int, k: int, z: Any) -> Any:
    """z times a butterfly's k-th twiddle factor, for k ≥ 1."""
    cosine = spread(work, factors + 2 * k - 2)
    sine = spread(work, factors + 2 * k - 1)
    real = multiply_add(z[0], cosine, z[1] * sine * constant(-1.0))
    imaginary = multiply_add(z[0], sine, z[1] * cosine)
    return real, imaginary


@inlined
def _take(work: Floats, butterfly: Any, k: int) -> Any:
    """A butterfly's k-th input."""
    first, to_imaginary, stride, factors, when = butterfly
    at = first + k * stride
    z = load(work, at), load(work, at + to_imaginary)
    if k and when == _BEFORE:
        return _twiddled(work, factors, k, z)
    return z


@inlined
def _put(work: Floats, butterfly: Any, k: int, z: Any) -> None:
    """Make z a butterfly's k-th output."""
    first, to_imaginary, stride, factors, when = butterfly
    if k and when == _AFTER:
        z = _twiddled(work, factors, k, z)
    at = first + k * stride
    store(work, at, z[0])
    store(work, at + to_imaginary, z[1])


@inlined
def _sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _plus(a: Any, factor: float, b: Any) -> Any:
    """a + factor·b, for a real factor."""
    real = multiply_add(b[0], constant(factor), a[0])
    imaginary = multiply_add(b[1], constant(factor), a[1])
    return real, imaginary


@inlined
def _plus_i(a: Any, factor: float, b: Any) -> Any:
    """a + i·factor·b, for a real factor."""
    real = multiply_add(b[1], constant(-factor), a[0])
    imaginary = multiply_add(b[0], constant(factor), a[1])
    return real, imaginary


@inlined
def _radix_two(work: Floats, butterfly: Any) -> None:
    both, gap = _sum_and_difference(_take(work, butterfly, 0), _take(work, butterfly, 1))
    _put(work, butterfly, 0, both)
    _put(work, butterfly, 1, gap)


@inlined
def _radix_three(work: Floats, butterfly: Any) -> None:
    first = _take(work, butterfly, 0)
    both, gap = _sum_and_difference(_take(work, butterfly, 1), _take(work, butterfly, 2))
    _put(work, butterfly, 0, _plus(first, 1.0, both))
    cosines = _plus(first, -0.5, both)
    _put(work, butterfly, 1, _plus_i(cosines, _SIN_THIRD, gap))
    _put(work, butterfly, 2, _plus_i(cosines, -_SIN_THIRD, gap))


@inlined
def _radix_four(work: Floats, butterfly: Any) -> None:
    even, even_gap = _sum_and_difference(_take(work, butterfly, 0), _take(work, butterfly, 2))
    odd, odd_gap = _sum_and_difference(_take(work, butterfly, 1), _take(work, butterfly, 3))
    both, gap = _sum_and_difference(even, odd)
    _put(work, butterfly, 0, both)
    _put(work, butterfly, 2, gap)
    _put(work, butterfly, 1, _plus_i(even_gap, 1.0, odd_gap))
    _put(work, butterfly, 3, _plus_i(even_gap, -1.0, odd_gap))


@inlined
def _radix_five(work: Floats, butterfly: Any) -> None:
    """The outputs k and 5 - k share their cosine terms, and have opposite sine terms."""
    first = _take(work, butterfly, 0)
    near, near_gap = _sum_and_difference(_take(work, butterfly, 1), _take(work, butterfly, 4))
    far, far_gap = _sum_and_difference(_take(work, butterfly, 2), _take(work, butterfly, 3))
    _put(work, butterfly, 0, _plus(_plus(first, 1.0, near), 1.0, far))

    cosines = _plus(_plus(first, _COS_FIFTH, near), _COS_TWO_FIFTHS, far)
    sines = _plus(near_gap, _SIN_TWO_FIFTHS / _SIN_FIFTH, far_gap)
    _put(work, butterfly, 1, _plus_i(cosines, _SIN_FIFTH, sines))
    _put(work, butterfly, 4, _plus_i(cosines, -_SIN_FIFTH, sines))

    cosines = _plus(_plus(first, _COS_TWO_FIFTHS, near), _COS_FIFTH, far)
    sines = _plus(near_gap, -_SIN_FIFTH / _SIN_TWO_FIFTHS, far_gap)
    _put(work, butterfly, 2, _plus_i(cosines, _SIN_TWO_FIFTHS, sines))
    _put(work, butterfly, 3, _plus_i(cosines, -_SIN_TWO_FIFTHS, sines))
