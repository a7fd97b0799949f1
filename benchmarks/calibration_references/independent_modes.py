"""E∫u² of equations whose modes do not meet: with tempered noise, and with memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import toeplitz
from scipy.special import binom, erfcx, jn_zeros, kv

from calibration_references.basis import Basis
from calibration_references.setting import ROUNDING, Curves, Function, Setting

# Integrals over time are taken in log t, from this logarithm on, since each mode has its own scale.
_EARLIEST = -30.0


def interval_eigenvalues(modes: int) -> np.ndarray:
    """Of the unit interval under Dirichlet conditions, as are the next two of their domains."""
    return (np.pi * np.arange(1, modes + 1)) ** 2


def square_eigenvalues(modes: int) -> np.ndarray:
    along_a_side = interval_eigenvalues(modes)
    return np.add.outer(along_a_side, along_a_side).ravel()


def disc_eigenvalues(modes: int) -> np.ndarray:
    """The first modes², and the twin of the last. By Weyl's law their roots end near 2 · modes."""
    zeros = [jn_zeros(order, modes + 2) for order in range(3 * modes)]
    # Each order but the first has a sine and a cosine.
    roots = np.sort(np.concatenate(zeros + zeros[1:]))
    return roots[roots <= roots[modes**2 - 1]] ** 2


def _over_time(integrand: Callable[[float], float], end: float) -> float:
    def in_logarithms(log_time: float) -> float:
        time = math.exp(log_time)
        return time * integrand(time)

    return quad_vec(in_logarithms, _EARLIEST, math.log(end), epsrel=1e-10, limit=200)[0]


@dataclass(frozen=True)
class Tempered:
    """du = (-diffusivity · (-Δ)^alpha u + growth · u) dt + dB from 0, at the final time."""

    eigenvalues: Callable[[int], np.ndarray]
    hurst: float
    mu: float
    sigma: Function
    """Of the eigenvalue."""
    alpha: float = 1.0
    growth: float = 0.0
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        assert setting.records == 1
        eigenvalues = self.eigenvalues(setting.modes)
        decay = setting.diffusivity * eigenvalues**self.alpha
        strengths = np.broadcast_to(self.sigma(eigenvalues), decay.shape) ** 2
        if setting.steps is None:
            energy = self._continuous(decay - self.growth, strengths, setting.final_time)
        else:
            energy = strengths @ self._stepped(setting, decay)
        return Curves.of([(energy, energy)])

    def _variance(self, time: np.ndarray | float) -> np.ndarray:
        """Var β(t) for t > 0, in Meerschaert and Sabzikar's closed form."""
        hurst = self.hurst
        plateau = 2 * math.gamma(2 * hurst) / (2 * self.mu) ** (2 * hurst)
        factor = 2 * math.gamma(hurst + 0.5) / math.sqrt(math.pi)
        return plateau - factor * (time / (2 * self.mu)) ** hurst * kv(hurst, self.mu * time)

    def _continuous(self, decay: np.ndarray, strengths: np.ndarray, end: float) -> float:
        """With V = Var β, a mode that decays at the rate b has the variance

        exp(-bT) V(T) + b/2 ∫₀ᵀ V(t) (exp(-bt) - exp(-b(2T - t))) dt.
        """

        def integrand(time: float) -> float:
            kernels = decay / 2 * (np.exp(-decay * time) - np.exp(-decay * (2 * end - time)))
            return self._variance(time) * (strengths @ kernels)

        at_the_end = self._variance(end) * (strengths @ np.exp(-decay * end))
        return at_the_end + _over_time(integrand, end)

    def _stepped(self, setting: Setting, decay: np.ndarray) -> np.ndarray:
        """Each mode's variance for sigma = 1. The mode is a weighted sum of the increments of β."""
        tau = setting.tau
        z = decay[:, None] * tau
        ages = np.arange(setting.steps)
        if setting.scheme == "euler":
            weights = ((1 + tau * self.growth) / (1 + z)) ** ages / (1 + z)
        else:
            assert setting.scheme == "split-euler"
            assert not self.growth
            weights = np.exp(-z * (ages + 1))
        variances = self._variance(tau * (ages + 1))
        from_minus_one_step = np.r_[variances[0], 0, variances]
        increments = toeplitz(np.diff(from_minus_one_step, n=2) / 2)
        return np.sum(weights @ increments * weights, axis=1)


@dataclass(frozen=True)
class HalfOrder:
    """Subdiffusion on the unit interval, with time_order = integration = ½ and Brownian β_i.

    A mode answers its initial value and each increment of its noise with one and the same
    relaxation, which in continuous time is the Mittag-Leffler function E_½(-a√t) = erfcx(a√t).
    """

    sigma: Function
    initial: Function
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        basis = Basis(setting.boundary, setting.modes)
        decay = setting.diffusivity * basis.eigenvalues
        start = basis.coefficients(self.initial) ** 2
        strengths = basis.of_labels(self.sigma) ** 2
        if setting.steps is None:

            def squares(time: float) -> np.ndarray:
                return erfcx(decay * math.sqrt(time)) ** 2

            left = [squares(time) @ start for time in setting.times]
            added = [_over_time(lambda t: squares(t) @ strengths, time) for time in setting.times]
            energy = np.add(left, added)
        else:
            stepped = _relaxation(setting, decay) ** 2
            at_each_step = stepped @ start + setting.tau * np.cumsum(stepped @ strengths)
            every = setting.steps // setting.records
            energy = at_each_step[every - 1 :: every]
        return Curves(energy, energy)


def _relaxation(setting: Setting, decay: np.ndarray) -> np.ndarray:
    """r_n = 1 - a√τ Σ w_j r_(n-j), with w the series of (1 - ζ)^-½; shape (steps, modes)."""
    weights = np.abs(binom(-0.5, np.arange(setting.steps)))
    z = decay * math.sqrt(setting.tau)
    relaxation = np.zeros((setting.steps, len(decay)))
    for step in range(setting.steps):
        past = weights[step:0:-1] @ relaxation[:step]
        relaxation[step] = (1 - z * past) / (1 + z)
    return relaxation
