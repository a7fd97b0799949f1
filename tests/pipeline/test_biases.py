"""The biases that are shown are right, and those that would mislead are warned of."""

import re
import warnings

import numpy as np
import pytest
from drawn_studies import draw_study, in_other_units, seeds
from in_memory import Runner
from studies import HEAT, ONE_MODE, codes, document, heat, integral, mesh_file, problem, warned

import tfspde
from tfspde.spde.analysis.diagnostics import diagnose

ENERGY = {"scheme": "exponential", "observables": integral("u^2"), "trajectories": 64}
ON_A_CIRCLE = ENERGY | {"boundary": "periodic", "drift": "-dx(u)", "sigma": "0.001/(1 + i)"}
PULSE = ON_A_CIRCLE | {"diffusivity": 0, "initial": "exp(-200*(x - 0.5)^2)", "modes": 63}
DECAY = {"sigma": "0", "initial": "sin(pi*x)", "final_time": 0.1, "modes": 4}
DECAY |= {"observables": integral("u^2"), "trajectories": 1}
LOGISTIC = ENERGY | {"boundary": "neumann", "drift": "u*(1 - u)", "initial": "0.001", "modes": 4}
LOGISTIC |= {"sigma": "1e-6", "final_time": 20, "steps": 100, "trajectories": 32}


@pytest.fixture
def check():
    return "auto"


def measured(**keys):
    """What `run` gives, with no store."""
    return Runner(tfspde.load_study(heat(**keys)))(seed=0)


def warning_codes(outcome):
    return {finding.code for finding in outcome.warnings}


def assert_limit(figures, direction, limit):
    """The mean, less its bias in this direction, is the limit within the two error bars."""
    corrected = np.ravel(figures["q_mean"])[-1] - figures[f"q_{direction}_bias"]
    error = np.hypot(np.ravel(figures["q_mean_se"])[-1], figures[f"q_{direction}_bias_se"])
    assert abs(corrected - limit) < 3 * error


def heat_energy(modes):
    """E∫u² at T = 1, with white noise in so many modes and no error in time."""
    rates = (np.pi * np.arange(1, modes + 1)) ** 2
    return np.sum(-np.expm1(-2 * rates) / (2 * rates))


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("steps", [37, 1000, 1_000_003])
def test_the_bias_of_an_implicit_step_is_its_closed_form_at_any_number_of_steps(steps):
    """The drift makes it stepped. The most steps can only be afforded on far coarser rungs."""
    outcome = measured(steps=steps, scheme="euler", drift="0*u + 1e-30*sin(u)", **DECAY)
    on_the_level = (1 + np.pi**2 * 0.1 / steps) ** (-2 * steps) / 2
    limit = np.exp(-2 * np.pi**2 * 0.1) / 2
    assert outcome.named["q_step_bias"] == pytest.approx(on_the_level - limit, rel=0.03)
    assert outcome.named["norm_step_bias"] == pytest.approx(
        on_the_level**0.5 - limit**0.5, rel=0.03
    )
    assert warning_codes(outcome) == ({"time-step"} if steps == 37 else set())


def test_a_second_order_scheme_gets_its_own_extrapolation():
    outcome = measured(steps=20, scheme="exponential-rk2", drift="5*u", **DECAY)
    limit = np.exp(2 * (5 - np.pi**2) * 0.1) / 2
    bias = outcome.named["q_mean"].item() - limit
    assert outcome.named["q_step_bias"] == pytest.approx(bias, rel=0.03)


@pytest.mark.parametrize("modes", [2, 16])
def test_the_slow_convergence_of_white_noise_is_shown_and_not_warned_of(modes):
    outcome = measured(modes=modes, steps=4, **ENERGY | {"trajectories": 2000})
    bias = heat_energy(modes) - heat_energy(10**6)
    assert abs(outcome.named["q_modes_bias"] - bias) < 3 * outcome.named["q_modes_bias_se"]
    assert outcome.named["q_modes_bias_se"] < 0.25 * abs(bias)
    assert not outcome.warnings


