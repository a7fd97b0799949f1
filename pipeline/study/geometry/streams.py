"""Taking numbers in turn from text or from binary data. Asking for too many is an error."""

import re
import warnings
from abc import ABC, abstractmethod

import numpy as np

from tfspde.spde.arrays import Floats

Column = tuple[str, int]
"""A type as NumPy spells it, such as "i4", and how many numbers of it stand side by side."""


class Numbers(ABC):
    @abstractmethod
    def rows(self, count: int, *columns: Column) -> list[np.ndarray]:
        """So many rows, as an array (count, width) of int64 or float64 for each column."""

    def take(self, count: int, dtype: str) -> np.ndarray:
        (column,) = self.rows(count, (dtype, 1))
        return column[:, 0]

    def integers(self, count: int, dtype: str = "i4") -> list[int]:
        return self.take(count, dtype).tolist()

    def integer(self, dtype: str = "i4") -> int:
        return self.integers(1, dtype)[0]


class TextNumbers(Numbers):
    def __init__(self, text: bytes) -> None:
        self._numbers = numbers_in(text)
        self._position = 0

    @property
    def left(self) -> int:
        return len(self._numbers) - self._position

    def rows(self, count: int, *columns: Column) -> list[np.ndarray]:
        widths = [width for _, width in columns]
        size = count * sum(widths)
        if min(count, *widths) < 0 or size > self.left:
            raise ValueError("it has fewer numbers than it announces")
        table = self._numbers[self._position : self._position + size].reshape(count, sum(widths))
        self._position += size
        arrays = []
        for dtype, width in columns:
            arrays.append(_as_written(table[:, :width], dtype))
            table = table[:, width:]
        return arrays


class BinaryNumbers(Numbers):
    def __init__(self, data: bytes, byte_order: str, position: int = 0) -> None:
        """`byte_order` is "<" or ">"."""
        self._data = data
        self._byte_order = byte_order
        self.position = position

    def rows(self, count: int, *columns: Column) -> list[np.ndarray]:
        row = np.dtype([("", self._byte_order + dtype, (width,)) for dtype, width in columns])
        if count < 0 or self.position + count * row.itemsize > len(self._data):
            raise ValueError("it has fewer numbers than it announces")
        table = np.frombuffer(self._data, row, count, self.position)
        self.position += table.nbytes
        arrays = [table[name] for name in row.names or ()]
        return [array.astype(float if array.dtype.kind == "f" else np.int64) for array in arrays]


def numbers_in(text: bytes) -> Floats:
    """All the numbers in a text that has nothing else but white space."""
    if not text.strip():
        return np.empty(0)
    try:
        # Older versions of NumPy only warn of a word among the numbers.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        raise ValueError("it has something else where numbers belong") from None


def without_comments(text: bytes) -> bytes:
    """The text without what follows a # on each line."""
    return re.sub(rb"#[^\r\n]*", b"", text)


def _as_written(numbers: Floats, dtype: str) -> np.ndarray:
    """Numbers from text, as the same ones in binary would have been read."""
    if dtype.startswith("f"):
        with np.errstate(over="ignore"):
            return numbers.astype(dtype).astype(float)
    if not ((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))).all():
        raise ValueError("it has another number where a whole one belongs")
    return numbers.astype(np.int64)
