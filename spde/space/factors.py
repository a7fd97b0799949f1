"""A transform along one axis, as a product of matrices that are quick to apply.

A transform is a list of factors, the first of which is applied first. These are descriptions:
`assembly.chain` turns them into instructions for the compiled loop.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers

# What a pass of each radix costs a row, in multiply-adds. An FFT takes them in this order.
_PASS_COSTS = {5: 3.6, 3: 2.4, 4: 2.6, 2: 2.0}
# What a row costs in the matrix before an FFT, and in a typical pointwise function after it.
_PREPARING_COST = 4
_POINTWISE_COST = 4


@dataclass(frozen=True, eq=False)
class Sparse:
    """A matrix, as a list of its entries. Entries at the same place add up."""

    rows: Integers
    columns: Integers
    values: Floats
    row_order: Integers
    """All rows, so listed that neighbours have their entries in much the same columns."""
    column_order: Integers
    """All columns, so listed that neighbours have their entries in much the same rows."""

    @property
    def transpose(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values, self.column_order, self.row_order)

    def of_columns(self, kept: Integers) -> "Sparse":
        """The matrix of these columns alone."""
        new_numbers = np.full(len(self.column_order), -1)
        new_numbers[kept] = np.arange(len(kept))
        columns = new_numbers[self.columns]
        order = new_numbers[self.column_order]
        stay = columns >= 0
        return Sparse(
            self.rows[stay], columns[stay], self.values[stay], self.row_order, order[order >= 0]
        )

    def scaled(self, weights: Floats) -> "Sparse":
        """With each row multiplied by its weight."""
        return dataclasses.replace(self, values=self.values * weights[self.rows])


@dataclass(frozen=True)
class Fold:
    """The two halves P and Q of `size` rows become P + Q and P - Q."""

    size: int

    @property
    def transpose(self) -> "Fold":
        return self


@dataclass(frozen=True)
class Fourier:
    """z_j = Σ Z_k exp(2πijk/m), on `size` = 2m rows of real and imaginary parts by turns.

    The result is not in order: `places` says where it stands.
    """

    size: int
    back: bool = False
    """Whether this is the transpose, which takes its rows in that order."""

    @property
    def transpose(self) -> "Fourier":
        return Fourier(self.size, not self.back)

    @property
    def radices(self) -> list[int]:
        """The factors of m, one for each pass."""
        rest = self.size // 2
        radices = []
        for radix in _PASS_COSTS:
            while rest % radix == 0:
                radices.append(radix)
                rest //= radix
        return radices

    @property
    def places(self) -> Integers:
        """Where each row of the result stands: at its number with the digits reversed."""
        digits = len(self.radices)
        by_digits = np.arange(self.size).reshape(*self.radices, 2)
        # The last axis tells real parts from imaginary ones, and stays.
        return by_digits.transpose(*reversed(range(digits)), digits).ravel()

    @property
    def cost(self) -> float:
        """In multiply-adds of a row, with those of the factor that prepares it."""
        return self.size * (_PREPARING_COST + sum(_PASS_COSTS[radix] for radix in self.radices))


Factor = Sparse | Fold | Fourier


def transposed(factors: Sequence[Factor]) -> list[Factor]:
    """The factors of the transposed transform."""
    return [factor.transpose for factor in reversed(factors)]


@functools.lru_cache(maxsize=256)
def fast_size(least: int) -> int:
    """The cheapest size of a `Fourier` from `least` on, allowing for the work at each point."""
    sizes = []
    for threes in range(6):
        for fives in range(4):
            odd = 3**threes * 5**fives
            twos = max(1, math.ceil(math.log2(least / odd)))
            sizes.append(odd * 2**twos)
    return min(sizes, key=lambda size: Fourier(size).cost + _POINTWISE_COST * size)


def sinusoids_on_circle(amplitudes: Complexes, wavenumbers: Integers, size: int) -> list[Factor]:
    """From real c to v_j = Re Σ c·amplitude·exp(2πi·wavenumber·j/size), for j < size.

    v_j stands at `Fourier(size).places[j]`.

    Neighbouring values are taken as one complex number, z_j = v_2j + i·v_2j+1, which halves the
    FFT. A term a·exp(2πi·kj/size) of v gives z the term a·(1 + i·exp(2πik/size)), with the
    wavenumber k modulo size/2. Taking the real part makes two such terms of each c, at k and -k.
    """
    half = size // 2
    signed = np.concatenate([wavenumbers, -wavenumbers])
    both_neighbours = 1 + 1j * np.exp(2j * np.pi * signed / size)
    values = np.concatenate([amplitudes, amplitudes.conj()]) * both_neighbours / 2

    # Each of those complex values is two entries of the matrix.
    rows = 2 * (signed % half)[:, None] + np.arange(2)
    columns = np.tile(np.arange(len(wavenumbers)), 2).repeat(2)
    row_order = _in_pairs(np.arange(size) // 2, half)
    column_order = _in_pairs(wavenumbers, half)
    spectrum = Sparse(rows.ravel(), columns, values.view(float), row_order, column_order)
    return [spectrum, Fourier(size)]


def _in_pairs(wavenumbers: Integers, period: int) -> Integers:
    """An order that brings together the wavenumbers k and -k, which share their entries.

    Groups of the usual size come first, so that the others do not put them out of step with the
    blocks in which a matrix is applied.
    """
    group = np.minimum(wavenumbers % period, -wavenumbers % period)
    group_size = np.bincount(group)[group]
    unusual = group_size != np.bincount(group_size).argmax()
    return np.lexsort((group, unusual))