def test_a_step_that_damps_the_noise():
    keys = ENERGY | {"modes": 64, "steps": 100, "scheme": None, "trajectories": 1000}
    outcome = measured(**keys)
    assert_limit(outcome.named, "step", heat_energy(64))
    assert 'scheme = "exponential"' in outcome.warnings[0].message
    with warned("time-step"):
        tfspde.simulate(heat(**keys))


@pytest.mark.slow
def test_advection_that_an_explicit_step_amplifies():
    outcome = measured(steps=[400, 800, 1600], **PULSE | {"trajectories": 24})
    assert {"stiff-drift", "too-coarse"} <= warning_codes(outcome)

    with warned("stiff-drift") as caught:
        tfspde.simulate(heat(steps=1000, **PULSE), times=1)
    (scheme,) = re.findall('scheme = "(.*)"', str(caught[0].message))
    cured = tfspde.simulate(heat(steps=1000, **PULSE | {"scheme": scheme}), times=1, points=257)
    assert cured["u"].max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("steps", [3000, 3200, 50_000])
def test_an_oscillation_is_warned_of_for_as_long_as_it_grows(steps):
    keys = ENERGY | {"drift": "v", "fields": {"v": {"drift": "-u", "diffusivity": 0}}, "modes": 4}
    keys |= {"diffusivity": 0, "sigma": "0.01/i", "initial": "sin(pi*x)", "final_time": 50}
    outcome = measured(steps=steps, **keys | {"observables": integral("u^2 + v^2")})
    assert_limit(outcome.named, "step", 0.5 + 50 * np.sum((0.01 / np.arange(1, 5)) ** 2))
    assert warning_codes(outcome) == ({"time-step"} if steps == 50_000 else {"stiff-drift"})
    assert 'scheme = "exponential-rk2"' in outcome.warnings[0].message


@pytest.mark.slow
def test_every_case_of_a_sweep_is_measured(run):
    keys = ON_A_CIRCLE | {"initial": "sin(2*pi*x)", "final_time": 5, "modes": 15, "steps": 2000}
    diffusivities = np.linspace(0.005, 0.0061, 12)
    with warned("time-step"):
        results = run(heat(diffusivity=diffusivities, **keys | {"trajectories": 32}))
    limits = np.exp(-2 * diffusivities * (2 * np.pi) ** 2 * 5) / 2
    np.testing.assert_allclose(results["q_step_bias"], results["q_mean"][:, 0] - limits, rtol=0.2)
    assert results.attrs["warnings"].count("time-step") == 12


def test_a_series_has_its_bias_at_every_time(run, tmp_path):
    with warned("time-step"):
        run(heat(every=1, **LOGISTIC | {"observables": integral("u")}))
    with warned("time-step"):
        series = tfspde.open_store(tmp_path / "store").series_mean("q")
    bias = series["mean"] - 1 / (1 + 999 * np.exp(-series["time"]))
    assert bias.sel(time=7) == pytest.approx(0.3914 - 0.5233, abs=1e-3)
    np.testing.assert_allclose(series["step_bias"], bias, atol=0.004)
    assert (np.abs(series["step_bias"] - bias) <= 2 * series["step_bias_se"] + 1e-3).all()
    np.testing.assert_allclose(series["modes_bias"], 0, atol=1e-9)


def test_a_snapshot_is_compared_too():
    assert not measured(**LOGISTIC).warnings
    assert "t = 7" in measured(snapshots=[7], **LOGISTIC).warnings[0].message


def test_a_wave_that_arrives_late_with_the_right_norm():
    keys = ON_A_CIRCLE | {"diffusivity": 0, "initial": "sin(2*pi*x)", "sigma": "0", "modes": 3}
    outcome = measured(final_time=20, steps=1800, **keys | {"scheme": "exponential-rk2"})
    assert "the field u" in outcome.warnings[0].message


