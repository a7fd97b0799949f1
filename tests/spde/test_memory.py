"""Subdiffusion, against Mittag-Leffler functions and a solver that sums its whole history."""

import hypothesis
import mpmath
import numpy as np
import plain
import pytest
from hypothesis import strategies as st
from studies import COARSE, DISC, drawn, heat, ignoring, problem, streams, study

import tfspde
from tfspde.spde.evolution.history import TOLERANCE, geometric_terms
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.stepping import Stepper

pytestmark = ignoring(*COARSE, "rough-noise")


@pytest.mark.slow
@hypothesis.settings(max_examples=25)
@hypothesis.given(st.floats(1e-3, 1) | st.just(1 - 1e-10), st.integers(1, 2**22))
def test_the_compressed_weights_are_the_binomial_ones(order, steps):
    sizes, ratios = geometric_terms(order, steps)
    assert len(sizes) <= 70
    assert ((sizes >= 0) & (ratios >= 0) & (ratios <= 1)).all()
    for n in np.unique(np.geomspace(1, steps, 23).round().astype(int)).tolist():
        with mpmath.workdps(40):
            expected = float(mpmath.rf(mpmath.mpf(order), n) / mpmath.factorial(n))
        # A ratio's own rounding grows with its power.
        assert sizes @ ratios ** (n - 1) == pytest.approx(expected, rel=TOLERANCE + n * 2**-53)


def extrapolated(keys, name, orders):
    """The moment of each mode at steps → ∞, by Richardson's method with these orders."""
    values = [
        tfspde.exact_moments(heat(**keys, steps=2**n))[name].values
        for n in range(11, 12 + len(orders))
    ]
    for order in orders:
        values = [b + (b - a) / (2**order - 1) for a, b in zip(values, values[1:], strict=False)]  # noqa: RUF007
    return values[0]


RATES = 0.3 * (np.arange(1, 4) * np.pi) ** 1.2
KEYS = {"alpha": 0.6, "diffusivity": 0.3, "modes": 3, "final_time": 0.7}


@pytest.mark.parametrize(("beta", "gamma"), [(0.6, 0), (0.6, 0.4), (0.8, 0.7)])
def test_means_are_mittag_leffler_functions(beta, gamma):
    """The drift is 2φ₂, and the data φ₁ + φ₃."""
    keys = KEYS | {"time_order": beta, "drift_integration": gamma, "drift": "2*sqrt(2)*sin(2*pi*x)"}
    found = extrapolated(keys | {"initial": None, "initial_coefficients": [1, 0, 1]}, "mean", [1])
    z = -RATES * 0.7**beta
    forced = 2 * 0.7 ** (beta + gamma) * plain.mittag_leffler(beta, beta + gamma + 1, z[1])
    expected = [plain.mittag_leffler(beta, 1, z[0]), forced, plain.mittag_leffler(beta, 1, z[2])]
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=2e-6)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("beta", "gamma", "orders"), [(0.6, 0.4, [1, 1.6]), (0.8, 0.7, [1, 2]), (0.8, 0, [0.6, 1, 1.4])]
)
def test_variances_are_integrals_of_the_mittag_leffler_kernel(beta, gamma, orders):
    found = extrapolated(KEYS | {"time_order": beta, "integration": gamma}, "variance", orders)

    def variance(a):
        """With t = T r^5, which takes the singularity out of the integrand."""
        nodes, weights = np.polynomial.legendre.leggauss(30)
        r = (nodes + 1) / 2
        t = 0.7 * r**5
        kernel = [float(plain.mittag_leffler(beta, beta + gamma, -a * s**beta)) for s in t]
        return (weights / 2 * 3.5 * r**4) @ (t ** (beta + gamma - 1) * kernel) ** 2

    np.testing.assert_allclose(found, list(map(variance, RATES)), rtol=1e-5)


