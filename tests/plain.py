"""Independent references: closed forms in high precision, and a solver written to be read.

Nothing here calls the package.
"""

import functools
import itertools

import mpmath
import numpy as np


def motion_variance(hurst, mu, t):
    """The paper's closed form. Call it inside mpmath.workdps."""
    hurst, mu, t = mpmath.mpf(hurst), mpmath.mpf(mu), abs(mpmath.mpf(t))
    if t == 0:
        return mpmath.mpf(0)
    if mu == 0:
        scale = mpmath.gamma(hurst + 0.5) ** 2 / mpmath.gamma(2 * hurst + 1) / mpmath.sinpi(hurst)
        return scale * t ** (2 * hurst)
    bessel = mpmath.besselk(hurst, mu * t) * (t / (2 * mu)) ** hurst
    first = 2 * mpmath.gamma(2 * hurst) / (2 * mu) ** (2 * hurst)
    return first - 2 * mpmath.gamma(hurst + 0.5) / mpmath.sqrt(mpmath.pi) * bessel


def second_kind_variance(hurst, mu, t):
    """Matérn's covariance integrated twice, by Struve's functions. For μ > 0, in mpmath.workdps."""
    hurst = mpmath.mpf(hurst)
    z = mpmath.mpf(mu) * abs(t)
    if z == 0:
        return z
    bessel = functools.partial(mpmath.besselk, z=z)
    struve = functools.partial(mpmath.struvel, z=z)
    first = z**2 * (bessel(hurst - 1) * struve(hurst - 2) + struve(hurst - 1) * bessel(hurst - 2))
    second = mpmath.gamma(hurst) - 2 ** (1 - hurst) * z**hurst * bessel(hurst)
    second *= 2 * mpmath.rgamma(hurst - 0.5) / mpmath.sqrt(mpmath.pi)
    return mpmath.gamma(hurst + 0.5) ** 2 * mpmath.mpf(mu) ** (-2 * hurst) * (first - second)


def third_kind_variance(hurst, mu, t):
    """τ^(2H - 2) exp(-μτ)/Γ(2H - 1) integrated twice. Call it inside mpmath.workdps."""
    power = 2 * mpmath.mpf(hurst)
    t = abs(mpmath.mpf(t))
    return 2 * t**power * mpmath.hyp1f1(power - 1, power + 1, -mu * t) / mpmath.gamma(power + 1)


VARIANCES = {
    "tempered": motion_variance,
    "tempered-ii": second_kind_variance,
    "tempered-iii": third_kind_variance,
}


@functools.cache
def increment_covariance(hurst, mu, final_time, steps):
    """The covariance matrix of the increments on a uniform grid."""
    with mpmath.workdps(70):
        step = mpmath.mpf(final_time) / steps
        v = [motion_variance(hurst, mu, k * step) for k in range(steps + 1)]
        row = np.array([float((v[k + 1] - 2 * v[k] + v[abs(k - 1)]) / 2) for k in range(steps)])
    return row[np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))]


def convolution_covariance(hurst, mu, rate, step, lag, law="tempered"):
    """Cov(ξ_0, ξ_lag), from the variance of β by integrating by parts twice."""
    with mpmath.workdps(30):
        a, h = mpmath.mpf(rate), mpmath.mpf(step)

        def both(r):
            return sum(VARIANCES[law](hurst, mu, lag * h + shift) for shift in (r, -r))

        def weight(r):
            return a / 2 * (mpmath.exp(-a * r) - mpmath.exp(a * (r - 2 * h)))

        cuts = [0, *(c / a for c in (1, 8, 64) if 0 < c / a < h), h]
        integral = mpmath.quad(lambda r: weight(r) * both(r), cuts)
        ends = mpmath.exp(-a * h) * both(h) - (1 + mpmath.exp(-2 * a * h)) * both(0) / 2
        return float((integral + ends) / 2)


def basis(boundary, length, modes, x):
    """One side's functions at x, and their eigenvalues."""
    functions, eigenvalues = [], []
    for p in range(modes):
        if boundary == "dirichlet":
            wave, k = np.sin, (p + 1) * np.pi / length
        elif boundary == "neumann":
            wave, k = np.cos, p * np.pi / length
        else:
            wave, k = (np.sin if p % 2 else np.cos), (p + 1) // 2 * 2 * np.pi / length
        functions.append(np.sqrt((2 if k else 1) / length) * wave(k * x))
        eigenvalues.append(k**2)
    return np.array(functions), np.array(eigenvalues)


