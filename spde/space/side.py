"""The orthonormal eigenbasis of -Δ on one side of a box.

On a side of length L, position p = 0, 1, ... holds

    dirichlet   √(2/L) sin((p+1)πx/L)
    neumann     √(1/L), then √(2/L) cos(pπx/L)
    periodic    √(1/L), then √(2/L) sin(2πx/L), cos(2πx/L), sin(4πx/L), ...

so even positions are even about the middle of the side and odd ones odd, and the basis with fewer
modes is a leading corner of the one with more.
"""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers


@dataclass(frozen=True)
class Side:
    length: float
    boundary: str
    modes: int

    @property
    def labels(self) -> Integers:
        """The name of each position: from 1 for Dirichlet, else from 0, the constant mode."""
        return np.arange(self.modes) + (self.boundary == "dirichlet")

    @property
    def wavenumbers(self) -> Integers:
        return (self.labels + 1) // 2 if self.boundary == "periodic" else self.labels

    @property
    def turn(self) -> float:
        """The phase of the wavenumber 1 at the far end."""
        return 2 * np.pi if self.boundary == "periodic" else np.pi

    def amplitudes(self, order: int = 0) -> Complexes:
        """This derivative of each function is Re(amplitude·exp(i·turn·wavenumber·x/length))."""
        k = self.wavenumbers
        sines = self.labels % 2 if self.boundary == "periodic" else self.boundary == "dirichlet"
        sizes = np.sqrt(np.where(k, 2, 1) / self.length) * (k * self.turn / self.length) ** order
        return sizes * np.where(sines, -1j, 1) * [1, 1j, -1, -1j][order % 4]

    def functions(self, points: Floats, order: int = 0) -> Floats:
        """Shape (modes, points)."""
        values = np.outer(self.wavenumbers * (self.turn / self.length), points)
        amplitudes = self.amplitudes(order)[:, None]
        np.cos(values, out=values, where=amplitudes.imag == 0)
        np.sin(values, out=values, where=amplitudes.imag != 0)
        values *= amplitudes.real - amplitudes.imag
        return values