TOO_FEW_MODES = {
    "Burgers": {
        "boundary": "periodic",
        "diffusivity": 0.001,
        "drift": "-u*dx(u)",
        "initial": "sin(2*pi*x)",
        "sigma": "0.01/(1 + i)",
        "modes": 31,
    },
    "Allen-Cahn": {
        "boundary": "neumann",
        "diffusivity": 1e-4,
        "drift": "u - u^3",
        "initial": "0.1*cos(3*pi*x)",
        "sigma": "0.01",
        "final_time": 10,
        "modes": 16,
        "observables": integral("(1 - u^2)^2"),
    },
    "Kuramoto-Sivashinsky": {
        "boundary": "periodic",
        "lengths": [100],
        "alpha": None,
        "operator": "eigenvalue^2 - eigenvalue",
        "drift": "-u*dx(u)",
        "initial": "cos(2*pi*x/100)",
        "sigma": "0.01",
        "final_time": 100,
        "modes": 47,
    },
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", TOO_FEW_MODES)
def test_too_few_modes(name):
    keys = ENERGY | {"scheme": "exponential-rk2", "steps": 1000, "trajectories": 32}
    keys |= TOO_FEW_MODES[name]
    outcome = measured(**keys)
    assert warning_codes(outcome) == {"few-modes"}

    resolved = tfspde.load_study(heat(**keys | {"modes": 255}))
    sampler = Runner(resolved).sampler
    states = sampler.prepared.solver.solve(1, list(range(16)))
    limit = sampler.prepared.records(states)[0]["q"].mean()
    assert 0.5 < outcome.named["q_modes_bias"] / (outcome.named["q_mean"].item() - limit) < 2


def multiplied_energy(multiplier):
    """E∫u² of 16 modes, from the multiplier's matrix in the sines by a fine midpoint rule."""
    x = (np.arange(20_000) + 0.5) / 20_000
    wavenumbers = np.arange(1, 17)
    sines = np.sqrt(2) * np.sin(np.pi * np.outer(wavenumbers, x))
    matrix = sines * multiplier(x) @ sines.T / len(x)
    rates = 0.1 * (np.pi * wavenumbers) ** 2
    return (-np.expm1(-2 * rates) / (2 * rates)) @ matrix**2 @ wavenumbers**-4.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("0.45 < x < 0.55", lambda x: (x > 0.45) & (x < 0.55)),
        ("exp(-((x - 0.5)/0.005)^2)", lambda x: np.exp(-(((x - 0.5) / 0.005) ** 2))),
    ],
)
def test_a_multiplier_that_the_grid_does_not_resolve(text, function):
    keys = ENERGY | {"diffusivity": 0.1, "sigma": "1/i^2", "modes": 16, "steps": 400}
    keys |= {"multiplier": text, "trajectories": 400}
    assert "aliasing" in warning_codes(measured(**keys))
    finer = measured(drift_grid=16, **keys).named
    assert abs(finer["q_mean"] - multiplied_energy(function)) < 3 * finer["q_mean_se"]


@pytest.mark.parametrize("sigma", ["0", "1e-3*(1 + (-1)^i)"])
def test_a_point_value_that_is_zero_by_symmetry_is_not_warned_of(sigma):
    keys = {"drift": "u - u^3", "initial": "sin(2*pi*x)", "final_time": 0.01, "modes": 16}
    keys |= {"observables": {"q": {"point": [0.5]}}, "scheme": "exponential", "trajectories": 32}
    assert not measured(sigma=sigma, steps=50, **keys).warnings


def test_an_event_that_no_pair_of_rungs_disagrees_on_still_has_an_error_bar():
    keys = ONE_MODE | {"drift": "-2*u", "initial": "1", "steps": 4096, "trajectories": 40}
    outcome = measured(observables=integral("u > 0.1"), **keys)
    assert outcome.named["q_step_bias_se"] > 0.01


def test_levels_that_do_not_approach_each_other():
    with warnings.catch_warnings(action="ignore"):
        results = tfspde.exact(heat(modes=16, final_time=10, steps=[4, 8, 16]))
    assert "growing-changes" in codes(results)


