"""Stepping in pieces, saved and restored between them, against stepping in one go."""

import dataclasses

import numpy as np
import pytest
from drawn_studies import draw_study, seeds
from studies import problem

from tfspde import load_study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.noise.interface import METHODS
from tfspde.spde.solvers.saving import MisfitError
from tfspde.spde.solvers.stepping import Stepper

SEED = 5
TRAJECTORIES = list(range(3, 14))


def in_pieces(stepper, trajectories, pieces, change=lambda saved: None):
    """Each piece is taken by a new `Progress`, which knows only what the last one saved."""
    generator = np.random.default_rng(0)
    progress = stepper.begin(SEED, trajectories)
    longest = max(2, 2 * progress.intervals_left // pieces)
    while not progress.finished:
        progress.advance(int(generator.integers(longest)))
        saved = {name: array.copy() for name, array in progress.saved().items()}
        change(saved)
        progress = stepper.begin(SEED, trajectories)
        progress.restore(saved)
    return progress.outcomes


def assert_same(outcomes, expected):
    for outcome, whole in zip(outcomes, expected, strict=True):
        for name in outcome._fields:
            np.testing.assert_array_equal(getattr(outcome, name), getattr(whole, name), name)


@pytest.mark.parametrize("seed", seeds(6))
def test_pieces_of_a_drawn_study_are_one_go(seed):
    stepper = Stepper(problem(**draw_study(seed)))
    assert_same(in_pieces(stepper, TRAJECTORIES, 8), stepper.solve(SEED, TRAJECTORIES))


@pytest.mark.parametrize("method", METHODS)
def test_every_sampler_goes_on_from_its_bookmark(method, monkeypatch):
    monkeypatch.setattr("tfspde.spde.noise.recurrence._MOST_ROWS", 64)
    noise = {"hurst": 0.5, "mu": 0} if method == "white" else {}
    posed = problem(modes=40, steps=[100, 300], drift="sin(u + t)", snapshots=[0.3], **noise)
    stepper = Stepper(dataclasses.replace(posed, noise_method=method), spare_bytes=0)
    assert_same(in_pieces(stepper, TRAJECTORIES, 9), stepper.solve(SEED, TRAJECTORIES))


@pytest.mark.parametrize("method", ["streaming", "recurrence"])
def test_the_memory_of_another_processor_is_worked_out_again(method):
    def in_another_basis(saved):
        for name in saved:
            if name.startswith("noise.memory."):
                saved[name] = -saved[name]

    stepper = Stepper(dataclasses.replace(problem(steps=700), noise_method=method))
    assert_same(in_pieces(stepper, [0], 5, in_another_basis), stepper.solve(SEED, [0]))


def test_a_blow_up_is_saved():
    stepper = Stepper(problem(drift="u^3", initial="2.6*sin(pi*x/1.3)", steps=40))
    expected = stepper.solve(SEED, TRAJECTORIES)
    assert np.isfinite(expected[0].blow_up_time).any()
    assert_same(in_pieces(stepper, TRAJECTORIES, 20), expected)


def test_what_another_problem_saved_is_refused():
    saved = Stepper(problem(modes=12)).begin(SEED, [0]).saved()
    with pytest.raises(MisfitError):
        Stepper(problem()).begin(SEED, [0]).restore(saved)


def test_the_wide_windows_of_many_trajectories_go_on_from_their_bookmark():
    keys = {"lengths": [], "drift": "u - u^3", "hurst": 0.5, "mu": 0, "steps": 1500}
    stepper = Stepper(study_cases(load_study({}, keys | {"final_time": 1}))[0].problem)
    trajectories = list(range(803))
    assert len(list(stepper.windows(SEED, trajectories))) > 1
    (whole,) = stepper.solve(SEED, trajectories)
    assert_same(in_pieces(stepper, trajectories, 4), [whole])
    (few,) = stepper.solve(SEED, [0, 802])
    np.testing.assert_array_equal(few.final_state, whole.final_state[[0, 802]])
