"""Collecting the mistakes of a study, so that all are listed at once and none causes another."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from tfspde.pipeline.study.values import shown


@dataclass
class Mistakes:
    messages: list[str] = field(default_factory=list)
    refused: set[str] = field(default_factory=set)
    """The keys and tables whose values are not known. Nothing more is said of those."""

    def add(self, message: str, refusing: str | None = None) -> None:
        self.messages.append(message)
        if refusing:
            self.refused.add(refusing)

    def extend(self, messages: Iterable[str]) -> None:
        self.messages.extend(messages)

    def spare(self, *keys: str) -> bool:
        """Whether none of these keys is refused."""
        return self.refused.isdisjoint(keys)

    @contextlib.contextmanager
    def reading(self, place: str, written: Any, refusing: str) -> Iterator[None]:
        """Note a ValueError as a mistake at `place`. The value is shown unless it is None."""
        try:
            yield
        except ValueError as error:
            value = "" if written is None else f" = {shown(written)}"
            self.add(f"{place}{value}: {error}", refusing)
