"""The recurrence of stream 3: its law, by unit impulses, and its place among the samplers."""

import dataclasses

import numpy as np
import plain
import pytest
from studies import drawn, problem, streams

from tfspde.spde.noise import innovations
from tfspde.spde.noise.choice import build_sampler, choose_sampler
from tfspde.spde.noise.costs import cheapest_first
from tfspde.spde.noise.covariance import Noise, toeplitz
from tfspde.spde.noise.recurrence import start_normals
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.solvers.costs import compiled_cost
from tfspde.spde.solvers.engine import NoiseSource
from tfspde.spde.threads import using_threads

TOLERANCE = 1e-12
LONG = {"lengths": [1], "modes": 12, "steps": 400, "drift": "u - u^3", "stream": 3}


class Impulses:
    """One stream. Of each `count` paths, path n gets a 1 as its normal number n, and else 0."""

    def __init__(self, count):
        self.count = count
        self.given = 0

    def __len__(self):
        return 1

    def fill(self, out, first=0, stop=None):
        rows = out[0, first:stop]
        numbers = self.given + np.arange(len(rows))
        rows[:] = numbers[:, None] == np.arange(rows.shape[1]) % self.count
        self.given += len(rows)


def implied_covariances(noise, final_time, steps, rates):
    """Of what the sampler draws; shape (rates, steps, steps)."""
    count = start_normals(steps) + steps
    kinds = np.repeat(np.arange(len(rates)), count)
    grid = TimeGrid.union(final_time, [steps])
    sampler = build_sampler("recurrence", noise, grid, np.array(rates), kinds)
    (responses,) = drawn(sampler, Impulses(count))
    by_rate = responses.reshape(steps, len(rates), count).swapaxes(0, 1)
    return by_rate @ by_rate.mT


@pytest.mark.parametrize(("hurst", "mu"), [(0.05, 1.0), (0.95, 0.0), (1.6, 1.0), (2.5, 0.5)])
def test_it_implies_the_covariance_of_fifty_digits(hurst, mu):
    (implied,) = implied_covariances(Noise(hurst, mu), 0.5, 100, [0.0])
    expected = plain.increment_covariance(hurst, mu, 0.5, 100)
    assert np.abs(implied - expected).max() < TOLERANCE * expected[0, 0]


@pytest.mark.parametrize(
    ("noise", "final_time", "steps"),
    [
        (Noise(0.3, 0.0), 1e-9, 300),
        (Noise(0.3, 200.0), 1.0, 300),
        (Noise(0.5, 1.0), 1.0, 1),
        (Noise(0.7, 1.0), 1e9, 70),
        (Noise(0.7, 1e-9), 1e6, 300),
        (Noise(1.5, 1.0), 0.1, 300),
        (Noise(0.2, 3.0, "tempered-ii"), 1.0, 131),
        (Noise(2.7, 3.0, "tempered-ii", "standard"), 1.0, 131),
        (Noise(0.8, 3.0, "tempered-iii"), 1.0, 131),
        (Noise(1.0, 3.0, "tempered-iii"), 1.0, 131),
    ],
    ids=str,
)
def test_each_law_and_rate_gets_its_own_covariance(noise, final_time, steps):
    step = final_time / steps
    rates = np.array([-0.02, 0.0, 0.7, 3e3]) / step
    covariances = implied_covariances(noise, final_time, steps, rates)
    for implied, row in zip(covariances, noise.autocovariance(step, steps, rates), strict=True):
        assert np.abs(implied - toeplitz(row)).max() < TOLERANCE * row[0]


def test_rates_between_the_nodes_of_a_table_are_right_at_every_lag_of_a_long_grid():
    noise = Noise(0.7, 1.0)
    rates = np.geomspace(1, 1e5, 400)
    steps = 10_000
    recursive = innovations.innovations_filter(noise, 1 / steps, steps, rates)
    some = [7, 222, 391]
    weights = recursive.weights[some]
    with_state = weights @ recursive.start @ recursive.start.T
    terms = recursive.terms
    expected = noise.autocovariance(1 / steps, steps, rates[some])
    is_deeper = terms.depths > 0
    implied = np.empty_like(expected)
    for lag in range(steps):
        implied[:, lag] = np.vecdot(weights, with_state)
        handed_on = is_deeper * with_state[:, np.arange(len(terms)) - 1]
        with_state = terms.poles * with_state + handed_on
    assert (np.abs(implied - expected) < TOLERANCE * expected[:, :1]).all()


def test_a_filter_that_misses_the_tolerance_gives_way_to_another_method(monkeypatch):
    arguments = Noise(0.7, 1.0), TimeGrid.union(1.0, [400]), np.arange(20.0)
    assert choose_sampler(*arguments, draws=1000, recurrent=True).method == "recurrence"
    monkeypatch.setattr("tfspde.spde.noise.exponentials._NEGLIGIBLE", 1e-9)
    assert choose_sampler(*arguments, draws=1000, recurrent=True).method == "circulant"


@pytest.mark.parametrize(
    ("hurst", "mu", "is_taken"),
    [(1.6, 1, True), (2, 1, True), (1.45, 10, False), (2.2, 1, False), (1.96, 100, False)],
)
def test_rounding_does_not_decide_whether_it_is_taken(hurst, mu, is_taken):
    """Another unit of time is the same noise with other rounding, as another processor has."""
    steps = 400
    for unit in (1, 3, 0.7, 1e-5):
        noise = Noise(hurst, mu / unit)
        recursive = innovations.innovations_filter(noise, unit / steps, steps, np.zeros(1))
        assert (recursive is not None) is is_taken