class Galerkin:
    """All basis functions on a fine Gauss grid, as one matrix."""

    def __init__(self, boundary, lengths, modes, points):
        nodes, weights = np.polynomial.legendre.leggauss(points)
        axes = [(nodes + 1) / 2 * side for side in lengths]
        sides = [basis(boundary, side, modes, x) for side, x in zip(lengths, axes, strict=True)]
        self.matrix = functools.reduce(np.kron, [functions for functions, _ in sides])
        self.weights = functools.reduce(np.kron, [weights / 2 * side for side in lengths])
        self.eigenvalues = np.array([sum(e) for e in itertools.product(*(e for _, e in sides))])
        self.places = dict(zip("xyz", np.array(list(itertools.product(*axes))).T, strict=False))

    def project(self, values):
        return self.matrix @ (self.weights * values)

    def drift(self, function):
        return lambda u, t: self.project(function(u=u @ self.matrix, t=t, **self.places))


BOUNDARIES = ("dirichlet", "neumann", "periodic")
"""Those whose bases are written out here."""
SCHEMES = ("split-euler", "euler", "exponential", "exponential-rk2", "tamed")
"""Those that `solve` writes out a second time. A new scheme need not be among them."""


def solve(scheme, rates, initial, drift, noise, times, steps, *, fine_sum=False, short=False):
    """Every state u_0, u_1, ... of one level. noise[k] belongs to (times[k], times[k + 1])."""
    assert scheme in SCHEMES
    tau = times[-1] / steps
    z = initial
    convolution = 0 * initial
    states = [initial]
    for m in range(steps - short):
        u = states[-1]
        end = (m + 1) * tau
        inside = [k for k in range(len(noise)) if m * tau < (times[k] + times[k + 1]) / 2 < end]
        f = drift(u, m * tau)
        if scheme == "euler":
            states.append((u + tau * f + sum(noise[k] for k in inside)) / (1 + tau * rates))
        elif scheme == "split-euler":
            z = (z + tau * f) / (1 + tau * rates)
            convolution = np.exp(-rates * tau) * convolution
            for k in inside:
                left = times[k] if fine_sum else m * tau
                convolution = convolution + np.exp(-rates * (end - left)) * noise[k]
            states.append(z + convolution)
        else:
            weight = np.where(rates > 0, -np.expm1(-rates * tau) / np.maximum(rates, 1e-300), tau)
            added = sum(np.exp(-rates * (end - times[k + 1])) * noise[k] for k in inside)
            states.append(np.exp(-rates * tau) * u + weight * f + added)
            if scheme == "exponential-rk2":
                second = np.where(
                    rates > 0, (1 - weight / tau) / np.maximum(rates, 1e-300), tau / 2
                )
                states[-1] = states[-1] + second * (drift(states[-1], end) - f)
    return states


def subdiffuse(rates, initial, drift, increments, tau, beta, noise_order, drift_order):
    """The final state by convolution quadrature, with the Caputo derivative summed directly."""

    def weights(order):
        """Of ((1 - ζ)/τ)^order."""
        j = np.arange(1, len(increments) + 1)
        return np.cumprod(np.r_[1, (j - 1 - order) / j]) / tau**order

    derivative, by_noise, by_drift = weights(beta), weights(-noise_order), weights(-drift_order)
    states, drifts = [initial], []
    for n in range(1, len(increments) + 1):
        drifts.append(drift(states[-1], (n - 1) * tau))
        forcing = by_drift[:n][::-1] @ drifts + by_noise[:n][::-1] @ increments[:n] / tau
        past = derivative[1 : n + 1][::-1] @ (np.array(states) - initial)
        states.append((forcing - past + derivative[0] * initial) / (derivative[0] + rates))
    return states[-1]


def mittag_leffler(beta, gamma, z):
    """By its series, with digits to spare for the cancellation."""
    with mpmath.workdps(30 + int(abs(z) ** (1 / beta))):
        beta, total, n, term = mpmath.mpf(beta), 0, 0, 1
        while n < 10 or abs(term) > 1e-25:
            term = mpmath.mpf(z) ** n * mpmath.rgamma(beta * n + gamma)
            total, n = total + term, n + 1
        return total
