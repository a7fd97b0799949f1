import numpy as np
import pytest
from studies import study

import tfspde
from tfspde.pipeline.analysis.figures import rate_bound
from tfspde.pipeline.study.problems import study_cases


def bound(**changes):
    loaded = study(**{"lengths": [1, 1]} | changes)
    return rate_bound(loaded, study_cases(loaded)[0])


def test_the_orders_that_the_paper_states():
    def bounds(table):
        loaded = tfspde.paper_study(table)
        return [rate_bound(loaded, each) for each in study_cases(loaded)]

    assert bounds(1) == pytest.approx([0.4, 0.8, 1, 1])
    assert bounds(2) == pytest.approx([0.475, 0.675, 0.875, 0.875])
    assert bounds(4) == pytest.approx([0.82, 1.14, 1.46, 1.78])


def test_the_bound_follows_sigma_not_the_key_rho():
    assert bound(sigma="1/eigenvalue", modes=[2, 4], steps=4) == pytest.approx(1 + 2 * 0.7 * 0.7)


@pytest.mark.parametrize("drift", ["0", "-3*u", "sin(u)", "u/(1+u^2)", "abs(u)"])
def test_lipschitz_drifts_have_a_bound(drift):
    assert bound(drift=drift) == 0.7


@pytest.mark.parametrize(
    "changes",
    [
        *({"drift": drift} for drift in ("u - u^3", "sin(u^2)", "sqrt(abs(u))", "exp(u) - 1", "1")),
        {"boundary": "neumann"},
        {"lengths": [1, 1, 1]},
        {"scheme": "euler"},
        {"mu": 0},
        {"alpha": 1},
        {"rho": 0.1, "alpha": 0.2},
    ],
)
def test_outside_its_assumptions_there_is_none(changes):
    assert np.isnan(bound(**changes))


@pytest.mark.slow
def test_in_three_dimensions_the_papers_order_does_not_hold():
    cube = {"lengths": [1, 1, 1], "initial": "0", "drift": "0", "scheme": "exponential", "steps": 1}
    found = tfspde.exact(
        study(modes=[16, 32, 64], rho=1, alpha=0.5, hurst=0.5, **cube), check="off"
    )
    # The paper's formula gives 1.5 here.
    assert found["rate"][-1] == pytest.approx(1.0, abs=0.07)


@pytest.mark.parametrize(("lengths", "rho"), [([1], 0.1), ([1, 1], 0.35), ([1, 1, 1], 0.6)])
def test_noise_at_the_edge_of_existence_is_warned_of(lengths, rho):
    edge = {"lengths": lengths, "alpha": 0.5, "hurst": 0.3, "modes": 2, "steps": [8, 16]}
    with pytest.warns(tfspde.StudyWarning, match="too rough"):
        tfspde.exact(study(rho=rho, **edge))
    assert tfspde.exact(study(rho=rho + 0.01, **edge))["error"].min() > 0