@pytest.mark.parametrize("rates", [np.zeros(1), np.zeros(13), np.arange(45.0)], ids=len)
def test_a_trajectory_does_not_depend_on_its_batch(rates):
    grid = TimeGrid.union(1.0, [150])
    sampler = choose_sampler(Noise(1.6, 1.0), grid, rates, draws=1, method="recurrence")
    whole = drawn(sampler, streams(1, range(11)))
    np.testing.assert_array_equal(drawn(sampler, streams(1, [10, 2])), whole[[10, 2]])
    np.testing.assert_array_equal(drawn(sampler, streams(1, range(8))), whole[:8])


def test_a_trajectory_does_not_depend_on_the_threads():
    grid = TimeGrid.union(1.0, [600])
    sampler = choose_sampler(
        Noise(0.7, 1.0), grid, np.arange(99) % 3.0, draws=1, method="recurrence"
    )
    alone = drawn(sampler, streams(1, [0]))
    with using_threads(3):
        np.testing.assert_array_equal(drawn(sampler, streams(1, [0])), alone)


def test_rounding_and_a_sweep_move_the_paths_a_little():
    def paths(hurst):
        grid = TimeGrid.union(1.0, [300])
        sampler = choose_sampler(Noise(hurst, 1.0), grid, np.zeros(5), draws=1, method="recurrence")
        increments = drawn(sampler, streams(1, [0]))
        return increments / increments.std(), len(sampler.filter.terms)

    first, first_terms = paths(0.56)
    assert np.abs(paths(0.56 + 1e-15)[0] - first).max() < 1e-9
    swept, swept_terms = paths(0.66)
    assert swept_terms != first_terms
    assert np.mean(swept * first) > 0.95


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, "recurrence"),
        ({"scheme": "exponential", "steps": [200, 400]}, "recurrence"),
        ({"stream": 2}, "streaming"),
        ({"stream": None}, "streaming"),
        ({"hurst": 0.5, "mu": 0}, "white"),
        ({"steps": 20}, "dense"),
    ],
)
def test_stream_3_takes_it_on_long_grids(keys, method):
    given = problem(**{"hurst": 0.7, "mu": 1, "scheme": "euler"} | LONG | keys)
    assert NoiseSource(given).sampler.method == method


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "exponential", "steps": [200, 400]},
        {"scheme": "euler", "modes": [5, 12], "hurst": 1.5},
        {"scheme": "euler", "rho": None, "covariance": "exp(-r)"},
    ],
    ids=["levels in time", "levels in space", "coloured"],
)
def test_the_engines_agree_on_it(keys):
    given = dataclasses.replace(problem(**LONG | keys), noise_method="recurrence")
    expected = stepper_for(given, engine="numpy").solve(1, [5])
    for outcome, plainly in zip(stepper_for(given).solve(1, list(range(8))), expected, strict=True):
        np.testing.assert_allclose(outcome.final_state[5], plainly.final_state[0], atol=1e-10)


@pytest.mark.parametrize(
    ("keys", "terms", "first_and_last"),
    [
        ({"hurst": 0.3, "mu": 0, "scheme": "euler"}, 23, [-4.176692921e-02, -2.719544504e-02]),
        ({"hurst": 0.7, "mu": 1, "scheme": "exponential"}, 25, [-6.296278886e-04, 2.530717719e-03]),
        ({"hurst": 1.6, "mu": 1, "scheme": "euler"}, 23, [1.027416782e-03, -6.327478181e-04]),
        (
            {"hurst": 0.8, "mu": 30, "law": "tempered-iii", "scheme": "exponential"},
            19,
            [1.815058449e-03, 2.390237961e-03],
        ),
    ],
)
def test_a_seed_keeps_its_noise(keys, terms, first_and_last):
    source = NoiseSource(problem(**LONG | keys))
    noise = np.concatenate([paths[0, rows] for paths, rows in source.windows(7, [2])])
    assert len(source.sampler.filter.terms) == terms
    np.testing.assert_allclose([noise[0, 0], noise[-1, -1]], first_and_last, rtol=1e-7)


@pytest.mark.parametrize(
    ("paths", "kinds", "shortest"), [(16, 1, 314), (16, 16, 128), (200, 1, 164), (200, 200, 128)]
)
def test_a_seed_keeps_the_steps_from_which_it_is_taken(paths, kinds, shortest):
    def cheapest(steps):
        methods = cheapest_first(Noise(0.7, 1.0), steps, steps, kinds, paths, 1000, recurrent=True)
        return methods[0].name

    assert cheapest(shortest - 1) != cheapest(shortest) == "recurrence"


def test_its_memory_is_planned_not_to_grow_with_the_steps():
    def planned_bytes(**keys):
        large = {"lengths": [1, 1], "modes": 255, "steps": 10_000, "scheme": "exponential"}
        cost = compiled_cost(problem(**LONG | large | {"hurst": 0.7, "mu": 1} | keys))
        return cost.working_bytes + cost.useful_bytes

    whole_noise = 8 * 255**2 * 10_000
    assert planned_bytes() < whole_noise / 20
    assert planned_bytes(stream=2) > whole_noise
    # Rounding hides the spectrum of noise this smooth, so it is embedded.
    assert planned_bytes(hurst=4.2) > whole_noise
