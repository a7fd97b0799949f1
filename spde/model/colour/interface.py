"""What a description of the noise in space must say."""

from abc import ABC, abstractmethod
from typing import ClassVar

from tfspde.spde.model.colour.covariances import ModeCovariance
from tfspde.spde.space.interface import Space


class Colour(ABC):
    """The covariance in space of a field's noise. A subclass is a frozen dataclass."""

    key: ClassVar[str]
    """The key of a study that gives it."""
    cure: ClassVar[str]
    """What to do if it is too rough, with {} where the words " of v" may stand."""

    @abstractmethod
    def covariance(self, space: Space, modes: int) -> ModeCovariance:
        """That of a level's modes. Raises `ColourError`."""

    @abstractmethod
    def independent(self, space: Space) -> bool:
        """Whether the modes of this space are sure to be independent."""

    @abstractmethod
    def decay(self, space: Space, axes: int) -> float:
        """The ρ of the amplitudes eigenvalue^-ρ that are as rough, on modes along so many axes."""

    @abstractmethod
    def factor_shapes(self, space: Space, modes: int) -> list[tuple[int, int]]:
        """The shapes of `covariance(space, modes).factors`, without working anything out."""

    @abstractmethod
    def seconds(self, space: Space, modes: int) -> float:
        """About how long `covariance` takes."""
