"""The correlation, displacement and spectrum of a series, and errors over time."""

import math

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy.signal import periodogram
from studies import COARSE, document, ignoring, study_file, warned

import tfspde
from tfspde.spde.analysis import time_series

SDE = {"lengths": [], "alpha": None, "modes": None, "rho": None, "mu": 0, "drift": "0"}
SDE |= {"initial": "0", "every": 1, "observables": {"q": {"integral": "u"}}}


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(2, 40), st.floats(-1e4, 1e4))
def test_they_are_the_plain_sums(length, offset):
    series = np.random.default_rng(length).standard_normal((3, length))
    pairs = [(series[:, : length - lag], series[:, lag:]) for lag in range(length)]
    products = np.transpose([np.mean(a * b, axis=1) for a, b in pairs])
    squares = np.transpose([np.mean((a - b) ** 2, axis=1) for a, b in pairs])
    np.testing.assert_allclose(time_series.lagged_products(series), products, atol=1e-12)
    np.testing.assert_allclose(
        time_series.squared_displacements(series + offset), squares, atol=1e-9
    )
    cycles, density = periodogram(series, 4, "hann", detrend=False, return_onesided=False)
    kept = slice(1, length // 2 + 1)
    np.testing.assert_allclose(
        time_series.frequencies(length, 0.25), 2 * math.pi * abs(cycles[kept])
    )
    np.testing.assert_allclose(
        time_series.periodograms(series, 0.25), density[:, kept] / (2 * math.pi)
    )


def assert_within_errors(results, name, exact):
    assert (abs(results[name] - exact) <= 3.5 * results[f"{name}_se"] + 1e-12).all()
    assert (results[f"{name}_low"] <= results[name]).all()


def test_those_of_an_ornstein_uhlenbeck_process(run, tmp_path):
    keys = {"hurst": 0.5, "diffusivity": 2, "drift": "6", "scheme": "exponential", "stream": 2}
    run(document(**SDE | keys | {"final_time": 40, "steps": 400, "trajectories": 200}))
    store = tfspde.open_store(tmp_path / "store")
    correlation = store.correlation("q", after=8).isel(lag=slice(20))
    exact = np.exp(-2 * correlation["lag"])
    assert_within_errors(correlation, "correlation", exact)
    assert_within_errors(correlation, "covariance", exact / 4)
    for averaged in (True, False):
        displacement = store.mean_squared_displacement("q", 8, averaged=averaged).isel(
            lag=slice(20)
        )
        assert_within_errors(displacement, "mean_squared_displacement", (1 - exact) / 2)

    # At its steps it is an autoregression.
    spectrum = store.power_spectrum("q", after=8).dropna("frequency")
    ratio = math.exp(-0.2)
    gains = 1 + ratio**2 - 2 * ratio * np.cos(0.1 * spectrum["frequency"])
    density = 0.1 / (2 * math.pi) * (1 - ratio**2) / 4 / gains
    covered = (spectrum["power_spectrum_low"] < density) & (
        density < spectrum["power_spectrum_high"]
    )
    assert covered.mean() > 0.88
    assert (spectrum["power_spectrum"] / density).mean() == pytest.approx(1, abs=0.025)
    assert {"correlation_q", "power_spectrum_q"} <= tfspde.figures(store).keys()

    for after in (40, -1, "late"):
        with pytest.raises(tfspde.InputError, match=r"must be a time from 0 to 39\.9"):
            store.correlation("q", after)


def test_a_long_memory_is_not_taken_away_with_the_mean(run, tmp_path):
    """At this diffusivity an implicit step forgets its start, so the series is the noise itself."""
    keys = {"hurst": [0.5, 0.9], "diffusivity": 1e6, "sigma": "1e6", "scheme": "euler"}
    keys |= {"normalisation": "standard", "final_time": 64, "steps": 64, "trajectories": 600}
    run(document(**SDE | keys))
    results = tfspde.open_store(tmp_path / "store").correlation("q", after=1)
    lag = results["lag"]
    power = 2 * results["hurst"]
    exact = ((lag + 1) ** power - 2 * lag**power + abs(lag - 1) ** power) / 2
    assert_within_errors(results, "correlation", exact)
    # A trajectory's own mean holds 64^-0.2 = 0.44 of its variance.
    assert results["covariance_se"].max() < 0.06
    assert_within_errors(results, "covariance", exact)


def test_one_trajectory_has_no_error_bars(run, tmp_path):
    run(document(**SDE, steps=20, trajectories=1))
    with warned("few-trajectories"):
        results = tfspde.open_store(tmp_path / "store").correlation("q")
    assert np.isfinite(results["correlation"]).all()
    assert np.isnan(results["correlation_low"]).all()


@ignoring(*COARSE)
def test_errors_over_time_take_the_largest_inside_the_mean(run, tmp_path, cli):
    keys = {"steps": [4, 8, 16], "snapshots": [0.15, 0.3, 0.6], "initial": "0"}
    at_the_end = run(document(**keys))
    store = tfspde.open_store(tmp_path / "store")
    results = store.rates(over_time=True)
    for pair in range(2):
        squares = ((store.snapshots(pair + 1) - store.snapshots(pair)) ** 2).sum("i")
        expected = math.sqrt(squares.max("time").mean())
        assert results["error"][pair].item() == pytest.approx(expected, rel=1e-12)
        assert expected > max(
            math.sqrt(squares.mean("trajectory").max()), at_the_end["error"][pair]
        )
    run(document(**keys | {"snapshots": [0.15, 0.3]}), "without_the_end")
    same = tfspde.open_store(tmp_path / "without_the_end").rates(over_time=True)
    np.testing.assert_array_equal(same["error"], results["error"])
    status, output, _ = cli("rates", tmp_path / "store", "--over-time")
    assert status == 0
    assert "largest over the snapshots" in output
    assert f"{results['error'][0].item():.3e}" in output
    status, _, errors = cli("run", study_file(tmp_path), "--out", tmp_path / "other", "--over-time")
    assert (status, "output.snapshots" in errors) == (2, True)
