"""Complex FFTs down a panel, in place, in passes of radix 2, 3, 4 and 5.

A complex entry is two rows, the real part first. Towards the grid the passes decimate in frequency
and leave the entries in digit-reversed order. A pointwise function does not care, so they are never
sorted: the way back is the transpose, which takes them in that order.
"""

import math
from typing import Any

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner
from tfspde.spde.kernels.simd import ROW, constant, entry, load, multiply_add, spread, store

_ENTRY = 2 * ROW
_NEVER, _BEFORE, _AFTER = range(3)
"""When a pass multiplies by its twiddle factors."""
_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _SIN_5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_25, _SIN_25 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


@inner
def fft(work: Floats, indices: Integers, panel: int, at: int, passes: int, back: int) -> None:
    """Each pass is (radix, first entry, blocks, entries a block / radix, twiddles' offset)."""
    # Swapping the real and imaginary parts gives the conjugate transform.
    real, imaginary = (panel + ROW, -ROW) if back else (panel, ROW)
    for n in range(passes):
        own = at + 5 * (passes - 1 - n if back else n)
        radix, start = entry(indices, own), real + _ENTRY * entry(indices, own + 1)
        blocks, span = entry(indices, own + 2), entry(indices, own + 3)
        twiddles = entry(indices, own + 4)
        if span == 1:
            _pass(work, radix, start, imaginary, blocks, 1, twiddles, _NEVER)
        elif back:
            _pass(work, radix, start, imaginary, blocks, span, twiddles, _BEFORE)
        else:
            _pass(work, radix, start, imaginary, blocks, span, twiddles, _AFTER)


@inlined
def _pass(
    work: Floats,
    radix: int,
    start: int,
    imaginary: int,
    blocks: int,
    span: int,
    twiddles: int,
    when: int,
) -> None:
    step = span * _ENTRY
    for block in range(blocks):
        for j in range(span):
            at, own = start + block * radix * step + j * _ENTRY, twiddles + 2 * (radix - 1) * j
            for half in range(2):
                place = (at + 4 * half, imaginary, step, own, when)
                if radix == 4:
                    _four(work, place)
                elif radix == 2:
                    _two(work, place)
                elif radix == 3:
                    _three(work, place)
                else:
                    _five(work, place)


@inlined
def _turned(work: Floats, at: int, z: Any) -> Any:
    cosine, sine = spread(work, at), spread(work, at + 1)
    return (
        multiply_add(z[0], cosine, z[1] * sine * constant(-1.0)),
        multiply_add(z[0], sine, z[1] * cosine),
    )


@inlined
def _take(work: Floats, place: Any, k: int) -> Any:
    at, imaginary, step, twiddles, when = place
    z = load(work, at + k * step), load(work, at + k * step + imaginary)
    return _turned(work, twiddles + 2 * k - 2, z) if k and when == _BEFORE else z


@inlined
def _put(work: Floats, place: Any, k: int, z: Any) -> None:
    at, imaginary, step, twiddles, when = place
    if k and when == _AFTER:
        z = _turned(work, twiddles + 2 * k - 2, z)
    store(work, at + k * step, z[0])
    store(work, at + k * step + imaginary, z[1])


@inlined
def _sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _plus(a: Any, factor: float, b: Any) -> Any:
    """a + factor·b"""
    return multiply_add(b[0], constant(factor), a[0]), multiply_add(b[1], constant(factor), a[1])


@inlined
def _put_pair(work: Floats, place: Any, k: int, mirror: int, a: Any, factor: float, b: Any) -> None:
    """a ± i·factor·b, at k and at its mirror."""
    up, down = constant(factor), constant(-factor)
    _put(work, place, k, (multiply_add(b[1], down, a[0]), multiply_add(b[0], up, a[1])))
    _put(work, place, mirror, (multiply_add(b[1], up, a[0]), multiply_add(b[0], down, a[1])))


@inlined
def _two(work: Floats, place: Any) -> None:
    both, gap = _sum_and_difference(_take(work, place, 0), _take(work, place, 1))
    _put(work, place, 0, both)
    _put(work, place, 1, gap)


@inlined
def _three(work: Floats, place: Any) -> None:
    first = _take(work, place, 0)
    both, gap = _sum_and_difference(_take(work, place, 1), _take(work, place, 2))
    _put(work, place, 0, _plus(first, 1.0, both))
    _put_pair(work, place, 1, 2, _plus(first, -0.5, both), _SIN_3, gap)


@inlined
def _four(work: Floats, place: Any) -> None:
    even, even_gap = _sum_and_difference(_take(work, place, 0), _take(work, place, 2))
    odd, odd_gap = _sum_and_difference(_take(work, place, 1), _take(work, place, 3))
    both, gap = _sum_and_difference(even, odd)
    _put(work, place, 0, both)
    _put(work, place, 2, gap)
    _put_pair(work, place, 1, 3, even_gap, 1.0, odd_gap)


@inlined
def _five(work: Floats, place: Any) -> None:
    first = _take(work, place, 0)
    near, near_gap = _sum_and_difference(_take(work, place, 1), _take(work, place, 4))
    far, far_gap = _sum_and_difference(_take(work, place, 2), _take(work, place, 3))
    _put(work, place, 0, _plus(_plus(first, 1.0, near), 1.0, far))
    middle = _plus(_plus(first, _COS_5, near), _COS_25, far)
    _put_pair(work, place, 1, 4, middle, _SIN_5, _plus(near_gap, _SIN_25 / _SIN_5, far_gap))
    middle = _plus(_plus(first, _COS_25, near), _COS_5, far)
    _put_pair(work, place, 2, 3, middle, _SIN_25, _plus(near_gap, -_SIN_5 / _SIN_25, far_gap))
