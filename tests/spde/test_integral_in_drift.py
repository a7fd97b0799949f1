"""`integral(·)` in a drift, against closed forms. The drawn studies hold it to the plain engine."""

import numpy as np
import pytest
from studies import DISC, HEAT, SQUARE, document, problem, study

import tfspde
from tfspde.pipeline.analysis.review import review
from tfspde.spde.solvers.choice import drift_function, stepper_for

SPACES = {
    "line": {"lengths": [1.3], "modes": 7},
    "long line": {"lengths": [1.3], "modes": 200},
    "circle": {"lengths": [1.3], "modes": 6, "boundary": "periodic"},
    "rectangle": {"lengths": [1.3, 0.7], "modes": {"x": 3, "y": 11}},
    "cuboid": {"lengths": [1.3, 0.7, 1], "modes": 3, "boundary": "neumann"},
    "disc": DISC | {"modes": 3},
    "polygon": SQUARE | {"modes": 2},
}


def drift_at_random(keys, drift, engine="compiled"):
    """The problem, some coefficients, and the drift's coefficients there."""
    given = problem(**keys, drift=drift, steps=1)
    states = np.random.default_rng(0).normal(size=(3, 1, *given.space.shape(given.modes)))
    return given, states, drift_function(given, given.levels[0], engine=engine)(states, 0.5)


def summed(values):
    return values.sum(axis=tuple(range(1, values.ndim)), keepdims=True)


@pytest.mark.parametrize("space", SPACES)
def test_the_integrals_of_squares_are_parsevals_sums(space):
    axes = "xyz"[: len(SPACES[space]["lengths"] or "xy")]
    gradient = " + ".join(f"d{axis}(u)^2" for axis in axes)
    drift = f"u*sqrt(integral(u^2)) + t*u/integral({gradient} + u^2*integral(u^2))"
    given, u, drifts = drift_at_random(SPACES[space], drift)
    energy = summed(given.space.eigenvalues(given.modes) * u**2) + summed(u**2) ** 2
    np.testing.assert_allclose(drifts, u * np.sqrt(summed(u**2)) + 0.5 * u / energy, rtol=1e-9)
    assert given.projects_exactly(given.modes)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("body", ["1", "u", "u^2 + 1", "u^3", "dx(u)^2", "x*u", "laplacian(u)"])
def test_an_integral_between_dirichlet_walls(body, engine):
    """Equally spaced points, which suit the sines, would get most of these wrong."""
    _, u, drifts = drift_at_random({"lengths": [1], "modes": 5}, f"integral({body})*u", engine)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x = (nodes + 1) / 2
    k = np.pi * np.arange(1, 6)[:, None]
    values = u @ np.sin(k * x) * 2**0.5
    integrand = {
        "1": values**0,
        "u": values,
        "u^2 + 1": values**2 + 1,
        "u^3": values**3,
        "dx(u)^2": 2 * (u @ (k * np.cos(k * x))) ** 2,
        "x*u": x * values,
        "laplacian(u)": u @ (-(k**2) * np.sin(k * x)) * 2**0.5,
    }[body]
    np.testing.assert_allclose(drifts, summed(integrand * weights / 2) * u, rtol=1e-10)


@pytest.mark.parametrize("space", ["rectangle", "disc"])
def test_taking_off_the_mean_of_the_reaction_conserves_mass(space):
    keys = SPACES[space] | {"boundary": "neumann", "initial": "0.3 + x*y", "steps": 20}
    keys |= {"drift": "u - u^3 - integral(u - u^3)/integral(1)", "scheme": "exponential-rk2"}
    given = problem(**keys)
    stepper = stepper_for(given)
    (outcome,) = stepper.solve(0, [0, 1])
    np.testing.assert_allclose(outcome.final_state.reshape(2, -1)[:, 0], given.initial.flat[0])
    assert space == "disc" or not stepper.levels[0].routine.callbacks


def test_an_integral_that_rough_noise_leaves_without_a_limit_is_warned_of():
    def messages(drift):
        return [finding.message for finding in review(study(**HEAT | {"drift": drift}))]

    assert not messages("(1 + integral(u^2))*laplacian(u) - integral(u)")
    assert "has no limit" in messages("-u*integral(dx(u)^2)")[0]


def test_a_parameter_may_be_called_integral():
    given = problem(drift="integral*u", parameters={"integral": 3})
    assert given.equation.slope == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"multiplier": "integral(u)"}, "only in a drift"),
        ({"observables": {"q": {"integral": "integral(u)"}}}, "only in a drift"),
        ({"drift": "integral(u, x)"}, "one argument"),
        ({"drift": "fractional(u, integral(1))"}, "must be a number"),
        ({"drift": "integral(u)", "scheme": "tamed"}, "only a pointwise drift"),
        ({"drift": "-(2 + integral(u^2))*laplacian(u)"}, "ill posed"),
    ],
)
def test_what_cannot_be_solved_is_refused(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.simulate(document(**keys), check="off")
