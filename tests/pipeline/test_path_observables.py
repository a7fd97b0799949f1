"""Maxima in space, means and extremes over time, and first times."""

import math

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfc, j0, jn_zeros
from studies import DISC, codes, document, ignoring, study, study_case, warned

import tfspde
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.model.outcome import PathRequest
from tfspde.spde.solvers import recording
from tfspde.spde.solvers.choice import stepper_for

AFTER = 0.237
OBSERVABLES = {
    "escape": {"first_time": "peak > c*(1 - t/4)"},
    "energy": {"integral": "u^2"},
    "peak": {"maximum": "abs(u)"},
    "usual": {"time_mean": "energy", "after": AFTER},
    "most": {"time_maximum": "peak"},
    "least": {"time_minimum": "energy - t", "after": AFTER},
    "most_usual": {"time_maximum": "usual", "after": 0.3},
}
WATCHED = {"observables": OBSERVABLES, "parameters": {"c": 0.1}, "initial": "0", "steps": 30}
SDE = {"lengths": [], "alpha": None, "modes": None, "rho": None, "hurst": 0.5, "mu": 0}
SDE |= {"stream": 2, "initial": "0", "drift": "0", "final_time": 1}
# Looking only at the steps is like a threshold that lies this many σ√τ further (Siegmund).
OVERSHOOT = 0.5825971579


def plainly(times, energy, peak):
    """The observables of one path, from its values at all steps."""
    late = np.concatenate([[AFTER], times[times > AFTER]])
    late_energy = np.interp(late, times, energy)
    means = [
        np.trapezoid(late_energy[: n + 1], late[: n + 1]) / (late[n] - AFTER)
        for n in range(1, len(late))
    ]
    arrivals = times[peak > 0.1 * (1 - times / 4)]
    return {
        "usual": means[-1],
        "most": peak.max(),
        "least": (energy - times)[times >= AFTER].min(),
        "most_usual": np.array(means)[late[1:] > 0.2999].max(),
        "escape": arrivals[0] if len(arrivals) else times[-1],
        "escape_reached": float(len(arrivals) > 0),
    }


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("engine", "changes"),
    [
        ("compiled", {}),
        ("numpy", {}),
        ("compiled", {"lengths": [1, 1.2], "modes": 3, "stop_one_step_short": True}),
        ("compiled", {"time_order": 2, "rho": 0.3}),
        ("compiled", {"drift": lambda u: u - u**3}),
        ("compiled", SDE | {"final_time": 0.6, "sigma": "2"}),
    ],
)
def test_they_are_those_of_the_states_at_all_steps(engine, changes):
    count = 4 if engine == "numpy" else 19
    source = document(**WATCHED | changes)
    fields = tfspde.simulate(source, count, points=None, check="off", engine=engine)
    at_the_start = tfspde.simulate(source, count, times=0, check="off", engine=engine)
    for trajectory in range(count):
        path = fields.isel(trajectory=trajectory)
        expected = plainly(path["time"].values, path["energy"].values, path["peak"].values)
        for name, value in expected.items():
            assert path[name].item() == pytest.approx(value, rel=1e-12), name
            assert at_the_start[name][trajectory] == path[name]
    assert np.ptp(fields["escape"].values) > 0
    assert "first times" in fields.attrs["unchecked"]


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.integers(1, 2000), st.integers(1, 7))
def test_the_blocks_change_nothing(numbers, every):
    problem = study_case(
        **WATCHED | {"steps": [10, 30], "every": every, "snapshots": [0.3]}
    ).problem
    stepper = stepper_for(problem)
    request = PathRequest(3, (0.9, 0.1))
    whole = stepper.solve(1, list(range(11)), request)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recording, "_BLOCK_NUMBERS", numbers)
        in_blocks = stepper.solve(1, list(range(11)), request)
    for first, second in zip(whole, in_blocks, strict=True):
        for name in first._fields:
            np.testing.assert_allclose(getattr(second, name), getattr(first, name), rtol=1e-13)


