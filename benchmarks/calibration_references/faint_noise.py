"""Nonlinear equations whose noise is so faint that the means are those of no noise."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from calibration_references.basis import Basis
from calibration_references.setting import Curves, Function, Setting, phi_1, phi_2

FAINT_SIGMA = "0.002/(1 + i)^2"
"""It moves a mean by the order of σ², which is far below the standard error, of the order of σ."""


@dataclass(frozen=True)
class FaintNoise:
    """u_t = diffusivity · Δu + reaction(u) - flux(u)' on the unit interval."""

    initial: Function
    integrand: Function
    """The observable is its integral. It is a function of u."""
    reaction: Function = np.zeros_like
    flux: Function = np.zeros_like
    # The order of the σ² that is left out.
    accuracy = 4e-6

    def __call__(self, setting: Setting) -> Curves:
        basis = Basis(setting.boundary, setting.modes)
        solve = self._stepped if setting.steps else self._continuous
        states = solve(setting, basis, basis.coefficients(self.initial))
        integrals = self.integrand(states @ basis.values.T) @ basis.weights
        return Curves(integrals, np.sum(states**2, axis=1))

    def _drift(self, basis: Basis, state: np.ndarray) -> np.ndarray:
        u = basis.values @ state
        reaction = (basis.weights * self.reaction(u)) @ basis.values
        return reaction + (basis.weights * self.flux(u)) @ basis.slopes

    def _stepped(self, setting: Setting, basis: Basis, state: np.ndarray) -> np.ndarray:
        assert setting.scheme in ("exponential", "exponential-rk2")
        tau = setting.tau
        z = setting.diffusivity * basis.eigenvalues * tau
        states = []
        for _ in range(setting.steps):
            drift = self._drift(basis, state)
            state = np.exp(-z) * state + tau * phi_1(z) * drift
            if setting.scheme == "exponential-rk2":
                state = state + tau * phi_2(z) * (self._drift(basis, state) - drift)
            states.append(state)
        every = setting.steps // setting.records
        return np.array(states[every - 1 :: every])

    def _continuous(self, setting: Setting, basis: Basis, state: np.ndarray) -> np.ndarray:
        decay = setting.diffusivity * basis.eigenvalues
        solution = solve_ivp(
            lambda _, state: self._drift(basis, state) - decay * state,
            (0, setting.times[-1]),
            state,
            method="DOP853",
            t_eval=setting.times,
            rtol=1e-10,
            atol=1e-12,
        )
        assert solution.success
        return solution.y.T
