"""The eigenfunctions of -Δ on the unit interval, at the points of a generous Gauss rule."""

import numpy as np
from scipy.special import roots_legendre

from calibration_references.setting import Function

# Enough for the product of four modes, and for data that are finer than a few modes.
_POINTS_A_MODE = 4
_FURTHER_POINTS = 96


class Basis:
    """Each function is amplitude · cos(wavenumber · x - phase)."""

    def __init__(self, boundary: str, modes: int) -> None:
        index = np.arange(modes)
        if boundary == "dirichlet":
            self.labels = index + 1.0
            self.wavenumbers = np.pi * self.labels
            self.phases = np.full(modes, np.pi / 2)
        elif boundary == "neumann":
            self.labels = index + 0.0
            self.wavenumbers = np.pi * self.labels
            self.phases = np.zeros(modes)
        else:
            self.labels = np.ceil(index / 2)
            self.wavenumbers = 2 * np.pi * self.labels
            self.phases = np.where(index % 2, np.pi / 2, 0)
        self.amplitudes = np.where(self.labels == 0, 1, np.sqrt(2))
        self.eigenvalues = self.wavenumbers**2

        nodes, weights = roots_legendre(_POINTS_A_MODE * modes + _FURTHER_POINTS)
        self.x = (nodes + 1) / 2
        self.weights = weights / 2
        # These two have the shape (points, modes).
        self.values = self.at(self.x)
        self.slopes = -self.amplitudes * self.wavenumbers * np.sin(self._angles(self.x))

    def _angles(self, x: np.ndarray | float) -> np.ndarray:
        return np.multiply.outer(x, self.wavenumbers) - self.phases

    def at(self, x: np.ndarray | float) -> np.ndarray:
        return self.amplitudes * np.cos(self._angles(x))

    def of_labels(self, function: Function) -> np.ndarray:
        """A value for each mode, from a function of the label i."""
        return np.broadcast_to(function(self.labels), self.labels.shape).astype(float)

    def coefficients(self, function: Function) -> np.ndarray:
        return (self.weights * function(self.x)) @ self.values

    def times(self, function: Function) -> np.ndarray:
        """The matrix of u ↦ function(x) · u."""
        return (self.values.T * (self.weights * function(self.x))) @ self.values

    def transport(self, speed: Function) -> np.ndarray:
        """The matrix of u ↦ -(speed(x) · u)', where nothing flows through a wall."""
        return (self.slopes.T * (self.weights * speed(self.x))) @ self.values
