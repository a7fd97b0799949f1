"""The orthonormal eigenbasis of -Δ on one side of a box. `boundaries` says which functions it has.

They come in the order of their eigenvalues, so the basis with fewer modes is the beginning of the
one with more.
"""

import functools
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.expressions.parities import NO_PARITY
from tfspde.spde.space.boundaries import CONDITIONS
from tfspde.spde.space.boundaries.interface import Basis, Ends

_POWERS_OF_I = (1, 1j, -1, -1j)


@dataclass(frozen=True)
class Side:
    length: float
    conditions: str | Ends
    """The name of the condition at both ends, or a condition for each."""
    modes: int

    @property
    def ends(self) -> Ends:
        if isinstance(self.conditions, str):
            return Ends(CONDITIONS[self.conditions], CONDITIONS[self.conditions])
        return self.conditions

    @property
    def boundary(self) -> str:
        """The name of the condition at both ends, or both names, as in "dirichlet-neumann"."""
        low, high = self.ends
        return low.name if low.name == high.name else f"{low.name}-{high.name}"

    @property
    def periodic(self) -> bool:
        return self.ends.periodic

    @property
    def parity(self) -> int:
        """The parity that every function has about both ends: `ODD`, `EVEN` or `NO_PARITY`."""
        return self.ends.parity

    @property
    def harmonic(self) -> bool:
        """Whether the wavenumbers are whole, so that FFTs serve.

        The functions are then even and odd about the middle of the side, by turns.
        """
        return self.periodic or self.parity != NO_PARITY

    @property
    def mirrored(self) -> "tuple[Side, Integers] | None":
        """Between a Dirichlet and a Neumann end: the side of twice the length that has the low
        end's condition at both, and which of its functions are this side's, but for a factor √2."""
        low, high = self.ends
        if self.harmonic or NO_PARITY in (low.parity, high.parity):
            return None
        longer = Side(2 * self.length, Ends(low, low), 2 * self.modes)
        return longer, np.flatnonzero(longer.wavenumbers % 2 == 1)

    @property
    def even_points(self) -> str | None:
        """The kind of `Line` with equally spaced points that suits this basis, if one does."""
        low, high = self.ends
        return low.even_points if low == high else None

    @property
    def labels(self) -> Integers:
        """The name of each function: from 0 if the first is the constant, and otherwise from 1."""
        return self._basis.labels

    @property
    def wavenumbers(self) -> np.ndarray:
        """Each function's frequency, in units of turn/length."""
        return self._basis.wavenumbers

    @property
    def turn(self) -> float:
        """The phase that the wavenumber 1 gains along the side."""
        return self._basis.turn

    def amplitudes(self, order: int = 0) -> Complexes:
        """This derivative of each function is Re(amplitude·exp(i·turn·wavenumber·x/length))."""
        frequencies = self.wavenumbers * self.turn / self.length
        sizes = self._basis.sizes * frequencies**order
        return sizes * self._basis.phasors * _POWERS_OF_I[order % 4]

    def functions(self, points: Floats, order: int = 0) -> Floats:
        """This derivative of each function at these points; shape (modes, points)."""
        angles = np.outer(self.wavenumbers * (self.turn / self.length), points)
        amplitudes = self.amplitudes(order)[:, None]
        if not self.harmonic:
            return amplitudes.real * np.cos(angles) - amplitudes.imag * np.sin(angles)

        # Each is a plain sine or cosine, which halves the work and needs no second array.
        is_sine = amplitudes.imag != 0
        values = np.cos(angles, out=angles, where=~is_sine)
        np.sin(angles, out=values, where=is_sine)
        values *= amplitudes.real - amplitudes.imag
        return values

    @functools.cached_property
    def _basis(self) -> Basis:
        low, high = self.ends
        return low.basis(high, self.length, self.modes)
