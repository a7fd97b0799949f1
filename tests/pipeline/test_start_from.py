"""Runs that go on from a store, against one long run and its exact covariances."""

import shutil

import numpy as np
import pytest
from studies import SQUARE, all_states, assert_same_states, document, study_file

import tfspde
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.solvers.choice import stepper_for

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")

NO_SPACE = {"lengths": [], "alpha": None, "modes": None, "rho": None}
NONLINEAR = {"drift": "sin(u + t)", "trajectories": 12}


def legs(run, tmp_path, ends, keys, **options):
    """Runs a leg for each final time and its steps, and gives their stores."""
    stores = []
    for number, (final_time, steps) in enumerate(ends):
        leg = document(**keys | {"final_time": final_time, "steps": steps})
        run(leg, f"leg{number}", start_from=stores[-1] if stores else None, **options)
        stores.append(tmp_path / f"leg{number}")
    return stores


def noise_weights(scheme, rate, tau, steps, total):
    """What each step's noise weighs in the solution of du = -rate·u dt + dβ after so many."""
    ages = steps - np.arange(total)
    by_scheme = {
        "euler": (1 + rate * tau) ** -ages,
        "split-euler": np.exp(-rate * tau * ages),
        "exponential": np.exp(-rate * tau * (ages - 1)),
    }
    return np.where(ages > 0, by_scheme[scheme], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "hurst", "mu"),
    [("split-euler", 0.8, 0.5), ("euler", 0.2, 3.0), ("exponential", 1.3, 1.0), ("euler", 0.5, 0)],
)
def test_three_legs_have_the_covariance_of_one_long_run(scheme, hurst, mu, run, tmp_path):
    # With a box each mode has a decay rate of its own. With no space paths are far cheaper.
    count = 800 if scheme == "exponential" else 10_000
    keys = {"modes": 2} if scheme == "exponential" else NO_SPACE | {"diffusivity": 3}
    keys |= {"scheme": scheme, "hurst": hurst, "mu": mu, "trajectories": count}
    keys |= {"drift": "0", "initial": "0"}
    stores = legs(run, tmp_path, [(1, 4), (1.25, 1), (1.75, 2)], keys, stepping=True)
    ends = np.stack([all_states(store)[0] for store in stores], axis=-1)

    long = study_cases(tfspde.load_study(document(**keys, final_time=1.75, steps=7)))[0].problem
    for mode, (rate, sigma) in enumerate(zip(long.decay_rates[0], long.sigma[0], strict=True)):
        weights = sigma * np.array([noise_weights(scheme, rate, 0.25, n, 7) for n in (4, 5, 7)])
        noise = long.equation.noise.covariance(long.time_grid, rate if long.scheme.convolved else 0)
        exact = weights @ noise @ weights.T
        errors = np.sqrt((np.outer(exact.diagonal(), exact.diagonal()) + exact**2) / count)
        assert (np.abs(ends[:, mode].T @ ends[:, mode] / count - exact) < 4 * errors).all()


def test_modes_that_share_their_noise_go_on_together(run, tmp_path):
    count = 400
    keys = {"profiles": ["x"], "rho": None, "hurst": 0.9, "mu": 0, "normalisation": "standard"}
    keys |= {"diffusivity": 0, "drift": "0", "initial": "0", "trajectories": count}
    stores = legs(run, tmp_path, [(1, 3), (2, 5)], keys)
    (second,) = all_states(stores[1])
    (first,) = all_states(stores[0])
    np.testing.assert_allclose(second, np.outer(second[:, 0], first[0] / first[0, 0]), atol=1e-9)
    # For fBm, the correlation of β(1) and β(2) is 2^(H - 1).
    exact = 2**-0.1
    error = (1 - exact**2) / np.sqrt(count)
    assert np.corrcoef(first[:, 0], second[:, 0])[0, 1] == pytest.approx(exact, abs=4 * error)

    with pytest.raises(tfspde.InputError, match="under an exponential scheme"):
        run(document(**keys, final_time=2, scheme="exponential"), start_from=stores[0])


