"""Discs, polygons and meshes, against closed forms and a plainly written solver."""

import itertools
import math
from dataclasses import dataclass

import hypothesis
import mpmath
import numpy as np
import plain
import pytest
from hypothesis import strategies as st
from scipy.special import jv
from studies import DISC, L_SHAPE, SQUARE, drawn, mesh_file, problem, streams, study

from tfspde.spde.expressions.grammar import parse
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.space.domains import eigensolver, slices
from tfspde.spde.space.domains.basis import compute_basis
from tfspde.spde.space.domains.closed_form import ClosedForm
from tfspde.spde.space.domains.elements import Elements, cell_rule
from tfspde.spde.space.domains.polygon import Polygon

BOUNDARIES = ["dirichlet", "neumann"]
# Jones (2017), doi 10.1007/s10444-017-9527-y, and the six that follow.
L_EIGENVALUES = [9.639723844021941, 15.197251926454, 2 * np.pi**2, 29.521481114145]
L_EIGENVALUES += [31.912635957138, 41.474509890215, 44.948487781351]


def space(keys, modes, **more):
    return study(**keys, modes=modes, **more).space


def box_eigenvalues(boundary, dimension):
    numbers = range(boundary == "dirichlet", 14)
    return np.pi**2 * np.sort(np.square(list(itertools.product(numbers, repeat=dimension))).sum(1))


def on_rule(domain, count, degree, orders):
    pieces = list(domain.rule(count, degree, kept=False))
    parts = [(p.points, p.weights, p.values(np.eye(count), orders)) for p in pieces]
    return (np.concatenate(each) for each in zip(*parts, strict=True))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_disc_has_the_zeros_of_bessel_functions(boundary):
    slope = int(boundary == "neumann")
    zeros = [
        float(mpmath.besseljzero(m, n, slope))
        for m, n in itertools.product(range(13), range(1, 6))
        for _ in range(2 if m else 1)
    ]
    found = space(DISC, 6, boundary=boundary).eigenvalues(6)
    expected = np.sort(zeros) ** 2 / 0.8**2
    np.testing.assert_allclose(found, expected[: len(found)], rtol=1e-14)
    assert len(found) in (36, 37)
    assert expected[len(found)] > found[-1] * (1 + 1e-9)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("keys", "modes"), [(DISC, 14), (L_SHAPE, 3)], ids=["disc", "L"])
def test_the_functions_are_orthonormal_eigenfunctions(keys, modes, boundary):
    domain = space(keys, modes, boundary=boundary)
    eigenvalues = domain.eigenvalues(modes)
    count = len(eigenvalues)
    points, weights, values = on_rule(domain, count, 2, (0, 0))
    np.testing.assert_allclose(values.T * weights @ values, np.eye(count), atol=1e-11)
    slopes = [list(on_rule(domain, count, 2, orders))[2] for orders in ((1, 0), (0, 1))]
    energy = sum(each.T * weights @ each for each in slopes)
    np.testing.assert_allclose(energy, np.diag(eigenvalues), atol=1e-7 * eigenvalues[-1])
    inner = np.flatnonzero(weights > 1e-5)[::97]
    at = domain.on_points(modes, points[inner])(np.eye(count))
    np.testing.assert_allclose(at.T, values[inner], atol=1e-11)
    for slope, shift in zip(slopes, 1e-6 * np.eye(2), strict=True):
        a, b = (domain.on_points(modes, points[inner] + s)(np.eye(count)) for s in (shift, -shift))
        np.testing.assert_allclose((a - b).T / 2e-6, slope[inner], atol=1e-6)


def test_the_discs_functions_are_those_that_the_manual_gives():
    x, y, k = 0.3, -0.45, float(mpmath.besseljzero(1, 1))
    wave = jv(1, k * math.hypot(x, y) / 0.8) * math.sqrt(2 / math.pi) / 0.8 / abs(jv(2, k))
    expected = wave * np.array([x, y]) / math.hypot(x, y)
    np.testing.assert_allclose(space(DISC, 2).at_point(2, (x, y))[1:3], expected, rtol=1e-13)


