import itertools

import mpmath
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import reference

import tfspde
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.timegrid import TimeGrid


@pytest.mark.slow
def test_every_reference_row():
    rows = reference("increment_covariance.csv")
    assert len(rows) == 600
    for (hurst, mu, dt), group in itertools.groupby(rows, lambda r: (r["hurst"], r["mu"], r["dt"])):
        found = tfspde.increment_covariance(hurst=hurst, mu=mu, step=dt, lags=1001)
        for row in group:
            assert abs(found[int(row["lag"])] - row["covariance"]) < 1e-13 * found[0], row


@pytest.mark.slow
@settings(max_examples=40)
@given(
    hurst=st.floats(0.001, 5) | st.sampled_from([0.5, 1 - 1e-9, 1, 1 + 1e-9, 1.5, 2, 3]),
    log_mu=st.floats(-6, 4),
    log_step=st.floats(-4, 1),
)
def test_against_the_closed_form_in_high_precision(hurst, log_mu, log_step):
    mu, step = 10**log_mu, 10**log_step
    expected = plain.increment_covariance(hurst, mu, 4 * step, 4)[0]
    found = tfspde.increment_covariance(hurst=hurst, mu=mu, step=step, lags=4)
    assert np.abs(found - expected).max() < 1e-11 * expected[0]


@pytest.mark.parametrize("hurst", [0.02, 0.3, 0.5, 0.8, 0.99])
def test_plain_fbm_is_the_limit_of_small_mu(hurst):
    expected = plain.increment_covariance(hurst, 0.0, 0.7, 20)[0]
    for mu in (0.0, 1e-300, 1e-30, 1e-8):
        found = tfspde.increment_covariance(hurst=hurst, mu=mu, step=0.035, lags=20)
        # Tempering changes the covariance by a share of order μ^(2 - 2H), or μ below H = 1/2.
        assert (
            np.abs(found - expected).max() < (1e-12 + 2 * mu ** min(2 - 2 * hurst, 1)) * expected[0]
        )


def test_brownian_increments_are_independent():
    found = tfspde.increment_covariance(hurst=0.5, mu=0, step=0.01, lags=50)
    np.testing.assert_allclose(found, 0.01 * np.eye(50)[0], atol=1e-16)


@pytest.mark.slow_after(4)
@pytest.mark.parametrize(
    ("hurst", "mu"), [(0.1, 3.0), (0.5, 1.0), (0.8, 0.0), (1.6, 1.0), (2.5, 0.1)]
)
@pytest.mark.parametrize("steps", [(6, 9, 20), (35, 40)])
def test_a_union_of_grids_sums_the_fine_increments(hurst, mu, steps):
    grid = TimeGrid.union(0.7, steps)
    ticks = np.rint(grid.times / 0.7 * grid.lattice).astype(int)[:-1]
    fine = plain.increment_covariance(hurst, mu, 0.7, grid.lattice)
    expected = np.add.reduceat(np.add.reduceat(fine, ticks, axis=0), ticks, axis=1)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((Noise(hurst, mu).covariance(grid) - expected) / scale).max() < 1e-12


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(("hurst", "mu"), [(0.2, 0.5), (0.7, 0.0), (1.5, 20.0)])
@pytest.mark.parametrize("exponent", [1e-7, 2.0, 1e6])
def test_convolution_covariance_from_slow_to_stiff_modes(hurst, mu, exponent):
    step = 0.05
    found = Noise(hurst, mu).autocovariance(step, 4, np.array([exponent / step]))[0]
    for lag in (0, 1, 3):
        expected = plain.convolution_covariance(hurst, mu, exponent / step, step, lag)
        assert abs(found[lag] - expected) < 1e-11 * found[0]


@pytest.mark.parametrize("hurst", [0.2, 0.9, 1.7])
def test_convolutions_over_a_union_compose_to_the_whole_interval(hurst):
    grid, rate, noise = TimeGrid.union(0.7, (7, 11, 30)), 9.0, Noise(hurst, 2.0)
    weights = np.exp(-rate * (0.7 - grid.times[1:]))
    whole = noise.variance(0.7, np.array([rate]))[0]
    assert weights @ noise.covariance(grid, rate) @ weights == pytest.approx(whole, rel=1e-12)


def test_the_plain_closed_form_is_the_papers_integral():
    with mpmath.workdps(20):

        def kernel(y):
            return mpmath.exp(-2 * y) * y**0.3 if y > 0 else 0

        integral = mpmath.quad(lambda y: (kernel(0.4 - y) - kernel(-y)) ** 2, [-40, -1, 0, 0.4])
        assert float(integral / plain.motion_variance(0.8, 2, 0.4)) == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(("hurst", "mu"), [(0, 1), (5.1, 1), (0.5, -1), (1, 0), (np.nan, 1)])
def test_bad_parameters_are_refused(hurst, mu):
    with pytest.raises(ValueError, match=r"hurst|mu"):
        Noise(hurst, mu)
