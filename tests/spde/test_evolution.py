"""The three kinds of derivative in time."""

import dataclasses
import pickle

import numpy as np
import pytest

from tfspde.spde.evolution import Diffusion, Evolution, Memory, Wave


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [((), Diffusion), ((0.6,), Memory), ((1.0, 0.0, 0.5), Memory), ((2.0, 0.3), Wave)],
)
def test_the_arguments_choose_the_kind(arguments, kind):
    evolution = Evolution(*arguments)
    assert type(evolution) is kind
    assert pickle.loads(pickle.dumps(evolution)) == evolution


def test_an_order_of_no_kind_or_of_another_kind_is_refused():
    with pytest.raises(ValueError, match="time_order = 3 must be"):
        Evolution(3.0)
    with pytest.raises(ValueError, match="of another kind"):
        dataclasses.replace(Evolution(), order=2.0)


@pytest.mark.parametrize("damping", [0.0, 0.7, 30.0])
@pytest.mark.parametrize("slope", [0.0, 0.2, 50.0])
def test_a_wave_grows_at_the_larger_eigenvalue_of_its_flow(damping, slope):
    expected = np.linalg.eigvals([[0, 1], [slope, -damping]]).real.max()
    assert Evolution(2.0, damping).growth_rate(np.array(slope)) == pytest.approx(expected)


def test_subdiffusion_grows_at_the_pole_of_its_laplace_transform():
    rate = Evolution(0.5, drift_integration=0.25).growth_rate(np.array(8.0))
    assert rate**0.5 == pytest.approx(8 * rate**-0.25)
