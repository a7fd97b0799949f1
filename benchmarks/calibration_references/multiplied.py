"""E∫u² under Itô's noise u dB, from the closed equation for R = E[u uᵀ]."""

from dataclasses import dataclass

import numpy as np

from calibration_references.basis import Basis
from calibration_references.setting import ROUNDING, Curves, Function, Setting, phi_1, phi_2

# Continuous time takes so many steps of a second-order rule.
_FINE_STEPS = 256


@dataclass(frozen=True)
class Multiplied:
    """du = (diffusivity · Δu + growth · u) dt + u dB on the unit interval, by `exponential`."""

    growth: float
    sigma: Function
    initial: Function
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        assert setting.scheme == "exponential"
        basis = Basis(setting.boundary, setting.modes)
        start = basis.coefficients(self.initial)
        moments = np.outer(start, start)
        solve = self._stepped if setting.steps else self._continuous
        squares = solve(setting, basis, moments)
        every = len(squares) // setting.records
        recorded = np.array(squares[every - 1 :: every])
        return Curves(recorded, recorded)

    def _stepped(self, setting: Setting, basis: Basis, moments: np.ndarray) -> list[float]:
        """A step adds u · (η + (η² - E η²)/2). If η has the kernel K, the bracket has K + K²/2."""
        tau = setting.tau
        z = setting.diffusivity * basis.eigenvalues * tau
        gain = np.exp(-z) + tau * phi_1(z) * self.growth
        kernel = _kernel(basis, basis.of_labels(self.sigma) ** 2 * tau * phi_1(2 * z))
        kernel = kernel + kernel**2 / 2
        squares = []
        for _ in range(setting.steps):
            moments = np.outer(gain, gain) * moments + _of_product(basis, moments, kernel)
            squares.append(np.trace(moments))
        return squares

    def _continuous(self, setting: Setting, basis: Basis, moments: np.ndarray) -> list[float]:
        """R_ij' = -(b_i + b_j) R_ij + (R K)_ij with b the net decay, by Cox and Matthews' rule."""
        steps = _FINE_STEPS - _FINE_STEPS % setting.records
        tau = setting.final_time / steps
        decay = setting.diffusivity * basis.eigenvalues - self.growth
        z = np.add.outer(decay, decay) * tau
        kernel = _kernel(basis, basis.of_labels(self.sigma) ** 2)
        squares = []
        for _ in range(steps):
            source = _of_product(basis, moments, kernel)
            guess = np.exp(-z) * moments + tau * phi_1(z) * source
            moments = guess + tau * phi_2(z) * (_of_product(basis, guess, kernel) - source)
            squares.append(np.trace(moments))
        return squares


def _kernel(basis: Basis, variances: np.ndarray) -> np.ndarray:
    """The covariance between the points of a field whose modes are independent."""
    return basis.values * variances @ basis.values.T


def _of_product(basis: Basis, moments: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The second moments of the coefficients of u times an independent field with this kernel."""
    projection = basis.values.T * basis.weights
    between_points = basis.values @ moments @ basis.values.T
    return projection @ (between_points * kernel) @ projection.T