@pytest.mark.parametrize(
    ("changes", "entry", "expected", "tolerance"),
    [
        # The crest of sin(a) + sin(2a) has cos(a) = (√33 - 1)/8, and lies between the points.
        ({"initial": "sin(pi*x) + sin(2*pi*x)"}, {"maximum": "u"}, 1.7601725930, 2e-5),
        ({"initial": "sin(pi*x) + sin(2*pi*x)"}, {"minimum": "u"}, -0.3690087298, 2e-5),
        # A parabola must not overshoot a kink or a jump.
        ({"initial": "sin(2*pi*x)"}, {"maximum": "min(u, 0.999)"}, 0.999, 1e-12),
        ({"initial": "sin(2*pi*x)"}, {"maximum": "u > 0.9"}, 1, 0),
        ({"initial": "cos(pi*x)", "boundary": "neumann"}, {"minimum": "u - x"}, -2, 1e-12),
        (
            {"initial": "(sin(pi*x) + sin(2*pi*x))*sin(pi*y/2)", "lengths": [1, 2], "rho": 3},
            {"maximum": "-laplacian(u) - 4.25*pi^2*u"},
            0,
            1e-9,
        ),
        (
            {"initial": "(sin(pi*x) + sin(2*pi*x))*sin(pi*y/2)", "lengths": [1, 2]},
            {"maximum": "u"},
            1.7601725930,
            2e-4,
        ),
    ],
)
def test_an_extreme_in_space(changes, entry, expected, tolerance):
    source = document(**{"lengths": [1], "steps": 1, "observables": {"q": entry}} | changes)
    fields = tfspde.simulate(source, times=0, check="off")
    assert fields["q"].item() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_they_see_the_boundary_values_of_each_step(engine):
    observables = {
        "high": {"maximum": "u"},
        "wall": {"point": [-1]},
        "usual": {"time_mean": "wall"},
        "hot": {"first_time": "high > 7.3"},
    }
    keys = {"alpha": 1, "drift": "0", "initial": "-5*x", "lengths": [1], "origin": [-1], "rho": 3}
    keys |= {"boundary": {"x_low": {"dirichlet": "5 + 10*t"}}, "steps": 12}
    source = document(**keys, observables=observables)
    path = tfspde.simulate(source, check="off", engine=engine).squeeze()
    np.testing.assert_allclose(path["high"], 5 + 10 * path["time"])
    assert (path["usual"].item(), path["hot"].item()) == pytest.approx((8, 0.25))


def test_a_run_that_is_saved_at_every_interval_follows_its_paths_alike():
    stepper = stepper_for(study_case(**WATCHED | {"steps": [10, 15]}).problem)
    progress = stepper.begin(1, [0, 1, 2])
    while not progress.finished:
        progress.advance(1)
        saved = progress.saved()
        progress = stepper.begin(1, [0, 1, 2])
        progress.restore(saved)
    for in_pieces, whole in zip(progress.outcomes, stepper.solve(1, [0, 1, 2]), strict=True):
        np.testing.assert_allclose(in_pieces.followed, whole.followed, rtol=1e-13)


def test_extremes_on_a_disc_include_its_wall():
    case = study_case(
        **DISC, modes=3, observables={"high": {"maximum": "u"}, "low": {"minimum": "u"}}
    )
    space = case.problem.space
    first_mode = np.eye(1, space.shape(3)[0])
    centre = space.at_point(3, (0.0, 0.0))[0]
    assert space.at_point(3, (0.4, 0.0))[0] == pytest.approx(centre * j0(jn_zeros(0, 1)[0] / 2))
    assert case.observables["high"](space, 3, first_mode / centre) == pytest.approx(1)
    assert case.observables["low"](space, 3, first_mode / centre) == pytest.approx(0, abs=1e-9)


