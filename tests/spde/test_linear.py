import math

import numpy as np
import plain
import pytest
from studies import COARSE, FIRST_ORDER, ignoring, order_for, problem, reference, study

import tfspde
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.law_covariance import difference_covariance

VARIANTS = [
    {},
    {"scheme": "euler"},
    {"scheme": "exponential"},
    {"scheme": "exponential", "steps": [5, 7, 11], "hurst": 1.6},
    {"scheme": "exponential-rk2"},
    {"noise_steps": 72},
    {"noise_steps": 36, "stop_one_step_short": True, "hurst": 0.3},
    {"stop_one_step_short": True, "steps": [1, 2, 4]},
    {"steps": [5, 7, 11], "hurst": 2.5},
    {"modes": [2, 3, 5], "steps": 8},
    {"modes": [2, 3, 5], "boundary": "neumann", "rho": 0.0, "hurst": 0.5, "mu": 0, "alpha": 1},
    {"modes": [1, 2, 3], "boundary": "periodic", "lengths": [1.3, 0.7]},
]


@pytest.mark.parametrize("changes", VARIANTS)
def test_the_law_is_that_of_a_plain_solver(changes):
    """The solver is linear in the noise, so unit increments give its weights."""
    given = problem(drift="-1.5*u + 1 + x", **changes)
    law, scheme, box = linear_law(given), changes.get("scheme", "split-euler"), given.space
    fine = given.noise_steps or math.lcm(*(level.steps for level in given.levels))
    finest = given.levels[-1].modes
    space = plain.Galerkin(box.boundary, box.lengths, finest, 30)
    rates, x = space.eigenvalues ** given.equation.fields[0].alpha, space.places["x"]
    sigma = np.array(
        [e ** -changes.get("rho", 0.6) if e or "rho" in changes else 0 for e in space.eigenvalues]
    )
    forcing, units = space.project(1 + x), np.eye(fine + 1)[:fine, :, None] * sigma
    means, weights = [], []
    for modes, steps in given.levels:
        own = np.indices((finest,) * box.dimension).max(axis=0).ravel() < modes
        options = {"fine_sum": bool(given.noise_steps), "short": given.stop_one_step_short}
        start, times = np.tile(space.project(x**2), (fine + 1, 1)), np.linspace(0, 0.6, fine + 1)
        states = plain.solve(
            scheme, rates, start, lambda u, t: forcing - 1.5 * u, units, times, steps, **options
        )
        means.append(states[-1][-1] * own)
        weights.append((states[-1][:-1] - states[-1][-1]) * own)
    noise = given.equation.noise
    if given.scheme.convolved:
        noises = [noise.covariance(TimeGrid.union(0.6, [fine]), rate) for rate in rates]
    else:
        noises = [plain.increment_covariance(noise.hurst, noise.mu, 0.6, fine)] * len(rates)

    def covariance(a, b):
        return np.array([a[:, m] @ noises[m] @ b[:, m] for m in range(len(rates))])

    def padded(array):
        widths = [(0, 0)] * (array.ndim - box.dimension) + [
            (0, finest - array.shape[-1])
        ] * box.dimension
        return np.pad(array, widths).reshape(*array.shape[: -box.dimension], -1)

    factors = [padded(law.level_factor(level)) for level in range(3)]
    for level in range(3):
        np.testing.assert_allclose(padded(law.means[level]), means[level], atol=1e-13)
        for other in range(3):
            expected = covariance(weights[level], weights[other])
            found = (factors[level] * factors[other]).sum(axis=0)
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-18)
    gaps = zip(np.diff(means, axis=0), np.diff(weights, axis=0), strict=True)
    errors = [np.sqrt(mean @ mean + covariance(w, w).sum()) for mean, w in gaps]
    np.testing.assert_allclose(
        np.sqrt([law.squared_error(n, n + 1) for n in (0, 1)]), errors, rtol=1e-10
    )


@pytest.mark.slow
@ignoring(*COARSE)
@pytest.mark.parametrize("table", range(1, 6))
def test_the_three_exact_columns_of_the_papers_tables(table):
    rows = [row for row in reference("paper_tables.csv") if row["table"] == table]
    at_end = {"discretization.stop_one_step_short": False}
    defaults = at_end | {"noise.sigma": None, "discretization.noise_steps": None}
    columns = {"exact_as_published": {}, "exact_at_final_time": at_end, "exact_defaults": defaults}
    for column, overrides in columns.items():
        found = tfspde.exact(tfspde.load_study(tfspde.paper_study(table), overrides), check="off")
        np.testing.assert_allclose(
            found["error"].values.ravel(), [row[column] for row in rows], rtol=1e-6
        )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("steps", [1, 2, 7, 500])
