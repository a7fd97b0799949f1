"""Derivatives and Laplacians of terms that do not vanish on the walls, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from studies import DISC, HEAT, SQUARE, problem, study

import tfspde
from tfspde.spde.model.calculus import MAX_OPERATIONS
from tfspde.spde.solvers.choice import ENGINES, drift_function, stepper_for

QUIET = HEAT | {"sigma": "0", "initial": "sin(pi*x)", "final_time": 0.2}
QUIET |= {"scheme": "exponential-rk2"}


def at_the_middle(**keys):
    given = problem(**QUIET | keys)
    (outcome,) = stepper_for(given).solve(0, [0])
    return outcome.final_state[0] @ given.space.at_point(given.modes, [0.5])


def by_finite_differences(potential):
    """u(½, 0.2) for u_t = potential(u)_xx, from 100 and 200 cells by Richardson's rule."""

    def on_cells(cells):
        def slope(_, u):
            return np.diff(potential(np.pad(u, 1)), 2) * cells**2

        start = np.sin(np.pi * np.arange(1, cells) / cells)
        path = solve_ivp(slope, (0, 0.2), start, "LSODA", rtol=1e-9, atol=1e-11, lband=1, uband=1)
        return path.y[cells // 2 - 1, -1]

    return (4 * on_cells(200) - on_cells(100)) / 3


def drift_of(text, engine="compiled", **keys):
    """The projected drift at a fixed state whose coefficients fall quickly."""
    given = problem(drift=text, **keys)
    eigenvalues = given.space.eigenvalues(given.modes)
    state = np.cos(np.arange(eigenvalues.size)).reshape(eigenvalues.shape) / (3 + eigenvalues / 9)
    return drift_function(given, given.levels[-1], engine=engine)(state[None, None], 0.3)[0, 0]


@pytest.mark.parametrize("modes", [1, 4, 7, 8, 16])
def test_diffusion_written_as_a_flux(modes):
    value = at_the_middle(drift="0.5*dx(dx(u))", modes=modes, steps=2000)
    assert value == pytest.approx(np.exp(-0.3 * np.pi**2), rel=1e-6)


def test_nonlinear_diffusion_written_as_a_flux():
    value = at_the_middle(drift="0.5*dx((1 + u^2)*dx(u))", modes=16, steps=4000)
    assert value == pytest.approx(by_finite_differences(lambda u: 1.5 * u + u**3 / 6), rel=1e-5)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("lengths", [[1.3], [1.3, 0.8]])
@pytest.mark.parametrize("text", ["dx(dx(u))", "dx((1 + u^2)*dx(u))", "dx(1 + u^2)"])
def test_a_flux_is_projected_exactly_at_every_number_of_modes(text, lengths):
    for modes in range(1, 18):
        drifts = [drift_of(text, engine, modes=modes, lengths=lengths) for engine in ENGINES]
        np.testing.assert_allclose(*drifts, atol=1e-11)


def test_the_laplacian_of_a_term_that_is_not_zero_on_the_wall():
    value = at_the_middle(drift="0.1*laplacian((1 + u)^2)", modes=32, steps=4000)
    assert value == pytest.approx(by_finite_differences(lambda u: u + (1 + u) ** 2 / 10), rel=1e-5)


BY_HAND = {
    "laplacian(1 + u)": "laplacian(u)",
    "laplacian(x^2 + y*t)": "2",
    "laplacian(exp(u))": "exp(u)*(laplacian(u) + dx(u)^2 + dy(u)^2)",
    "laplacian(x*u)": "x*laplacian(u) + 2*dx(u)",
    "laplacian(x*(1 + u))": "x*laplacian(u) + 2*dx(u)",
    "u*laplacian(sin(pi*x))": "-pi^2*u*sin(pi*x)",
    "u*laplacian(x^2 + u)": "2*u + u*laplacian(u)",
}


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize(
    ("space", "tolerance"),
    # Green's formula holds on a mesh only as well as its eigenfunctions solve their equation.
    [({"lengths": [1.3, 0.8]}, 1e-10), (DISC, 1e-10), (SQUARE, 1e-3)],
    ids=["box", "disc", "mesh"],
)
def test_a_laplacian_is_what_the_chain_rule_gives(space, tolerance, boundary):
    keys = space | {"boundary": boundary, "modes": 2, "drift_grid": 8}
    for text, by_hand in BY_HAND.items():
        expected = drift_of(by_hand, **keys)
        scale = np.abs(expected).max() + 1
        np.testing.assert_allclose(
            drift_of(text, **keys), expected, 0, tolerance * scale, True, text
        )


def test_the_laplacian_of_a_laplacian_that_is_not_zero_on_the_wall():
    by_hand = "2*u*dx(dx(dx(dx(u)))) + 8*dx(u)*dx(dx(dx(u))) + 6*dx(dx(u))^2"
    np.testing.assert_allclose(drift_of("laplacian(laplacian(u^2))"), drift_of(by_hand), atol=1e-9)


@pytest.mark.parametrize(
    ("boundary", "term"),
    [
        ("dirichlet", "exp(u) - 1"),
        ("dirichlet", "(x > 0.5)*abs(u)"),
        ("dirichlet", "sin(pi*x/1.3)"),
        ("neumann", "where(u > 0, u, 2*u)"),
        ("neumann", "(x > 0.5)*u"),
        ("neumann", "cos(pi*x/1.3)*u"),
    ],
)
def test_a_term_that_meets_the_boundary_condition_is_left_to_the_eigenvalues(boundary, term):
    eigenvalues = problem(boundary=boundary).space.eigenvalues(6)
    expected = -eigenvalues * drift_of(f"fractional({term}, 0)", boundary=boundary)
    np.testing.assert_allclose(drift_of(f"laplacian({term})", boundary=boundary), expected, 1e-12)


@pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
@pytest.mark.parametrize("operator", ["laplacian(sin(pi*x))", "fractional(sin(pi*x), 0.5)"])
def test_an_operator_on_a_function_of_place_inside_a_product(operator):
    def simulated(drift):
        keys = {"drift": drift, "initial": "sin(pi*x)", "modes": 8, "steps": 50, "sigma": "1/i^2"}
        return tfspde.simulate(study(**HEAT | keys))["u"].values

    factor = "-pi^2" if "laplacian" in operator else "pi"
    np.testing.assert_allclose(
        simulated(f"u*{operator}"), simulated(f"{factor}*u*sin(pi*x)"), atol=1e-10
    )


def nested(template, depth):
    text = "u"
    for _ in range(depth):
        text = template.format(text)
    return text


@pytest.mark.slow
def test_derivatives_that_would_expand_without_bound_are_refused():
    with pytest.raises(tfspde.InputError, match=f"more than {MAX_OPERATIONS} operations"):
        problem(drift=nested("u*dx({})", 40))


def test_deeply_nested_derivatives_keep_their_value():
    """For u = sin(x), against the same operations on the coefficients of a polynomial in e^(ix)."""
    depth = 12
    sine = np.array([0.5j, 0, -0.5j])
    series = sine
    for _ in range(depth):
        wavenumbers = np.arange(len(series)) - len(series) // 2
        series = np.convolve(sine, 1j * wavenumbers * series)
    keys = {"boundary": "periodic", "lengths": [2 * np.pi], "modes": 3, "drift_grid": 8}
    given = problem(drift=nested("u*dx({})", depth), **keys)
    drift = drift_function(given, given.levels[0])(np.array([[[0, np.sqrt(np.pi), 0]]]), 0.0)
    expected = -2 * np.sqrt(np.pi) * series[len(series) // 2 + 1].imag
    np.testing.assert_allclose(drift[0, 0], [0, expected, 0], atol=1e-9 * abs(expected))


@pytest.mark.parametrize("space", [{}, DISC], ids=["box", "disc"])
def test_nested_powers_take_one_projection_each(space):
    given = problem(drift=nested("u*fractional({}, 0.5)", 30), **space)
    assert len(given.equation.on_grid) == 30
