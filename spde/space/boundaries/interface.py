"""What a condition at one end of a side must say, and the eigenfunctions between two walls."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.expressions.parities import EVEN, NO_PARITY, ODD

# Enough to find a wavenumber to rounding, even the very small one between nearly closed walls.
_BISECTIONS = 100


class Basis(NamedTuple):
    """Orthonormal eigenfunctions of -d²/dx² on (0, length), in the order of their eigenvalues.

    Each is Re(size·phasor·exp(i·turn·wavenumber·x/length)).
    """

    labels: Integers
    """The number by which users know each function."""
    wavenumbers: np.ndarray
    """Integers if the side is `harmonic`."""
    turn: float
    """The phase that the wavenumber 1 gains along the side."""
    sizes: Floats
    phasors: Complexes
    """1 for a cosine, and -i for a sine."""


class Boundary(ABC):
    """A condition at one end of a side. A subclass is a frozen dataclass of its parameters."""

    name: ClassVar[str]
    periodic: ClassVar[bool] = False
    """Whether this end is joined to the other one."""
    parity: ClassVar[int] = NO_PARITY
    """`ODD` or `EVEN` if every eigenfunction is so under reflection in this end."""
    even_points: ClassVar[str | None] = None
    """The kind of `Line` whose equally spaced points integrate products of the eigenfunctions
    exactly, if both ends have this condition. None if only Gauss points do."""

    rate: float = 0.0
    """The c in ∂u/∂n + c·u, for a wall on which the eigenfunctions do not vanish."""

    @property
    def vanishes(self) -> bool:
        """Whether every eigenfunction is 0 at this end."""
        return self.parity == ODD

    @property
    def admits_constants(self) -> bool:
        """Whether a constant meets this condition."""
        return self.periodic or self.parity == EVEN

    @abstractmethod
    def basis(self, high: "Boundary", length: float, modes: int) -> Basis:
        """The first functions of a side with this condition at 0, and `high` at `length`."""


class Ends(NamedTuple):
    """The conditions at the low and at the high end of a side."""

    low: Boundary
    high: Boundary

    @property
    def periodic(self) -> bool:
        return self.low.periodic

    @property
    def parity(self) -> int:
        """The parity that every function has about both ends: `ODD`, `EVEN` or `NO_PARITY`."""
        return self.low.parity if self.low.parity == self.high.parity else NO_PARITY


class Wall(Boundary):
    """A condition on one end alone. It only has to say with which phase a sinusoid meets it."""

    @abstractmethod
    def phase(self, frequencies: Floats) -> Floats:
        """The φ for which cos(frequency·distance - φ) meets the condition at the distance 0.

        It lies between 0 and π/2, and does not rise with the frequency.
        """

    def basis(self, high: Boundary, length: float, modes: int) -> Basis:
        if not isinstance(high, Wall):
            raise ValueError(
                f"a side that is {high.name} at one end cannot be {self.name} at the other"
            )
        wavenumbers = _wavenumbers(self, high, length, modes)
        frequencies = wavenumbers * np.pi / length
        low_phases = self.phase(frequencies)
        has_constant = wavenumbers[0] == 0

        # Over the side, cos² has the mean 1/2, but for a constant and for what each end cuts off.
        inverse_means = np.where(wavenumbers == 0, 1.0, 2.0)
        if NO_PARITY in (self.parity, high.parity):
            cut_off = np.sin(2 * low_phases) + np.sin(2 * high.phase(frequencies))
            inverse_means /= 1 + cut_off / (2 * np.pi * np.where(wavenumbers == 0, 1, wavenumbers))

        return Basis(
            labels=np.arange(modes) + (0 if has_constant else 1),
            wavenumbers=wavenumbers,
            turn=np.pi,
            sizes=np.sqrt(inverse_means / length),
            # A sine must have no cosine in it, not even by rounding.
            phasors=np.where(low_phases == np.pi / 2, -1j, np.exp(-1j * low_phases)),
        )


def _wavenumbers(low: Wall, high: Wall, length: float, modes: int) -> np.ndarray:
    """The half-waves k of the function with p zeros inside: k = p + (φ_low + φ_high)/π."""
    zeros = np.arange(modes)

    def half_waves(guess: Floats) -> Floats:
        frequencies = guess * np.pi / length
        return zeros + (low.phase(frequencies) + high.phase(frequencies)) / np.pi

    if NO_PARITY not in (low.parity, high.parity):
        # These phases do not depend on the frequency.
        wavenumbers = half_waves(np.zeros(modes))
        return wavenumbers.astype(int) if low.parity == high.parity else wavenumbers

    below = zeros.astype(float)
    above = below + 1
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        too_small = middle < half_waves(middle)
        below = np.where(too_small, middle, below)
        above = np.where(too_small, above, middle)
    return below
