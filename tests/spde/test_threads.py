"""One trajectory on several threads, against the same on one."""

import dataclasses
import threading

import numpy as np
import pytest
from drawn_studies import draw_study, seeds
from studies import problem

from tfspde.spde import threads
from tfspde.spde.assembly.sharing import shared_routine
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.noise import blocks, cholesky
from tfspde.spde.solvers import shared_step, stepping
from tfspde.spde.solvers.costs import useful_threads
from tfspde.spde.solvers.engine import NoiseSource
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.threads import share, using_threads

PLANE = {"lengths": [1, 1.3], "modes": 44, "steps": 6}
WHITE = {"hurst": 0.5, "mu": 0, "stream": 2}
STUDIES = {
    "white noise": PLANE | WHITE | {"drift": "u - u^3"},
    "an FFT": PLANE | {"modes": 127, "drift": "u*dx(u) - u^3", "boundary": "periodic"},
    "three axes": {"lengths": [1, 1.3, 1], "modes": 11, "steps": 4, "drift": "sin(u + x*t)"},
    "levels": PLANE | {"steps": [3, 6], "scheme": "exponential_rk2", "drift": "cos(t)*x - u^3"},
    "a memory": PLANE | {"time_order": 0.7, "drift": "-u^3", "snapshots": [0.3]},
    "a wave": PLANE | {"time_order": 2, "drift": "-u^3", "multiplier": "sin(u)"},
    "Python": PLANE | {"drift": lambda u: u - u**3},
}


@pytest.fixture(autouse=True)
def threads_for_any_size(monkeypatch):
    monkeypatch.setattr(stepping, "useful_threads", lambda problem, level: 99)
    monkeypatch.setattr(threads, "_LEAST_SHARE", 0)
    monkeypatch.setattr(threads.load, "_rest_until", 0)


def assert_same(outcomes, expected):
    for outcome, alone in zip(outcomes, expected, strict=True):
        for name in outcome._fields:
            np.testing.assert_array_equal(getattr(outcome, name), getattr(alone, name), name)


def solved(stepper, count, trajectories=(0, 3)):
    with using_threads(count):
        return stepper.solve(5, list(trajectories))


def assert_tasks_are_independent(routine, generator):
    """Backwards within each phase, and each by any thread, they do what the tables do."""
    shared = shared_routine(routine, 3)
    work = shared.program.work()
    for region in routine.program.regions:
        if region.values is None and region.offset not in shared.copies:
            work[region.offset : region.offset + region.size] = generator.random(region.size)
    expected = work.copy()
    for table in [*(table for table, _ in routine.callbacks), routine.table]:
        run_table(expected, routine.indices, table)
    for first, end, _ in sorted(shared.tasks[::-1].tolist(), key=lambda task: task[2]):
        run_table(work, shared.indices, shared.tables[generator.integers(3)][first:end])
    for region in routine.program.regions:
        if region.offset not in shared.copies and region.name.partition("#")[0] != "discarded":
            part = slice(region.offset, region.offset + region.size)
            np.testing.assert_array_equal(work[part], expected[part], region.name)


@pytest.mark.parametrize("name", STUDIES)
def test_threads_change_no_bit(name):
    stepper = Stepper(problem(**STUDIES[name]))
    expected = solved(stepper, 1)
    assert np.isfinite(expected[-1].final_state).all()
    for count in (2, 5):
        assert_same(solved(stepper, count), expected)
    assert_tasks_are_independent(stepper.levels[-1].routine, np.random.default_rng(0))


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("seed", seeds(12))
def test_threads_change_no_bit_of_a_drawn_study(seed):
    draws = (draw_study(100 * seed + attempt) for attempt in range(100))
    keys = next(keys for keys in draws if len(keys.get("lengths") or ()) > 1)
    modes = {2: 19, 3: 5}[len(keys["lengths"])]
    stepper = Stepper(problem(**keys | ({} if keys.get("linear") else {"modes": modes})))
    assert_same(solved(stepper, 3, [1]), solved(stepper, 1, [1]))
    assert_tasks_are_independent(stepper.levels[-1].routine, np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("method", "scheme"),
    [
        ("streaming", "euler"),
        ("dense", "euler"),
        ("dense", "exponential"),
        ("circulant", "exponential"),
        ("split circulant", "euler"),
        ("recurrence", "exponential"),
    ],
)
def test_threads_change_no_bit_of_the_noise(monkeypatch, method, scheme):
    posed = problem(**PLANE | {"modes": 19, "steps": 110, "scheme": scheme})
    source = NoiseSource(dataclasses.replace(posed, noise_method=method))

    def drawn(count):
        with using_threads(count):
            windows = source.windows(5, [2])
            return np.concatenate(
                [noise[0, rows.start : rows.stop].copy() for noise, rows in windows]
            )

    in_one_go = drawn(1)
    monkeypatch.setattr(blocks, "_COLUMNS", 100)
    monkeypatch.setattr(blocks, "MANY_PATHS", 1)
    monkeypatch.setattr(cholesky, "MANY_PATHS", 1)
    in_blocks = drawn(1)
    np.testing.assert_allclose(in_blocks, in_one_go, rtol=0, atol=1e-13 * abs(in_one_go).max())
    np.testing.assert_array_equal(drawn(3), in_blocks)