def test_each_mode_keeps_its_own_noise_when_the_levels_change(run, tmp_path):
    """Such smooth noise all but repeats its last increment, whatever the number of its path."""
    keys = {"lengths": [1, 1], "hurst": 3, "mu": 0.01, "diffusivity": 0, "scheme": "euler"}
    keys |= {"drift": "0", "initial": "0", "steps": 1, "trajectories": 3}
    run(document(**keys, modes=[2, 4], final_time=1), "first", stepping=True)
    run(document(**keys, modes=4, final_time=2), "second", start_from=tmp_path / "first")
    first = all_states(tmp_path / "first")[-1]
    (second,) = all_states(tmp_path / "second")
    np.testing.assert_allclose(second, 2 * first, atol=0.05 * np.abs(first).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"modes": [3, 6]},
        {"time_order": 2, "initial_velocity": "x"},
        {"drift": lambda u, t: np.sin(u + t)},
        {"linear": "-dx(u)", "lengths": [1, 2], "origin": [-1, 0], "modes": {"x": 4, "y": 2}},
        {"boundary": {"x_low": {"dirichlet": "sin(3*t)"}}},
        SQUARE | {"lengths": None, "modes": 2},
    ],
    ids=["levels", "wave", "python", "linear", "walls", "mesh"],
)
def test_time_goes_on_in_drifts_snapshots_and_series(keys, run, tmp_path):
    keys = NONLINEAR | {"rho": None, "sigma": "0", "trajectories": 2, "every": 2} | keys
    keys["observables"] = {"energy": {"integral": "u^2"}}
    run(document(**keys, final_time=0.4, steps=4), "first")
    later = keys | {"final_time": 1, "snapshots": [0.4, 0.7]}
    run(document(**later, steps=6), "second", start_from=tmp_path / "first")
    run(document(**later, steps=10), "long")
    # Queries need no earlier store.
    shutil.rmtree(tmp_path / "first")

    second = tfspde.open_store(tmp_path / "second")
    long = tfspde.open_store(tmp_path / "long")
    for level in range(len(long.study.levels)):
        np.testing.assert_allclose(second.states(level), long.states(level), atol=1e-12)
    fields = [store.field(0, time=[0.4, 0.7], points=5) for store in (second, long)]
    np.testing.assert_allclose(*fields, atol=1e-12)
    series = second.series_mean("energy")
    np.testing.assert_allclose(series["time"], [0.4, 0.6, 0.8, 1])
    np.testing.assert_allclose(series["mean"], long.series_mean("energy")["mean"][2:], atol=1e-12)
    assert second.status().complete


@pytest.mark.slow
def test_a_later_leg_is_extended_repaired_checked_and_simulated(run, tmp_path):
    keys = NONLINEAR | {"hurst": [0.3, 0.8], "initial_spectrum": "1/eigenvalue^2"}
    first, whole = legs(run, tmp_path, [(0.6, [4, 6, 12]), (1, [4, 8, 16])], keys)
    # The cases are matched by their values.
    leg = keys | {"final_time": 1, "steps": [4, 8, 16], "hurst": 0.8}
    run(document(**leg | {"trajectories": 5}), "grown", start_from=first, chunk=4)
    (tmp_path / "grown/level_1/final_state/c/0/0").write_bytes(b"damaged")
    moved = first.rename(tmp_path / "moved")
    results = run(document(**leg), "grown", start_from=moved, check="auto")
    for grown, expected in zip(all_states(tmp_path / "grown"), all_states(whole), strict=True):
        np.testing.assert_array_equal(grown, expected[1])
    assert results["fitted_rate"] > 0.5
    assert np.isnan(results["norm_step_bias"])
    assert "only looked for from the stored states on" in results.attrs["unchecked"]

    store = tfspde.open_store(tmp_path / "grown")
    for engine in ("compiled", "numpy"):
        fields = tfspde.simulate(store.study, [7], [1], points=9, check="off", engine=engine)
        np.testing.assert_allclose(fields["u"][0, 0], store.field(7, points=9), atol=1e-3)
    simulation = tfspde.Simulation(store.study, [7])
    assert simulation.time == 0.6
    simulation.advance(1)
    np.testing.assert_allclose(simulation.coefficients[0], store.states()[7], atol=1e-13)

    with pytest.raises(tfspde.InputError, match=r"start_from: the run .* there, absent here"):
        run(document(**leg), "grown")
    with pytest.raises(tfspde.InputError, match="starts from initial data only"):
        tfspde.exact(store.study)
    run(document(**keys | {"seed": 4, "steps": [4, 6, 12]}), "moved", overwrite=True)
    with pytest.raises(tfspde.InputError, match="holds a different study"):
        run(document(**leg), "grown", start_from=moved)


