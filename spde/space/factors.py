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
from tfspde.spde.space.fft_plans import Groups, quickest_plan

# What a factor of an FFT's length nominally costs a row, in multiply-adds. Some grids that alias
# are chosen by these costs and the next two, so they are part of a seed's trajectories.
_FACTOR_COSTS = {7: 4.6, 5: 3.6, 3: 2.4, 4: 2.6, 2: 2.0}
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

    Neither is in order: `entries` says where Z stands, and `places` where z does.

    The entries are read as an array with an axis for each of the `groups`. The lengths of those
    have no common divisor, so by Good's mapping each axis is transformed by itself.
    """

    size: int
    back: bool = False
    """Whether this is the transpose, which takes its rows in that order."""

    @property
    def transpose(self) -> "Fourier":
        return Fourier(self.size, not self.back)

    @property
    def groups(self) -> Groups:
        """The factors of m, one for each pass, in groups of which no two share a prime."""
        return quickest_plan(self.size // 2).groups

    @property
    def entries(self) -> Integers:
        """For each k, the complex entry that holds Z_k."""
        half = self.size // 2
        wavenumbers = np.zeros(1, dtype=np.int64)
        for length in map(math.prod, self.groups):
            wavenumbers = np.add.outer(wavenumbers, np.arange(0, half, half // length)).ravel()
        return np.argsort(wavenumbers % half)

    @property
    def places(self) -> Integers:
        """Where each row of the result stands.

        Along each axis, z_j is at the remainder of j by its length, with the digits reversed.
        """
        j = np.arange(self.size // 2)
        entries = np.zeros_like(j)
        for group in self.groups:
            rest = j
            for radix in group:
                rest, digit = np.divmod(rest, radix)
                entries = entries * radix + digit
        return np.add.outer(2 * entries, np.arange(2)).ravel()

    @property
    def cost(self) -> float:
        """Nominal, in multiply-adds of a row, with those of the factor that prepares it."""
        rest = self.size // 2
        costs = []
        for factor, cost in _FACTOR_COSTS.items():
            while rest % factor == 0:
                costs.append(cost)
                rest //= factor
        return self.size * (_PREPARING_COST + sum(costs))


Factor = Sparse | Fold | Fourier


def transposed(factors: Sequence[Factor]) -> list[Factor]:
    """The factors of the transposed transform."""
    return [factor.transpose for factor in reversed(factors)]


@functools.lru_cache(maxsize=256)
def fast_size(least: int) -> int:
    """The size of a `Fourier` from `least` on with the least nominal cost, points included."""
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
    entries = Fourier(size).entries
    rows = 2 * entries[signed % half, None] + np.arange(2)
    columns = np.tile(np.arange(len(wavenumbers)), 2).repeat(2)
    row_order = _in_pairs(np.argsort(entries).repeat(2), half)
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
