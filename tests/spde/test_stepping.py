import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import problem

from tfspde.spde import driftgrid
from tfspde.spde.basis import BOUNDARIES
from tfspde.spde.kernels.normals import normal_source
from tfspde.spde.linear import linear_law
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.stepping import Stepper
from tfspde.spde.streams import stream_state

DRIFTS = {
    "sin(u)": lambda u, **_: np.sin(u),
    "u - u^3": lambda u, **_: u - u**3,
    "u*(1-u)": lambda u, **_: u * (1 - u),
    "1/(1+u^2)": lambda u, **_: 1 / (1 + u**2),
    "2 - u/2 + x*cos(t)*u^2 + t": lambda u, x, t, **_: 2 - u / 2 + x * np.cos(t) * u**2 + t,
}


def plain_states(given, scheme, function, points):
    """Every level's states from the plain solver, on the noise of trajectory 5."""
    stepper, box = Stepper(given), given.box
    windows = stepper.sampler.windows(normal_source(stream_state(1, 5)))
    noise = np.concatenate([window.copy() for window in windows])[:, stepper.columns] * given.sigma
    for modes, steps in given.levels:
        space, own = (
            plain.Galerkin(box.boundary, box.lengths, modes, points),
            (slice(modes),) * box.dimension,
        )
        states = plain.solve(
            scheme,
            space.eigenvalues**given.alpha,
            given.initial[own].ravel(),
            space.drift(function),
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


@pytest.mark.parametrize("boundary", BOUNDARIES)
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
    scheme=st.sampled_from(list(SCHEMES)),
    boundary=st.sampled_from(BOUNDARIES),
    text=st.sampled_from(["u - u^3", "u*(1-u)"]),
    shape=st.sampled_from([(1, 1), (1, 8), (1, 21), (2, 4), (2, 9), (3, 3), (3, 4)]),
    steps=st.sets(st.integers(3, 12), min_size=1, max_size=3).map(sorted),
    short=st.booleans(),
)
def test_the_default_grid_is_exact_for_polynomials(scheme, boundary, text, shape, steps, short):
    dimension, modes = shape
    changes = {"scheme": scheme, "boundary": boundary, "steps": steps, "stop_one_step_short": short}
    box = {"lengths": [1.3, 0.8, 1.1][:dimension], "modes": modes, "initial": "x/2", "rho": 1}
    assert largest_gap(text, 4 * modes + 16, **changes, **box) < 1e-12


@pytest.mark.parametrize(("text", "bound"), [("sin(u)", 1e-6), ("1/(1+u^2)", 1e-5)])
def test_the_default_grid_for_other_drifts_is_as_good_as_documented(text, bound):
    assert (
        largest_gap(text, 100, lengths=[1, 1], modes=16, initial="x^2*y^2", alpha=0.5, rho=0.75)
        < bound
    )


@pytest.mark.parametrize("changes", [{"noise_steps": 72}, {"steps": [100, 150]}, {"steps": 700}])
def test_fine_sums_and_long_grids(changes):
    assert largest_gap("u - u^3", **changes) < 1e-12


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("lengths", "modes"), [([1.3], [1, 6, 7]), ([1.3, 0.8], [3, 4, 5])])
def test_the_fft_route_for_many_modes(boundary, lengths, modes, monkeypatch):
    monkeypatch.setattr(driftgrid, "_FOURIER_FROM", (1, 1, 1))
    assert largest_gap("u - u^3", boundary=boundary, lengths=lengths, modes=modes) < 1e-12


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


@pytest.mark.parametrize("scheme", SCHEMES)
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
        drift="0", initial="0", sigma="1", modes=3, scheme=scheme, steps=steps, **scales
    )
    variance, count = linear_law(given).variance(len(steps) - 1), 200
    states = Stepper(given).solve(0, list(range(count)))[-1].final_state
    # The left-point sum damps a stiff mode to nothing.
    alive = variance > 1e-250
    assert np.abs(states[:, ~alive]).max(initial=0) < 1e-120
    ratios = np.square(states[:, alive]).mean(axis=0) / variance[alive]
    assert np.abs(ratios - 1).max(initial=0) < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("drift", ["sin(40*u)", "cos(40*u)"])
def test_the_aliasing_check_follows_the_true_error_in_three_dimensions(drift):
    keys = {"drift": drift, "lengths": [1, 1, 1], "modes": 12, "steps": 1, "rho": 2, "initial": "0"}
    given, state = problem(**keys), np.zeros((12, 12, 12))
    state[0, 0, 0], state[2, 1, 0] = 1, 0.5
    grid = driftgrid.DriftGrid.of(given.box, 12, given.drift, None)
    coarse, fine = (
        driftgrid._projected(given, state, rule)
        for rule in (grid, driftgrid.DriftGrid(240, "gauss"))
    )
    true = np.linalg.norm((coarse - fine) * np.minimum(given.final_time, 1 / given.rates))
    assert 1e-5 < true / 2 < driftgrid.aliasing_effect(given, state) < 2 * true