def test_a_later_leg_goes_on_from_a_checkpoint(run, tmp_path):
    _, second = legs(run, tmp_path, [(0.6, 70), (1, 100)], NONLINEAR)
    (study_case,) = study_cases(tfspde.open_store(second).study)
    stepper = stepper_for(study_case.problem)
    stopped = stepper.begin(study_case.seed, range(12))
    stopped.advance(45)
    resumed = stepper.begin(study_case.seed, range(12))
    resumed.restore(stopped.saved())
    np.testing.assert_array_equal(resumed.finish()[0].final_state, all_states(second)[0])


def test_blow_ups_and_first_times_are_on_the_clock_of_the_whole_run(run, tmp_path):
    keys = NO_SPACE | {"sigma": "0", "drift": "u^2", "initial": "1", "trajectories": 1}
    run(document(**keys, final_time=0.5, steps=500), "first")
    keys |= {"final_time": 2, "steps": 1500}
    with pytest.raises(tfspde.BlowUpError, match=r"at t = 1\.0.*runs away, near t = 1:"):
        run(document(**keys), "blown", start_from=tmp_path / "first")
    observables = {"size": {"integral": "u"}, "escape": {"first_time": "size > 4"}}
    results = run(document(**keys, observables=observables), start_from=tmp_path / "first")
    assert results["escape_mean"].item() == pytest.approx(0.75, abs=0.005)
    with pytest.raises(tfspde.InputError, match="blew up, so it has no state"):
        run(document(**keys | {"final_time": 3}), "third", start_from=tmp_path / "blown")


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("earlier", "later", "reason"),
    [
        ({"drift": "u"}, {}, "exact law.*--stepping"),
        ({"time_order": 0.7}, {"time_order": 0.7}, "the whole path"),
        ({"stop_one_step_short": True}, {}, "stop_one_step_short"),
        ({"final_time": [0.3, 0.6]}, {}, "sweeps final_time"),
        ({"hurst": [0.3, 0.4]}, {}, r"cases for hurst = \[0.3, 0.4\]"),
    ],
)
def test_a_store_that_cannot_give_one_long_run_is_refused(earlier, later, reason, run, tmp_path):
    run(document(**NONLINEAR | earlier), "first")
    with pytest.raises(tfspde.InputError, match=reason):
        run(document(**NONLINEAR | later, final_time=1), start_from=tmp_path / "first")
    assert not (tmp_path / "store").exists()


def test_a_study_that_does_not_fit_the_store_is_refused(run, tmp_path):
    first = tmp_path / "first"
    run(document(**NONLINEAR), "first")
    for changes, reason in [
        ({"final_time": 0.5}, "must lie after 0.6"),
        ({"snapshots": [0.2]}, "0.6 plus the multiples"),
        ({"trajectories": 13}, "extend that store first"),
        ({"tolerance": 0.1}, "max_trajectories = 12"),
        ({"modes": 7}, "6 modes"),
        ({"lengths": [2]}, "another basis"),
        ({"mu": 2}, "cannot go on as another"),
        ({"time_order": 2}, "parts"),
    ]:
        with pytest.raises(tfspde.InputError, match=reason):
            run(document(**NONLINEAR | {"final_time": 1} | changes), start_from=first)
    leg = document(**NONLINEAR, final_time=1)
    with pytest.raises(tfspde.InputError, match="a store of its own"):
        run(leg, "first", start_from=first, overwrite=True)
    with pytest.raises(tfspde.InputError, match="there is no store"):
        run(leg, start_from=tmp_path / "none")

    (first / "level_0/final_state/c/0/0").write_bytes(b"damaged")
    with pytest.raises(tfspde.IncompleteStoreError, match="run the study of that store again"):
        run(leg, start_from=first)


