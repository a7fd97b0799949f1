"""The wave equation, against sine kernels, matrix exponentials and an ODE solver."""

import mpmath
import numpy as np
import plain
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from studies import COARSE, DISC, drawn, heat, ignoring, problem, streams

import tfspde
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.stepping import Stepper

pytestmark = ignoring(*COARSE, "rounding")
WAVE = {"time_order": 2}


@pytest.mark.parametrize("damping", [0, 0.7, 2 * np.pi, 300])
@pytest.mark.parametrize("operator", ["eigenvalue", "eigenvalue - 12"])
def test_the_free_flow_is_exact_at_any_step(damping, operator):
    """With a constant mode, a growing one, and critical damping."""
    keys = {"boundary": "neumann", "modes": 40, "steps": 3, "alpha": None, "operator": operator}
    data = {"initial": "x^3", "initial_velocity": "exp(x)", "sigma": "0"}
    given = problem(**WAVE, **keys, **data, damping=damping, lengths=[1], drift="0", rho=None)
    expected = [
        expm(0.6 * np.array([[0, 1], [-a, -damping]])) @ [u, v]
        for a, u, v in zip(
            given.decay_rates[0], given.initial[0], given.initial_velocity[0], strict=True
        )
    ]
    for solver in (Stepper(given), linear_law(given)):
        np.testing.assert_allclose(solver.solve(0, [0])[0].final_state[0].T, expected, 1e-11, 1e-12)


def test_a_constant_force_is_exact_at_any_step():
    given = problem(**WAVE, modes=30, steps=2, drift="x", initial="0", alpha=1)
    omega, force = np.sqrt(given.decay_rates[0]), given.forcing[0]
    expected = [force * (1 - np.cos(0.6 * omega)) / omega**2, force * np.sin(0.6 * omega) / omega]
    np.testing.assert_allclose(linear_law(given).means[0], expected, atol=1e-14)


@pytest.mark.parametrize("steps", [1, 7, 1000])
def test_the_mean_energy_follows_the_trace_formula(steps):
    keys = {"sigma": "1/i", "modes": 50, "final_time": 3, "initial": "sin(pi*x)", "steps": steps}
    found = tfspde.exact(heat(**WAVE, **keys, initial_velocity="sin(2*pi*x)"), norm="energy")
    trace = np.sum(1 / np.arange(1, 51) ** 2)
    assert found["norm"].item() ** 2 / 2 == pytest.approx(
        np.pi**2 / 4 + 1 / 4 + 3 * trace / 2, 1e-12
    )


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(("hurst", "mu"), [(0.5, 0), (0.3, 0), (0.8, 1), (1.4, 2)])
def test_variances_are_those_of_the_sine_kernel(hurst, mu):
    """u = ∫ k(T - s) dβ with k = sin(ωt)/ω is ∫ cos(ω(T - s)) β(s) ds."""
    found = tfspde.exact_moments(heat(**WAVE, hurst=hurst, mu=mu, modes=2, steps=2**13))
    for mode, omega in enumerate([mpmath.pi, 2 * mpmath.pi]):

        def weight(r, w=omega):
            """Of Var β(r) in ∫∫ c(s) c(q) (V(s) + V(q) - V(s - q))/2, for T = 1."""
            overlap = (1 - r) * mpmath.cos(w * r) / 2
            overlap += (mpmath.sin(w * (2 - r)) - mpmath.sin(w * r)) / (4 * w)
            return mpmath.cos(w * (1 - r)) * mpmath.sin(w) / w - overlap

        with mpmath.workdps(20):
            expected = mpmath.quad(
                lambda r: weight(r) * plain.motion_variance(hurst, mu, r), [0, 0.5, 1]
            )
        # The error is of the order min(2H + 1, 2).
        assert found["variance"].sel(field="u")[mode] == pytest.approx(float(expected), rel=5e-6)


def test_a_nonlinear_wave_with_multiplied_noise_tends_to_an_ode_solvers():
    """The noise is smooth enough for a spline through its path to stand for it."""
    from scipy.interpolate import CubicSpline

    keys = {"hurst": 3, "mu": 3, "sigma": "20", "rho": None, "modes": 4, "steps": [32, 64, 128]}
    keys |= {
        "drift": "u - u^3 + x*t",
        "multiplier": "(1 + t)*u",
        "initial_velocity": "x",
        "alpha": 1,
    }
    given = problem(**WAVE, **keys, damping=0.4)
    stepper, galerkin = Stepper(given), plain.Galerkin("dirichlet", [1.3], 4, 40)
    increments = drawn(stepper.sampler, streams(1, [0]))[0][:, stepper.columns[0]]
    path = CubicSpline(
        stepper.sampler.grid.times, 20 * np.cumsum([0 * increments[0], *increments], 0)
    )
    drift = galerkin.drift(lambda u, x, t: u - u**3 + x * t)

    def slope(t, y):
        u, v = y.reshape(2, 4)
        noise = galerkin.project((1 + t) * (u @ galerkin.matrix) * (path(t, 1) @ galerkin.matrix))
        return np.r_[v, -galerkin.eigenvalues * u - 0.4 * v + drift(u, t) + noise]

    start = np.r_[given.initial[0], given.initial_velocity[0]]
    expected = solve_ivp(slope, (0, 0.6), start, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
    errors = [np.linalg.norm(o.final_state.ravel() - expected) for o in stepper.solve(1, [0])]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.1)
    assert errors[-1] < 1e-3


@pytest.mark.slow
def test_multiplied_white_noise_has_the_second_moments_of_their_closed_equation():
    """For u_tt = u Ẇ in the constant mode, (E u², E uv, E v²)' = (2 E uv, E v², E u²)."""
    keys = {"boundary": "neumann", "modes": 1, "steps": 64, "initial": "1", "multiplier": "u"}
    given, count = (
        problem(
            **WAVE,
            **keys,
            lengths=[1],
            final_time=1,
            hurst=0.5,
            mu=0,
            sigma="1",
            rho=None,
            drift="0",
        ),
        20_000,
    )
    squares = Stepper(given).solve(0, list(range(count)))[0].final_state[..., 0] ** 2
    expected = (expm(np.array([[0, 2, 0], [0, 0, 1], [1, 0, 0]])) @ [1, 0, 0])[::2]
    assert (np.abs(squares.mean(0) - expected) < 4 * squares.std(0) / np.sqrt(count)).all()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"lengths": [1, 2], "modes": 3}, DISC | {"modes": 2}])
def test_the_law_has_the_steppers_joint_moments(keys):
    given, count = (
        problem(**WAVE, **keys, damping=0.5, initial_velocity="y", initial_spectrum="0.001"),
        4000,
    )
    first, second = (s.solve(2, list(range(count))) for s in (linear_law(given), Stepper(given)))

    def products(outcomes):
        last, gap = outcomes[-1].final_state, outcomes[-1].final_state - outcomes[0].final_state
        parts = [
            last[:, 0],
            last[:, 1],
            last[:, 0] * last[:, 1],
            gap[:, 0] * gap[:, 1],
            gap[:, 1] ** 2,
        ]
        return np.reshape(np.swapaxes(parts, 0, 1), (count, -1))

    a, b = products(first), products(second)
    assert (np.abs(a.mean(0) - b.mean(0)) < 4.5 * np.sqrt((a.var(0) + b.var(0)) / count)).all()
