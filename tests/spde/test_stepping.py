import dataclasses

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import DISC, FIRST_ORDER, drawn, order_for, problem, streams

from tfspde.spde.model.outcome import PathRequest
from tfspde.spde.model.problem import Problem
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.schemes.interface import Scheme
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.solvers.tracing import DriftOnGrid
from tfspde.spde.space.transforms import Line

DRIFTS = {
    "sin(u)": lambda u, **_: np.sin(u),
    "u - u^3": lambda u, **_: u - u**3,
    "u*(1-u)": lambda u, **_: u * (1 - u),
    "1/(1+u^2)": lambda u, **_: 1 / (1 + u**2),
    "2 - u/2 + x*cos(t)*u^2 + t": lambda u, x, t, **_: 2 - u / 2 + x * np.cos(t) * u**2 + t,
}


def plain_states(given, scheme, function, points):
    """Every level's states from the plain solver, on the noise of trajectory 5."""
    stepper, box = Stepper(given), given.space
    noise = drawn(stepper.sampler, streams(1, [5]))[0][:, stepper.columns[0]] * given.sigma[0]
    for modes, steps in given.levels:
        space, own = (
            plain.Galerkin(box.boundary, box.lengths, modes, points),
            (slice(modes),) * box.dimension,
        )
        tau = given.final_time / steps

        def tamed(u, tau=tau, **others):
            rest = function(u=u, **others) - u
            return u + rest / np.sqrt(1 + (tau * rest) ** 2 / (1 + u**2))

        states = plain.solve(
            scheme,
            space.eigenvalues ** given.equation.fields[0].alpha,
            given.initial[0][own].ravel(),
            space.drift(tamed if scheme == "tamed" else function),
            noise[:, *own].reshape(len(noise), -1),
            stepper.sampler.grid.times,
            steps,
            fine_sum=bool(given.noise_steps),
            short=given.stop_one_step_short,
        )
        yield np.reshape(states, (-1, *[modes] * box.dimension))


def largest_gap(text, points=60, **changes):
    given = problem(**{"drift": text} | changes)
    expected = plain_states(given, changes.get("scheme", "split-euler"), DRIFTS[text], points)
    pairs = zip(Stepper(given).solve(1, [2, 5]), expected, strict=True)
    return max(
        np.linalg.norm(found.final_state[1] - states[-1]) / np.linalg.norm(states[-1])
        for found, states in pairs
    )


@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
@pytest.mark.parametrize("text", DRIFTS)
@pytest.mark.parametrize(("lengths", "modes"), [([1.3], [3, 8, 17]), ([1.3, 0.8], [2, 5, 6])])
def test_a_fine_drift_grid_gives_the_plain_solution(boundary, text, lengths, modes):
    points = 400 if len(lengths) == 1 else 110
    assert (
        largest_gap(
            text,
            points,
            boundary=boundary,
            lengths=lengths,
            modes=modes,
            drift_grid=14,
            initial="x^2/2",
            rho=1,
        )
        < 1e-9
    )


@settings(max_examples=25)
@given(
    scheme=st.sampled_from([name for name in plain.SCHEMES if name != "tamed"]),
    boundary=st.sampled_from(plain.BOUNDARIES),
    text=st.sampled_from(["u - u^3", "u*(1-u)"]),
    shape=st.sampled_from([(1, 1), (1, 8), (1, 21), (1, 90), (2, 4), (2, 9), (3, 3), (3, 4)]),
    steps=st.sets(st.integers(3, 12), min_size=1, max_size=3).map(sorted),
    short=st.booleans(),
)
def test_the_default_grid_is_exact_for_polynomials(scheme, boundary, text, shape, steps, short):
    dimension, modes = shape
    changes = {"scheme": scheme, "boundary": boundary, "steps": steps, "stop_one_step_short": short}
    box = {"lengths": [1.3, 0.8, 1.1][:dimension], "modes": modes, "initial": "x/2", "rho": 1}
    assert largest_gap(text, 4 * modes + 16, **changes, **box) < 1e-12


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("text", "bound"), [("sin(u)", 2e-8), ("1/(1+u^2)", 1e-13)])
def test_the_default_grid_for_other_drifts_is_as_good_as_documented(text, bound):
    """The bounds are some ten times the figures in docs/benchmarks.md, which are means of eight."""
    keys = {"lengths": [1, 1], "modes": 16, "initial": "x^2*y^2", "alpha": 0.5, "rho": 0.75}
    keys |= {"hurst": 0.8, "final_time": 0.5, "steps": 64}
    assert largest_gap(text, 100, **keys) < bound < largest_gap(text, 100, drift_grid=1, **keys)


