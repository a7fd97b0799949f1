"""Short Fourier transforms of any length, written out as LLVM's instructions on vectors.

All here runs while a kernel is compiled. A `Complex` stands for two vectors, and arithmetic on it
emits the instructions. So a transform is written as its formula reads, and no loop is left of it.
"""

import cmath
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from tfspde.spde.kernels.simd import emit_function

# A part of a root of unity, or a difference of two such, that is smaller than this is zero.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Complex:
    """scale·(real + i·imaginary), in each lane.

    A real constant is not multiplied in until the number is added to another, where a fused
    multiply-add does that for nothing (Linzer and Feig's way).
    """

    builder: Any
    real: Any
    imaginary: Any
    scale: float = 1.0

    def __add__(self, other: "Complex") -> "Complex":
        ratio = other.scale / self.scale
        real = self._plus(self.real, ratio, other.real)
        imaginary = self._plus(self.imaginary, ratio, other.imaginary)
        return Complex(self.builder, real, imaginary, self.scale)

    def __sub__(self, other: "Complex") -> "Complex":
        return self + other * -1

    def __mul__(self, constant: complex) -> "Complex":
        scaled = dataclasses.replace(self, scale=self.scale * constant.real)
        if abs(constant.imag) < _ROUNDING:
            return scaled
        negated = self.builder.fneg(self.imaginary)
        turned = Complex(self.builder, negated, self.real, self.scale * constant.imag)
        if abs(constant.real) < _ROUNDING:
            return turned
        return scaled + turned

    def twiddled(self, cosine: Any, sine: Any) -> "Complex":
        """Times cosine + i·sine, which are vectors."""
        builder = self.builder
        both_imaginary = builder.fneg(builder.fmul(self.imaginary, sine))
        mixed = builder.fmul(self.imaginary, cosine)
        real = emit_function(builder, "fmuladd", [self.real, cosine, both_imaginary])
        imaginary = emit_function(builder, "fmuladd", [self.real, sine, mixed])
        return Complex(builder, real, imaginary, self.scale)

    def _plus(self, a: Any, factor: float, b: Any) -> Any:
        """Emit a + factor·b."""
        if abs(factor - 1) < _ROUNDING:
            return self.builder.fadd(a, b)
        if abs(factor + 1) < _ROUNDING:
            return self.builder.fsub(a, b)
        factors = ir.Constant(b.type, [factor] * b.type.count)
        return emit_function(self.builder, "fmuladd", [b, factors, a])


Inputs = list[Callable[[], Complex]]
"""Each is fetched when it is first needed, so that it holds no registers before."""
Outputs = Iterator[tuple[int, Complex]]
"""Each with its index, as soon as it is ready. All inputs have been fetched by then."""


def transform(inputs: Inputs) -> Outputs:
    """Emit Z_k = Σ z_n exp(2πi·nk/N) for k < N. The results have the scale of z_0."""
    size = len(inputs)
    if size == 2:
        first = inputs[0]()
        second = inputs[1]()
        return enumerate([first + second, first - second])
    # Columns of four need no multiplication.
    for height in (4, *range(2, size)):
        if height < size and size % height == 0:
            return _in_two_stages(inputs, height)
    return _of_odd_length(inputs)


def _root(power: int, size: int) -> complex:
    return cmath.exp(2j * math.pi * power / size)


def _of_odd_length(inputs: Inputs) -> Outputs:
    """The outputs k and N - k share their cosine terms, and have opposite sine terms."""
    size = len(inputs)
    pairs = range(1, size // 2 + 1)
    sums = {}
    gaps = {}
    for n in pairs:
        near = inputs[n]()
        far = inputs[size - n]()
        sums[n] = near + far
        gaps[n] = near - far
    first = inputs[0]()

    yield 0, sum(sums.values(), first)
    for k in pairs:
        cosines = sum((sums[n] * _root(n * k, size).real for n in pairs), first)
        sines = functools.reduce(operator.add, [gaps[n] * _root(n * k, size).imag for n in pairs])
        yield k, cosines + sines * 1j
        yield size - k, cosines - sines * 1j


def _in_two_stages(inputs: Inputs, height: int) -> Outputs:
    """Lay the inputs out in a table of this height. Transform its columns, and then its rows.

    Cooley and Tukey's table needs roots of unity in between. Good's does not, but its sides must
    have no common divisor.
    """
    size = len(inputs)
    width = size // height
    coprime = math.gcd(height, width) == 1
    column_step = height if coprime else 1

    columns = []
    for column in range(width):
        members = [(width * row + column_step * column) % size for row in range(height)]
        columns.append(dict(transform([inputs[n] for n in members])))

    for row in range(height):
        roots = [1 if coprime else _root(row * column, size) for column in range(width)]
        of_the_row: Inputs = [
            functools.partial(operator.mul, column[row], root)
            for column, root in zip(columns, roots, strict=True)
        ]
        indices = list(range(row, size, height))
        if coprime:
            indices.sort(key=lambda index: index % width)
        for k, result in transform(of_the_row):
            yield indices[k], result
