"""A stationary covariance in the basis of a box.

Along one axis, Q_mn = ∫ k(s) R_mn(s) ds, with the overlap R_mn(s) = ∫ φ_m(x) φ_n(x + s) dx. The
functions are sinusoids of the frequencies ω, so for s > 0 Green's formula gives

    (ω_n² - ω_m²) R_mn(s) = [φ_m'(x) φ_n(x + s) - φ_m(x) φ_n'(x + s)]  from x = 0 to L - s,

and R_mn(-s) = R_nm(s). So the whole matrix follows from a few transforms of the kernel.
"""

import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.colour.lags import LagWeights, Reach, rule_points
from tfspde.spde.space.quadrature import contract
from tfspde.spde.space.side import Side

# For a value of the kernel, a sinusoid at a lag, and an entry of the matrix; all done twice.
_SECONDS_A_LAG = 4e-8
_SECONDS_A_SINUSOID = 1e-7
_SECONDS_AN_ENTRY = 2e-7
_LEAST_SECONDS = 5e-3


def matrix_on_box(covariance: LagWeights, sides: Sequence[Side], fineness: float) -> Floats:
    """Q, for the flattened modes."""
    reaches = [Reach(side.length, frequencies(side)[-1]) for side in sides]
    nodes, entries = covariance(reaches, fineness)
    # Each takes the first axis, and puts its pair of modes last.
    for side, lags in zip(sides, nodes, strict=True):
        forwards, backwards = np.split(entries.reshape(len(lags), -1), 2)
        positive, _ = np.split(lags, 2)
        overlaps = _overlaps(side, positive, np.hstack([forwards, backwards]))
        of_forwards, of_backwards = np.split(overlaps, 2)
        entries = of_forwards + of_backwards.mT

    in_pairs = entries.reshape([side.modes for side in sides for _ in range(2)])
    axes = range(in_pairs.ndim)
    size = math.prod(side.modes for side in sides)
    return in_pairs.transpose(*axes[::2], *axes[1::2]).reshape(size, size)


def variances_on_torus(covariance: LagWeights, sides: Sequence[Side], fineness: float) -> Floats:
    """The diagonal of Q, for a kernel that is periodic and even along each axis."""
    reaches = [Reach(side.length / 2, frequencies(side)[-1]) for side in sides]
    nodes, weights = covariance(reaches, fineness)
    cosines = []
    for side, lags in zip(sides, nodes, strict=True):
        distinct = np.unique(frequencies(side))
        cosines.append(np.cos(np.outer(lags, distinct)))
    by_wavenumber = contract(weights, cosines)
    return by_wavenumber[np.ix_(*(side.wavenumbers for side in sides))]


def seconds_on_box(shape: Sequence[int], entries: float) -> float:
    """About how long it takes to work out and check so many entries of Q."""
    points = [rule_points(modes, len(shape)) for modes in shape]
    seconds = _LEAST_SECONDS + _SECONDS_A_LAG * math.prod(points) + _SECONDS_AN_ENTRY * entries
    return seconds + _SECONDS_A_SINUSOID * float(np.dot(shape, points))


def frequencies(side: Side) -> Floats:
    return side.wavenumbers * (side.turn / side.length)


def _overlaps(side: Side, lags: Floats, weights: Floats) -> Floats:
    """Σ weight·R_mn(lag) for each column of weights; shape (columns, modes, modes)."""
    omega = frequencies(side)
    rests = side.length - lags
    waves = np.exp(1j * np.outer(lags, omega))
    # The transforms of the weights, plain and times L - s. The shape is (columns, modes).
    plain = (weights.T @ waves.view(float)).view(complex)
    tapered = ((weights.T * rests) @ waves.view(float)).view(complex)

    # φ(x) = Re(value·exp(iωx)) and φ'(x) = Re(slope·exp(iωx)).
    value = side.amplitudes(0)
    slope = side.amplitudes(1)
    to_the_end = np.exp(1j * omega * side.length)
    from_the_end = to_the_end * plain.conj()

    def outer(of_m: np.ndarray, of_n: np.ndarray) -> Floats:
        return of_m.real[..., :, None] * of_n.real[..., None, :]

    result = outer(slope * from_the_end, value * to_the_end)
    result -= outer(value * from_the_end, slope * to_the_end)
    result -= outer(slope, value * plain)
    result += outer(value, slope * plain)
    gaps = (omega - omega[:, None]) * (omega + omega[:, None])
    result /= np.where(gaps == 0, 1, gaps)

    # For equal frequencies, 2R = Re(c̄_m c_n e^(iωs))·(L - s) + Re(c_m c_n e^(iωL))·sin(ω(L - s))/ω.
    m, n = np.nonzero(gaps == 0)
    sines = from_the_end.imag / np.where(omega == 0, 1, omega)
    sines[:, omega == 0] = tapered.real[:, omega == 0]
    in_phase = (value[m].conj() * value[n] * tapered[:, m]).real
    result[:, m, n] = (in_phase + (value[m] * value[n] * to_the_end[m]).real * sines[:, m]) / 2
    return result