@pytest.mark.parametrize("drift", ["u - u^3", lambda u: -(u**3)])
def test_the_tamed_scheme_is_its_formula(drift):
    if callable(drift):
        alike = [problem(drift=f, scheme="tamed", drift_grid=14) for f in (drift, "-u^3")]
        np.testing.assert_allclose(
            *(Stepper(p).solve(1, [5])[0].final_state for p in alike), atol=1e-10
        )
    else:
        assert largest_gap(drift, 400, scheme="tamed", drift_grid=14) < 1e-10


@pytest.mark.parametrize("changes", [{"noise_steps": 72}, {"steps": [100, 150]}, {"steps": 700}])
def test_fine_sums_and_long_grids(changes):
    assert largest_gap("u - u^3", **changes) < 1e-12


@pytest.mark.parametrize("route", ["matrix", "window", "fft"])
@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
@pytest.mark.parametrize(
    ("lengths", "modes"), [([1.3], [1, 6, 37]), ([1.3, 0.8], [3, 4, 9]), ([1, 2, 1], [2, 3, 4])]
)
def test_every_route_to_the_grid(route, boundary, lengths, modes, monkeypatch):
    costs = Line._costs.fget

    def favoured(line):
        return {name: cost * (1 if name == route else 1e6) for name, cost in costs(line).items()}

    monkeypatch.setattr(Line, "_costs", property(favoured))
    monkeypatch.setattr(Line, "planned_cost", Line.cost)
    keys = {"boundary": boundary, "lengths": lengths, "modes": modes, "initial": "x/2"}
    assert problem(drift="u - u^3", **keys).grid(modes[-1]).lines[0]._route == route
    for text in ("u - u^3", "u*(1-u)"):
        assert largest_gap(text, 4 * modes[-1] + 16, **keys) < 1e-12


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(plain.BOUNDARIES), st.integers(40, 700), st.sampled_from(["u - u^3", "u*(1-u)"])
)
def test_long_lines_are_projected_to_rounding(boundary, modes, text):
    given = problem(drift=text, boundary=boundary, modes=modes, steps=1)
    state = np.random.default_rng(modes).normal(size=modes) / np.sqrt(modes)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    x = np.add.outer(np.arange(modes), (nodes + 1) / 2).ravel() * 1.3 / modes
    basis = plain.basis(boundary, 1.3, modes, x)[0]
    expected = basis @ (DRIFTS[text](state @ basis) * np.tile(weights, modes)) * 0.65 / modes
    found = DriftOnGrid(given, given.levels[0])(state[None, None], 0.0)[0, 0]
    assert np.linalg.norm(found - expected) < 1e-12 * np.linalg.norm(expected)


def test_a_scheme_with_history_needs_no_change_to_the_engine(monkeypatch):
    """Adams-Bashforth, whose second state is the drift of the step before."""

    def step(s, u, before):
        f, implicit = s.drift(u), 1 / (1 + s.decay_rates * s.tau)
        return [implicit * (u + s.tau * (1.5 * f - 0.5 * before)) + s.noise(u, implicit), f]

    monkeypatch.setitem(SCHEMES, "euler", Scheme(step, states=2))
    given = problem(scheme="euler", drift="1 - 2*u", sigma="0", steps=9)
    u, before, tau = given.initial[0], 0, 0.6 / 9
    for _ in range(9):
        f = given.forcing[0] - 2 * u
        u, before = (u + tau * (1.5 * f - 0.5 * before)) / (1 + tau * given.decay_rates[0]), f
    for solver in (Stepper(given), linear_law(given)):
        np.testing.assert_allclose(solver.solve(0, [0])[0].final_state[0], u, atol=1e-14)


def test_watching_a_path_changes_no_trajectory():
    stepper = Stepper(problem(drift="sin(u)", steps=[60, 90], snapshots=[0.2]))
    watched = stepper.solve(1, list(range(11)), PathRequest(3, [1 / 3, 1]))
    for found, alone in zip(watched, stepper.solve(1, list(range(11))), strict=True):
        np.testing.assert_array_equal(found.final_state, alone.final_state)
        np.testing.assert_array_equal(found.path[:, 0], alone.snapshots[:3, 0])
        np.testing.assert_array_equal(found.path[:, 1], alone.final_state[:3])


def test_a_callable_gives_what_its_expression_gives():
    def drift(u, x, t):
        return DRIFTS["2 - u/2 + x*cos(t)*u^2 + t"](u=u, x=x, t=t)

    assert (
        largest_gap("2 - u/2 + x*cos(t)*u^2 + t", drift=drift, lengths=[1, 2], initial="x/3")
        < 1e-11
    )


