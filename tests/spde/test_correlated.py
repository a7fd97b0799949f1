"""Noise that modes and fields share: its joint law, and Milstein's term with it."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate
from studies import DISC, HEAT, drawn, problem, streams
from unit_streams import Unit, linear_map

from tfspde.spde.noise.covariance import Noise, mean_decay
from tfspde.spde.noise.joint import cross_covariance, joint_sampler
from tfspde.spde.noise.rate_nodes import rate_nodes
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.solvers.engine import NoiseSource

TWO_FIELDS = {"profiles": ["x", "1"], "fields": {"v": {"profiles": ["cos(x)"], "diffusivity": 0.1}}}


def coloured(**keys):
    return problem(**HEAT | {"sigma": None, "modes": 4, "steps": 3, "final_time": 0.3} | keys)


@pytest.mark.parametrize(("low", "high"), [(0, 1e-5), (0.1, 2), (-3, 3), (-100, 40), (1, 1e7)])
def test_a_few_rates_give_the_convolutions_at_all(low, high):
    rates = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 150)) / 0.25
    nodes, weights = rate_nodes(rates, 0.25)
    exact = mean_decay(0.25 * np.add.outer(rates, rates))
    by_nodes = weights.T @ mean_decay(0.25 * np.add.outer(nodes, nodes)) @ weights
    scales = np.sqrt(exact.diagonal())
    assert nodes[0] == 0
    assert len(nodes) <= 64
    assert np.abs((by_nodes - exact) / np.outer(scales, scales)).max() < 1e-11


def test_the_covariance_between_rates_is_the_double_integral():
    """For H > ½, standard fBm's noise has the covariance H(2H - 1)|t - s|^(2H - 2)."""
    rates = np.array([0.0, 3.0, 400.0, -2.0])
    actual = cross_covariance(Noise(0.75, 0, normalisation="standard"), 0.5, 3, rates)
    for lag, j, k in (0, 0, 2), (0, 1, 3), (0, 2, 1), (1, 1, 2), (1, 2, 3), (2, 3, 0):
        a, b = rates[j], rates[k]

        def overlap(shift, a=a, b=b):
            """Of the two weights, where the second's time to its end is less by this."""
            rest = 0.5 - abs(shift)
            return np.exp(-(a if shift > 0 else -b) * shift) * rest * mean_decay((a + b) * rest)

        def integrand(shift, lag=lag, overlap=overlap):
            return 0.375 * abs(0.5 * lag + shift) ** -0.5 * overlap(shift)

        expected = sum(
            integrate.quad(integrand, *ends, limit=200)[0] for ends in [(-0.5, 0), (0, 0.5)]
        )
        assert actual[lag, j, k] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "noise",
    [Noise(0.1, 2), Noise(0.9, 0), Noise(2.5, 0.1), Noise(1.5, 1, "tempered-ii"), Noise(0.5, 0)],
)
def test_the_joint_sampler_has_that_covariance(noise):
    rates = np.array([0.0, 7.0, 900.0])
    paths = linear_map(joint_sampler(noise, TimeGrid.union(1.5, [5]), rates, 1))
    expected = cross_covariance(noise, 0.3, 5, rates)
    deviations = np.sqrt(expected[0].diagonal())
    np.testing.assert_allclose(deviations**2, noise.variance(0.3, rates), 1e-11)
    for first in range(5):
        gaps = paths[first] @ paths[first:].mT - expected[: 5 - first]
        assert np.abs(gaps / np.outer(deviations, deviations)).max() < 1e-10


def field_correlations(given):
    driven = given.equation.driven
    return np.block([[given.correlation(n, m) for m in driven] for n in driven])


@pytest.mark.parametrize(
    "keys",
    [
        {"covariance": "exp(-r)", "scheme": "euler", "hurst": 0.3},
        {"covariance": "exp(-r)"},
        {"covariance": "exp(-r)", "steps": [2, 3]},
        {"space_hurst": 0.3, "lengths": [1, 1.4], "modes": 2},
        {"space_hurst": 0.3, "lengths": [1, 1.4], "modes": 2, "steps": [1, 2, 3]},
        {"sigma": "1", "fields": {"v": {"space_hurst": 0.7}}, "modes": 2},
        {"profiles": ["x"], "hurst": 0.7, "mu": 1, "diffusivity": 0.01},
        TWO_FIELDS,
    ],
)
def test_each_mode_gets_its_own_convolution_of_the_shared_paths(keys):
    given = coloured(**{"scheme": "exponential"} | keys)
    source = NoiseSource(given)
    columns = source.columns.ravel()
    paths = linear_map(source.sampler)[:, columns]
    lengths = source.sampler.grid.lengths
    for interval, length in enumerate(lengths):
        lags = 1 if given.equation.noise.white else len(lengths) - interval
        in_time = cross_covariance(given.equation.noise, length, lags, source.rates[columns])
        actual = paths[interval] @ paths[interval : interval + lags].mT
        np.testing.assert_allclose(actual, in_time * field_correlations(given), 0, 1e-8 * length)


