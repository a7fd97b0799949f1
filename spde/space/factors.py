"""A transform along one axis, as a product of matrices that are quick to apply.

These are descriptions. `assembly` turns them into instructions for the compiled loop.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers


@dataclass(frozen=True, eq=False)
class Sparse:
    """Entries at the same place add up.

    The orders list the rows and the columns so that neighbours have their entries in like places.
    """

    rows: Integers
    columns: Integers
    values: Floats
    row_order: Integers
    column_order: Integers

    @property
    def transpose(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values, self.column_order, self.row_order)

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
    """z_j = Σ Z_k exp(2πijk/m), on `size` = 2m rows of real and imaginary parts, in any order."""

    size: int
    back: bool = False

    @property
    def transpose(self) -> "Fourier":
        return Fourier(self.size, not self.back)

    @property
    def radices(self) -> list[int]:
        left, found = self.size // 2, []
        for radix in (5, 3, 4, 2):
            while left % radix == 0:
                found.append(radix)
                left //= radix
        return found

    @property
    def places(self) -> Integers:
        """Where each row of the result stands."""
        shape = [*self.radices, 2]
        axes = [*reversed(range(len(shape) - 1)), len(shape) - 1]
        return np.arange(self.size).reshape(shape).transpose(axes).ravel()

    @property
    def cost(self) -> float:
        """In multiply-adds of a row, with those of the factor that prepares it."""
        return self.size * (4 + sum({2: 2.0, 3: 2.4, 4: 2.6, 5: 3.6}[r] for r in self.radices))


Factor = Sparse | Fold | Fourier


def transposed(factors: Sequence[Factor]) -> list[Factor]:
    return [factor.transpose for factor in reversed(factors)]


@functools.lru_cache(maxsize=256)
def fast_size(least: int) -> int:
    """The cheapest size of a `Fourier` from `least` on, allowing for the work at each point."""
    odd = [3**a * 5**b for a in range(6) for b in range(4)]
    sizes = [n * 2 ** max(1, math.ceil(math.log2(least / n))) for n in odd]
    return min(sizes, key=lambda size: Fourier(size).cost + 4 * size)


def waves_on_circle(amplitudes: Complexes, wavenumbers: Integers, size: int) -> list[Factor]:
    """From real c to Re Σ c·amplitude·exp(2πi·wavenumber·j/size), at `Fourier(size).places[j]`.

    Neighbouring values are taken as one complex number, which halves the FFT.
    """
    half = size // 2
    signed = np.concatenate([wavenumbers, -wavenumbers])
    turned = 1 + 1j * np.exp(2j * np.pi * signed / size)
    values = np.concatenate([amplitudes, amplitudes.conj()]) * turned / 2
    rows = 2 * (signed % half)[:, None] + np.arange(2)
    columns = np.tile(np.arange(len(wavenumbers)), 2).repeat(2)

    def by_pairs(k: Integers) -> Integers:
        """The entries k and -k share their inputs."""
        pair = np.minimum(k % half, -k % half)
        members = np.bincount(pair)[pair]
        return np.lexsort((pair, members != np.bincount(members).argmax()))

    orders = by_pairs(np.arange(size) // 2), by_pairs(wavenumbers)
    return [Sparse(rows.ravel(), columns, values.view(float), *orders), Fourier(size)]
