import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tfspde.spde.expressions.grammar import parse
from tfspde.spde.model.observables import Integral, PointValue
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import squared_distance

LENGTHS = [(1.7,), (1.0, 0.6), (0.8, 1.1, 2.0)]


@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
@pytest.mark.parametrize("lengths", LENGTHS)
def test_fields_eigenvalues_and_observables_match_the_plain_basis(boundary, lengths):
    box, reference = Box(lengths, boundary), plain.Galerkin(boundary, lengths, 4, 30)
    states = np.random.default_rng(0).normal(size=(3, *[4] * len(lengths)))
    values = states.reshape(3, -1) @ reference.matrix
    axes = [np.unique(x) for x in reference.places.values()]
    np.testing.assert_allclose(
        box.on_grid(states.shape[-1], axes)(states).reshape(3, -1), values, atol=1e-12
    )
    np.testing.assert_allclose(box.eigenvalues(4).ravel(), reference.eigenvalues, rtol=1e-14)
    gram = reference.matrix * reference.weights @ reference.matrix.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-13)
    point = tuple(x[77 % len(x)] for x in reference.places.values())
    np.testing.assert_allclose(
        PointValue(point)(box, 4, states), values[:, 77 % values.shape[1]], atol=1e-12
    )
    expected = (reference.places["x"] * values**3 + 1) @ reference.weights
    np.testing.assert_allclose(
        Integral(parse("x*u^3 + 1", "ux"))(box, 4, states), expected, rtol=1e-11
    )


def test_data_that_is_not_zero_on_the_boundary_is_projected_to_rounding():
    k = np.pi * np.arange(1, 55)
    sign = (-1.0) ** np.arange(1, 55)
    side = np.sqrt(2) * (-sign / k + 2 * (sign - 1) / k**3)
    found, error = Box((1.0, 1.0)).project(54, parse("x^2*y^2", "xy"))
    np.testing.assert_allclose(found, np.outer(side, side), atol=2e-15)
    assert error < 1e-13


def test_a_jump_is_projected_with_an_honest_error_estimate():
    k = np.pi * np.arange(1, 9)
    found, error = Box((1.0,)).project(8, parse("(1 - sign(x - 0.3))/2", "x"))
    actual = np.linalg.norm(found - np.sqrt(2) * (1 - np.cos(0.3 * k)) / k) / np.sqrt(0.3)
    assert 0 < actual < 3 * error < 1e-3


def test_a_narrow_bump_is_found():
    found, _ = Box((1.0,), "neumann").project(2, parse("exp(-1e6*(x - 0.4)^2)", "x"))
    assert found[0] == pytest.approx(np.sqrt(np.pi / 1e6), rel=1e-10)


@pytest.mark.parametrize("boundary", plain.BOUNDARIES)
def test_samples_of_a_cubic_give_its_coefficients(boundary):
    box = Box((2.0, 0.5), boundary)
    samples = np.outer(np.linspace(0, 2, 6) ** 3, 1 + np.linspace(0, 0.5, 9) ** 2)
    expected, _ = box.project(12, parse("x^3*(1 + y^2)", "xy"))
    np.testing.assert_allclose(box.project_samples(12, samples), expected, atol=1e-13)


@given(st.integers(1, 5), st.integers(0, 3), st.sampled_from(plain.BOUNDARIES), st.integers(0, 99))
def test_parseval(coarse, more, boundary, seed):
    random, box = np.random.default_rng(seed), Box((1.5, 0.7), boundary)
    a, b = random.normal(size=(coarse,) * 2), random.normal(size=(coarse + more,) * 2)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    axes = [(nodes + 1) / 2 * side for side in box.lengths]
    integral = (
        weights
        @ (box.on_grid(len(a), axes)(a) - box.on_grid(len(b), axes)(b)) ** 2
        @ weights
        * 1.05
        / 4
    )
    assert squared_distance(a[None], b[None])[0] == pytest.approx(integral, rel=1e-12)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.lists(st.floats(0.1, 0.9), min_size=1, max_size=3),
    st.floats(-6, -2.5),
    st.sampled_from([1, 1e-3]),
)
def test_a_narrow_feature_on_any_background_is_found_or_reported(centre, exponent, mass):
    width, box = 10**exponent, Box((1.0,) * len(centre), "neumann")
    square = " + ".join(f"({x} - {c!r})^2" for x, c in zip("xyz", centre, strict=False))
    height = mass / (np.sqrt(np.pi) * width) ** len(centre)
    text = f"3*x*(1 - x) + {float(height)!r}*exp(-({square})/{width**2!r})"
    found, error = box.project(2, parse(text, "xyz"))
    assert found.flat[0] == pytest.approx(0.5 + mass, rel=1e-6) or (
        len(centre) == 3 and error > 1e-6
    )
