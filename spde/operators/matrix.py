"""A matrix that a scheme can use as it uses an array of decay rates."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.operators.exponentials import Exponentials, second_mean_decay
from tfspde.spde.operators.partition import Partition


class Blocks:
    """A matrix's numbers, with the shape (blocks, size, size). It keeps its functions."""

    def __init__(self, partition: Partition, entries: Floats) -> None:
        self.partition = partition
        self.entries = entries
        self._functions: dict[Hashable, Blocks] = {}

    @functools.cached_property
    def exponentials(self) -> Exponentials:
        return Exponentials(self.entries)

    def decay(self, time: float) -> "Blocks":
        """exp(-time·G)."""
        if ("decay", time) not in self._functions:
            decay, mean = self.exponentials.flow(time)
            self._functions["mean", time] = Blocks(self.partition, mean)
            self._functions["decay", time] = Blocks(self.partition, decay)
        return self._functions["decay", time]

    def mean(self, time: float) -> "Blocks":
        """φ₁(time·G)."""
        self.decay(time)
        return self._functions["mean", time]

    def second_mean(self, time: float) -> "Blocks":
        """φ₂(time·G)."""
        return self._kept(("second mean", time), lambda: self.exponentials.second_mean(time))

    def shifted(self, scale: float, shift: float) -> "Blocks":
        """scale·G + shift."""
        size = self.partition.size
        return self._kept((scale, shift), lambda: scale * self.entries + shift * np.eye(size))

    def inverse(self) -> "Blocks":
        return self._kept("inverse", lambda: np.linalg.inv(self.entries))

    def growth_beyond(self, rate: float) -> float:
        """The fastest growth of an eigenvector of -G, or 0 if it is sure to be below this rate."""
        symmetric = (self.entries + self.entries.mT) / 2
        try:
            # The symmetric part bounds the growth, and this costs far less than eigenvalues.
            np.linalg.cholesky(symmetric + rate * np.eye(self.partition.size))
        except np.linalg.LinAlgError:
            return -float(np.linalg.eigvals(self.entries).real.min())
        return 0.0

    def _kept(self, key: Hashable, entries: Callable[[], Floats]) -> "Blocks":
        if key not in self._functions:
            self._functions[key] = Blocks(self.partition, entries())
        return self._functions[key]


Product = Callable[[Blocks, Any], Any]
"""Multiplies a scheme's vector by a matrix. Each engine has its own."""


def times_array(blocks: Blocks, vector: Floats) -> Floats:
    """The `Product` for an array of the shape (fields, modes, ...)."""
    by_block = blocks.partition.by_block(vector)
    return blocks.partition.by_field((blocks.entries @ by_block[:, :, None])[:, :, 0])


@dataclass(frozen=True, eq=False)
class Operator:
    """scale·blocks, whose arithmetic is that of matrices.

    A number may multiply it, be added to it or be divided by it. `np.exp`, `phi_1` and `phi_2` give
    its functions. `operator * vector` applies it, and `vector / operator` solves with it.
    """

    blocks: Blocks
    product: Product = times_array
    scale: float = 1.0

    def with_blocks(self, blocks: Blocks) -> "Operator":
        """Another matrix, for the same kind of vector."""
        return Operator(blocks, self.product)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, float | int):
            return dataclasses.replace(self, scale=self.scale * other)
        return self.scale * self.product(self.blocks, other)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return dataclasses.replace(self, scale=-self.scale)

    def __add__(self, number: float) -> "Operator":
        return self.with_blocks(self.blocks.shifted(self.scale, number))

    __radd__ = __add__

    def __rtruediv__(self, numerator: Any) -> Any:
        return Operator(self.blocks.inverse(), self.product, 1 / self.scale) * numerator

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any) -> Any:
        """NumPy calls this for `np.exp`, and where one of its own types stands on the left."""
        if function is np.exp:
            return self.with_blocks(self.blocks.decay(-self.scale))
        from_the_left: dict[np.ufunc, Callable[[Any], Any]] = {
            np.add: self.__add__,
            np.multiply: self.__mul__,
            np.divide: self.__rtruediv__,
        }
        if function in from_the_left and inputs[1] is self:
            return from_the_left[function](inputs[0])
        return NotImplemented


def phi_1(z: Floats | Operator) -> Any:
    """(1 - exp(-z))/z."""
    if isinstance(z, Operator):
        return z.with_blocks(z.blocks.mean(z.scale))
    return mean_decay(z)


def phi_2(z: Floats | Operator) -> Any:
    """(1 - φ₁(z))/z."""
    if isinstance(z, Operator):
        return z.with_blocks(z.blocks.second_mean(z.scale))
    return second_mean_decay(z)
