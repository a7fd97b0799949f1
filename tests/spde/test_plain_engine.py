"""The plain engine has the compiled one's interface, and both take any list of levels."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from studies import DISC, ROOT, problem

from tfspde.spde.model.outcome import PathRequest
from tfspde.spde.model.problem import Level
from tfspde.spde.solvers.choice import ENGINES, drift_function, stepper_for
from tfspde.spde.solvers.driving import Driving
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.plain.rules import TooLargeError

WHITE = {"hurst": 0.5, "mu": 0}


def assert_same_outcomes(first, second, tolerance=1e-10):
    for left, right in zip(first, second, strict=True):
        for name in left._fields:
            np.testing.assert_allclose(
                getattr(left, name), getattr(right, name), 1e-7, tolerance, err_msg=name
            )


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"noise_steps": 72, "stop_one_step_short": True},
        {"scheme": "exponential-rk2", "drift": lambda u, x, t: x * t - u**3, "drift_grid": 6},
        {"time_order": 0.6, "integration": 0.9},
        {"time_order": 2, "initial_velocity": "x", "initial_spectrum": "0.01"},
        DISC | {"modes": 2},
    ],
)
def test_both_engines_record_the_same(keys):
    recorded = {"snapshots": [0, 0.2], "every": 2, "observables": {"q": {"integral": "u^2"}}}
    given = problem(**{"drift": "u - u^3", "steps": [6, 9]} | recorded | keys)
    path_request = PathRequest(2, [0.5, 1])
    outcomes = [
        stepper_for(given, engine=name).solve(1, [4, 0, 9], path_request) for name in ENGINES
    ]
    assert_same_outcomes(*outcomes)


def test_both_engines_time_a_blow_up_alike():
    keys = {"drift": "u^2", "initial": "1", "modes": 1, "boundary": "neumann", "sigma": "2"}
    given = problem(**keys, steps=100, final_time=1.0, snapshots=[0.1, 1])
    compiled, plain = (
        stepper_for(given, engine=name).solve(1, list(range(12))) for name in ENGINES
    )
    assert 0 < np.isfinite(plain[0].blow_up_time).sum() < 12
    assert_same_outcomes(compiled, plain)


def test_the_finest_level_alone_keeps_its_noise():
    given = problem(**WHITE, drift="u^2", modes=[2, 3, 5], scheme="exponential")
    plain = stepper_for(given, engine="numpy", finest_only=True)
    compiled = stepper_for(given)
    assert_same_outcomes(plain.solve(1, [3]), compiled.solve(1, [3])[-1:])
    np.testing.assert_array_equal(
        *(
            Driving(each, each.problem.levels[-1]).process(1, 3, [4, 9])
            for each in (plain, compiled)
        )
    )


def test_both_engines_give_one_drift_function():
    given = problem(drift="x*t + u*dx(u)", drift_grid=4)
    states = np.random.default_rng(0).normal(size=(3, 1, 6))
    drifts = [drift_function(given, given.levels[0], engine=name)(states, 0.3) for name in ENGINES]
    np.testing.assert_allclose(*drifts, atol=1e-11)


def test_the_plain_rule_follows_a_jump():
    given = problem(drift="u*(0.45 < x < 0.55)", boundary="neumann", lengths=[1], modes=1)
    drift = drift_function(given, given.levels[0], engine="numpy")
    assert drift(np.ones((1, 1, 1)), 0.0).item() == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize(("lengths", "modes"), [([1], 5000), ([1, 1, 1], 64)])
def test_matrices_that_would_not_fit_are_refused(lengths, modes):
    with pytest.raises(TooLargeError, match=f"modes = {modes} is too many for the plain engine"):
        stepper_for(problem(drift="u^3", lengths=lengths, modes=modes), engine="numpy")


def test_an_unknown_engine_is_refused():
    with pytest.raises(ValueError, match=r'must be "compiled" or "numpy"'):
        stepper_for(problem(), engine="jax")


@pytest.mark.parametrize(
    "levels", [[(3, 8), (3, 4), (5, 8)], [(2, 6), (4, 6), (4, 3), (4, 12)], [(4, 9), (4, 2)]]
)
def test_levels_may_come_with_their_steps_in_any_order(levels):
    given = dataclasses.replace(problem(), levels=tuple(Level(*level) for level in levels))
    law = linear_law(given)
    for index, level in enumerate(given.levels):
        alone = linear_law(dataclasses.replace(given, levels=(level,)))
        np.testing.assert_allclose(law.variance(index), alone.variance(0), rtol=1e-9)
        np.testing.assert_allclose(law.means[index], alone.means[0], atol=1e-12)
    assert_same_outcomes(*(stepper_for(given, engine=name).solve(1, [0]) for name in ENGINES))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["dense", "circulant"])
def test_a_problem_may_fix_its_sampler(engine, method):
    given = dataclasses.replace(problem(), noise_method=method)
    assert stepper_for(given, engine=engine).sampler.method == method


def test_an_engine_lists_its_own_sampler_first():
    stepper = stepper_for(problem(scheme="exponential"))
    assert stepper.candidate_methods()[0] == stepper.sampler.method


WITHOUT_THE_JIT = """
from studies import problem
from tfspde.spde.solvers.choice import choose_solver, drift_function
given = problem(drift="u - u^3")
stepper = choose_solver(given).prepare(given, 0)
(state,) = stepper.solve(1, [2])[-1].final_state
(drift,) = drift_function(given, given.levels[0])(state[None, None], 0.0)[0]
print(type(stepper).__name__, *state, *drift)
"""


@pytest.mark.slow
def test_without_the_jit_the_plain_engine_gives_the_same_trajectory():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", WITHOUT_THE_JIT]
    printed = subprocess.check_output(command, cwd=ROOT / "tests", env=environment, text=True)
    name, *numbers = printed.split()
    given = problem(drift="u - u^3")
    (state,) = stepper_for(given).solve(1, [2])[-1].final_state
    (drift,) = drift_function(given, given.levels[0])(state[None, None], 0.0)[0]
    assert name == "PlainStepper"
    np.testing.assert_allclose(np.array(numbers, dtype=float), [*state, *drift], atol=1e-12)