def test_fractional_noise_with_no_decay_is_integrated():
    """Var I^s B_H(T) for the order s = β + γ - 1 = ½, from fBm's covariance in closed form."""
    keys = {"time_order": 0.7, "integration": 0.8, "hurst": 0.3, "diffusivity": 0, "modes": 1}
    with mpmath.workdps(20):
        p, s = mpmath.mpf("0.6"), mpmath.mpf("0.5")
        # ∫∫ (1-r)^(s-1) (1-q)^(s-1) (r^p + q^p - |r-q|^p)/2 dr dq
        double = mpmath.beta(p + 1, s) / s - mpmath.beta(p + 1, s) / (2 * s + p)
        expected = plain.motion_variance(0.3, 0, 1) * double / mpmath.gamma(s) ** 2
    assert extrapolated(keys, "variance", [1, 1.6])[0] == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(
    ("beta", "noise_order", "drift_order"), [(0.7, 0, 0), (0.4, 0.6, 0.6), (0.6, 0.9, 0.2)]
)
@pytest.mark.parametrize(("lengths", "boundary"), [([1.3], "neumann"), ([1.3, 0.8], "dirichlet")])
def test_steps_are_those_of_the_direct_sum(beta, noise_order, drift_order, lengths, boundary):
    keys = {"time_order": beta, "integration": noise_order, "drift_integration": drift_order}
    keys |= {"lengths": lengths, "boundary": boundary, "modes": [3, 5], "steps": [60, 90]}
    given = problem(
        **keys, drift="u - u^3 + x*t", initial="1 + x", sigma="1/(1 + eigenvalue)", rho=None
    )
    stepper = Stepper(given)
    paths = drawn(stepper.sampler, streams(1, [9]))[0][:, stepper.columns[0]] * given.sigma[0]
    for (modes, steps), outcome in zip(
        given.levels, stepper.solve(1, list(range(10))), strict=True
    ):
        own, galerkin = given.space.within(modes), plain.Galerkin(boundary, lengths, modes, 40)
        sums = np.add.reduceat(paths[own], stepper.sampler.grid.positions(steps)[:-1])
        expected = plain.subdiffuse(
            galerkin.eigenvalues**0.7,
            given.initial[0][own].ravel(),
            galerkin.drift(lambda u, x, t, **_: u - u**3 + x * t),
            sums.reshape(steps, -1),
            0.6 / steps,
            beta,
            noise_order,
            drift_order,
        )
        np.testing.assert_allclose(outcome.final_state[9].ravel(), expected, atol=1e-9)


def test_results_are_continuous_as_the_order_tends_to_one():
    def states(**keys):
        return Stepper(problem(**keys, drift="sin(u)", steps=200)).solve(0, [0, 1])[0].final_state

    euler = states(scheme="euler", diffusivity=1)
    np.testing.assert_allclose(
        states(time_order=1, scheme="convolution-quadrature"), euler, atol=1e-14
    )
    for gap in (1e-3, 1e-6, 1e-9):
        for more in ({}, {"integration": "1 - time_order", "drift_integration": "1 - time_order"}):
            assert gap / 100 < np.abs(states(time_order=1 - gap, **more) - euler).max() < gap


@pytest.mark.parametrize("keys", [{}, DISC | {"modes": 2}, {"integration": 0.8, "hurst": 0.2}])
def test_stepping_samples_the_exact_law(keys):
    given, count = problem(**keys, time_order=0.6, drift="u/2 + x", initial_spectrum="0.01"), 4000
    law, outcomes = linear_law(given), Stepper(given).solve(2, list(range(count)))
    last = outcomes[-1].final_state
    assert (np.abs(last.mean(0) - law.means[-1]) < 4.5 * np.sqrt(law.variance(2) / count)).all()
    squares = np.square(last - outcomes[0].final_state).sum(axis=1)
    assert abs(squares.mean() - law.squared_error(0, 2)) < 4 * squares.std() / np.sqrt(count)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("beta", "gamma", "hurst", "order"),
    [(0.7, 0, 0.8, 0.5), (0.6, 0.4, 0.2, 0.7), (0.5, 0.9, 0.3, 0.7), (0.8, 0.2, 0.8, 1.0)],
)
def test_the_order_in_time(beta, gamma, hurst, order):
    keys = {"time_order": beta, "integration": gamma, "hurst": hurst, "diffusivity": 0.1}
    found = tfspde.exact(
        study(**keys, modes=1, initial="0", drift="0", steps=[2**13, 2**14, 2**15]),
        check="off",
    )
    assert found["rate"][-1] == pytest.approx(order, abs=0.05)
