"""What a kind of observable says: its keys, its value and its cost."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.structure import growth, has_jump, has_kink
from tfspde.spde.space.interface import Space


class Holds(enum.Enum):
    """What the value of an observable's key is. A study's reader checks it."""

    EXPRESSION = enum.auto()
    """A `Node` in the state, the place and the parameters, for `states.Pointwise`."""
    POINT = enum.auto()
    """A tuple of coordinates, inside the domain."""
    FIELD = enum.auto()
    """The name of a part of the state; "u" if it is left out."""
    NUMBER = enum.auto()
    SIGNAL = enum.auto()
    """A `paths.Signal`: an expression in other observables, the time and the parameters."""
    CONDITION = enum.auto()
    """A signal that is true or false."""


class Observable(ABC):
    """A number that is computed from a state. A subclass is a frozen dataclass."""

    KEYS: ClassVar[Mapping[str, Holds]]
    """The keys of its entry in [observables]. The first chooses this kind, and must be given."""
    EXAMPLE: ClassVar[str]
    """An entry, for messages."""
    integrates: ClassVar[bool] = False
    """Whether it only needs its subject's integral. Otherwise it needs values at points."""

    fields: tuple[str, ...]
    """All that a state has."""

    @classmethod
    @abstractmethod
    def of(cls, keys: Mapping[str, Any], fields: tuple[str, ...]) -> Self:
        """From the values of its keys in one case, for a state with these fields."""

    @classmethod
    @abstractmethod
    def in_words(cls, keys: Mapping[str, Any]) -> str:
        """What it is, for the report. Here the value of each key is a text."""

    @property
    @abstractmethod
    def subject(self) -> Node:
        """The expression in the fields of which it is taken."""

    @abstractmethod
    def __call__(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> Floats:
        """Its value for each of some stored states. With boundary values it is given `lifted`."""

    def values(self, space: Space, modes: int, states: Floats, lifted: Lifted | None) -> Floats:
        """Call it. A kind that knows nothing of boundary values serves studies that have none."""
        if lifted is None:
            return self(space, modes, states)
        return self(space, modes, states, lifted)

    @abstractmethod
    def seconds(self, space: Space, modes: int) -> float:
        """About how long that takes for one state."""

    @property
    def degree(self) -> int | None:
        """As a polynomial in the coefficients. None if it is not one."""
        return None

    @property
    def jumps(self) -> bool:
        """Whether it is the indicator of an event, or holds one."""
        return has_jump(self.subject, self.fields)

    @property
    def mild(self) -> bool:
        """Whether its subject is smooth in the fields, and grows at most as their square."""
        is_smooth = not self.jumps and not has_kink(self.subject, self.fields)
        return is_smooth and growth(self.subject, self.fields) <= 2

    @property
    def exact(self) -> bool:
        """Whether its value for a given state is right to rounding. If not, override `refined`."""
        return True

    def refined(
        self, space: Space, modes: int, states: Floats, extra: int, lifted: Lifted | None = None
    ) -> Floats:
        """Its values from about extra/2 more points a mode, which show the error of its own."""
        return self.values(space, modes, states, lifted)
