"""A mode's variance under subdiffusion or a wave, from the noise's spectrum.

These are estimates for the checks. They are good to a factor of about two, and far better in what
the checks use: the gap between what a scheme keeps and what the equation does.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.covariance import Noise, mean_decay
from tfspde.spde.space.quadrature import panels

_ALIASES = 64


def spectral_variances(problem: Problem, rates: Floats) -> tuple[Floats, Floats]:
    """By the finest level's steps and in truth, for sigma = 1 and decay rates ≥ 0."""
    evolution = problem.equation.evolution
    x, most = np.arcsinh(rates * problem.final_time**evolution.order), 512 if evolution.wave else 32
    nodes = np.unique(x) if x.size <= most else np.linspace(x.min(), x.max(), most)
    known = np.sinh(nodes) / problem.final_time**evolution.order
    kept, true = (_wave if evolution.wave else _subdiffusion)(problem, known)
    variances = np.exp(np.interp(x, nodes, np.log(np.maximum(true, 1e-300))))
    return variances * np.interp(x, nodes, np.nan_to_num(kept / true, nan=1.0)), variances


def _log_density(noise: Noise, logs: Floats) -> Floats:
    """Of the noise, at the frequencies with these logarithms. It is 0 for white noise."""
    knee = 2 * math.log(noise.mu) if noise.mu else -math.inf
    shape = 2 * logs - (noise.hurst + 0.5) * np.logaddexp(knee, 2 * logs)
    return 2 * math.lgamma(noise.hurst + 0.5) + shape


def _sampled_density(problem: Problem, frequencies: Floats) -> Floats:
    """Of the steps' increments: each frequency gets what its aliases have in the steps' means."""
    noise, tau = problem.equation.noise, problem.final_time / problem.levels[-1].steps
    lowest = (frequencies * tau + np.pi) % (2 * np.pi) - np.pi
    angles = lowest[:, None] + 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)
    # Over a finite time no frequency is quite 0.
    logs = np.log(np.maximum(np.abs(angles) / tau, 1e-3 / problem.final_time))
    terms = np.exp(_log_density(noise, logs)) * np.sinc(angles / (2 * np.pi)) ** 2
    return terms.sum(axis=1) + (terms[:, 0] + terms[:, -1]) * (_ALIASES / (2 * noise.hurst) - 0.5)


def _wave(problem: Problem, rates: Floats) -> tuple[Floats, Floats]:
    """A mode gathers the noise at its own frequency."""
    time, damping = problem.final_time, problem.equation.evolution.damping
    frequencies = np.sqrt(np.maximum(rates, 1.5 / time**2))
    exposure = time * mean_decay(np.array(damping * time)) / (2 * frequencies**2)
    true = np.exp(_log_density(problem.equation.noise, np.log(frequencies)))
    return exposure * _sampled_density(problem, frequencies), exposure * true


def _subdiffusion(problem: Problem, rates: Floats) -> tuple[Floats, Floats]:
    """By Parseval's identity, with the kernel faded by exp(-t/T) in place of its end at T."""
    evolution, noise, time = problem.equation.evolution, problem.equation.noise, problem.final_time
    tau, order = time / problem.levels[-1].steps, evolution.order

    def rule(first: float, last: float) -> tuple[Floats, Floats]:
        return panels(np.linspace(first, last, min(math.ceil(last - first), 400) + 1), 6)

    def terms(logs: Floats, log_symbols: np.ndarray, log_densities: Floats) -> Floats:
        powers = np.abs(np.exp(order * log_symbols) + rates[:, None]) ** 2
        rest = logs + log_densities - 2 * evolution.noise_integration * log_symbols.real
        return np.exp(np.minimum(rest - np.log(powers), 600)) / np.pi

    top = math.log(np.pi / tau)
    low, weights = rule(-math.log(time) - 6, top)
    symbols = 1 / time + 1j * np.exp(low)
    stepped = np.log(-np.expm1(-symbols * tau) / tau)
    kept = terms(low, stepped, np.log(_sampled_density(problem, np.exp(low)))) @ weights
    kept *= math.exp(-tau / time)  # A step's noise is half a step old when the step ends.
    true = terms(low, np.log(symbols), _log_density(noise, low)) @ weights
    high, weights = rule(top, max(top, math.log(rates.max() + 1) / order) + 10)
    beyond = terms(high, high + 0.5j * np.pi, _log_density(noise, high))
    fall = max(2 * (noise.hurst + evolution.noise_integration + order - 1), 0.01)
    return kept, true + beyond @ weights + beyond[:, -1] / fall
