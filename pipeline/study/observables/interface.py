"""What a kind of observable says about its keys."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from tfspde.pipeline.study.scope import Scope
from tfspde.spde.model.observables import Observable


class ObservableKeys(ABC):
    """One entry of [observables], read and checked."""

    KEY: ClassVar[str]
    """The key that chooses this kind."""
    OPTIONS: ClassVar[tuple[str, ...]] = ()
    """The keys that may stand beside it."""
    EXAMPLE: ClassVar[str]

    @classmethod
    @abstractmethod
    def read(cls, table: Mapping[str, Any], scope: Scope) -> Self:
        """From the entry's keys, as they are written. Raises ValueError."""

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """The keys as `read` takes them. An expression among them is an `Expression`."""

    @abstractmethod
    def in_case(self, case: Mapping[str, Any], fields: tuple[str, ...]) -> Observable:
        """What measures it, for one case's parameters and a state with these fields."""
