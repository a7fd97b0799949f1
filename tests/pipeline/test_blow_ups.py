"""A blow-up is put down to its true cause, and a guard that acts is mentioned."""

import re

import numpy as np
import pytest
from studies import DISC, heat

import tfspde
from tfspde.pipeline.analysis import blow_ups
from tfspde.pipeline.analysis.blow_ups import clipping_notes, explain_blow_up
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.solvers.choice import STEPPING

SMALL = {"modes": 8, "steps": 50, "scheme": "exponential", "sigma": "0.1/(1 + eigenvalue)"}
FLAT = {"boundary": "neumann", "initial": "1"}


def load(**changes):
    return tfspde.load_study(heat(**SMALL | changes))


def first_blow_up(study, level=0):
    """The trajectory and the time, or None."""
    study_case = study_cases(study)[0]
    outcome = STEPPING.prepare(study_case.problem, 2**20).solve(study_case.seed, list(range(8)))[
        level
    ]
    blown = np.flatnonzero(~np.isnan(outcome.blow_up_time))
    return (int(blown[0]), float(outcome.blow_up_time[blown[0]])) if len(blown) else None


def explained(level=0, **changes):
    study = load(**changes)
    trajectory, time = first_blow_up(study, level)
    return explain_blow_up(study_cases(study)[0], trajectory, level, time)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"drift": "sqrt(u)"}, r'equation.drift = "sqrt\(u\)" has no value at x = .* sqrt\(-'),
        ({"drift": "u*log(u)"}, r"equation.drift .* log\(-"),
        ({"drift": "u^1.5"}, r"equation.drift .* \(-.*\)\^1.5"),
        ({"drift": "u^1.5", **DISC, "modes": 3}, r"equation.drift .* y = "),
        ({"drift": "where(u > 0, sqrt(u), 0) + log(u + 0.1)"}, r"takes log\(-"),
        ({"drift": "-u^3", "multiplier": "1 + sqrt(u)", "calculus": "ito"}, "^noise.multiplier"),
        ({"fields": {"v": {"drift": "sqrt(u)"}}}, "^fields.v.drift"),
        ({"drift": lambda u: np.sqrt(u)}, "^equation.drift has no value at x = .* u = -"),
    ],
)
def test_an_expression_with_no_value_is_quoted_by_its_key(changes, expected):
    text = explained(**FLAT | {"initial": "0.05", "sigma": "1"} | changes)
    assert re.search(expected, text), text
    assert "of 50 steps" in text
    assert "try" not in text


def test_data_outside_the_range_are_named():
    assert "on the initial data" in explained(drift="1/u")


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": "-u^3", "initial": "30*sin(pi*x)"},
        {"drift": lambda u, t: -2000 * (t > 0.5) * u**3, **FLAT},
        {"drift": "-2000*(t > 0.5)*u^3", **FLAT},
        {"drift": "-200*u^1.5", **FLAT, "sigma": "0"},
        {"drift": "20*dx(u)^2", "initial": "sin(2*pi*x)", "boundary": "periodic", "modes": 31},
        {"drift": "-u^3", "initial": "200*sin(pi*x)", "time_order": 2, "scheme": None},
        {"drift": "-u^3", "initial": "9*sin(pi*x)", "time_order": 0.6, "scheme": None},
    ],
)
def test_an_unstable_step_gets_a_count_that_works(changes):
    text = explained(**changes)
    assert re.search("ith 50 steps .*(is unstable|overshoots)", text), text
    steps = int(re.search(r"try (\d+) steps", text)[1])
    assert first_blow_up(load(**changes, steps=steps)) is None


def test_the_tamed_scheme_is_offered_only_where_it_applies():
    cubic = {"drift": "-u^3", "initial": "200*sin(pi*x)"}
    assert '"tamed"' in explained(**cubic)
    assert "tamed" not in explained(**cubic, time_order=2, scheme=None)


@pytest.mark.parametrize("level", [0, 1])
def test_the_equations_own_blow_up_is_timed(level):
    # u' = u² from 2 is 1/(1/2 - t).
    text = explained(
        level, drift="u^2", boundary="neumann", initial="2", steps=[50, 100], sigma="0"
    )
    assert "the equation itself runs away" in text
    assert float(re.search(r"near t = ([\d.]+)", text)[1]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": "u^3", "initial": "6*sin(pi*x)"},
        {"drift": "5*exp(u)"},
        {"drift": "800*u", "steps": 1000},
        {"drift": "u^3", "initial": "9*sin(pi*x)", "time_order": 2, "scheme": None},
    ],
)
def test_growth_that_the_equation_has_is_not_put_down_to_the_step(changes):
    assert explained(**changes).startswith("the equation itself runs away")


def test_a_multiplier_that_runs_away_is_named():
    text = explained(**FLAT, multiplier="u^3", calculus="ito", sigma="3/(1 + eigenvalue)")
    assert 'through noise.multiplier = "u^3"' in text


def test_a_drift_that_is_not_at_hand_gets_the_possible_causes():
    study = load(drift=lambda u: -(u**3), initial="30*sin(pi*x)")
    trajectory, time = first_blow_up(study)
    stored = study.replace(drift=GivenFunction(study.drift.name, study.drift.digest))
    text = explain_blow_up(study_cases(stored)[0], trajectory, 0, time)
    assert text.startswith("the cause was not found: with 50 steps")


def test_a_costly_trajectory_is_not_solved_again(monkeypatch):
    solved = []
    monkeypatch.setattr(blow_ups.runaway, "STEPPING", STEPPING._replace(prepare=solved.append))
    study = load(drift="sqrt(u)", lengths=[1, 1], modes=512, steps=10_000)
    text = explain_blow_up(study_cases(study)[0], 0, 0, 0.5)
    assert 'equation.drift = "sqrt(u)" may have no value' in text
    assert not solved


def notes(drift, mean):
    """For the state mean + cos(πx), which is negative on a share acos(mean)/π of the interval."""
    study_case = study_cases(load(drift=drift, boundary="neumann", modes=2))[0]
    return list(clipping_notes(study_case, np.array([[mean, 0.5**0.5], [np.inf, np.inf]]), 2))


@pytest.mark.parametrize(
    "drift",
    ["sqrt(max(u, 0))", "abs(u)^1.5", "u*log(max(1e-9, u))", "where(u > 0, sqrt(2*u), 0)"],
)
def test_the_share_on_which_a_guard_acts(drift):
    (note,) = notes(drift, mean=0.5)
    assert f'equation.drift = "{drift}"' in note
    assert "at 33% of the points" in note or "at 34% of the points" in note
    assert not notes(drift, mean=1.0)


@pytest.mark.parametrize("drift", ["abs(u)^2", "max(u, 0)", "sqrt(0.1 + abs(u))", "sqrt(u > 0)"])
def test_what_guards_nothing_gets_no_note(drift):
    assert not notes(drift, mean=0.5)
