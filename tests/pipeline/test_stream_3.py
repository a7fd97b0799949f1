"""Stream 3 in stores, in runs that go on, and in what a user is told."""

import pickle

import numpy as np
import pytest
from studies import all_states, document

import tfspde
from tfspde.pipeline.execution.plan import make_plan
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import read_manifest

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
LONG = {"lengths": [1], "modes": 12, "steps": 1100, "drift": "u - u^3", "scheme": "exponential"}
LONG |= {"hurst": 0.7, "mu": 1, "stream": 3, "trajectories": 9}


def loaded(**keys):
    return tfspde.load_study(document(**LONG | keys))


@pytest.mark.parametrize(
    ("keys", "stored", "differs"),
    [
        ({}, 1, True),
        ({}, 2, True),
        ({"hurst": 0.5, "mu": 0}, 1, True),
        ({"hurst": 0.5, "mu": 0}, 2, False),
        ({"hurst": 0.5, "law": "tempered-ii"}, 2, False),
        ({"hurst": 0.5, "mu": [0, 1]}, 2, True),
    ],
)
def test_it_differs_from_an_older_stream_only_where_the_noise_may(keys, stored, differs):
    older = loaded(**keys, stream=stored)
    assert bool(older.differences(loaded(**keys))) is differs
    assert bool(loaded(**keys).differences(older)) is differs


@pytest.mark.slow
def test_a_run_goes_on_from_it_in_any_chunks(run, tmp_path):
    run(document(**LONG), "first")
    assert read_manifest(Location.of(tmp_path / "first")).noise_methods == ("recurrence",)
    later = document(**LONG | {"final_time": 2})
    for chunk in (9, 5):
        run(later, f"by_{chunk}", start_from=tmp_path / "first", chunk=chunk)
    np.testing.assert_array_equal(all_states(tmp_path / "by_9"), all_states(tmp_path / "by_5"))


def test_a_simulation_is_pickled_with_the_filters_states():
    study = loaded(final_time=1)
    whole = tfspde.Simulation(study, trajectories=9)
    whole.advance(0.5)
    copy = pickle.loads(pickle.dumps(whole))
    for simulation in (whole, copy):
        simulation.advance(1)
    np.testing.assert_array_equal(copy.coefficients, whole.coefficients)


def test_the_noise_that_it_returns_gives_the_same_solution():
    study = loaded(scheme="euler", steps=400)
    solved = tfspde.simulate(study, 1, points=30, noise=True, check="off")
    again = tfspde.simulate(study, points=30, noise=solved, check="off")
    np.testing.assert_allclose(again["u"], solved["u"], atol=1e-10)


def test_who_lacks_the_memory_for_an_older_stream_is_told_of_it():
    def advice(budget, stream):
        study = loaded(lengths=[1, 1], modes=255, steps=10_000, stream=stream)
        plan = make_plan(study, stepping=False, chunk=1, budget=budget, expected=1)
        return plan.advice_on_noise()

    assert "sampling.stream = 3" in advice(10**9, stream=2)
    assert advice(10**10, stream=2) is None
    assert advice(10**9, stream=3) is None
