"""A scheme that is written as CONTRIBUTING.md says works in both engines and in the exact law."""

import numpy as np
import pytest
from impulses import assert_the_law_is_the_plain_engines
from studies import problem

from tfspde.spde.schemes import SCHEMES
from tfspde.spde.schemes.interface import Combination, Scheme
from tfspde.spde.solvers.choice import ENGINES, stepper_for
from tfspde.spde.solvers.exact_law import linear_law


def heun(s, u):
    """It asks for the noise twice, with different gains, and uses all of a vector's arithmetic."""
    z = s.decay_rates * s.tau
    predicted = (u + s.drift(u) * s.tau + s.noise(u)) / (1 + z)
    mean_drift = sum([s.drift(u), s.drift(predicted, s.tau)]) * 0.5
    explicit = -u * z / 2 + u + s.tau * mean_drift
    return [explicit / (1 + z / 2) + s.noise(u, 1 / (1 + z / 2))]


@pytest.fixture(autouse=True)
def heun_in_place_of_euler(monkeypatch):
    monkeypatch.setitem(SCHEMES, "euler", Scheme(heun, stages=2))


def test_the_law_counts_every_use_of_the_noise():
    keys = {"scheme": "euler", "drift": "x - 3*u", "seed": 101}
    assert_the_law_is_the_plain_engines(problem(**keys))

    # One step of one mode that does not decay is (1 - 3τ/2) Δβ.
    white = {"hurst": 0.5, "mu": 0, "sigma": "1", "rho": None}
    law = linear_law(problem(**keys, **white, diffusivity=0, modes=1, steps=1))
    assert law.variance(0).item() == pytest.approx((1 - 3 * 0.6 / 2) ** 2 * 0.6, rel=1e-12)


def test_both_engines_take_the_arithmetic_of_arrays():
    given = problem(scheme="euler", drift="u - u^3", seed=101)
    compiled, plain = (stepper_for(given, engine=name).solve(0, [0]) for name in ENGINES)
    np.testing.assert_allclose(compiled[-1].final_state, plain[-1].final_state, atol=1e-13)


def test_a_product_of_two_vectors_is_refused_with_the_reason():
    u = Combination([{"u": 1.0}])
    with pytest.raises(TypeError, match="a step is linear in its vectors"):
        u * u