def mean_exit_time(threshold):
    """Of dX = (X - X³)dt + √(2ε)dW from -1, at ε = 1/4, by Pontryagin's formula."""

    def potential(x):
        return x**4 - 2 * x**2

    def inner(y):
        return quad(lambda z: math.exp(potential(y) - potential(z)), -4, y)[0]

    return 4 * quad(inner, -1, threshold)[0]


DOUBLE_WELL = SDE | {"drift": "u - u^3", "initial": "-1", "sigma": "sqrt(0.5)"}


def test_the_exit_times_of_a_double_well():
    observables = {"top": {"first_time": "u > 0"}, "across": {"first_time": "u > 1"}}
    source = document(**DOUBLE_WELL | {"final_time": 160, "steps": 8000}, observables=observables)
    times = tfspde.simulate(source, 2048, times=0, check="off")
    shift = OVERSHOOT * math.sqrt(0.5 * 160 / 8000)
    for name, threshold, exact in [("top", 0, 5.743437068), ("across", 1, 14.277736637)]:
        assert mean_exit_time(threshold) == pytest.approx(exact, rel=1e-8)
        assert times[f"{name}_reached"].all()
        error = times[name].std().item() / math.sqrt(2048)
        assert abs(times[name].mean().item() - mean_exit_time(threshold + shift)) < 3 * error


@pytest.mark.slow
def test_the_bias_of_an_exit_time_leads_to_its_limit(run):
    keys = DOUBLE_WELL | {"final_time": 80, "steps": 1000, "trajectories": 2048}
    with warned("time-step"):
        results = run(document(**keys, observables={"top": {"first_time": "u > 0"}}), check="auto")
    limit = results["top_mean"].item() - results["top_step_bias"].item()
    error = math.hypot(results["top_mean_se"].item(), results["top_step_bias_se"].item())
    assert abs(limit - 5.743437068) < 3 * error
    assert results["top_step_bias"].item() > 2 * error
    # All arrived, which leaves the chance an interval all the same.
    assert results["top_reached_mean_low"].item() == pytest.approx(0.025 ** (1 / 2048))


BROWNIAN = SDE | {
    "steps": [16, 64, 256],
    "observables": {"hit": {"first_time": "u > 1"}, "high": {"time_maximum": "u"}},
}


@ignoring("heavy-tail", "rounding")
def test_weak_rates_are_a_half_and_the_table_says_who_never_arrived(run, tmp_path, cli):
    with pytest.warns(tfspde.StudyWarning, match="never arrived"):
        results = run(document(**BROWNIAN, trajectories=4096, every=4))
    for name in ("hit", "high"):
        rate = results[f"{name}_weak_rate"][-1].item()
        assert abs(rate - 0.5) < 3 * results[f"{name}_weak_rate_se"][-1].item() + 0.05
    status, output, _ = cli("rates", tmp_path / "store")
    with pytest.warns(tfspde.StudyWarning):
        store = tfspde.open_store(tmp_path / "store")
    missing = int((store.observable("hit_reached") == 0).sum())
    assert (status, f"{missing} of 4096 trajectories never arrived" in output) == (0, True)
    assert (store.observable("hit").values[store.observable("hit_reached").values == 0] == 1).all()

    # Over time, the chance of having arrived is the law of the first time.
    law = store.series_mean("hit_reached").isel(time=[16, 32, 64])
    exact = erfc((1 + OVERSHOOT / 16) / np.sqrt(2 * law["time"].values))
    assert (abs(law["mean"] - exact) < 3 * law["mean_se"]).all()


@pytest.mark.slow
@ignoring("not-reached")
def test_estimate_reaches_the_mean_of_a_first_time(client, tmp_path):
    source = document(**BROWNIAN | {"observables": {"hit": {"first_time": "u > 1"}}})
    options = {"client": client, "progress": False, "check": "off"}
    results = tfspde.estimate(source, tmp_path / "store", tolerance=0.02, **options)
    exact = quad(lambda t: erf(1 / math.sqrt(2 * t)), 0, 1)[0]
    bias = quad(lambda t: erf((1 + OVERSHOOT / 16) / math.sqrt(2 * t)), 0, 1)[0] - exact
    assert abs(results["mean"].item() - exact - bias) < 3 * results["mean_se"].item()
    assert bias / 2 < results["bias"].item() < 2 * bias


