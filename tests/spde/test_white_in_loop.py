"""White noise that the loop draws itself is that of the sampler's windows, to the last bit."""

import numpy as np
import pytest
from studies import problem

from tfspde.spde.solvers import progress
from tfspde.spde.solvers.stepping import Stepper

WHITE = {"hurst": 0.5, "mu": 0, "stream": 2, "drift": "u - u^3", "steps": 40}


def steppers(**keys):
    """One whose loop draws, and one that is handed windows."""
    given = problem(**WHITE | keys)
    drawing = Stepper(given)
    assert drawing._white_noise is not None
    handed = Stepper(given)
    handed._white_noise = None
    return drawing, handed


@pytest.mark.parametrize(
    ("keys", "trajectories"),
    [
        ({"lengths": [1], "modes": 33, "scheme": "euler"}, 1),
        ({"lengths": [1], "modes": 33, "scheme": "exponential"}, 19),
        ({"lengths": [1, 2], "modes": 11, "scheme": "exponential", "boundary": "periodic"}, 3),
        ({"lengths": [1, 2, 1], "modes": 5, "scheme": "euler"}, 1),
    ],
)
def test_it_is_the_same_in_any_batch_and_however_often_the_loop_returns(
    keys, trajectories, monkeypatch
):
    monkeypatch.setattr(progress, "_NUMBERS_A_CALL", 2000)
    drawing, handed = steppers(**keys)
    (expected,) = handed.solve(3, list(range(trajectories)))
    for batch in (None, 24):
        (outcome,) = drawing.begin(3, range(trajectories), batch=batch).finish()
        np.testing.assert_array_equal(outcome.final_state, expected.final_state)


def test_either_goes_on_from_what_the_other_saved_within_a_window():
    both = steppers(lengths=[1], modes=20)
    (expected,) = both[0].solve(1, list(range(8)))
    for saving, restoring in (both, both[::-1]):
        before = saving.begin(1, range(8))
        before.advance(17)
        after = restoring.begin(1, range(8))
        after.restore(before.saved())
        np.testing.assert_array_equal(after.finish()[0].final_state, expected.final_state)


def test_the_streams_keep_their_place_while_all_trajectories_are_blown_up():
    final_states = []
    for stepper in steppers(lengths=[1], modes=6, drift="u^3", initial="1e3*sin(pi*x)"):
        run = stepper.begin(0, range(2))
        run.advance(20)
        assert np.isinf(run.runs[0].states()).all()
        run.advance(10)
        run.runs[0].assign(np.arange(2), np.zeros((2, 1, 6)))
        final_states.append(run.finish()[0].final_state)
    assert np.isfinite(final_states[0]).all()
    np.testing.assert_array_equal(*final_states)