def test_the_exponential_scheme_has_the_true_variance_at_any_number_of_steps(steps):
    for row in reference("convolution_variance.csv"):
        settings = {
            "hurst": row["hurst"],
            "mu": row["mu"],
            "final_time": row["time"],
            "steps": steps,
        }
        one_mode = {"modes": 1, "alpha": 1, "lengths": [np.pi / np.sqrt(row["rate"])]}
        found = tfspde.exact_moments(
            study(drift="0", scheme="exponential", sigma="exp(1 - i)", **settings, **one_mode)
        )
        assert found["variance"].item() == pytest.approx(row["variance"], rel=1e-7)


def test_the_stochastic_heat_equation_has_its_textbook_moments():
    heat = {"alpha": 1, "hurst": 0.5, "mu": 0, "rho": 0, "drift": "0", "initial": "sin(pi*x/1.3)"}
    found = tfspde.exact_moments(study(scheme="exponential", steps=3, **heat))
    rates = (np.arange(1, 7) * np.pi / 1.3) ** 2
    np.testing.assert_allclose(found["variance"], -np.expm1(-1.2 * rates) / (2 * rates), rtol=1e-12)
    np.testing.assert_allclose(
        found["mean"], np.eye(6)[0] * np.sqrt(0.65) * np.exp(-0.6 * rates), atol=1e-14
    )


@pytest.mark.slow_after(len(SCHEMES))
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("hurst", [0.1, 0.2, 0.8, 1.2, 1.8])
def test_each_scheme_has_its_declared_order(scheme, hurst):
    """On one mode, with steps so small that the next term of the error is minor."""
    order = SCHEMES[scheme].order(hurst)
    # An error of second order would be lost in rounding on the finest of these.
    steps = [2**15, 2**16, 2**17] if order <= 1 else [2**10, 2**11, 2**12]
    one_mode = study(**order_for(scheme), hurst=hurst, modes=1, initial="0", steps=steps)
    found = tfspde.exact(one_mode, check="off")
    assert found["rate"][-1] == pytest.approx(order, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.3, 1.2])
def test_the_schemes_tend_to_the_same_law(hurst):
    def moments(scheme, steps):
        found = tfspde.exact_moments(
            study(scheme=scheme, hurst=hurst, steps=steps, drift="1 - 2*u")
        )
        return np.concatenate([found["mean"], np.sqrt(found["variance"])])

    limit = moments("exponential-rk2", 2**17)
    for scheme in FIRST_ORDER:
        gaps = [np.abs(moments(scheme, steps) / limit - 1).max() for steps in (2**7, 2**12)]
        assert gaps[1] < gaps[0] / 32 ** min(2 * hurst, 0.9)


def test_nearly_equal_levels_keep_their_difference_in_the_samples():
    law = linear_law(problem(hurst=2.5, steps=[2**14, 2**15, 2**16], initial="0"))
    states = [outcome.final_state for outcome in law.solve(0, list(range(4000)))]
    squared = np.array([law.squared_error(n, n + 1) for n in (0, 1)])
    assert np.sqrt(squared[1]) < 1e-4 * np.sqrt(law.variance(2).sum())
    squares = np.square(np.diff(states, axis=0)).sum(axis=2)
    assert (np.abs(squares.mean(axis=1) - squared) < 4 * squares.std(axis=1) / np.sqrt(4000)).all()


def test_growth_beyond_float64_is_an_error():
    with pytest.raises(tfspde.BlowUpError, match="beyond what float64"):
        tfspde.exact(study(drift="1e5*u", steps=[400, 800]))


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("scheme", FIRST_ORDER)
@pytest.mark.parametrize(("hurst", "slope"), [(0.1, 1.6), (0.8, -1.6), (2.5, 1.6)])
def test_variances_that_are_interpolated_between_rates_are_right_to_rounding(scheme, hurst, slope):
    given = problem(scheme=scheme, hurst=hurst, drift=f"{slope}*u", modes=400, steps=300, alpha=0.5)
    direct = (
        difference_covariance(given, given.decay_rates[0], slope)[:, 0, 0] * given.sigma[0] ** 2
    )
    assert (linear_law(given).variance(0) != direct).any()
    np.testing.assert_allclose(linear_law(given).variance(0), direct, rtol=1e-10)
