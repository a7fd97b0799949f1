"""Complex FFTs down a panel, in place, in passes of any of the `RADICES`.

A complex entry is two rows, the real part first. Each lane is a transform of its own.

A pass cuts the entries into blocks, and each block into `radix` parts of `span` entries. A
*butterfly* takes the j-th entry of each part, and replaces them by their small Fourier transform,
times its twiddle factors if the pass has any. With radix 2 and span 4:

    entry       0  1  2  3 │ 4  5  6  7
    butterfly   0  1  2  3 │ 0  1  2  3

Each part is then a block of the next pass. This is decimation in frequency, and it leaves the
entries out of order (see `space.factors.Fourier`). A pointwise function does not care, so they are
never sorted: the way back from the grid is the transpose, which takes them in that order.

A pass is one intrinsic (see `simd`), since numba would take many times as long over its arithmetic.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.butterflies import Complex, Inputs, transform
from tfspde.spde.kernels.cache import on_demand
from tfspde.spde.kernels.simd import (
    ROW,
    compiled_form_of,
    emit_prefetch,
    emit_vector,
    entry,
    register_lanes,
)

ENTRY = 2 * ROW
"""The numbers in a complex entry of a panel."""
RADICES = (2, 3, 4, 5, 6, 7, 8)
NO_TWIDDLES = -1
NOTHING_AHEAD = 0
"""No panel begins here, and it is what a row of the table is filled up with."""


class Pass(NamedTuple):
    """One pass, as it stands among the indices."""

    radix: int
    first_entry: int
    blocks: int
    span: int
    twiddles: int
    """The offset of their cosines and sines, radix - 1 pairs for each j; or `NO_TWIDDLES`."""


PASS_LENGTH = len(Pass._fields)

# When a butterfly multiplies by its twiddle factors.
_NEVER = 0
_BEFORE = 1
_AFTER = 2

# Up to this radix, the twiddle factors stay in registers for both halves of a row.
_LARGEST_WITH_SPARE_REGISTERS = 4

_INDEX = ir.IntType(64)


@on_demand
def fft(
    work: Floats, indices: Integers, panel: int, at: int, passes: int, back: int, ahead: int
) -> None:
    """Run the `passes` that stand in `indices` from `at` on, or if `back` their transpose.

    Unless `ahead` is `NOTHING_AHEAD`, the panel at that offset is fetched into the cache meanwhile.
    Each butterfly asks for one entry, and all passes together have about as many as there are.
    """
    for n in range(passes):
        fields = at + PASS_LENGTH * (passes - 1 - n if back else n)
        radix = entry(indices, fields)
        start = panel + ENTRY * entry(indices, fields + 1)
        blocks = entry(indices, fields + 2)
        span = entry(indices, fields + 3)
        twiddles = entry(indices, fields + 4)
        if radix == 4:
            _radix_4(work, start, blocks, span, twiddles, back, ahead)
        elif radix == 6:
            _radix_6(work, start, blocks, span, twiddles, back, ahead)
        elif radix == 5:
            _radix_5(work, start, blocks, span, twiddles, back, ahead)
        elif radix == 3:
            _radix_3(work, start, blocks, span, twiddles, back, ahead)
        elif radix == 8:
            _radix_8(work, start, blocks, span, twiddles, back, ahead)
        elif radix == 7:
            _radix_7(work, start, blocks, span, twiddles, back, ahead)
        else:
            _radix_2(work, start, blocks, span, twiddles, back, ahead)
        if ahead != NOTHING_AHEAD:
            ahead += ENTRY * blocks * span


def _pass_of(radix: int) -> Any:
    """`run_pass` as a function of its own, so that a study compiles only the radices it takes."""

    def run(
        work: Floats, start: int, blocks: int, span: int, twiddles: int, back: int, ahead: int
    ) -> None:
        run_pass(work, radix, start, blocks, span, twiddles, back, ahead)

    run.__name__ = run.__qualname__ = f"_radix_{radix}"
    return on_demand(run)


_radix_2, _radix_3, _radix_4, _radix_5, _radix_6, _radix_7, _radix_8 = map(_pass_of, RADICES)


def plain_pass(
    work: Floats,
    radix: int,
    start: int,
    blocks: int,
    span: int,
    twiddles: int,
    back: int,
    ahead: int,
) -> None:
    """What `run_pass` does, in NumPy."""
    rows = work[start : start + blocks * radix * span * ENTRY].reshape(blocks, radix, span, 2, ROW)
    entries = rows[..., 0, :] + 1j * rows[..., 1, :]
    factors = np.ones((radix, span, 1), complex)
    if twiddles != NO_TWIDDLES:
        numbers = work[twiddles : twiddles + 2 * (radix - 1) * span]
        factors[1:, :, 0] = numbers.view(complex).reshape(span, radix - 1).T
    if back:
        entries = np.fft.fft(entries * factors.conj(), axis=1)
    else:
        entries = np.fft.ifft(entries, axis=1, norm="forward") * factors
    rows[..., 0, :] = entries.real
    rows[..., 1, :] = entries.imag


@compiled_form_of(plain_pass)
def run_pass(
    _: Any,
    work: Any,
    radix: Any,
    start: Any,
    blocks: Any,
    span: Any,
    twiddles: Any,
    back: Any,
    ahead: Any,
) -> Any:
    """One pass over the entries from the offset `start` on, or if `back` its transpose.

    `radix` must be a constant. `ahead` is as for `fft`, and changes no number.
    """
    if not isinstance(radix, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        start, blocks, span, twiddles, back, ahead = arguments[2:]

        # Swapping the real and imaginary parts gives the conjugate transform.
        is_back = cgutils.is_true(builder, back)
        first_row = builder.gep(data, [start])
        second_row = builder.gep(first_row, [_INDEX(ROW)])
        writer = _PassWriter(
            builder,
            lanes=register_lanes(context),
            reals=builder.select(is_back, second_row, first_row),
            imaginaries=builder.select(is_back, first_row, second_row),
            twiddles=builder.gep(data, [twiddles]),
            blocks=blocks,
            span=span,
            fetches=builder.icmp_signed("!=", ahead, _INDEX(NOTHING_AHEAD)),
            ahead=builder.gep(data, [ahead]),
        )

        has_twiddles = builder.icmp_signed("!=", twiddles, _INDEX(NO_TWIDDLES))
        with builder.if_else(has_twiddles) as (twiddled, plain):
            with twiddled, builder.if_else(is_back) as (backwards, forwards):
                with backwards:
                    writer.loop(radix.literal_value, _BEFORE)
                with forwards:
                    writer.loop(radix.literal_value, _AFTER)
            with plain:
                writer.loop(radix.literal_value, _NEVER)
        return context.get_dummy_value()

    return types.none(work, radix, *[types.intp] * 6), emit


@dataclass(frozen=True)
class _PassWriter:
    """Emits the loops of a pass. All but `lanes` are LLVM's values."""

    builder: Any
    lanes: int
    """Those of a vector. A butterfly needs all the registers, so a vector must fit into one."""
    reals: Any
    imaginaries: Any
    twiddles: Any
    blocks: Any
    span: Any
    fetches: Any
    """Whether the entries from `ahead` on are wanted in the cache."""
    ahead: Any

    def loop(self, radix: int, when: int) -> None:
        """Emit the loops over all butterflies."""
        builder = self.builder
        stride = builder.mul(self.span, _INDEX(ENTRY))
        block_size = builder.mul(stride, _INDEX(radix))
        with (
            cgutils.for_range(builder, self.blocks) as block,
            cgutils.for_range(builder, self.span) as j,
        ):
            within_block = builder.mul(j.index, _INDEX(ENTRY))
            first = builder.add(builder.mul(block.index, block_size), within_block)
            factors = builder.gep(self.twiddles, [builder.mul(j.index, _INDEX(2 * (radix - 1)))])
            with builder.if_then(self.fetches):
                self._fetch_ahead(builder.add(builder.mul(block.index, stride), within_block))
            twiddle: Callable[[int], list[Any]] = functools.partial(self._twiddle, factors)
            if radix <= _LARGEST_WITH_SPARE_REGISTERS:
                twiddle = functools.cache(twiddle)
            for lane in range(0, ROW, self.lanes):
                self._butterfly(radix, when, builder.add(first, _INDEX(lane)), stride, twiddle)

    def _fetch_ahead(self, offset: Any) -> None:
        """Emit a request for the entry at this offset from `ahead`."""
        builder = self.builder
        real = builder.gep(self.ahead, [offset])
        emit_prefetch(builder, real)
        emit_prefetch(builder, builder.gep(real, [_INDEX(ROW)]))

    def _twiddle(self, factors: Any, k: int) -> list[Any]:
        """Emit the cosine and the sine of a butterfly's k-th factor, in every lane."""
        builder = self.builder
        addresses = [builder.gep(factors, [_INDEX(n)]) for n in (2 * k - 2, 2 * k - 1)]
        return [emit_vector(builder, [builder.load(at)] * self.lanes) for at in addresses]

    def _butterfly(
        self, radix: int, when: int, first: Any, stride: Any, twiddle: Callable[[int], list[Any]]
    ) -> None:
        builder = self.builder
        pointer = ir.VectorType(ir.DoubleType(), self.lanes).as_pointer()
        parts = [builder.gep(rows, [first]) for rows in (self.reals, self.imaginaries)]
        addresses = []
        for k in range(radix):
            offset = builder.mul(stride, _INDEX(k))
            addresses.append([builder.bitcast(builder.gep(at, [offset]), pointer) for at in parts])

        def fetch(k: int) -> Complex:
            real, imaginary = (builder.load(address, align=8) for address in addresses[k])
            z = Complex(builder, real, imaginary)
            return z.twiddled(*twiddle(k)) if k and when == _BEFORE else z

        inputs: Inputs = [functools.partial(fetch, k) for k in range(radix)]
        for k, transformed in transform(inputs):
            z = transformed.twiddled(*twiddle(k)) if k and when == _AFTER else transformed
            builder.store(z.real, addresses[k][0], align=8)
            builder.store(z.imaginary, addresses[k][1], align=8)
