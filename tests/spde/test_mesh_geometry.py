"""Splitting cells, finding points, and what awkward geometry costs."""

import tracemalloc

import numpy as np
import pytest
import skfem
from scipy.sparse import block_diag, diags_array, eye_array

from tfspde.spde.space.domains import basis, cells, mesher, refinement
from tfspde.spde.space.domains.basis import compute_basis
from tfspde.spde.space.domains.cells import Block
from tfspde.spde.space.domains.conversion import converted
from tfspde.spde.space.domains.eigensolver import lowest_eigenpairs
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.mesh_checks import checked_mesh
from tfspde.spde.space.domains.outline import Outline

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def tensor_mesh(*cells_a_side):
    kind = skfem.MeshTri if len(cells_a_side) == 2 else skfem.MeshTet
    mesh = kind.init_tensor(*(np.linspace(0, 1, n + 1) for n in cells_a_side))
    return checked_mesh(mesh.p.T, mesh.t.T)


def fan(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    triangles = [[0, n, n + 1] for n in range(1, sides - 1)]
    return checked_mesh(np.column_stack([np.cos(angles), np.sin(angles)]), np.array(triangles))


def turned(points, angle):
    return points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


@pytest.mark.parametrize("seed", range(6))
def test_distorted_hexahedra_in_any_numbering_fill_their_cube(seed):
    """A face that its two cells cut differently would add to the surface."""
    random = np.random.default_rng(seed)
    points = np.indices((4, 4, 4)).reshape(3, -1).T / 3
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += random.uniform(-0.11, 0.11, (inner.sum(), 3))
    lowest = np.arange(64).reshape(4, 4, 4)[:3, :3, :3].reshape(-1, 1)
    order = random.permutation(64)
    corners = np.argsort(order)[lowest + np.array([0, 16, 20, 4, 1, 17, 21, 5])]
    mesh = converted(points[order], [Block(cells.HEXAHEDRON, corners)]).geometry
    np.testing.assert_allclose(mesh.measures, (1, 6))


def test_a_warped_face_keeps_its_volume():
    """Under the bilinear top z = 1 + 0.4xy. Either diagonal alone would give 1.067 or 1.133."""
    points = np.array([[x, y, z * (1 + 0.4 * x * y)] for z in (0, 1) for x, y in SQUARE])
    mesh = converted(points, [Block(cells.HEXAHEDRON, np.arange(8)[None])]).geometry
    assert mesh.measures[0] == pytest.approx(1.1, abs=2e-4)


def test_concave_and_collapsed_cells_are_split_inside_themselves():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.2, 0.2, 0], [0, 0, 1.0]])
    for corners in ([0, 1, 4, 3], [1, 4, 3, 0]):
        dart = converted(points, [Block(cells.QUADRILATERAL, np.array([corners]))]).geometry
        assert dart.measures[0] == pytest.approx(0.2)
    pyramid = converted(
        points, [Block(cells.HEXAHEDRON, np.array([[0, 1, 2, 3, 5, 5, 5, 5]]))]
    ).geometry
    assert pyramid.measures[0] == pytest.approx(1 / 3)


@pytest.mark.parametrize("mesh", [tensor_mesh(30, 2), fan(40), tensor_mesh(9, 1, 2)])
def test_points_are_found_where_trying_every_cell_finds_them(mesh):
    random = np.random.default_rng(0)
    points = np.concatenate([random.uniform(-1.1, 1.1, (2000, mesh.dimension)), mesh.points])
    offsets = points[:, None] - mesh.points[mesh.cells[:, 0]]
    places = np.einsum("pci,cij->pcj", offsets, mesh.inverses)
    inside = (places.min(axis=2) >= -1e-9) & (places.sum(axis=2) <= 1 + 1e-9)
    last = np.where(inside, np.arange(len(mesh.cells)), -1).max(axis=1)
    np.testing.assert_array_equal(mesh.locate(points)[0], last)


def test_finding_points_among_slanted_slivers_takes_little_memory():
    strips = tensor_mesh(1000, 2)
    mesh = Mesh(turned(strips.points, 0.7), strips.cells)
    points = turned(np.random.default_rng(0).random((20_000, 2)), 0.7)
    tracemalloc.start()
    inside = mesh.contains(points)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert inside.all()
    assert peak < 50e6


