"""Studies drawn at random: the compiled engine and the exact law against the plain engine."""

import dataclasses

import numpy as np
import pytest
from drawn_studies import draw_sde, draw_study, in_other_units, seeds
from impulses import assert_the_law_is_the_plain_engines
from studies import problem

from tfspde.spde.model.problem import Problem
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.space.domains.meshed import Meshed

ROUNDING = 1e-9
"""The weights of a compiled history are right to 1e-10."""
FINE_QUADRATURE = 1e-7
"""Between two fine rules, for what neither integrates exactly."""


class FinelyGridded(Problem):
    """Its grid is fine enough for any smooth term. With few modes that takes many points a mode."""

    def grid(self, modes):
        integrands = [dataclasses.replace(each, degree=None) for each in self.equation.integrands]
        points_a_mode = 5 if isinstance(self.space, Meshed) else min(5 + 16 // modes, 16)
        return self.space.grid(modes, integrands, points_a_mode)


def finely_gridded(keys):
    given = problem(**keys)
    return FinelyGridded(*(getattr(given, field.name) for field in dataclasses.fields(given)))


def assert_same_states(outcomes, expected, tolerance, keys, factor=1.0):
    for outcome, reference in zip(outcomes, expected, strict=True):
        assert np.isfinite(reference.final_state).all(), str(keys)
        gap = np.linalg.norm(outcome.final_state / factor - reference.final_state)
        assert gap <= tolerance * np.linalg.norm(reference.final_state) + 1e-14, str(keys)


@pytest.mark.parametrize("seed", seeds(30))
def test_the_compiled_engine_gives_the_plain_ones_trajectories(seed):
    keys = draw_study(seed)
    given = problem(**keys)
    tolerance = ROUNDING
    if not all(given.projects_exactly(level.modes) for level in given.levels):
        given = finely_gridded(keys)
        tolerance = FINE_QUADRATURE
    expected = stepper_for(given, engine="numpy").solve(seed, [3])
    outcomes = [outcome.only([1]) for outcome in stepper_for(given).solve(seed, [0, 3])]
    assert_same_states(outcomes, expected, tolerance, keys)


@pytest.mark.parametrize("seed", seeds(10))
def test_the_exact_law_is_that_of_the_plain_engine(seed):
    keys = draw_study(seed, linear=True)
    assert_the_law_is_the_plain_engines(problem(**keys), str(keys))


@pytest.mark.parametrize("seed", seeds(20))
def test_with_no_space_the_engines_and_the_exact_law_agree(seed):
    keys = draw_sde(seed, linear=seed % 5 == 0)
    given = problem(**keys)
    expected = stepper_for(given, engine="numpy").solve(seed, [41])
    outcomes = [outcome.only([41]) for outcome in stepper_for(given).solve(seed, list(range(43)))]
    assert_same_states(outcomes, expected, ROUNDING, keys)
    if given.equation.slope is not None:
        assert_the_law_is_the_plain_engines(given, str(keys))


def two_spellings(draw):
    """Two drifts that mean the same."""
    derivatives = 1 if draw.keys["lengths"] else 0
    a, b = (draw.expression(draw.whole(0, 2), derivatives) for _ in range(2))
    d = f"d{draw.one_of(*draw.axes)}"
    pairs = [
        (f"{d}({a}*{b})", f"{a}*{d}({b}) + {b}*{d}({a})"),
        (f"{d}(sin({a}))", f"cos({a})*{d}({a})"),
        (f"{a}*({b} + 1)", f"{a}*{b} + {a}"),
    ]
    if draw.keys["lengths"]:
        by_axes = " + ".join(f"d{axis}(d{axis}({a}))" for axis in draw.axes)
        pairs += [
            (f"laplacian({a})", by_axes),
            (f"laplacian({d}({a}))", f"{d}({by_axes})"),
            (f"{d}({a}*{d}({b}))", f"{d}({a})*{d}({b}) + {a}*{d}({d}({b}))"),
        ]
    scale = 0.01 / draw.modes**2
    return [f"{scale}*({text})" for text in draw.one_of(*pairs)]


@pytest.mark.parametrize("seed", seeds(10))
def test_two_spellings_of_a_drift_give_the_same_trajectories(seed):
    spellings = []

    def finish(draw):
        spellings[:] = two_spellings(draw)
        draw.keys["drift"] = spellings[0]
        if SCHEMES[draw.keys["scheme"]].pointwise_only:
            draw.keys["scheme"] = "exponential"

    keys = draw_study(seed, finish=finish)
    first, second = (
        stepper_for(finely_gridded(keys | {"drift": text})).solve(seed, [0]) for text in spellings
    )
    assert_same_states(first, second, FINE_QUADRATURE, (keys, spellings))


@pytest.mark.parametrize("seed", seeds(6))
def test_a_change_of_units_changes_no_trajectory(seed):
    keys = draw_study(seed)
    if SCHEMES[keys["scheme"]].tames:
        keys["scheme"] = "exponential"
    length, time, size = 2.0 ** np.random.default_rng(seed).integers(-8, 9, 3)
    restated = in_other_units(keys, length=float(length), time=float(time), size=float(size))
    given = finely_gridded(keys)

    factor = np.array(size * length ** (given.space.dimension / 2))
    if given.equation.evolution.further_parts:
        factor = factor * np.reshape([1, 1 / time], (2, *[1] * len(given.space.shape(1))))
    expected = stepper_for(given).solve(seed, [0])
    outcomes = stepper_for(finely_gridded(restated)).solve(seed, [0])
    assert_same_states(outcomes, expected, FINE_QUADRATURE, (keys, restated), factor)