class UnitBridge:
    def __init__(self, stream):
        self.stream = stream

    def standard_normal(self, shape):
        normals = np.empty((1, 1, np.prod(shape)))
        self.stream.fill(normals)
        return normals.reshape(shape)


@pytest.mark.parametrize("keys", [{"covariance": "exp(-r)"}, {"covariance": "1"}, TWO_FIELDS])
def test_the_increments_are_those_of_the_convolved_noise(keys):
    given = coloured(scheme="exponential", steps=1, **keys)
    source = NoiseSource(given)
    columns = source.columns.ravel()
    convolutions = linear_map(source.sampler)[0, columns]
    count = convolutions.shape[1]

    def increments(unit):
        # The bridge goes on in the same stream.
        stream = Unit(unit)
        (window,) = source.sampler.increments(stream, UnitBridge(stream))
        return window.drawn[0, 0, columns]

    plain = np.transpose([increments(unit) for unit in range(2 * count)])
    sigma = given.sigma.ravel()
    scales = np.outer(sigma, sigma)
    expected = 0.3 * field_correlations(given) * scales
    np.testing.assert_allclose(plain @ plain.T * scales, expected, 0, 1e-10)
    expected *= mean_decay(0.3 * source.rates[columns])
    np.testing.assert_allclose(plain[:, :count] @ convolutions.T * scales, expected, 0, 1e-7)


@pytest.mark.parametrize("hurst", [0.5, 0.7])
@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_a_path_depends_on_neither_the_batch_nor_the_memory(scheme, hurst):
    given = coloured(space_hurst=0.3, scheme=scheme, hurst=hurst, modes=13, steps=150)
    sampler = NoiseSource(given).sampler
    alone = drawn(sampler, streams(1, [5]), spare_bytes=0)
    np.testing.assert_array_equal(alone[0], drawn(sampler, streams(1, range(8)))[5])


def test_rounding_hardly_moves_the_factor_of_a_singular_covariance():
    given = coloured(covariance="exp(-4*r^2)", modes=60)
    (matrix,) = given.noise_covariances[0].blocks
    rounding = np.random.default_rng(0).standard_normal(matrix.shape) * 1e-16
    moved = symmetric_root(matrix * (1 + rounding + rounding.T))
    assert np.abs(moved - symmetric_root(matrix)).max() < 1e-8


@pytest.mark.parametrize("scheme", ["euler", "exponential"])
def test_rounding_in_the_rates_moves_no_trajectory(scheme):
    first, second = (
        stepper_for(coloured(space_hurst=0.3, hurst=0.7, mu=1, scheme=scheme, diffusivity=each))
        for each in (1.0, 1.0 + 1e-15)
    )
    states = [each.solve(0, [0])[0].final_state for each in (first, second)]
    np.testing.assert_allclose(*states, 0, 1e-7)


def test_swept_schemes_share_their_increments():
    samplers = []
    for scheme in "euler", "exponential":
        given = coloured(profiles=["x"], hurst=0.7, mu=1, scheme=scheme)
        samplers.append(NoiseSource(dataclasses.replace(given, shared_noise=True)).sampler)
    (window,) = samplers[1].increments(streams(0, [0]), None)
    np.testing.assert_allclose(window.drawn, drawn(samplers[0], streams(0, [0])), 1e-8)


@pytest.mark.parametrize(("calculus", "drift"), [("ito", -0.5), ("stratonovich", 0.0)])
def test_fields_that_share_their_noise_follow_the_solution_of_their_calculus(calculus, drift):
    """With du = v dβ and dv = u dβ, u ± v are geometric Brownian motions. w is β itself."""
    still = {"diffusivity": 0, "profiles": ["1"]}
    fields = {"v": still | {"multiplier": "u"}, "w": still}
    keys = {"boundary": "neumann", "modes": 1, "initial": "1", "scheme": "euler", "steps": 400}
    given = coloured(fields=fields, multiplier="v", calculus=calculus, **keys | still)
    u, v, w = stepper_for(given).solve(0, list(range(8)))[0].final_state[..., 0].T
    np.testing.assert_allclose(u + v, np.exp(w + 0.3 * drift), 2e-3)
    np.testing.assert_allclose(u - v, np.exp(-w + 0.3 * drift), 2e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"covariance": "exp(-r)", "modes": [3, 5], "calculus": "stratonovich"},
        {"space_hurst": 0.7, "lengths": [1, 1.3], "modes": [2, 3], "scheme": "split-euler"},
        {"profiles": ["x", "1"], "fields": {"v": {"profiles": ["y"], "multiplier": "u"}}} | DISC,
    ],
)
def test_both_engines_take_off_the_same_covariance(keys):
    usual = {"initial": "1", "multiplier": "u", "calculus": "ito", "scheme": "exponential"}
    given = coloured(
        **usual | {"drift_grid": 16 if "lengths" not in keys else 8, "modes": 2} | keys
    )
    plain = stepper_for(given, engine="numpy").solve(0, [0])
    for outcome, expected in zip(stepper_for(given).solve(0, [0]), plain, strict=True):
        np.testing.assert_allclose(outcome.final_state, expected.final_state, 0, 1e-9)
