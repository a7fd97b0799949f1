"""The types of the keys that hold plain values. `formulas.py` has those that hold expressions.

A type is a callable that takes what was written and gives the value. It raises ValueError, with
the cure, for anything else.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.study import values
from tfspde.spde.evolution.interface import kinds, or_higher_orders

_LEAST_TIME_ORDER = 0.001

ValueType = Callable[[Any], Any]


@dataclass(frozen=True)
class Number:
    """A finite number between bounds. `least` and `most` are allowed, `above` and `below` not."""

    least: float = -math.inf
    most: float = math.inf
    above: float = -math.inf
    below: float = math.inf

    def __call__(self, written: Any) -> float:
        number = values.number(written)
        if number <= self.above:
            raise ValueError(f"it must be greater than {self.above:g}")
        if number < self.least:
            raise ValueError(f"it must be greater than or equal to {self.least:g}")
        if number >= self.below:
            raise ValueError(f"it must be less than {self.below:g}")
        if number > self.most:
            raise ValueError(f"it must be less than or equal to {self.most:g}")
        return number


@dataclass(frozen=True)
class Count:
    """A whole number from `least` to `most`."""

    least: int
    most: int

    def __call__(self, written: Any) -> int:
        count = values.count(written)
        if count < self.least:
            raise ValueError(f"it must be greater than or equal to {self.least}")
        if count > self.most:
            raise ValueError(f"it must be less than or equal to {self.most}")
        return count


@dataclass(frozen=True)
class Several:
    """One value of the type `each`, or a list of them. It gives a tuple either way."""

    each: ValueType
    most: int
    least: int = 1

    def __call__(self, written: Any) -> tuple[Any, ...]:
        entries = written if values.is_list(written) else [written]
        if not self.least <= len(entries) <= self.most:
            raise ValueError(f"it has {len(entries)} entries; it takes {self.least} to {self.most}")
        return tuple(self.each(entry) for entry in entries)


def power_of_the_laplacian(written: Any) -> float:
    power = Number(above=0)(written)
    if power > 1:
        raise ValueError(
            f'it must be at most 1; for a higher power, write operator = "eigenvalue^{power:g}" '
            "in its place"
        )
    return power


def time_order(written: Any) -> float:
    order = values.number(written)
    if order >= _LEAST_TIME_ORDER and any(kind.covers(order, False) for kind in kinds()):
        return order
    raise ValueError(f"it must be from {_LEAST_TIME_ORDER:g} to 1{or_higher_orders()}")
