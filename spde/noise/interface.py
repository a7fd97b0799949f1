"""What a sampler of noise paths takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.timegrid import TimeGrid

# Stores keep these names, so they must stay.
WHITE = "white"
STREAMING = "streaming"
DENSE = "dense"
CIRCULANT = "circulant"
SPLIT_CIRCULANT = "split circulant"
RECURRENCE = "recurrence"
METHODS = (WHITE, STREAMING, DENSE, CIRCULANT, SPLIT_CIRCULANT, RECURRENCE)


class Streams(Protocol):
    """Independent standard normals, in one stream for each trajectory of a batch."""

    def __len__(self) -> int:
        """The number of streams."""

    def fill(self, out: Floats, first: int = 0, stop: int | None = None) -> None:
        """Fill out[n, first:stop] from stream n. `out` is contiguous, with three axes."""

    def only(self, index: int) -> Self:
        """One of the streams. Drawing from it moves it on here too."""

    def copy(self) -> Self:
        """Streams that will give the same normals, and leave these where they stand."""


class Window(NamedTuple):
    """The noise of all paths of a batch, over some consecutive intervals."""

    drawn: Floats
    """Shape (trajectories, rows, paths). It is contiguous, or would be with the first axis last."""
    rows: range
    """The rows that hold those intervals. The others are the sampler's own."""


@dataclass
class Bookmark:
    """Where a sampler begins: at one of the windows that it gave before, or at the start.

    The normals must then stand where they stood before that window was drawn.
    """

    interval: int = 0
    """The first one of that window."""
    memory: dict[str, Floats] = field(default_factory=dict)
    """What the earlier windows hand on to it. The sampler sets this for each window it gives."""


class ForeignBookmarkError(Exception):
    """A bookmark's memory is in the terms of another processor's sampler."""


class Sampler(Protocol):
    """A linear map from standard normals to noise with the wanted covariance."""

    @property
    def method(self) -> str:
        """One of `METHODS`. Given to `choose_sampler`, it brings back these paths anywhere."""

    @property
    def grid(self) -> TimeGrid:
        """The grid that was asked for, or a uniform one that holds it."""

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        """Consecutive stretches of all paths, each valid until the next.

        `spare_bytes` may be used beyond the least that the method needs.
        """
