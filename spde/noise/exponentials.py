"""The covariance on a uniform grid as a short sum of exponentials, the same for every decay rate.

A law gives the covariance of β' as a mixture of exp(-(μ + u)t) over all u > 0. Between a few steps
and the final time, a rule with some twenty nodes integrates that mixture to 1e-12. So

    Cov(ξ_0, ξ_lag) = Σ coefficient·φ(lag),    φ(lag) = binomial(lag, depth)·pole^(lag - depth),

with three sorts of terms, in this order:

- The pole exp(-μ·step), at the depths 0, 1, …. It takes what is singular in the mixture at u = 0.
- One pole for each node of the rule, at the depth 0.
- The pole 0, at the depths below `TAPS`. Each of these terms is one lag alone, and makes it exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.covariance import Noise, transforms
from tfspde.spde.noise.laws.interface import TAIL

# All of these numbers are part of what a seed means.
TAPS = 6
"""The lags that have a term of their own. Such a term costs half as much as a pole."""
# Of the fine rule in log u, which is then reduced. Its error is exp(-π²/spacing).
_SPACING = 1 / 4
# The times in an octave at which the reduced rule is made to follow the fine one.
_TIMES_AN_OCTAVE = 4
# They go so far beyond the final time, since the error is greatest at their end.
_REACH = 2.0
# The share of the variance below which a direction of the fine rule is dropped.
_NEGLIGIBLE = 1e-12
# What remains of an error that swings about 0, once it is integrated.
_INTEGRATED_SHARE = 0.125
# The spectrum must stay positive where the true one vanishes: at 0 for tempered noise, and at high
# frequencies for smooth noise. These shares of the variance are added there.
_SLOW_MARGIN = 2e-13
_WHITE_MARGIN = 1e-13
_LARGEST_POLE = float(np.nextafter(1.0, 0.0))


@dataclass(frozen=True)
class Terms:
    """The sequences φ. A term of a depth above 0 follows the one of its pole and the depth before.

    Each is also the response of one number of a state to a unit input at the lag 0, under

        number ← pole·number + (the input at the depth 0, and else the number before it).
    """

    poles: Floats
    depths: Integers

    def __len__(self) -> int:
        return len(self.poles)

    def at(self, lags: Integers) -> Floats:
        """Shape (terms, lags)."""
        values = self.poles[:, None] ** np.maximum(lags - self.depths[:, None], 0)
        for factor in range(self.depths.max()):
            values[self.depths > factor] *= (lags - factor) / (factor + 1)
        return values

    def sums_from(self, lag: int) -> Floats:
        """Σ φ over this lag and all later ones, for each term."""
        sums = self.at(np.array([lag]))[:, 0]
        for term, depth in enumerate(self.depths):
            handed_on = sums[term - 1] if depth else 0.0
            sums[term] = (sums[term] + handed_on) / (1 - self.poles[term])
        return sums

    def transforms(self, frequencies: Floats) -> np.ndarray:
        """Σ φ(lag)·exp(i·frequency·lag) over the lags from 0 on; shape (terms, frequencies)."""
        poles = self.poles[:, None]
        inverse = 1 / (1 - poles - poles * np.expm1(1j * frequencies))
        result = inverse.copy()
        for term in np.flatnonzero(self.depths):
            result[term] = result[term - 1] * np.exp(1j * frequencies) * inverse[term]
        return result

    def spectra(self, frequencies: Floats) -> Floats:
        """Σ φ(|lag|)·cos(frequency·lag) over all lags; shape (terms, frequencies)."""
        transforms = self.transforms(frequencies)
        poles = self.poles[:, None]
        # That is twice the real part less 1, without its cancellation.
        at_depth_0 = (1 - poles) * (1 + poles) * np.abs(transforms) ** 2
        return np.where(self.depths[:, None] == 0, at_depth_0, 2 * transforms.real)


def exponential_sum(
    noise: Noise, step: float, rates: Floats, lags: Integers, covariances: Floats
) -> tuple[Terms, Floats]:
    """The terms, and their coefficients with a row for each rate.

    Args:
        noise: The law of β.
        step: The length of an interval.
        rates: The decay rates.
        lags: They begin with all up to `TAPS`, and rise in small ratios to the last one needed.
        covariances: The true ones at those lags; shape (rates, lags).
    """
    order = max(math.floor(noise.singularity), 0)
    if noise.mu * step * (TAPS - 1) > TAIL:
        order = 0
    excesses, weights = _rule(noise, step, step * (lags[-1] + 1), order)
    nodes = noise.mu + np.concatenate([np.zeros(order), excesses])
    poles = np.minimum(np.exp(-nodes * step), _LARGEST_POLE)
    depths = np.concatenate([np.arange(order), np.zeros(len(excesses), int), np.arange(TAPS)])
    terms = Terms(np.concatenate([poles, np.zeros(TAPS)]), depths)
    values = terms.at(lags)
    if order:
        # A node next to the first pole has a large weight, which must follow its pole's rounding.
        rounded_excesses = np.log1p((poles[0] - poles[order:]) / poles[order:]) / step
        weights = weights * (excesses / rounded_excesses) ** order

    coefficients = np.zeros((len(rates), len(terms)))
    earlier, later = transforms(nodes[order:], rates[:, None], np.array(step))
    coefficients[:, order:-TAPS] = weights * earlier * later / poles[order:]
    variances = covariances[:, 0]

    def fit_taps() -> None:
        """They keep the error of the next lag, as a jump in it would make the spectrum ripple."""
        misses = covariances - coefficients @ values
        coefficients[:, -TAPS:] += misses[:, :TAPS] - misses[:, TAPS, None]

    if len(poles):
        # What the rule leaves is a polynomial times exp(-μt), which is fitted.
        slowest = slice(max(order, 1))
        far_values = values[slowest, TAPS:]
        sizes = far_values.max(axis=1)
        fit = np.linalg.pinv(far_values / sizes[:, None]) / sizes
        coefficients[:, slowest] += (covariances - coefficients @ values)[:, TAPS:] @ fit
        fit_taps()

        # Of all changes of these terms, this raises the spectrum at 0 most for its size.
        far_sums = terms.sums_from(TAPS)[slowest]
        raising = fit.T @ (fit @ far_sums)
        raising /= np.abs(raising @ far_values).max()
        gain = 2 * raising @ far_sums + (2 * TAPS - 1) * raising @ far_values[:, 0]
        deficits = np.maximum(-coefficients @ terms.spectra(np.zeros(1))[:, 0], 0)
        coefficients[:, slowest] += np.outer(_SLOW_MARGIN * variances + deficits / gain, raising)

    fit_taps()
    coefficients[:, -TAPS] += _WHITE_MARGIN * variances
    return terms, coefficients


def _rule(noise: Noise, step: float, span: float, order: int) -> tuple[Floats, Floats]:
    """Rising nodes u and weights for ∫ ρ(u) exp(-ut) du, up to a polynomial of a degree < order.

    Its derivative of that order is ±bᵀ exp(-Ut) b, for a diagonal U with the nodes of a fine rule.
    U is projected on the few directions that exp(-Ut) b takes, and the eigenvalues there are the
    new nodes. As in a Gauss rule, the error is the square of what the projection misses.
    """
    gap = step * (TAPS - 1)
    fine, masses = _fine_rule(noise, gap, span, order)
    start = np.sqrt(np.abs(masses) * np.exp(-fine * gap))

    last = _REACH * span
    times = np.geomspace(gap, last, math.ceil(_TIMES_AN_OCTAVE * (math.log2(last / gap) + 1)))
    variance = noise.motion_variance(np.array([step]))[0] / step**2
    importance = (_INTEGRATED_SHARE * times) ** order * np.exp(-noise.mu * times) / variance
    course = start[:, None] * np.exp(-np.outer(fine, times - gap) / 2) * np.sqrt(importance)
    directions, sizes, _ = np.linalg.svd(course, full_matrices=False)
    directions = directions[:, sizes**2 > _NEGLIGIBLE]

    # Singular values keep the digits of the small nodes, which eigenvalues would lose.
    _, roots, rotation = np.linalg.svd(np.sqrt(fine)[:, None] * directions, full_matrices=False)
    nodes = roots[::-1] ** 2
    shares = (rotation @ (start @ directions))[::-1] ** 2
    return nodes, np.sign(masses[-1]) * shares * np.exp(nodes * gap) / nodes**order


def _fine_rule(noise: Noise, gap: float, span: float, order: int) -> tuple[Floats, Floats]:
    """The trapezoid rule in log u for the density u^order ρ(u), at times from `gap` to `span`."""
    slowest = min(noise.mu, 1 / span) if noise.mu else 1 / span
    # It is laid out from its last node, so that it does not depend on the unit of time.
    fastest = TAIL / gap
    count = math.ceil((math.log(fastest) - math.log(slowest) + TAIL) / _SPACING)
    nodes = fastest * np.exp(_SPACING * np.arange(-count, 1))
    masses = _SPACING * nodes ** (order + 1) * noise.rate_density(nodes)
    # Below the first node the terms are geometric, and it takes their sum.
    masses[0] /= -math.expm1((noise.singularity - order - 1) * _SPACING)
    return nodes, masses
