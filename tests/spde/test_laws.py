"""A law says little, and all else follows from that."""

import math
from dataclasses import dataclass

import make_references
import mpmath
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from unit_streams import linear_map

import tfspde
from tfspde.spde.noise.choice import build_sampler, choose_sampler
from tfspde.spde.noise.covariance import Noise, toeplitz
from tfspde.spde.noise.laws import LAWS
from tfspde.spde.noise.timegrid import TimeGrid


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("hurst", "mu"), [(0.6, 2.0), (0.9, 0.3), (1.0, 1.5)])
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
    with pytest.raises(ValueError, match="normalisation = 'unit' must be one of 'paper'"):
        tfspde.sample_paths(hurst=0.5, mu=1, steps=2, normalisation="unit")


@pytest.mark.parametrize(("hurst", "mu"), [(0.5, 1.0), (1.01, 1.0), (1.0, 0.0)])
def test_the_third_kind_is_refused_where_it_is_no_covariance(hurst, mu):
    with pytest.raises(ValueError, match="hurst"):
        Noise(hurst, mu, "tempered-iii")


def noise_of_row(row):
    return Noise(float(row["hurst"]), float(row["mu"]), row["law"])


@pytest.mark.slow
def test_the_increments_of_the_other_kinds_are_those_in_high_precision():
    rows = make_references.stored_rows("law_increments.csv")
    assert len(rows) == 312
    for row in rows:
        lag = int(row["lag"])
        values = noise_of_row(row).autocovariance(float(row["dt"]), lag + 1, np.zeros(1))[0]
        assert abs(values[lag] - float(row["covariance"])) < 1e-13 * values[0], row


def test_the_convolutions_of_the_other_kinds_are_those_in_high_precision():
    rows = make_references.stored_rows("law_convolutions.csv")
    assert len(rows) == 16
    for row in rows:
        rates = np.array([float(row["rate"])])
        values = noise_of_row(row).autocovariance(float(row["step"]), 3, rates)[0]
        assert abs(values[int(row["lag"])] - float(row["covariance"])) < 1e-12 * values[0], row


@settings(max_examples=20)
@given(
    law=st.sampled_from(["tempered-ii", "tempered-iii"]),
    share=st.floats(0.001, 0.999),
    log_mu=st.floats(-6, 4),
    log_step=st.floats(-4, 1),
)
def test_the_other_kinds_against_their_closed_forms(law, share, log_mu, log_step):
    hurst = 5 * share if law == "tempered-ii" else (1 + share) / 2
    mu = 10**log_mu
    step = 10**log_step
    with mpmath.workdps(60):
        one, two = (plain.VARIANCES[law](hurst, mu, mpmath.mpf(step) * n) for n in (1, 2))
        expected = np.array([float(one), float(two / 2 - one)])
    values = tfspde.increment_covariance(hurst=hurst, mu=mu, step=step, lags=2, law=law)
    assert np.abs(values - expected).max() < 1e-11 * expected[0]


@pytest.mark.parametrize(
    ("hurst", "time", "variance"),
    [
        (0.3, 1, 2.0704337014),
        (0.3, 10, 14.340307381),
        (0.7, 1, 0.62849905556),
        (0.7, 10, 8.1613722949),
    ],
)
def test_known_variances_of_the_second_kind(hurst, time, variance):
    (value,) = tfspde.increment_covariance(hurst=hurst, mu=1, step=time, lags=1, law="tempered-ii")
    assert value == pytest.approx(variance, rel=1e-10)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("mu", [0.0, 1e-300])
def test_untempered_and_standard_every_law_is_the_textbooks_fbm(law, mu):
    lags = np.arange(5.0)
    expected = 0.3**1.4 * ((lags + 1) ** 1.4 - 2 * lags**1.4 + np.abs(lags - 1) ** 1.4) / 2
    values = tfspde.increment_covariance(
        hurst=0.7, mu=mu, step=0.3, lags=5, law=law, normalisation="standard"
    )
    np.testing.assert_allclose(values, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "noise",
    [
        Noise(0.05, 3.0, "tempered-ii"),
        Noise(0.5, 3.0, "tempered-ii"),
        Noise(1.5, 0.01, "tempered-ii", "standard"),
        Noise(5.0, 0.5, "tempered-ii"),
        Noise(0.51, 40.0, "tempered-iii"),
        Noise(0.999, 1e-9, "tempered-iii"),
        Noise(1.0, 0.5, "tempered-iii", "standard"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["dense", "split circulant", None])
def test_the_samplers_are_exact_for_the_other_kinds(noise, method):
    grid = TimeGrid.union(0.8, [70])
    rates = np.array([0.0 if method is None else 9.0])
    matrix = linear_map(choose_sampler(noise, grid, rates, draws=10**6, method=method))[:, 0]
    expected = noise.covariance(grid, rates[0])
    np.testing.assert_allclose(matrix @ matrix.T, expected, rtol=0, atol=1e-12 * expected[0, 0])
