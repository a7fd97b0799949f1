import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfspde.spde.basis import BOUNDARIES, Box, squared_distance
from tfspde.spde.expression import parse
from tfspde.spde.observables import Integral, PointValue
from tfspde.spde.quadrature import project, project_samples

LENGTHS = [(1.7,), (1.0, 0.6), (0.8, 1.1, 2.0)]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("lengths", LENGTHS)
def test_fields_eigenvalues_and_observables_match_the_plain_basis(boundary, lengths):
    box, reference = Box(lengths, boundary), plain.Galerkin(boundary, lengths, 4, 30)
    states = np.random.default_rng(0).normal(size=(3, *[4] * len(lengths)))
    values = states.reshape(3, -1) @ reference.matrix
    axes = [np.unique(x) for x in reference.places.values()]
    np.testing.assert_allclose(box.on_grid(states, axes).reshape(3, -1), values, atol=1e-12)
    np.testing.assert_allclose(box.eigenvalues(4).ravel(), reference.eigenvalues, rtol=1e-14)
    gram = reference.matrix * reference.weights @ reference.matrix.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-13)
    point = tuple(x[77 % len(x)] for x in reference.places.values())
    np.testing.assert_allclose(
        PointValue(point)(box, states), values[:, 77 % values.shape[1]], atol=1e-12
    )
    expected = (reference.places["x"] * values**3 + 1) @ reference.weights
    np.testing.assert_allclose(
        Integral(parse("x*u^3 + 1", "ux"))(box, states), expected, rtol=1e-11
    )


def test_data_that_is_not_zero_on_the_boundary_is_projected_to_rounding():
    k = np.pi * np.arange(1, 55)
    sign = (-1.0) ** np.arange(1, 55)
    side = np.sqrt(2) * (-sign / k + 2 * (sign - 1) / k**3)
    found, error = project(Box((1.0, 1.0)), 54, lambda x, y: x**2 * y**2)
    np.testing.assert_allclose(found, np.outer(side, side), atol=2e-15)
    assert error < 1e-13


def test_a_jump_is_projected_with_an_honest_error_estimate():
    k = np.pi * np.arange(1, 9)
    found, error = project(Box((1.0,)), 8, lambda x: x < 0.3)
    actual = np.linalg.norm(found - np.sqrt(2) * (1 - np.cos(0.3 * k)) / k) / np.sqrt(0.3)
    assert 0 < actual < 3 * error < 1e-3


def test_a_narrow_bump_is_found():
    found, _ = project(Box((1.0,), "neumann"), 2, lambda x: np.exp(-1e6 * (x - 0.4) ** 2))
    assert found[0] == pytest.approx(np.sqrt(np.pi / 1e6), rel=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_samples_of_a_cubic_give_its_coefficients(boundary):
    box = Box((2.0, 0.5), boundary)
    samples = np.outer(np.linspace(0, 2, 6) ** 3, 1 + np.linspace(0, 0.5, 9) ** 2)
    expected, _ = project(box, 12, lambda x, y: x**3 * (1 + y**2))
    np.testing.assert_allclose(project_samples(box, 12, samples), expected, atol=1e-13)


@given(st.integers(1, 5), st.integers(0, 3), st.sampled_from(BOUNDARIES), st.integers(0, 99))
def test_parseval(coarse, more, boundary, seed):
    random, box = np.random.default_rng(seed), Box((1.5, 0.7), boundary)
    a, b = random.normal(size=(coarse,) * 2), random.normal(size=(coarse + more,) * 2)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    axes = [(nodes + 1) / 2 * side for side in box.lengths]
    integral = weights @ (box.on_grid(a, axes) - box.on_grid(b, axes)) ** 2 @ weights * 1.05 / 4
    assert squared_distance(a, b, 2) == pytest.approx(integral, rel=1e-12)