def test_the_l_shape_has_the_published_eigenvalues():
    domain = space(L_SHAPE, 5)
    errors = domain.eigenvalues(5)[:7] / L_EIGENVALUES - 1
    assert ((errors > 0) & (errors < domain.eigenvalue_errors(5)[:7])).all()
    assert domain.eigenvalue_errors(5).max() < 1e-6
    # Eigenfunctions of one unit square continue to the L: these are 8, 9, 14, 18, 19, 23 and 24.
    known = domain.eigenvalues(5)[[7, 8, 13, 17, 18, 22, 23]] / np.pi**2
    np.testing.assert_allclose(known, [5, 5, 8, 10, 10, 13, 13], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_square_has_the_boxs_eigenvalues_within_the_estimate(boundary, tmp_path):
    for keys in (SQUARE, mesh_file(tmp_path / "square.vtu", 1, 2)):
        domain, expected = space(keys, 5, boundary=boundary), box_eigenvalues(boundary, 2)
        found, errors = domain.eigenvalues(5), domain.eigenvalue_errors(5)
        assert (np.abs(found - expected[: len(found)]) <= errors * found).all()
        assert errors.max() < 1e-6
        for modes in range(1, 6):
            whole = np.searchsorted(expected, expected[modes**2 - 1], side="right")
            assert domain.shape(modes) == (whole,)


@pytest.mark.slow
def test_a_cube_has_its_eigenvalues_within_the_estimate(tmp_path):
    domain = space(mesh_file(tmp_path / "cube.vtk", 4, 3), 2)
    errors = domain.eigenvalues(2) / box_eigenvalues("dirichlet", 3)[:10] - 1
    assert ((errors > 0) & (errors < domain.eigenvalue_errors(2))).all()
    assert 0.3 * domain.eigenvalue_errors(2).max() < errors.max() < 0.02


@pytest.mark.slow
def test_polygons_tend_to_the_disc():
    """With the disc's area, an n-gon's first eigenvalue is 4ζ(3)/n³ too large, to first order."""
    first = space(DISC, 1).eigenvalues(1)[0]
    for sides in (12, 24):
        angles = 2 * np.pi * np.arange(sides) / sides
        radius = 0.8 * math.sqrt(angles[1] / math.sin(angles[1]))
        vertices = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        found = space(SQUARE | {"vertices": vertices}, 1).eigenvalues(1)[0] / first - 1
        assert found == pytest.approx(4 * float(mpmath.zeta(3)) / sides**3, rel=0.02)


@pytest.mark.slow
def test_a_hole_is_a_wall():
    """A square frame, which Neumann conditions leave its constant and its area."""
    keys = SQUARE | {"holes": [[[0.25, 0.25], [0.75, 0.25], [0.75, 0.75], [0.25, 0.75]]]}
    # sin(4πx) sin(4πy) vanishes on every wall.
    assert np.abs(space(keys, 4).eigenvalues(4) / (32 * np.pi**2) - 1).min() < 1e-6
    frame = space(keys, 2, boundary="neumann")
    np.testing.assert_allclose(frame.project(2, 1.0).coefficients[:2], [0.75**0.5, 0], atol=1e-10)
    assert frame.contains(np.array([[0.5, 0.5], [0.1, 0.5]])).tolist() == [False, True]


def test_slices_find_what_a_dense_solver_does(monkeypatch, tmp_path):
    """The mesh is symmetric, so it has double eigenvalues."""
    import skfem

    from tfspde.spde.space.domains.mesh import Mesh

    mesh = skfem.MeshTri.init_symmetric().refined(3)
    stiffness, mass = Elements(Mesh.of(mesh.p.T, mesh.t.T), 2).matrices()
    expected, _ = eigensolver.lowest_eigenpairs(stiffness, mass, 60, -1, 16)
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 0)
    found, vectors = eigensolver.lowest_eigenpairs(stiffness, mass, 60, -1, 16)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-10)
    assert (np.diff(found) < 1e-9).sum() > 10
    np.testing.assert_allclose(stiffness @ vectors, mass @ vectors * found, atol=1e-8)