def test_multiplied_noise_that_spreads_the_paths_is_warned_of_though_the_sample_looks_sound():
    keys = ONE_MODE | {"multiplier": "u", "calculus": "ito", "initial": "1", "steps": 256}
    (finding,) = measured(sigma="0.5", trajectories=60, **keys).warnings
    assert finding.code == "heavy-tail"
    assert f"{60 * np.expm1(4 * 0.5**2):.0e} trajectories" in finding.message


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", seeds(10))
def test_a_change_of_units_changes_no_warning(seed):
    keys = draw_study(seed) | {"trajectories": 32}
    if keys["scheme"] == "tamed":
        # Its taming compares u with 1, so it is another scheme in other units.
        keys["scheme"] = "exponential"
    # Powers of two, so that not even the rounding changes.
    other = in_other_units(keys, length=2.0**-20, time=2.0**10, size=2.0**-14)
    outcomes = [Runner(tfspde.load_study(document(**each)))(seed) for each in (keys, other)]
    assert warning_codes(outcomes[0]) == warning_codes(outcomes[1])
    assert outcomes[0].unchecked == outcomes[1].unchecked


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", seeds(8))
def test_no_fault_of_a_check_hides_behind_unchecked(seed):
    """A check survives any error, since a user's function may raise one. These have none."""
    keys = draw_study(seed) | {"trajectories": 37, "observables": integral("abs(u)"), "every": 1}
    outcome = Runner(tfspde.load_study(document(**keys)))(seed)
    assert not [finding for finding in outcome.unchecked if "failed with" in finding.message]


def test_an_eigenvalues_error_counts_for_more_the_longer_its_mode_decays(tmp_path):
    """exp(-λT) has λT times the relative error of λ."""
    keys = mesh_file(tmp_path / "square.vtu", cells_a_side=2, dimension=2)
    keys |= {"sigma": "0", "initial": "sin(pi*x)*sin(pi*y)", "modes": 1, "steps": 1}
    case = problem(**HEAT | keys)
    (error,) = case.space.eigenvalue_errors(1)
    assert error > 0
    assert diagnose(case).basis_shifts[0] == pytest.approx(error * (1 + 2 * np.pi**2), rel=0.01)


def test_the_sum_of_the_noise_is_refined_with_the_step():
    keys = ENERGY | {"scheme": "split-euler", "modes": 8, "steps": 100, "noise_steps": 200}
    outcome = measured(**keys | {"trajectories": 2000})
    assert_limit(outcome.named, "step", heat_energy(8))
    stepped = measured(drift="sin(u)", **keys)
    assert "q_step_bias" not in stepped.named
    assert "noise_steps" in stepped.unchecked[0].message


def test_the_two_biases_add_up_although_the_step_would_damp_further_modes():
    keys = ENERGY | {"scheme": "split-euler", "modes": 4, "steps": 1000, "trajectories": 20_000}
    figures = measured(**keys).named
    corrected = figures["q_mean"] - figures["q_step_bias"] - figures["q_modes_bias"]
    assert abs(corrected - 1 / 12) < 3 * figures["q_mean_se"]


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (
            {"time_order": 2, "scheme": None, "initial": "sin(pi*x) + sin(40*pi*x)", "sigma": "0"},
            1,
        ),
        ({"diffusivity": 0, "sigma": "0.01/i^2 + (i == 40)"}, 1),
    ],
)
def test_data_and_noise_far_beyond_the_modes_are_found(keys, limit):
    outcome = measured(**ENERGY | {"modes": 8, "steps": 20, "trajectories": 1000} | keys)
    assert "few-modes" in warning_codes(outcome)
    assert_limit(outcome.named, "modes", limit)


