"""Linear equations on the unit interval with additive noise that is white in time.

Their states are Gaussian, so a recursion for the mean and the covariance gives every figure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from calibration_references.basis import Basis
from calibration_references.setting import ROUNDING, Curves, Function, Setting, phi_1, phi_2


class Law(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    def through(self, matrix: np.ndarray) -> "Law":
        return Law(matrix @ self.mean, matrix @ self.covariance @ matrix.T)

    @property
    def mean_square(self) -> float:
        return self.mean @ self.mean + np.trace(self.covariance)


Observable = Callable[[Basis, Law], float]
"""Its expected value, from the law of a field's coefficients."""


def square(_: Basis, law: Law) -> float:
    """E∫u²."""
    return law.mean_square


def point(x: float) -> Observable:
    """E u(x)."""
    return lambda basis, law: basis.at(x) @ law.mean


def cosine(basis: Basis, law: Law) -> float:
    """E∫cos(u)."""
    mean = basis.values @ law.mean
    variance = np.sum(basis.values @ law.covariance * basis.values, axis=1)
    return basis.weights @ (np.cos(mean) * np.exp(-variance / 2))


class Step(NamedTuple):
    """u' = transition · u + independent noise with this covariance."""

    transition: np.ndarray
    noise: np.ndarray

    def __call__(self, law: Law) -> Law:
        moved = law.through(self.transition)
        return Law(moved.mean, moved.covariance + self.noise)

    def then(self, later: "Step") -> "Step":
        carried = later.transition @ self.noise @ later.transition.T
        return Step(later.transition @ self.transition, carried + later.noise)

    def repeated(self, count: int) -> "Step":
        if count == 1:
            return self
        half = self.repeated(count // 2)
        doubled = half.then(half)
        return doubled.then(self) if count % 2 else doubled


def _exact_step(generator: np.ndarray, forcing: np.ndarray, duration: float) -> Step:
    """Of du = generator · u dt + forcing · dW, by Van Loan's block exponential.

    That exponential holds the backward flow too, so it is taken over a piece that is not stiff.
    """
    pieces = math.ceil(np.linalg.norm(generator, 1) * duration) + 1
    size = len(generator)
    blocks = np.block([[-generator, forcing @ forcing.T], [np.zeros((size, size)), generator.T]])
    flow = expm(blocks * (duration / pieces))
    transition = flow[size:, size:].T
    return Step(transition, transition @ flow[:size, size:]).repeated(pieces)


def _laws(setting: Setting, start: Law, between_records: Step) -> list[Law]:
    laws = [start]
    for _ in range(setting.records):
        laws.append(between_records(laws[-1]))
    return laws[1:]


@dataclass(frozen=True)
class _System:
    """du = (-decay · u + drift · u) dt + multiplier · (sigma · dW).

    `decay` and `sigma` are the diagonals of their matrices.
    """

    decay: np.ndarray
    drift: np.ndarray
    multiplier: np.ndarray
    sigma: np.ndarray

    def laws(self, setting: Setting, start: Law) -> list[Law]:
        if setting.steps is None:
            generator = self.drift - np.diag(self.decay)
            duration = setting.final_time / setting.records
            step = _exact_step(generator, self.multiplier * self.sigma, duration)
            return _laws(setting, start, step)
        count = setting.steps // setting.records
        if setting.scheme != "split-euler":
            return _laws(setting, start, self._step(setting).repeated(count))
        # The state is (z, O), where u = z + O and O starts from 0.
        identity = np.eye(len(self.decay))
        start = start.through(np.vstack([identity, 0 * identity]))
        laws = _laws(setting, start, self._split_step(setting.tau).repeated(count))
        return [law.through(np.hstack([identity, identity])) for law in laws]

    def _step(self, setting: Setting) -> Step:
        tau = setting.tau
        z = self.decay * tau
        identity = np.eye(len(z))
        if setting.scheme == "euler":
            transition = np.diag(1 / (1 + z)) @ (identity + tau * self.drift)
            return Step(transition, self._noise(tau / (1 + z) ** 2))
        transition = np.diag(np.exp(-z)) + np.diag(tau * phi_1(z)) @ self.drift
        noise = self._noise(tau * phi_1(2 * z))
        if setting.scheme == "exponential":
            return Step(transition, noise)
        assert setting.scheme == "exponential-rk2"
        # u' = v + correction · (v - u), where v is the exponential step.
        correction = np.diag(tau * phi_2(z)) @ self.drift
        gain = identity + correction
        return Step(gain @ transition - correction, gain @ noise @ gain.T)

    def _split_step(self, tau: float) -> Step:
        z = self.decay * tau
        implicit = np.diag(1 / (1 + z))
        pushed = tau * implicit @ self.drift
        nothing = 0 * implicit
        transition = np.block([[implicit + pushed, pushed], [nothing, np.diag(np.exp(-z))]])
        return Step(transition, block_diag(nothing, self._noise(tau * np.exp(-2 * z))))

    def _noise(self, variances: np.ndarray) -> np.ndarray:
        """The covariance that a step adds, from each mode's variance for sigma = 1."""
        return self.multiplier * (self.sigma**2 * variances) @ self.multiplier.T


def _zero(_: np.ndarray) -> float:
    return 0.0


def _one(_: np.ndarray) -> float:
    return 1.0


@dataclass(frozen=True)
class OneField:
    """du = (-Au + growth(x) · u - (speed(x) · u)') dt + multiplier(x) dB."""

    sigma: Function
    """Of the label i, as is `initial_spectrum`."""
    initial: Function = _zero
    initial_spectrum: Function = _zero
    growth: Function = _zero
    speed: Function = _zero
    multiplier: Function = _one
    operator: Function | None = None
    """The symbol of A, from the eigenvalue. By default A is -diffusivity · Δ."""
    observable: Observable = square
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        basis = Basis(setting.boundary, setting.modes)
        decay = setting.diffusivity * basis.eigenvalues
        if self.operator:
            decay = self.operator(basis.eigenvalues)
        drift = basis.times(self.growth) + basis.transport(self.speed)
        system = _System(decay, drift, basis.times(self.multiplier), basis.of_labels(self.sigma))
        variances = basis.of_labels(self.initial_spectrum)
        start = Law(basis.coefficients(self.initial), np.diag(variances))
        laws = system.laws(setting, start)
        return Curves.of([(self.observable(basis, law), law.mean_square) for law in laws])


@dataclass(frozen=True)
class TwoFields:
    """Diffusing fields with the drifts coupling · (u, v). Only u has noise and initial data."""

    coupling: list[list[float]]
    second_diffusivity: float
    sigma: Function
    initial: Function
    observed: tuple[float, float]
    """The observable is the integral of the square of this combination of u and v."""
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        basis = Basis(setting.boundary, setting.modes)
        identity = np.eye(setting.modes)
        system = _System(
            decay=np.kron([setting.diffusivity, self.second_diffusivity], basis.eigenvalues),
            drift=np.kron(self.coupling, identity),
            multiplier=block_diag(identity, identity),
            sigma=np.kron([1, 0], basis.of_labels(self.sigma)),
        )
        start = Law(np.kron([1, 0], basis.coefficients(self.initial)), 0 * system.drift)
        combination = np.kron([self.observed], identity)
        laws = system.laws(setting, start)
        return Curves.of([(law.through(combination).mean_square, law.mean_square) for law in laws])


@dataclass(frozen=True)
class Wave:
    """u_tt + damping · u_t = diffusivity · Δu + growth(x) · u + Ḃ, from rest."""

    damping: float
    growth: Function
    sigma: Function
    initial: Function
    observable: Observable = square
    accuracy = ROUNDING

    def __call__(self, setting: Setting) -> Curves:
        basis = Basis(setting.boundary, setting.modes)
        identity = np.eye(setting.modes)
        nothing = 0 * identity
        stiffness = setting.diffusivity * basis.eigenvalues
        free = np.block([[nothing, identity], [-np.diag(stiffness), -self.damping * identity]])
        force = np.block([[nothing, nothing], [basis.times(self.growth), nothing]])
        forcing = np.vstack([nothing, np.diag(basis.of_labels(self.sigma))])

        if setting.steps is None:
            step = _exact_step(free + force, forcing, setting.final_time / setting.records)
        else:
            tau = setting.tau
            half_flow = Step(expm(free * tau / 2), 0 * free)
            smoothing = np.tile(np.sinc(np.sqrt(stiffness) * tau / (2 * np.pi)), 2)
            kicked = np.eye(len(free)) + tau * np.diag(smoothing) @ force
            kick = Step(kicked, tau * forcing @ forcing.T)
            step = half_flow.then(kick).then(half_flow).repeated(setting.steps // setting.records)

        start = Law(np.kron([1, 0], basis.coefficients(self.initial)), 0 * free)
        displacement = np.hstack([identity, nothing])
        laws = [law.through(displacement) for law in _laws(setting, start, step)]
        return Curves.of([(self.observable(basis, law), law.mean_square) for law in laws])
