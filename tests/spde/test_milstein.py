"""Milstein's term: between fields, and with Itô's offset on domains."""

import numpy as np
import pytest
from drawn_studies import TRIANGLE
from studies import DISC, HEAT, ONE_MODE, drawn, problem, streams

from tfspde.spde.solvers.choice import ENGINES, stepper_for

ITO = HEAT | {"calculus": "ito", "scheme": "euler", "final_time": 0.3}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("multiplier", ["v", "1.7"])
def test_one_step_of_two_fields_on_one_mode_is_milsteins_formula(engine, multiplier):
    """du = u v·0.5 dβ₁ and dv = g·0.8 dβ₂, from u = 2 and v = 3."""
    second = {"initial": "3", "sigma": "0.8", "multiplier": multiplier}
    keys = {"initial": "2", "sigma": "0.5", "multiplier": "u*v", "fields": {"v": second}}
    stepper = stepper_for(problem(**ITO | ONE_MODE | keys, steps=1), engine=engine)
    a, b = drawn(stepper.sampler, streams(4, [0]))[0, 0] * [0.5, 0.8]
    u, v, tau = 2, 3, 0.3
    g, slope = (v, 1) if multiplier == "v" else (1.7, 0)
    expected = [
        u + u * v * a + v * u * v * (a**2 - 0.5**2 * tau) / 2 + u * g * a * b / 2,
        v + g * b + slope * g * (b**2 - 0.8**2 * tau) / 2,
    ]
    np.testing.assert_allclose(stepper.solve(4, [0])[0].final_state.ravel(), expected, 1e-13)


@pytest.mark.parametrize("space", [DISC, TRIANGLE], ids=["disc", "mesh"])
def test_itos_offset_is_the_variance_of_the_noise_at_each_point(space):
    """The plain engine squares its own matrix of the basis."""
    keys = {"boundary": "neumann", "modes": 2, "steps": 3, "initial": "1", "multiplier": "u"}
    given = problem(**ITO | space | keys, drift_grid=4)
    compiled, plain = (stepper_for(given, engine=name).solve(0, [0])[0] for name in ENGINES)
    np.testing.assert_allclose(compiled.final_state, plain.final_state, 1e-10)
