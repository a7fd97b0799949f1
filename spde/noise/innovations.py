"""A filter that turns one normal a step into noise with the covariance of `exponentials`.

The spectrum S of that covariance is a rational function. So it is |H|² for a causal filter H with
the same poles, whose response is h(lag) = Σ weight·φ(lag). Two formulas give the weights, with no
iteration. One is Szegő's, for the H whose inverse is causal too:

    log H(x) = (1/2π) ∫₀^π log S(ω) (1 - x²) / |1 - x·exp(iω)|² dω.

The other says that Σ h(k) h(k + lag) has the coefficient weight·H(pole) at each pole. Where a pole
has several depths, both hold for the Taylor series about it.

The state of the filter does not depend on the weights. So all decay rates share its stationary
law, from which it starts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.covariance import POINTS_AN_OCTAVE, Noise
from tfspde.spde.noise.exponentials import TAPS, Terms, exponential_sum
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.space.quadrature import Rule, composite_gauss

_TOLERANCE = 1e-12
_EPSILON = float(np.finfo(float).eps)
# An error swings twice between two poles, of which an octave has two. So these lags see its peaks.
_LAGS_AN_OCTAVE = 12
# The spectrum may have a zero next to 0. Closer than this share of the slowest pole's distance, it
# moves a covariance by the square of that.
_CLOSEST_ZERO = 1e-8
_RATES_AT_ONCE = 128
# Where the terms' sizes add up to more variances than this, their rounding nears the tolerance.
# The error would then pass on one processor and fail on another, and a seed get other paths.
_MOST_CANCELLATION = 500


@dataclass(frozen=True)
class Filter:
    """At each step the state takes in a normal, as `Terms` says, and the noise is weights·state."""

    terms: Terms
    weights: Floats
    """Shape (rates, terms)."""
    start: Floats
    """The lower Cholesky factor of the state's stationary covariance."""


class _Trial(NamedTuple):
    """A filter and its flaws. They are the worst of any rate and lag, in units of the variance."""

    filter: Filter
    error: float
    """Of a covariance."""
    cancellation: float
    """The sum of the sizes of a covariance's terms. Unlike the error, rounding hardly moves it."""


def innovations_filter(
    noise: Noise, step: float, steps: int, rates: Floats, slack: float = 1.0
) -> Filter | None:
    """For these rising rates, or None if a covariance is off by over `slack` times the tolerance.

    That is 1e-12 of the variance, or on long grids what rounding a pole does to its last power.
    It is None too if the terms cancel so much that rounding would decide this.
    """
    # What overflows or has no logarithm fails the comparison with the true covariance.
    with np.errstate(all="ignore"):
        try:
            result, error, cancellation = _trial(noise, step, steps, rates)
        except np.linalg.LinAlgError:
            return None
    if cancellation > slack * _MOST_CANCELLATION:
        return None
    return result if error <= slack * max(_TOLERANCE, steps * _EPSILON / 2) else None


def _trial(noise: Noise, step: float, steps: int, rates: Floats) -> _Trial:
    lags = _telling_lags(steps)
    table = RateTable.of(rates, step)
    covariances = noise.at_lags(step, lags, table.nodes)
    terms, coefficients = exponential_sum(noise, step, table.nodes, lags, covariances)

    frequencies, rule_weights = _frequency_rule(terms)
    spectra = terms.spectra(frequencies)
    to_logarithm = (spectra * rule_weights).T / (2 * np.pi)
    start = _stationary_factor(terms, frequencies, rule_weights)
    values = terms.at(lags)

    weights = np.empty((len(rates), len(terms)))
    errors = np.empty(len(rates))
    for first in range(0, len(rates), _RATES_AT_ONCE):
        some = np.arange(first, min(first + _RATES_AT_ONCE, len(rates)))
        wanted = table.at(covariances, some)
        variances = wanted[:, :1]
        of_correlation = table.at(coefficients, some) / variances
        logarithm = np.log(of_correlation @ spectra) @ to_logarithm
        unit_weights = _times_series(terms, of_correlation, _exp_of_series(terms, -logarithm))
        weights[some] = unit_weights * np.sqrt(variances)

        # The state's covariance with the noise is the series of H, so this is what is drawn.
        drawn = _times_series(terms, unit_weights, unit_weights @ start @ start.T) @ values
        errors[some] = np.abs(drawn - wanted / variances).max(axis=1)
    sizes = np.abs(coefficients / covariances[:, :1]) @ np.abs(values)
    return _Trial(Filter(terms, weights, start), float(errors.max()), float(sizes.max()))


def _telling_lags(steps: int) -> Integers:
    """All short lags, and then ever fewer. Even for the shortest grids they outnumber the terms."""
    last = max(steps - 1, 4 * TAPS)
    spaced = np.geomspace(1, last, math.ceil(_LAGS_AN_OCTAVE * math.log2(last)))
    return np.union1d(np.arange(TAPS + 1), spaced.round().astype(int))


def _frequency_rule(terms: Terms) -> Rule:
    """From 0 to π, on cells that are halved towards 0."""
    finest = _CLOSEST_ZERO * (1 - terms.poles.max())
    if not finest > 0:
        raise np.linalg.LinAlgError("a pole is not a number")
    halvings = math.ceil(math.log2(np.pi / finest))
    edges = np.concatenate([[0], np.exp2(np.arange(-halvings, 0.0)), [0.75, 1]])
    return composite_gauss(np.pi * edges, POINTS_AN_OCTAVE)


def _stationary_factor(terms: Terms, frequencies: Floats, rule_weights: Floats) -> Floats:
    """By Parseval's formula. The covariance is nearly singular, so it is never formed."""
    transforms = terms.transforms(frequencies) * np.sqrt(rule_weights / np.pi)
    triangle = np.asarray(np.linalg.qr(transforms.view(float).T, mode="r"))
    return triangle.T * np.where(triangle.diagonal() < 0, -1, 1)


def _exp_of_series(terms: Terms, series: Floats) -> Floats:
    """A column is the Taylor coefficient about its term's pole, of the order of its depth."""
    result = np.exp(series * (terms.depths == 0))
    for term in np.flatnonzero(terms.depths):
        depth = terms.depths[term]
        # The derivative of exp(f) is f' exp(f).
        orders = np.arange(1, depth + 1)
        products = orders * series[:, term - depth + orders] * result[:, term - orders]
        result[:, term] = products.sum(axis=1) / depth
    return result


def _times_series(terms: Terms, weights: Floats, series: Floats) -> Floats:
    """weights·f(A), for the matrix A that moves the state on, and the Taylor series of f."""
    result = np.zeros_like(weights)
    for term, depth in enumerate(terms.depths):
        first = term - depth
        for order in range(depth + 1):
            result[:, term - order] += weights[:, term] * series[:, first + order]
    return result