def test_a_blow_up_is_found_in_the_same_step():
    stepper = Stepper(problem(**PLANE | {"drift": "u^3", "initial": "30", "steps": 20}))
    expected = solved(stepper, 1)
    assert np.isfinite(expected[0].blow_up_time).all()
    assert_same(solved(stepper, 3), expected)


@pytest.mark.parametrize("noise", [WHITE, {}])
def test_what_some_threads_saved_goes_on_with_others(noise):
    stepper = Stepper(problem(**PLANE | noise | {"drift": "-u^3", "time_order": 0.7}))
    saved = None
    for count in (3, 1, 2):
        with using_threads(count):
            progress = stepper.begin(5, [0])
            if saved:
                progress.restore(saved)
            progress.advance(2)
        saved = progress.saved()
    assert_same(progress.outcomes, solved(stepper, 1, [0]))


def test_a_step_needs_no_helper_to_come(monkeypatch):
    monkeypatch.setattr(threads.helpers, "invite", lambda function: None)
    stepper = Stepper(problem(**STUDIES["white noise"]))
    assert_same(solved(stepper, 4), solved(stepper, 1))


def test_a_busy_machine_gets_one_thread_for_a_while(monkeypatch):
    stepper = Stepper(problem(**STUDIES["white noise"]))
    monkeypatch.setattr(threads, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(threads, "_LEAST_SHARE", np.inf)
    monkeypatch.setattr(threads, "_FIRST_REST_SECONDS", np.inf)
    with using_threads(2):
        assert threads.threads_now() == 2
        outcomes = stepper.solve(5, [0])
        assert threads.threads_now() == 1
    assert_same(outcomes, solved(stepper, 1, [0]))


def test_the_error_of_a_helper_in_a_step_is_raised(monkeypatch):
    take_tasks = shared_step.take_tasks

    def failing_helpers(*arguments):
        if threading.current_thread().name == "tfspde-helper":
            raise MemoryError("in a helper")
        # As if the helper had taken a task that the caller must wait for.
        return False

    shared_step._patience()
    monkeypatch.setattr(shared_step, "take_tasks", failing_helpers)
    stepper = Stepper(problem(**STUDIES["white noise"]))
    with pytest.raises(MemoryError, match="in a helper"):
        solved(stepper, 2)
    monkeypatch.setattr(shared_step, "take_tasks", take_tasks)
    assert_same(solved(stepper, 2), solved(stepper, 1))


def test_shared_tasks_are_taken_in_order_and_run_side_by_side():
    all_three = threading.Barrier(3, timeout=60)
    taken = []
    numbers = set()

    def task(thread):
        numbers.add(thread)
        all_three.wait()

    def tasks():
        for number in range(6):
            taken.append(number)
            yield task

    share(tasks(), 3)
    assert taken == list(range(6))
    assert numbers == {0, 1, 2}


@pytest.mark.parametrize(("failing", "error"), [(0, KeyboardInterrupt), (1, ValueError)])
def test_an_error_ends_the_shared_tasks_and_is_raised(failing, error):
    both = threading.Barrier(2, timeout=60)
    begun = set()

    def task(thread):
        if thread not in begun:
            begun.add(thread)
            both.wait()
        if thread == failing:
            raise error

    with pytest.raises(error):
        share(iter(lambda: task, None), 2)


@pytest.mark.parametrize(
    ("lengths", "modes", "is_shared"),
    [([1], 8192, False), ([1, 1], 90, False), ([1, 1], 383, True), ([1, 1, 1], 47, True)],
)
def test_only_a_large_box_of_several_axes_is_shared(lengths, modes, is_shared):
    posed = problem(lengths=lengths, modes=modes, drift="-u^3")
    assert (useful_threads(posed, posed.levels[-1]) > 1) == is_shared