def test_the_command_goes_on_with_snapshots_on_its_own_steps(run, client, cli, tmp_path):
    path = study_file(tmp_path, **NONLINEAR, steps=4)
    run(path, "first")
    changes = {"final_time": 1, "snapshots": [0.7]}
    run(document(**NONLINEAR, **changes, steps=4), "expected", start_from=tmp_path / "first")
    arguments = ["--set", "final_time=1", "--set", "snapshots=[0.7]", "--check", "off"]
    arguments += ["--start-from", tmp_path / "first", "--scheduler", client.scheduler.address]
    status, _, errors = cli("run", path, "--out", tmp_path / "second", *arguments)
    assert status == 0, errors
    assert_same_states(tmp_path / "second", tmp_path / "expected")


OF_A_PATH = {
    "size": {"integral": "u"},
    "usual": {"time_mean": "size", "after": 0.15},
    "high": {"time_maximum": "size"},
    "low": {"time_minimum": "size - usual"},
    "early": {"first_time": "size > 0.2"},
    "at_the_seam": {"first_time": "t > 0.39 & size > -9"},
    "late": {"first_time": "size < -0.1"},
    "never": {"first_time": "usual > 9"},
    "share": {"time_mean": "early_reached"},
}
SWINGING = {"drift": "9*cos(7*t)", "sigma": "0", "rho": None, "initial": "0", "trajectories": 2}


@pytest.mark.slow
def test_observables_of_a_path_go_on_through_the_legs(run, tmp_path):
    keys = SWINGING | {"observables": OF_A_PATH, "modes": [3, 6], "hurst": 0.5}
    *_, third = legs(run, tmp_path, [(0.4, 4), (0.6, 2), (1, 4)], keys)
    results = run(document(**keys, final_time=1, steps=10), "long")
    assert results["early_mean"][-1] < 0.4 < results["late_mean"][-1] < 1

    stores = [tfspde.open_store(path) for path in (third, tmp_path / "long")]
    plain = tfspde.simulate(stores[0].study, [1], check="off", engine="numpy")
    for name in stores[1].study.observables:
        for level in range(2):
            values = [store.observable(name, level=level) for store in stores]
            np.testing.assert_allclose(*values, atol=1e-12, err_msg=name)
        assert plain[name].values.flat[-1] == pytest.approx(values[1].values[1], abs=1e-6)
    assert "later-leg" not in str(stores[0].warnings)


def test_an_observable_that_the_first_leg_lacks_says_where_it_begins(run, tmp_path):
    keys = SWINGING | {"hurst": 0.5}
    run(document(**keys, final_time=0.4, steps=4), "first")
    clock = {"time_mean": "t + 0*size"}
    keys["observables"] = {"size": OF_A_PATH["size"], "clock": clock}
    keys["observables"]["stated"] = clock | {"after": 0.4}
    run(document(**keys, final_time=0.5, steps=3), "second", start_from=tmp_path / "first")
    with pytest.warns(tfspde.StudyWarning, match=r"clock covers the path from t = 0.4 on"):
        results = run(document(**keys, final_time=1, steps=2), start_from=tmp_path / "second")
    assert "stated" not in results.attrs["warnings"]
    for name in ("clock", "stated"):
        assert results[f"{name}_mean"].item() == pytest.approx(0.7)
    again = tfspde.simulate(tfspde.open_store(tmp_path / "store").study, check="off")
    assert again["clock"].item() == pytest.approx(0.7)