EXPLODING = SDE | {"initial": "1", "sigma": "0.01", "final_time": 1.25, "steps": 250}


@ignoring("time-step")
@pytest.mark.parametrize(("drift", "exact"), [("u^2", 1), ("exp(u)", 1 / math.e)])
def test_a_first_time_stands_for_a_blow_up(drift, exact, run, tmp_path, cli):
    """An exponential leaps over the threshold to an overflow."""
    observables = {"size": {"integral": "abs(u)"}, "end": {"first_time": "size > 1e60"}}
    source = document(**EXPLODING | {"drift": drift}, observables=observables)
    results = run(source, check="auto") if drift == "exp(u)" else run(source)
    assert results["blown_up"] == 40
    assert results["end_reached_mean"] == 1
    assert exact < results["end_mean"].item() < exact + 20 * 1.25 / 250
    assert np.isnan(results["size_mean"]).all()
    assert "blew up on or after arriving" in results.attrs["unchecked"]
    assert cli("rates", tmp_path / "store")[0] == 0
    times = tfspde.simulate(source, 40, times=0)["end"]
    assert times.mean().item() == pytest.approx(results["end_mean"].item())


@pytest.mark.parametrize(
    ("drift", "condition"), [("-u^2 - 9", "u > 5"), ("-9 - sqrt(u)", "abs(u) > 5")]
)
def test_a_blow_up_that_no_first_time_stands_for_is_a_failure(drift, condition, run):
    source = document(
        **EXPLODING | {"drift": drift}, observables={"end": {"first_time": condition}}
    )
    with pytest.raises(tfspde.BlowUpError, match="before they reached a first time"):
        run(source)
    (outcome,) = stepper_for(study_cases(tfspde.load_study(source))[0].problem).solve(0, [0])
    assert np.isinf(outcome.followed).all()


def test_an_unstable_step_does_not_pass_for_a_blow_up_time(run):
    keys = EXPLODING | {"drift": "-u^3", "initial": "10", "steps": 20}
    with warned("blow-up", "no-variance"):
        results = run(document(**keys, observables={"end": {"first_time": "abs(u) > 1e3"}}))
    assert "blow-up" in codes(results)
    assert "unstable" in results.attrs["warnings"]


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"a": {"time_mean": "b"}, "b": {"time_maximum": "a"}}, "is taken of itself"),
        ({"a": {"first_time": "a_reached > 0"}}, "is taken of itself"),
        ({"a": {"first_time": "u > 2"}}, "taken of other observables"),
        ({"a": {"time_mean": "t"}}, "names no observable"),
        ({"q": {"maximum": "u"}, "a": {"first_time": "q"}}, "must be a condition"),
        ({"q": {"maximum": "u"}, "a": {"time_mean": "q", "after": 0.6}}, "below final_time"),
        ({"a_Reached": {"maximum": "u"}, "a": {"first_time": "a_Reached > 1"}}, "name is taken"),
        ({"a": {"maximum": "dx(u)"}}, "of the operators"),
    ],
)
def test_mistakes_are_named(observables, message):
    with pytest.raises(tfspde.InputError, match=message):
        study(observables=observables)


def test_a_study_with_them_is_written_and_read_again():
    loaded = study(**WATCHED)
    assert loaded.to_dict()["observables"] == OBSERVABLES
    assert tfspde.load_study(loaded.to_dict()).differences(loaded) == []
    assert loaded.replace(observables=loaded.observables).differences(loaded) == []
    with pytest.raises(tfspde.InputError, match="an observable has it"):
        study(**WATCHED | {"parameters": {"c": 1, "escape_reached": 1}})
