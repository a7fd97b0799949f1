"""A law says little, and all else follows from that."""

import math
from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from scipy import integrate
from unit_streams import linear_map

from tfspde.spde.noise.choice import build_sampler
from tfspde.spde.noise.covariance import Noise, toeplitz
from tfspde.spde.noise.laws import LAWS
from tfspde.spde.noise.timegrid import TimeGrid


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("hurst", "mu"), [(0.6, 2.0), (0.9, 0.3)])
def test_a_laws_variance_and_roughness_are_those_of_its_density(law, hurst, mu):
    """Var β(t) = (2/π) ∫ S(ω) (1 - cos ωt) / ω² dω."""
    noise = Noise(hurst, mu, law)
    time = 0.7

    def weight(frequency):
        return 2 / np.pi * noise.spectral_density(np.array(frequency)) / frequency**2

    low, _ = integrate.quad(lambda w: weight(w) * 2 * np.sin(w * time / 2) ** 2, 0, 10)
    high, _ = integrate.quad(weight, 10, np.inf)
    oscillating, _ = integrate.quad(weight, 10, np.inf, weight="cos", wvar=time)
    variance = noise.variance(time, np.zeros(1))[0]
    assert variance == pytest.approx(low + high - oscillating, rel=1e-7)

    slope = np.diff(noise.log_density(np.array([40.0, 41.0])))[0]
    assert slope == pytest.approx(1 - 2 * noise.roughness, abs=1e-9)


@pytest.mark.parametrize(("hurst", "mu"), [(0.1, 0.0), (0.5, 0.0), (0.7, 1e-200), (5.0, 3.0)])
def test_the_tempered_density_is_right_at_any_frequency(hurst, mu):
    logs = np.array([-2000.0, -3.0, 0.5, 2000.0])
    expected = []
    for log in logs:
        square = mpmath.exp(2 * log)
        density = square / (mpmath.mpf(mu) ** 2 + square) ** (hurst + 0.5)
        expected.append(float(mpmath.log(mpmath.gamma(hurst + 0.5) ** 2 * density)))
    np.testing.assert_allclose(Noise(hurst, mu).log_density(logs), expected, rtol=1e-13, atol=1e-12)


@dataclass(frozen=True)
class OrnsteinUhlenbeck:
    """β' has the covariance exp(-μ|t|)/2μ. It stands for a law that is added later."""

    hurst: float
    mu: float

    strength = 1.0
    low_power = 0
    roughness = 1.5
    white = False

    def roll_off(self, frequency, mu):
        return mu**2 + frequency**2

    def motion_variance(self, times):
        """(μt - 1 + exp(-μt)) / μ³, as a series, which does not cancel at short times."""
        series = sum((-self.mu * times) ** n / math.factorial(n) for n in range(2, 30))
        return series / self.mu**3


@pytest.mark.parametrize("method", ["streaming", "dense", "circulant", "split circulant"])
def test_a_new_law_is_sampled_exactly_once_it_is_listed(method, monkeypatch):
    monkeypatch.setitem(LAWS, "added", OrnsteinUhlenbeck)
    mu = 2.0
    grid = TimeGrid.union(4.0, [40])
    z = mu * 0.1
    row = np.exp(-z * np.arange(40)) * 2 * np.sinh(z / 2) ** 2 / mu**3
    row[0] = (z + np.expm1(-z)) / mu**3

    sampler = build_sampler(method, Noise(1.5, mu, "added"), grid, np.zeros(1), np.zeros(1, int))
    matrix = linear_map(sampler)[:, 0]
    np.testing.assert_allclose(matrix @ matrix.T, toeplitz(row), rtol=0, atol=1e-12 * row[0])


def test_an_unknown_law_is_refused():
    with pytest.raises(ValueError, match="law = 'pink' must be one of 'tempered'"):
        Noise(0.5, 1.0, "pink")