@pytest.mark.slow
def test_signs_and_eigenspaces_do_not_depend_on_the_solver_or_the_mesh(monkeypatch):
    square = study(**SQUARE).domain.geometry
    first = compute_basis(square, "dirichlet", 2)
    again = compute_basis.__wrapped__(square, "dirichlet", 2)
    assert again.checksum == first.checksum
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 0)
    monkeypatch.setattr(slices, "_BLOCKS", (9,))
    other = compute_basis.__wrapped__(square, "dirichlet", 2)
    assert other.checksum != first.checksum
    assert other.same_as(first)
    coarse, fine = (space(SQUARE, modes).at_point(2, (0.3, 0.6)) for modes in (2, 9))
    np.testing.assert_allclose(coarse, fine, atol=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_rules_on_a_cell_are_exact(dimension):
    for order in range(2, 26):
        places, weights = cell_rule(dimension, order)
        assert weights.min() > 0
        for powers in (
            [order] + [0] * (dimension - 1),
            np.diff(np.linspace(0, order, dimension + 1).round()),
        ):
            exact = math.prod(math.factorial(int(p)) for p in powers) / math.factorial(
                order + dimension
            )
            found = weights @ np.prod(places**powers, axis=1) / math.factorial(dimension)
            assert found == pytest.approx(exact, rel=1e-11)


@hypothesis.settings(max_examples=25)
@hypothesis.given(
    st.lists(st.floats(0.2, 1), min_size=3, max_size=9), st.integers(0, 8), st.booleans()
)
def test_a_mesh_fills_its_polygon_in_either_sense(radii, start, backwards):
    turns = np.exp(2j * np.pi * np.arange(len(radii)) / len(radii)) * radii
    ring = [(z.real, z.imag) for z in turns]
    other = list(np.roll(ring, start, axis=0)[:: -1 if backwards else 1])
    polygon = Polygon.of(tuple(ring))
    assert Polygon.of(tuple(map(tuple, other + other[:1]))) == polygon
    outline = polygon.geometry
    np.testing.assert_allclose(outline.mesh(0.2).measures, outline.measures, rtol=1e-12)


def test_data_are_projected_and_narrow_features_owned_up_to():
    disc = space(DISC, 4)
    found = disc.project(4, parse("0.64 - x^2 - y^2", "xy"))
    k = np.sqrt(disc.eigenvalues(4)[0]) * 0.8
    assert found.coefficients[0] == pytest.approx(8 * np.sqrt(np.pi) * 0.8**3 / k**3, rel=1e-13)
    assert found.error < 1e-13
    assert disc.project(4, parse("exp(-((x-0.3)^2 + y^2)/1e-9)", "xy")).error >= 1e-2
    x = np.linspace(-0.8, 0.8, 41)
    samples = 0.64 - x[:, None] ** 2 - x**2
    np.testing.assert_allclose(disc.project_samples(4, samples), found.coefficients, atol=1e-13)


DRIFTS = {
    "u - u^3 + x*t": lambda u, x, t, **_: u - u**3 + x * t,
    "sin(u)*y - dx(u^2/2) + u*dy(u)": lambda u, y, u_x, u_y, **_: np.sin(u) * y - u * u_x + u * u_y,
}


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("scheme", ["split-euler", "exponential-rk2"])
@pytest.mark.parametrize(
    ("keys", "drift", "tolerance"),
    [
        (DISC, "u - u^3 + x*t", 1e-12),
        (DISC | {"boundary": "neumann", "drift_grid": 5}, "sin(u)*y - dx(u^2/2) + u*dy(u)", 1e-10),
        (L_SHAPE, "u - u^3 + x*t", 1e-8),
        (L_SHAPE, "sin(u)*y - dx(u^2/2) + u*dy(u)", 1e-7),
    ],
)
def test_steps_are_those_of_a_plain_solver(keys, drift, tolerance, scheme):
    """It has one matrix, on a far finer rule."""
    given = problem(**keys, drift=drift, modes=[2, 3], steps=[4, 8], scheme=scheme)
    stepper = Stepper(given)
    noise = drawn(stepper.sampler, streams(1, [70]))[0] * given.sigma[0]
    for level, outcome in zip(given.levels, stepper.solve(1, list(range(71))), strict=True):
        (count,) = given.space.shape(level.modes)
        points, weights, matrix = on_rule(given.space, count, 4 + 8 * ("radius" in keys), (0, 0))
        slopes = [
            list(on_rule(given.space, count, 4 + 8 * ("radius" in keys), o))[2]
            for o in ((1, 0), (0, 1))
        ]

        def projected(u, t, points=points, weights=weights, matrix=matrix, slopes=slopes):
            places = {"x": points[:, 0], "y": points[:, 1], "t": t}
            values = DRIFTS[drift](u=matrix @ u, u_x=slopes[0] @ u, u_y=slopes[1] @ u, **places)
            return matrix.T @ (weights * values)

        data = given.decay_rates[0, :count], given.initial[0, :count], projected, noise[:, :count]
        expected = plain.solve(scheme, *data, stepper.sampler.grid.times, level.steps)[-1]
        np.testing.assert_allclose(outcome.final_state[70], expected, atol=tolerance)


@pytest.mark.parametrize("keys", [DISC, L_SHAPE], ids=["disc", "L"])
def test_a_trajectory_does_not_depend_on_its_batch(keys):
    stepper = Stepper(problem(**keys, drift="sin(u)", multiplier="1 + u", modes=3, steps=4))
    (many,), (few,) = (stepper.solve(1, rows) for rows in (list(range(75)), [3, 41, 74]))
    np.testing.assert_array_equal(few.final_state, many.final_state[[3, 41, 74]])


def test_a_python_drift_and_a_blow_up_in_a_batch():
    keys = DISC | {"modes": 2, "steps": 60, "final_time": 3, "sigma": "3", "initial": "0"}
    (found,), (expected,) = (
        Stepper(problem(**keys, drift=drift, drift_grid=2)).solve(1, list(range(30)))
        for drift in (lambda u, x: u**3 + x * u, "u^3 + x*u")
    )
    assert 0 < np.isnan(found.blow_up_time).sum() < 30
    np.testing.assert_array_equal(found.blow_up_time, expected.blow_up_time)
    np.testing.assert_allclose(found.final_state, expected.final_state, rtol=1e-7)


@pytest.mark.parametrize("keys", [DISC, SQUARE], ids=["disc", "square"])
def test_ito_noise_on_the_constant_mode_is_milsteins_product(keys):
    given = problem(
        **keys, boundary="neumann", modes=1, steps=16, hurst=0.5, mu=0, sigma="0.7", drift="0",
        initial="1", multiplier="u", calculus="ito", scheme="euler",
    )  # fmt: skip
    stepper, root = Stepper(given), given.initial[0, 0]
    kicks = drawn(stepper.sampler, streams(2, [0]))[0, :, 0] * 0.7 / root
    expected = root * np.prod(1 + kicks + (kicks**2 - 0.49 / root**2 * 0.6 / 16) / 2)
    assert stepper.solve(2, [0])[0].final_state[0, 0] == pytest.approx(expected, rel=1e-10)


def test_stepping_and_the_law_agree_on_the_mean():
    given = problem(
        **L_SHAPE, modes=3, sigma="0", drift="u + x", operator="eigenvalue^0.8", alpha=None
    )
    for law, stepped in zip(linear_law(given).means, Stepper(given).solve(0, [0]), strict=True):
        np.testing.assert_allclose(stepped.final_state[0], law, atol=1e-14)


@dataclass(frozen=True)
class HalfSquare(ClosedForm):
    """A domain from the three members that a new one needs: the triangle 0 < y < x < 1."""

    region = Polygon.of([(0, 0), (1, 0), (1, 1)])
    boundary = "dirichlet"

    def pairs(self, count):
        pairs = [(m, n) for m in range(2, count + 2) for n in range(1, m)]
        return np.pi * np.transpose(sorted(pairs, key=lambda pair: math.hypot(*pair))[:count])

    def eigenvalues(self, modes):
        return (self.pairs(modes**2) ** 2).sum(axis=0)

    def functions(self, count, points, orders):
        def wave(k, axis):
            return k ** orders[axis] * np.sin(k * points[:, [axis]] + orders[axis] * np.pi / 2)

        m, n = self.pairs(count)
        return 2 * (wave(m, 0) * wave(n, 1) - wave(n, 0) * wave(m, 1))

    def quadrature(self, count, degree):
        places, weights = cell_rule(2, math.ceil(degree * self.pairs(count).max()) + 20)
        return places @ [[1, 0], [1, 1]], weights / 2


def test_three_members_make_a_space():
    domain = HalfSquare()
    _, weights, values = on_rule(domain, 4, 2, (0, 0))
    np.testing.assert_allclose(values.T * weights @ values, np.eye(4), atol=1e-12)
    first = parse("2 * (sin(2*pi*x)*sin(pi*y) - sin(pi*x)*sin(2*pi*y))", "xy")
    np.testing.assert_allclose(domain.project(2, first).coefficients, [1, 0, 0, 0], atol=1e-11)
    assert np.isnan(domain.at_point(2, (0.2, 0.7))).all()
    sides = np.linalg.norm(np.diff(domain.walls(), axis=1), axis=2)
    assert sides.sum() == pytest.approx(2 + math.sqrt(2))


@pytest.mark.parametrize("keys", [DISC, SQUARE, None], ids=["disc", "square", "closed form"])
def test_a_rules_variance_is_the_weighted_sum_of_squared_functions(keys):
    domain = space(keys, 2) if keys else HalfSquare()
    count = domain.count(2)
    variances = np.arange(1.0, count + 1)
    for piece in domain.rule(count, 2, kept=True):
        squares = piece.values(np.eye(count), (0, 0)) ** 2
        np.testing.assert_allclose(piece.variance(variances), squares @ variances, atol=1e-12)
