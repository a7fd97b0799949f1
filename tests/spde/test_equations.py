"""Operators, derivatives, multiplied noise, several fields and random data."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from studies import FIRST_ORDER, HEAT, ONE_MODE, ROOT, study_case

import tfspde
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.solvers.tracing import DriftOnGrid


def problem(**changes):
    return study_case(**HEAT | {"scheme": "exponential", "steps": 1} | changes).problem


def solved(count=1, **changes):
    """The final states of each level."""
    return [each.final_state for each in Stepper(problem(**changes)).solve(0, list(range(count)))]


def assert_mean(samples, expected, allowance=0.0):
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4 * error + allowance).all()


def order(levels):
    errors = [np.sqrt(np.square(gap).sum()) for gap in np.diff(levels, axis=0)]
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("stepped", [False, True])
def test_an_operator_that_is_negative_in_some_modes(stepped):
    keys = {"alpha": None, "operator": "(1 - eigenvalue)^2 - 0.7", "lengths": [9], "modes": 8}
    given = problem(initial="x", steps=200, final_time=2, **keys)
    rates = (1 - (np.arange(1, 9) * np.pi / 9) ** 2) ** 2 - 0.7
    mean, variance = given.initial[0] * np.exp(-2 * rates), -np.expm1(-4 * rates) / (2 * rates)
    assert rates.min() < -0.6
    if stepped:
        (states,) = solved(4000, initial="x", steps=200, final_time=2, **keys)
        assert_mean(states, mean)
        assert_mean((states - mean) ** 2, variance)
    else:
        np.testing.assert_allclose(
            [linear_law(given).means[0], linear_law(given).variance(0)],
            [mean, variance],
            rtol=1e-11,
        )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("hurst", [0.3, 1.4])
def test_the_covariance_of_a_growing_mode(hurst):
    given = problem(hurst=hurst, mu=1).equation.noise
    expected = [plain.convolution_covariance(hurst, 1, -3, 0.4, lag) for lag in range(3)]
    np.testing.assert_allclose(
        given.autocovariance(0.4, 3, np.array([-3.0]))[0], expected, rtol=1e-10
    )


def test_a_diffusivity_rescales_time():
    keys = {"drift": "0", "modes": 8, "steps": 4, "initial": "x", "alpha": 0.7}
    slow = linear_law(problem(diffusivity=0.25, sigma="0.5", final_time=4, **keys))
    np.testing.assert_allclose(
        [slow.means[0], slow.variance(0)],
        [linear_law(problem(**keys)).means[0], linear_law(problem(**keys)).variance(0)],
        rtol=1e-11,
    )


DERIVATIVE_DRIFTS = {
    "dx(u)": lambda d, **_: d(1, 0),
    "u*dx(u) + dy(u)^2": lambda d, **_: d(0, 0) * d(1, 0) + d(0, 1) ** 2,
    "-dx(u^2/2) + 1": lambda d, **_: 1 - d(0, 0) * d(1, 0),
    "dx((1 + u^2)*dx(u))": lambda d, **_: 2 * d(0, 0) * d(1, 0) ** 2 + (1 + d(0, 0) ** 2) * d(2, 0),
    "dx(dy(u^2))": lambda d, **_: 2 * d(1, 0) * d(0, 1) + 2 * d(0, 0) * d(1, 1),
    "dy(dy(u^2))": lambda d, **_: 2 * d(0, 1) ** 2 + 2 * d(0, 0) * d(0, 2),
    "u*laplacian(u)": lambda d, **_: d(0, 0) * (d(2, 0) + d(0, 2)),
    "dx(laplacian(u))*u": lambda d, **_: d(0, 0) * (d(3, 0) + d(1, 2)),
    "dy(cos(x)*u^3)": lambda d, x, **_: np.cos(x) * 3 * d(0, 0) ** 2 * d(0, 1),
    "dy(u*dx(fractional(u, -1)))": lambda d, **_: d(0, 1) * d(1, 0, -1) + d(0, 0) * d(1, 1, -1),
}


def plain_side(boundary, length, modes):
    """Nodes, weights, eigenvalues, and the basis with its first three derivatives."""
    nodes, weights = np.polynomial.legendre.leggauss(5 * modes + 20)
    x = (nodes + 1) / 2 * length
    values, eigenvalues = plain.basis(boundary, length, modes, x)
    slopes = plain.basis(boundary, length, modes, x + 1e-30j)[0].imag * 1e30
    bends = [-eigenvalues[:, None] * each for each in (values, slopes)]
    return x, weights * length / 2, eigenvalues, [values, slopes, *bends]


@pytest.mark.parametrize("modes", [5, 70])
@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
@pytest.mark.parametrize("text", DERIVATIVE_DRIFTS)
def test_derivatives_are_projected_without_aliasing(text, boundary, modes):
    (x, wx, ex, bx), (_, wy, ey, by) = (plain_side(boundary, side, modes) for side in (1.3, 0.8))
    state, eigenvalues = np.random.default_rng(0).normal(size=(modes, modes)), np.add.outer(ex, ey)

    def d(i, j, power=0):
        scale = np.where(eigenvalues > 0, eigenvalues, np.inf) ** power
        return bx[i].T @ (state * scale) @ by[j]

    expected = bx[0] * wx @ DERIVATIVE_DRIFTS[text](d, x=x[:, None]) @ (by[0] * wy).T
    keys = {"boundary": boundary, "lengths": [1.3, 0.8], "modes": modes}
    for outer, symbol in {
        "{}": 1,
        "fractional({}, 2)": eigenvalues**2,
        "fractional({}, 0.3)": eigenvalues**0.3,
    }.items():
        given = problem(drift=outer.format(text), drift_grid=3 if "cos" in text else None, **keys)
        found = DriftOnGrid(given, given.levels[0])(state[None, None], 0.0)[0, 0]
        assert np.linalg.norm(found - symbol * expected) < 1e-11 * np.linalg.norm(symbol * expected)


def test_nested_powers_and_the_third_axis():
    given = problem(drift="u*dz(laplacian(u^2))", lengths=[1, 1, 2], boundary="periodic", modes=9)
    state = given.space.project(9, parse("sin(pi*z)", "z")).coefficients
    expected = given.space.project(9, parse("-4*pi^3*sin(pi*z)*sin(2*pi*z)", "z"))
    found = DriftOnGrid(given, given.levels[0])(state[None, None], 0.0)[0, 0]
    np.testing.assert_allclose(found, expected.coefficients, atol=1e-10)


@settings(max_examples=20)
@given(
    st.sampled_from(
        [
            ("periodic", "-dx(u^2/2)"),
            ("periodic", "dx(sin(3*u))"),
            ("neumann", "dx((2 + cos(x*u))*dx(u))/99"),
            ("neumann", "laplacian(tanh(u))/99"),
        ]
    ),
    st.integers(2, 20),
    st.sampled_from([[1.0], [1.0, 2.0]]),
)
def test_conservative_forms_keep_the_mass(form, modes, lengths):
    keys = {
        "boundary": form[0],
        "drift": form[1],
        "modes": modes,
        "lengths": lengths,
        "initial": "x",
    }
    (states,) = solved(2, sigma="1/eigenvalue", steps=50, final_time=0.05, **keys)
    np.testing.assert_allclose(
        states.reshape(2, -1)[:, 0], np.sqrt(np.prod(lengths)) / 2, rtol=1e-13
    )


@pytest.mark.parametrize(("boundary", "length"), [("dirichlet", 1), ("periodic", 2)])
@pytest.mark.parametrize("drift", ["-u*dx(u)", "-dx(u^2)/2"])
def test_burgers_against_cole_and_hopf(boundary, length, drift):
    keys = {
        "boundary": boundary,
        "lengths": [length],
        "modes": 63,
        "diffusivity": 0.1,
        "sigma": "0",
    }
    start = "0.2*pi*sin(pi*x)/(1.3 + cos(pi*x))"
    (states,) = solved(drift=drift, initial=start, steps=2000, scheme="exponential-rk2", **keys)
    x, decay = np.linspace(0, length, 21), np.exp(-0.1 * np.pi**2)
    expected = 0.2 * np.pi * decay * np.sin(np.pi * x) / (1.3 + decay * np.cos(np.pi * x))
    np.testing.assert_allclose(
        states[0] @ plain.basis(boundary, length, 63, x)[0], expected, atol=1e-6
    )


@pytest.mark.parametrize(("hurst", "boundary"), [(0.5, "neumann"), (0.7, "periodic")])
def test_kpz_is_the_logarithm_of_the_heat_equation_with_multiplied_noise(hurst, boundary):
    keys = {"boundary": boundary, "lengths": [6], "modes": 41, "diffusivity": 0.5, "steps": 4000}
    keys |= {"sigma": "2*exp(-eigenvalue/2)", "hurst": hurst, "scheme": "euler"}
    basis = plain.basis(boundary, 6, 41, np.linspace(0, 6, 31))[0]
    height = solved(4, drift="dx(u)^2/2", **keys)[0] @ basis
    heat = solved(4, multiplier="u", calculus="stratonovich", initial="1", **keys)[0] @ basis
    assert np.abs(np.log(heat) - height).max() < 5e-3 < 1 < np.ptp(height)


@pytest.mark.slow_after(8)
@pytest.mark.parametrize("scheme", FIRST_ORDER)
@pytest.mark.parametrize(
    ("hurst", "calculus", "least"),
    [(0.5, "ito", 0.9), (0.5, "stratonovich", 0.9), (0.6, None, 0.6), (0.8, None, 0.8)],
)
def test_one_driven_mode_is_lognormal_path_by_path(scheme, hurst, calculus, least):
    keys = ONE_MODE | {
        "hurst": hurst,
        "mu": 0.5,
        "sigma": "0.6",
        "scheme": scheme,
        "steps": [32, 64, 128, 256],
    }
    motion = solved(400, **keys)[0]
    expected = np.exp(motion - 0.18 * (calculus == "ito"))
    levels = solved(400, multiplier="u", initial="1", calculus=calculus, **keys)
    errors = [np.sqrt(np.mean((level / expected - 1) ** 2)) for level in levels]
    assert errors[-1] < 0.003
    assert np.log2(errors[0] / errors[-1]) / 3 > least


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.5, 0.7])
def test_the_order_with_multiplied_noise_that_is_smooth_in_space(hurst):
    """The order of each of eight batches gives the standard error. Plain Euler has 1/2 or less."""
    keys = {"multiplier": "cos(u)", "calculus": "ito", "sigma": "0.5/i^3", "diffusivity": 0.01}
    levels = solved(2000, drift="u - u^3", hurst=hurst, modes=8, steps=[32, 64, 512, 1024], **keys)
    squares = np.square(np.diff(levels, axis=0)).reshape(3, 8, -1).sum(axis=2)
    orders = np.log2(squares[0] / squares[2]) / 8
    assert orders.std() < 0.1
    assert orders.mean() > 1 - 4 * orders.std(ddof=1) / np.sqrt(8)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_second_moments_under_linear_noise_follow_their_closed_equation(boundary, calculus):
    space, sigma = plain.Galerkin(boundary, [3.0], 5, 40), np.array([1, 0.5, 0.5, 0.25, 0.25])
    if boundary != "periodic":
        sigma = 0.5 ** (np.arange(5) + (boundary == "dirichlet"))
    products = [
        s * (space.matrix * space.weights * f) @ space.matrix.T
        for s, f in zip(sigma, space.matrix, strict=True)
    ]
    linear = -np.diag(0.3 * space.eigenvalues)
    if calculus == "stratonovich":
        linear += (space.matrix * space.weights * (sigma**2 @ space.matrix**2) / 2) @ space.matrix.T
    flow = (
        np.kron(linear, np.eye(5))
        + np.kron(np.eye(5), linear)
        + sum(np.kron(m, m) for m in products)
    )
    start = space.project(space.places["x"])
    expected = (linalg.expm(flow / 2) @ np.kron(start, start)).reshape(5, 5)
    keys = {"boundary": boundary, "lengths": [3], "modes": 5, "diffusivity": 0.3, "initial": "x"}
    (states,) = solved(
        6000, multiplier="u", calculus=calculus, sigma="0.5^i", steps=200, final_time=0.5, **keys
    )
    assert_mean(states[:, :, None] * states[:, None], expected)
    assert_mean(states, linalg.expm(linear / 2) @ start)


def test_a_multiplier_in_place_and_time_and_a_square_root():
    (states,) = solved(3000, multiplier="x*t", hurst=0.3, steps=64, diffusivity=0, **ONE_MODE)
    weights = np.arange(64) / 128
    assert_mean(states**2, weights @ plain.increment_covariance(0.3, 0, 1, 64) @ weights)
    (states,) = solved(
        3000, multiplier="sqrt(max(u, 0))", calculus="ito", initial="0.5", steps=400, **ONE_MODE
    )
    assert_mean(np.hstack([states, (states - 0.5) ** 2]), 0.5)


@pytest.mark.parametrize("lengths", [[2.0], [2.0, 3.0]])
def test_two_coupled_fields_follow_a_matrix_exponential(lengths):
    v = {
        "drift": "2*u - v + laplacian(u)/9",
        "diffusivity": 0.2,
        "alpha": 0.5,
        "sigma": "0.5",
        "initial": "1",
    }
    keys = {"drift": "-v", "initial": "x", "fields": {"v": v}, "lengths": lengths, "modes": 3}
    keys |= {"scheme": "exponential-rk2", "steps": 64}
    given, (states,) = problem(**keys), solved(3000, **keys)
    for mode, e in np.ndenumerate(
        plain.Galerkin("dirichlet", lengths, 3, 3).eigenvalues.reshape(given.initial.shape[1:])
    ):
        flow = np.array([[-e, -1], [2 - e / 9, -1 - 0.2 * e**0.5]])
        mean, steady = (
            linalg.expm(flow) @ given.initial[:, *mode],
            linalg.solve_continuous_lyapunov(flow, -np.diag([1, 0.25])),
        )
        gaps = states[:, :, *mode] - mean
        assert_mean(gaps, 0)
        assert_mean(
            gaps[:, :, None] * gaps[:, None],
            steady - linalg.expm(flow) @ steady @ linalg.expm(flow).T,
        )


def test_a_python_drift_gets_the_other_fields_and_each_stages_time():
    keys = {
        "fields": {"v": {"drift": "u^2", "sigma": "1/i", "multiplier": "1 + u"}},
        "calculus": "ito",
    }
    keys |= {"modes": 6, "steps": [8, 12], "scheme": "exponential-rk2", "drift_grid": 4}
    by_function = solved(9, drift=lambda u, v, t: t - u * v, **keys)
    np.testing.assert_allclose(by_function, solved(9, drift="t - u*v", **keys), atol=1e-12)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("hurst", [0.3, 0.7, 1.2, 1.8])
def test_the_order_of_the_second_order_scheme_with_a_nonlinear_drift(hurst):
    keys = {
        "drift": "sin(u) + t",
        "sigma": "i^-3",
        "diffusivity": 0.02,
        "modes": 6,
        "mu": 1,
        "hurst": hurst,
    }
    levels = solved(300, scheme="exponential-rk2", steps=[64, 128, 256, 512], **keys)
    assert order(levels) == pytest.approx(min(hurst + 0.5, 2), abs=0.12)


def test_taming_survives_large_data_and_keeps_the_invariant_law():
    keys = ONE_MODE | {"drift": "u - u^3", "initial": "1e4", "final_time": 8, "steps": 800}
    assert np.isinf(solved(**keys)[0]).all()
    u = np.linspace(-5, 5, 2001)
    density = np.exp(u**2 - u**4 / 2)
    (states,) = solved(4000, scheme="tamed", **keys)
    assert_mean(states**2, density @ u**2 / density.sum())
    field = {"boundary": "dirichlet", "modes": 32, "initial": "1e4*x"}
    assert np.abs(solved(8, scheme="tamed", **keys | field)[0]).max() < 2


def test_random_initial_data_are_new_for_each_trajectory_and_shared_by_its_levels():
    keys = {
        "initial_spectrum": "4/i^2",
        "initial": "x",
        "sigma": "0.1",
        "modes": [3, 5],
        "final_time": 0.01,
    }
    given, (coarse, fine) = problem(**keys), solved(4000, **keys)
    np.testing.assert_allclose(coarse, fine[:, :3], atol=1e-15)
    rates, law = given.decay_rates[0], linear_law(given)
    variance = 4 / np.arange(1, 6) ** 2 * np.exp(-0.02 * rates) - 0.01 * np.expm1(-0.02 * rates) / (
        2 * rates
    )
    np.testing.assert_allclose(law.variance(1), variance, rtol=1e-11)
    for states in (fine, law.solve(0, list(range(4000)))[1].final_state):
        gaps = states - law.means[1]
        assert_mean(gaps[:, :, None] * gaps[:, None], np.diag(variance))


def energies(name, count, **changes):
    loaded = tfspde.load_study(ROOT / "examples" / f"{name}.toml", changes)
    outcomes = Stepper(study_cases(loaded)[0].problem).solve(0, list(range(count)))
    return np.square(outcomes[0].final_state).sum(axis=1)


def test_the_published_energy_of_the_heat_equation():
    moments = tfspde.exact_moments(ROOT / "examples/heat.toml")
    beyond = 1 / (0.2 * np.pi**2 * 512.5)
    assert moments["variance"].sum() + beyond == pytest.approx(0.3489422804, abs=1e-9)


@pytest.mark.slow
def test_the_stationary_energy_of_phi4():
    """The modes beyond 31 hold 1/(4π²·15.5) at most."""
    assert_mean(energies("phi4", 4000, modes=31), 2.6956593607, 1 / (4 * np.pi**2 * 15.5))


@pytest.mark.slow
def test_the_second_moment_of_the_parabolic_anderson_model():
    """The modes beyond the wavenumber k would add a share of 2/(πk), here 2.5%."""
    assert_mean(
        energies("parabolic_anderson", 1500, modes=127, steps=400) / 16 * (1 + 2 / (np.pi * 25)),
        1.9523604892,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_multiplied_noise_against_py_pde():
    """py-pde's trajectories are the rows of one grid, with cells of unit height."""
    import pde

    class Nagumo(pde.SDEBase):
        def evolution_rate(self, state, t=0):
            walls = {"x": {"derivative": 0}, "y": {"derivative": 0}}
            return 0.2 * state.apply_operator("d2_dx2", bc=walls) + state * (1 - state) * (
                state + 0.5
            )

        def make_noise_variance(self, state, *, backend, ret_diff=False):
            return lambda u, t: (u * (1 - u)) ** 2

    grid = pde.CartesianGrid([[0, 2], [0, 3000]], [32, 3000])
    start = pde.ScalarField.from_expression(grid, "0.4 + 0.3*cos(pi*x/2)")
    end = Nagumo(noise=1, rng=np.random.default_rng(0)).solve(
        start, 0.5, dt=1 / 600, tracker=None, backend="numpy"
    )
    theirs = end.data.T @ plain.basis("neumann", 2, 3, grid.axes_coords[0])[0].T / 16
    keys = {
        "boundary": "neumann",
        "lengths": [2],
        "diffusivity": 0.2,
        "modes": 32,
        "final_time": 0.5,
    }
    keys |= {"drift": "u*(1 - u)*(u + 0.5)", "multiplier": "u*(1 - u)", "calculus": "ito"}
    ours = solved(3000, initial="0.4 + 0.3*cos(pi*x/2)", steps=300, **keys)[0][:, :3]
    assert_mean(np.hstack([ours - theirs, ours**2 - theirs**2]), 0)
