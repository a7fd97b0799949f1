"""Orders in time between 1 and 2, against Mittag-Leffler's functions."""

import numpy as np
import plain
import pytest
from studies import COARSE, HEAT, ONE_MODE, codes, heat, ignoring, problem

import tfspde
from tfspde.spde.evolution import Evolution
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.solvers.exact_law import linear_law

FIRST_MODE = HEAT | {"modes": 1, "time_order": 1.5}
SINE = "sqrt(2)*sin(pi*x)"


def errors_of_the_mean(expected, **keys):
    law = linear_law(problem(**FIRST_MODE | {"steps": [200, 400]} | keys))
    return np.array([abs(mean.item() - expected) for mean in law.means])


@pytest.mark.parametrize("beta", [1.05, 1.5, 1.95])
def test_the_mean_converges_at_the_second_order(beta):
    """Half of the restoring force is in the explicit drift."""
    rate = 2 * np.pi**2
    expected = plain.mittag_leffler(beta, 1, -rate) + 3 * plain.mittag_leffler(beta, 2, -rate)
    keys = {"initial": SINE, "initial_velocity": f"3*{SINE}", "drift": "-pi^2*u"}
    coarse, fine = errors_of_the_mean(float(expected), time_order=beta, **keys)
    assert fine < 2e-4
    assert np.log2(coarse / fine) > 1.85


def test_an_integrated_force_converges_at_the_second_order():
    expected = float(plain.mittag_leffler(1.5, 3.2, -(np.pi**2)))
    coarse, fine = errors_of_the_mean(expected, drift=SINE, drift_integration=0.7)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("integration", "variance"), [(0, 0.035704126839), (0.5, 0.0171218431551)])
def test_known_mean_and_variances(integration, variance):
    law = linear_law(problem(**FIRST_MODE | {"initial": SINE}, integration=integration, steps=4000))
    assert law.means[0].item() == pytest.approx(-0.115274348443, abs=2e-7)
    assert law.variance(0).item() == pytest.approx(variance, rel=2e-6)


@pytest.mark.parametrize("beta", [1.01, 1.5, 1.999])
def test_no_decay_rate_limits_the_step_and_stiff_modes_do_not_ring(beta):
    keys = {"time_order": beta, "modes": 30, "operator": "eigenvalue^3/1000", "alpha": None}
    given = problem(**HEAT | keys | {"initial": "x", "sigma": "0", "steps": 40})
    shares = np.abs(linear_law(given).means[0] / given.initial[0])
    assert shares.max() <= 1
    assert shares[-1] < 1e-3


@ignoring(*COARSE)
def test_a_sweep_may_cross_the_first_order_and_is_continuous_there():
    keys = {"initial": SINE, "modes": 1, "steps": 2000, "final_time": 0.1}
    results = tfspde.exact(heat(time_order=[0.9999, 1, 1.0001], **keys), check="off")
    np.testing.assert_allclose(results["norm"].values.ravel(), results["norm"][1].item(), rtol=1e-3)


def test_multiplied_noise_has_the_second_moment_of_its_volterra_equation():
    """With K = t^(β-1)/Γ(β), m = 1 + σ² K² * m, which is a Mittag-Leffler function."""
    keys = HEAT | ONE_MODE | {"time_order": 1.5, "initial": "1", "multiplier": "u", "steps": 50}
    (outcome,) = stepper_for(problem(**keys)).solve(1, list(range(4000)))
    squares = outcome.final_state.ravel() ** 2
    expected = float(plain.mittag_leffler(2, 1, 4 / np.pi))
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(len(squares))


def test_each_field_has_its_own_velocity():
    fields = {"v": {"initial_velocity": "3"}}
    keys = HEAT | ONE_MODE | {"time_order": 1.3, "sigma": "0", "initial_velocity": "2", "steps": 3}
    (outcome,) = stepper_for(problem(**keys, fields=fields)).solve(0, [0])
    np.testing.assert_allclose(outcome.final_state.ravel(), [2, 3])
    with pytest.raises(tfspde.InputError, match=r"fields\.v\.initial_velocity"):
        problem(fields=fields)


@ignoring("rough-noise", *COARSE)
@pytest.mark.parametrize(("alpha", "exists"), [(0.37, False), (0.38, True)])
def test_a_solution_exists_where_the_variances_have_a_sum(alpha, exists):
    """A mode's variance falls as a^(-4/3) at β = 3/2, so it takes 2α·4/3 > 1."""
    results = tfspde.exact(heat(time_order=1.5, alpha=alpha, modes=4, steps=4), check="off")
    assert ("rough-noise" not in codes(results)) == exists


@pytest.mark.parametrize("beta", [1.1, 1.5, 1.8])
@pytest.mark.parametrize("rate", [0.0, 1e6])
def test_a_drift_within_the_stated_limit_is_stable(beta, rate):
    slope = 0.9 * 2 / float(Evolution(beta).step_gain(0.01, rate))
    keys = {"time_order": beta, "operator": str(rate), "alpha": None, "drift": f"-{slope}*u"}
    law = linear_law(problem(**FIRST_MODE | keys | {"initial": SINE, "steps": 100}))
    assert abs(law.means[0].item()) < 1


@ignoring(*COARSE)
def test_walls_that_move_with_the_initial_velocity_carry_the_solution_along():
    keys = {"boundary": {"dirichlet": "1 + t*x"}, "initial": "1", "initial_velocity": "x"}
    study = heat(time_order=1.5, sigma="0", modes=5, steps=200, **keys)
    field = tfspde.simulate(study, times=1, points=5, check="off")["u"].squeeze()
    np.testing.assert_allclose(field, 1 + field["x"], atol=1e-9)