@pytest.mark.parametrize("columns", [100, 1000])
def test_stretched_cells_cost_what_regular_ones_do(columns):
    stretched = compute_basis(tensor_mesh(columns, 2), "dirichlet", 1)
    unknowns, _ = stretched.shapes[-1]
    # The unit square as 14 × 14 cells has 3249.
    assert unknowns < 4000
    assert stretched.eigenvalues[0] == pytest.approx(2 * np.pi**2, rel=1e-9)


def test_a_fan_is_meshed_as_its_polygon_is():
    geometry, _ = basis.geometry_to_mesh(fan(100), 2, keep_cells=False)
    assert geometry == Outline.of([[fan(100).points]])


@pytest.mark.parametrize(
    ("length", "angle", "boundary", "cause"),
    [
        (1000, 0, "dirichlet", "1002 times longer than wide"),
        (1000, 0.7, "dirichlet", "1002 times longer than wide"),
        (1e7, 0, "dirichlet", "times longer than wide"),
        (1e7, 0.7, "neumann", "so thin"),
    ],
)
def test_a_thin_strip_is_refused_before_it_is_meshed(length, angle, boundary, cause, monkeypatch):
    monkeypatch.delattr(mesher, "_divided")
    with pytest.raises(DomainError, match=cause):
        compute_basis(Outline.of([[turned(SQUARE * [length, 1], angle)]]), boundary, 2)


@pytest.mark.slow
def test_a_strip_within_the_limit_is_solved():
    strip = compute_basis(Outline.of([[SQUARE * [400, 1]]]), "dirichlet", 2)
    expected = np.pi**2 * (1 + (np.arange(1, 5) / 400) ** 2)
    assert (np.abs(strip.eigenvalues[:4] / expected - 1) < strip.errors[:4]).all()
    assert max(strip.errors) < 1e-5


def squares_apart(count):
    one = tensor_mesh(1, 1)
    points = [one.points + np.array([2 * n, 0]) for n in range(count)]
    triangles = [one.cells + 4 * n for n in range(count)]
    return checked_mesh(np.concatenate(points), np.concatenate(triangles))


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr(refinement, "_AFFORDABLE", {2: 3000})


@pytest.mark.slow
def test_a_large_eigenspace_is_kept_whole(coarse):
    whole = compute_basis(squares_apart(40), "dirichlet", 3)
    assert whole.counts == (40, 40, 40)
    np.testing.assert_allclose(whole.eigenvalues, 2 * np.pi**2, rtol=whole.errors[-1])
    assert whole.errors[-1] < 1e-2


def test_many_parts_solved_alone_give_what_a_dense_solver_does():
    """One part is small and has most of the lowest eigenvalues."""
    random = np.random.default_rng(0)
    sizes = [20, *[150] * 7]
    chains = [diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sizes]
    scales = [0.02, *random.uniform(1, 1.2, 7)]
    stiffness = block_diag([s * chain for s, chain in zip(scales, chains, strict=True)], "csr")
    mass = eye_array(sum(sizes), format="csr")
    values, vectors = lowest_eigenpairs(stiffness, mass, 30, below=0, width=16)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stiffness.toarray())[:30], rtol=1e-10)
    np.testing.assert_allclose(stiffness @ vectors, vectors * values, atol=1e-9)


def test_an_eigenspace_beyond_the_limit_is_refused(coarse, monkeypatch):
    monkeypatch.setattr(basis, "_MAX_SPARE", 8)
    with pytest.raises(DomainError, match="more than 8 of its eigenvalues are the same"):
        compute_basis(squares_apart(10), "dirichlet", 1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("shift", [(1, 1), (1, 1, 1), (1, 1, 0)])
def test_no_flux_passes_where_two_boxes_meet_at_a_point_or_an_edge(shift):
    dimension = len(shift)
    box = tensor_mesh(*[3] * dimension)
    points = np.vstack([box.points, box.points + shift])
    both = checked_mesh(points, np.vstack([box.cells, box.cells + len(box.points)]))
    assert len(both.points) < len(points)
    found = compute_basis(both, "neumann", 2).eigenvalues
    of_two_boxes = [0, 0] + [np.pi**2] * (2 * dimension)
    np.testing.assert_allclose(found[:4], of_two_boxes[:4], rtol=2e-3)


def test_a_mesh_that_is_nowhere_pinched_keeps_its_points():
    mesh = tensor_mesh(2, 3, 2)
    assert mesh.separated() is mesh