def test_a_series_that_is_too_fast_for_the_compared_times_has_no_bias_between_them(run, tmp_path):
    keys = ONE_MODE | {"drift": "-u + cos(2*pi*t)", "sigma": "0", "trajectories": 1, "every": 2}
    with warnings.catch_warnings(action="ignore"):
        run(heat(final_time=256, steps=8192, observables=integral("u"), **keys))
        series = tfspde.open_store(tmp_path / "store").series_mean("q")
    time, frequency = series["time"], 2 * np.pi
    waves = np.cos(frequency * time) + frequency * np.sin(frequency * time)
    bias = series["mean"] - (waves - np.exp(-time)) / (1 + frequency**2)
    shown = np.isfinite(series["step_bias"])
    assert 400 < shown.sum() < 600
    np.testing.assert_allclose(series["step_bias"][shown], bias[shown], atol=0.05 * abs(bias).max())
    assert "changes too fast" in series.attrs["unchecked"]


def test_a_forcing_that_the_step_misses_is_no_growth():
    keys = {"drift": "cos(200*pi*t)*sin(pi*x)", "sigma": "0", "modes": 4, "steps": 100}
    assert warning_codes(measured(**ENERGY | keys)) == {"time-step"}


def test_an_event_that_the_check_never_meets_gets_no_bias():
    keys = {"scheme": "euler", "modes": 8, "steps": 20, "trajectories": 64}
    outcome = measured(observables=integral("u > 3"), **keys)
    assert "q_step_bias" not in outcome.named
    assert "is the same on all 64 trajectories" in outcome.unchecked[0].message


def test_a_basis_with_nothing_to_compare_says_that(tmp_path):
    keys = mesh_file(tmp_path / "square.vtu", cells_a_side=2, dimension=2)
    outcome = measured(**keys, sigma="1/eigenvalue", modes=2, steps=4, scheme="exponential")
    assert "too few modes to compare" in outcome.unchecked[0].message


@pytest.mark.slow
def test_a_coarser_rung_that_blows_up_does_not_end_the_search():
    keys = ENERGY | TOO_FEW_MODES["Kuramoto-Sivashinsky"] | {"scheme": "exponential-rk2"}
    keys |= {"initial": "cos(2*pi*x/100)*(1 + sin(2*pi*x/100))", "sigma": "0.01/(1 + i)"}
    assert "few-modes" in warning_codes(measured(**keys | {"steps": 20_000, "trajectories": 32}))


@pytest.mark.parametrize("start", ["0.001", "1e-12"])
def test_a_short_transition_in_a_long_run(start):
    keys = LOGISTIC | {"final_time": 400, "steps": 2000, "initial": start, "sigma": "0"}
    with warned("time-step"):
        tfspde.simulate(heat(**keys), times=np.arange(401))
    assert "time-step" in warning_codes(measured(every=1, **keys))


def test_an_offset_of_the_field_hides_no_bias():
    keys = {"boundary": "neumann", "scheme": "euler", "final_time": 0.1, "steps": 4, "modes": 3}
    keys |= {
        "sigma": "0",
        "initial": "300 + 0.01*cos(pi*x)",
        "observables": integral("(u - 300)^2"),
    }
    assert "time-step" in warning_codes(measured(**keys))


def test_a_pulse_that_the_step_misses_is_not_given_the_wrong_sign():
    keys = {"drift": "1000*exp(-((t - 0.905)/0.002)^2)*sin(pi*x)", "sigma": "0", "modes": 1}
    outcome = measured(**ENERGY | keys | {"steps": 100})
    assert warning_codes(outcome) == {"time-step"}
    rate = np.pi**2
    peak = 2 * np.sqrt(np.pi) * np.exp(-rate * 0.095 + (0.002 * rate) ** 2 / 4)
    assert_limit(outcome.named, "step", peak**2 / 2)


def test_unstable_modes_beyond_the_ladder_are_found():
    keys = {"boundary": "periodic", "lengths": [200], "operator": "(1 - eigenvalue)^2 - 0.3"}
    keys |= {"alpha": None, "drift": "-u^3", "sigma": "0", "final_time": 50, "steps": 500}
    keys |= {"initial": "0.01*cos(2*pi*x/200) + 0.001*cos(64*pi*x/200)", "modes": 9}
    assert "few-modes" in warning_codes(measured(**ENERGY | keys))