@pytest.mark.parametrize("drift", ["u - u^3", lambda u: u - u**3])
def test_snapshots_are_the_states_on_the_way(drift):
    given = problem(drift=drift, steps=[60, 90], snapshots=[0, 0.2, 0.6], drift_grid=2)
    expected = plain_states(given, "split-euler", DRIFTS["u - u^3"], 60)
    for found, states in zip(Stepper(given).solve(1, [5]), expected, strict=True):
        np.testing.assert_allclose(
            found.snapshots[0], states[[0, len(states) // 3, -1]], atol=1e-12
        )


def test_a_blow_up_is_timed_and_leaves_its_neighbours_alone():
    given = problem(
        drift="u^2",
        initial="1",
        modes=1,
        boundary="neumann",
        sigma="2",
        steps=400,
        final_time=1.0,
        snapshots=[0.1, 1],
    )
    (found,) = Stepper(given).solve(1, list(range(40)))
    blown = np.isfinite(found.blow_up_time)
    assert 5 < blown.sum() < 35
    assert np.isposinf(found.final_state[blown]).all()
    assert np.isposinf(found.snapshots[blown, 1]).all()
    assert np.isfinite(found.snapshots[:, 0]).all()
    (alone,) = Stepper(given).solve(1, np.flatnonzero(~blown).tolist())
    np.testing.assert_array_equal(found.final_state[~blown], alone.final_state)


def test_the_time_of_a_known_blow_up():
    """u' = u² from 2 ends at t = 1/2. Explicit Euler takes some more steps to leave float64."""
    given = problem(drift="u^2", initial="2", modes=1, boundary="neumann", steps=6000)
    assert 0.5 < Stepper(given).solve(1, [0])[0].blow_up_time[0] < 0.505


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("scheme", FIRST_ORDER)
@pytest.mark.parametrize(
    "changes", [{"hurst": 0.3}, {"hurst": 1.8, "steps": [40, 60, 90], "modes": [3, 4, 6]}]
)
def test_stepping_samples_the_exact_law(scheme, changes):
    given, count = problem(scheme=scheme, drift="1 - 2*u", **changes), 3000
    law, outcomes = linear_law(given), Stepper(given).solve(2, list(range(count)))
    for level, outcome in enumerate(outcomes):
        scaled = (outcome.final_state - law.means[level]) / np.sqrt(law.variance(level))
        assert np.abs(scaled.mean(axis=0)).max() < 4 / np.sqrt(count)
        gram = scaled.T @ scaled / count
        assert np.abs(gram - np.eye(len(gram))).max() < 4 * np.sqrt(2 / count)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    hurst=st.sampled_from([0.002, 0.5, 0.999, 1.0, 1.5, 2.0, 3.7, 5.0]),
    mu=st.sampled_from([1e-12, 1e-3, 1.0, 1e5]),
    final_time=st.sampled_from([1e-6, 1.0, 1e4]),
    side=st.sampled_from([1e-3, 1.0, 1e3]),
    scheme=st.sampled_from(list(SCHEMES)),
    steps=st.sampled_from([[1], [7, 12], [600]]),
)
def test_the_stepper_and_the_law_agree_at_extreme_scales(
    hurst, mu, final_time, side, scheme, steps
):
    scales = {"hurst": hurst, "mu": mu, "final_time": final_time, "lengths": [side]}
    given = problem(
        drift="0", initial="0", sigma="1", modes=3, steps=steps, **order_for(scheme), **scales
    )
    variance, count = linear_law(given).variance(len(steps) - 1), 200
    states = Stepper(given).solve(0, list(range(count)))[-1].final_state
    # The left-point sum damps a stiff mode to nothing.
    alive = variance > 1e-250
    assert np.abs(states[:, ~alive]).max(initial=0) < 1e-120
    ratios = np.square(states[:, alive]).mean(axis=0) / variance[alive]
    assert np.abs(ratios - 1).max(initial=0) < 4.5 * np.sqrt(2 / count)


class InSmallBatches(Problem):
    def grid(self, modes):
        return dataclasses.replace(super().grid(modes), batch=16)


def test_a_grid_may_take_fewer_trajectories_at_once_than_its_domain():
    given = problem(**DISC, drift="-u^3", modes=2, steps=3)
    in_small_batches = InSmallBatches(
        *(getattr(given, field.name) for field in dataclasses.fields(given))
    )
    trajectories = list(range(40))
    (expected,) = Stepper(given).solve(1, trajectories)
    (outcome,) = Stepper(in_small_batches).solve(1, trajectories)
    np.testing.assert_allclose(outcome.final_state, expected.final_state, atol=1e-14)
