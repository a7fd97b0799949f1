import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from studies import study

import tfspde
from tfspde.pipeline.analysis.figures import strong_figures
from tfspde.pipeline.analysis.summary import Reduction
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.analysis import convergence, multilevel
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.solvers.exact_law import linear_law


@given(st.lists(st.integers(0, 30), max_size=5), st.booleans())
def test_merged_moments_are_those_of_the_whole(cuts, joint):
    samples = 1e6 + np.random.default_rng(0).normal(size=(30, 3))
    first, *others = (Moments.of(part, joint=joint) for part in np.split(samples, sorted(cuts)))
    merged, expected = sum(others, first), np.cov(samples.T)
    np.testing.assert_allclose(merged.mean, samples.mean(axis=0), rtol=1e-15)
    np.testing.assert_allclose(
        merged.covariance, expected if joint else expected.diagonal(), atol=1e-9
    )
    if joint:
        np.testing.assert_allclose(merged.skewness, stats.skew(samples), atol=1e-7)


@given(
    st.floats(0.1, 3),
    st.sets(st.integers(1, 999), min_size=3, max_size=6).map(sorted),
    st.sampled_from([1, 2]),
)
def test_differences_of_uneven_levels_give_the_order_of_their_errors(order, resolutions, additive):
    x = np.array(resolutions, dtype=float)
    differences = (-np.diff((3 * x**-order) ** additive)) ** (1 / additive)
    fit, certain = convergence.between(x[:-1], x[1:], additive), np.zeros((len(x) - 1,) * 2)
    rate, fitted = convergence.orders(differences, certain, 0, fit, power=1)
    np.testing.assert_allclose([*rate.value[1:], fitted.value], order, atol=1e-7)


@given(st.floats(-1, 4), st.sets(st.integers(1, 999), min_size=2, max_size=6).map(sorted))
def test_a_power_law_gives_its_exponent_at_any_ratio(order, resolutions):
    x = np.array(resolutions, dtype=float)
    rate, fitted = convergence.orders(
        (3 * x**-order) ** 2, np.zeros((len(x),) * 2), 0, convergence.straight_line(x), power=0.5
    )
    assert np.isnan(rate.value[0])
    np.testing.assert_allclose([*rate.value[1:], fitted.value], order, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"hurst": 1.4, "initial": "0"},
        {"hurst": 0.3},
        {"modes": [2, 3, 5, 8], "steps": 8, "scheme": "exponential"},
    ],
)
def test_intervals_cover_the_exact_figures_95_times_in_100(changes):
    loaded, seeds, count = study(**{"steps": [8, 12, 18, 27]} | changes), 600, 200
    law, truth = linear_law(study_cases(loaded)[0].problem), tfspde.exact(loaded, check="off")
    squares, found = Reduction.of(loaded).squares, []
    for seed in range(seeds):
        moments = Moments.of(
            squares([each.final_state for each in law.solve(seed, list(range(count)))])
        )
        found.append(strong_figures(loaded, *moments.mean_of(slice(None)), count))
    for name, part in (("error", slice(None)), ("rate", slice(1, None)), ("fitted_rate", ())):
        low, high, value, se = (
            np.array([each[name + end][part] for each in found])
            for end in ("_low", "_high", "", "_se")
        )
        exact = truth[name].values[part]
        coverage = ((low < exact) & (exact < high)).mean(axis=0)
        assert np.abs(coverage - 0.95).max() < 3.5 * np.sqrt(0.95 * 0.05 / seeds), name
        # Standard errors that ignored the shared paths would be several times too large.
        spread = value.std(axis=0) / np.sqrt(np.square(se).mean(axis=0))
        assert np.abs(spread - 1).max() < 3.5 / np.sqrt(2 * seeds), name


def test_allocation_meets_the_variance_at_least_cost():
    variances, costs = np.array([1.0, 0.1, 0.004]), np.array([1.0, 3.0, 10.0])
    counts = multilevel.allocate(variances, costs, 1e-3)
    assert 0.999e-6 < (variances / counts).sum() <= 1e-6
    marginal = variances / counts**2 / costs
    np.testing.assert_allclose(marginal, marginal[0], rtol=1e-4)


@pytest.mark.parametrize("order", [0.4, 1.0, 2.0])
def test_the_bias_of_a_power_law_is_found(order):
    resolutions = np.array([4.0, 6, 16, 20])
    means = np.diff(7 + 3 * resolutions**-order, prepend=0)
    assert multilevel.weak_rate(means, resolutions, fastest=2) == order
    assert multilevel.bias(means, resolutions, order) == pytest.approx(3 * 20**-order)
