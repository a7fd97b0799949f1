"""Slices of a spectrum, against closed forms: none missed, none twice, on any number of threads."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.sparse as sparse
import skfem
import threadpoolctl
from skfem.models import poisson

from tfspde.spde.space.domains import basis, eigensolver, lanczos, refinement, slices
from tfspde.spde.space.domains.elements import Elements
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.pencil import Pencil
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.domains.threads import threads_in_place_of_blas

L_SHAPE = Polygon.of([[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]).geometry


def square(side, large=False):
    """Bilinear elements on side² inner points, and their eigenvalues, most of which are double."""
    stiffness = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    mass = sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(side, side))
    cosines = np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    of_a_line = 6 * (1 - cosines) / (2 + cosines)
    both = sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness)
    pencil = Pencil(both.tocsr(), sparse.kron(mass, mass, "csr"), large)
    return pencil, np.sort(np.add.outer(of_a_line, of_a_line).ravel())


def with_spectrum(values):
    masses = np.random.default_rng(0).uniform(1, 2, len(values))
    stiffness = sparse.diags_array(values * masses, format="csr")
    return Pencil(stiffness, sparse.diags_array(masses, format="csr"), large=False)


def assert_lowest_pairs(pencil, expected, count, width):
    with threads_in_place_of_blas():
        values, rows = slices.by_slices(pencil, count, 0, width)
    assert len(values) >= count
    np.testing.assert_allclose(values, expected[: len(values)], rtol=1e-12)
    loads = pencil.mass @ rows.T
    np.testing.assert_allclose(rows @ loads, np.eye(len(values)), atol=1e-12)
    np.testing.assert_allclose(pencil.stiffness @ rows.T, loads * values, atol=1e-11 * values[-1])


@pytest.mark.parametrize("large", [False, True])
def test_slices_give_a_squares_eigenpairs(large):
    assert_lowest_pairs(*square(24, large), count=100, width=24)


@pytest.mark.slow
@hypothesis.settings(max_examples=4)
@hypothesis.given(st.integers(0, 50), st.integers(2, 30), st.sampled_from([0, 1e-11, 1e-6]))
@hypothesis.example(first=30, size=30, spread=0)
@hypothesis.example(first=2, size=20, spread=0)
def test_a_cluster_is_found_whole_wherever_it_lies(first, size, spread):
    values = np.sort(np.random.default_rng(first).uniform(1, 500, 500))
    values[first : first + size] = values[first] * (1 + spread * np.arange(size))
    assert_lowest_pairs(with_spectrum(values), np.sort(values), count=60, width=18)


def test_a_cut_through_an_eigenspace_doubles_no_vector(monkeypatch):
    pencil, expected = square(20)
    double = 20 + np.flatnonzero(np.diff(expected[20:]) < 1e-12)[0]
    end = 40 + np.diff(expected[40:50]).argmax()

    def cuts(pencil, first, count, width):
        yield first.high
        yield slices.Cut(expected[double], double + 1)
        yield slices.Cut(expected[end : end + 2].mean(), end + 1)

    monkeypatch.setattr(slices, "_cuts", cuts)
    assert_lowest_pairs(pencil, expected, count=40, width=18)


def test_a_shift_that_hits_an_eigenvalue_is_moved():
    values = np.arange(1.0, 501)
    ends = slices.Cut(20.5, 20), slices.Cut(41.5 + 1e-9, 41)
    solved = slices._slice_between(with_spectrum(values), ends)
    np.testing.assert_allclose(solved.values, values[20:41], rtol=1e-13)


def test_restarts_lose_nothing(monkeypatch):
    monkeypatch.setattr(lanczos, "_SPARE_BLOCKS", 2)
    monkeypatch.setattr(lanczos, "_ROOM_A_PAIR", 2)
    assert_lowest_pairs(*square(20), count=50, width=24)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 0)
    monkeypatch.setattr(basis, "_SLICE", {2: 12})
    mesh = Mesh.of(*(array.T for array in _symmetric_square()))
    monkeypatch.setattr(basis, "elements_for", lambda *_: Elements(mesh, 2))
    bases = []
    for threads in (1, 3):
        with threadpoolctl.threadpool_limits(threads):
            before = threadpoolctl.threadpool_info()
            bases.append(basis.compute_basis.__wrapped__(mesh, "neumann", 6))
            assert threadpoolctl.threadpool_info()[: len(before)] == before
    assert bases[0].checksum == bases[1].checksum
    assert (bases[0].eigenvalues, bases[0].errors) == (bases[1].eigenvalues, bases[1].errors)

    # A dense solver starts from other vectors in each eigenspace.
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 1000)
    dense = basis.compute_basis.__wrapped__(mesh, "neumann", 6)
    assert len(set(dense.eigenvalues)) < len(dense.eigenvalues) - 5
    np.testing.assert_allclose(bases[0].fetch().vectors, dense.fetch().vectors, atol=1e-9)


def _symmetric_square():
    mesh = skfem.MeshTri.init_symmetric().refined(3)
    return mesh.p, mesh.t


@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), (2, 3), (2, 4), (3, 2)])
def test_the_matrices_are_those_of_scikit_fem(dimension, degree):
    name = {2: "Tri", 3: "Tet"}[dimension]
    kind = getattr(skfem, f"Mesh{name}")
    regular = kind().refined(1)
    moved = regular.p + np.random.default_rng(0).uniform(0, 0.1, regular.p.shape)
    mesh = Mesh.of(moved.T, regular.t.T)
    element = getattr(skfem, f"Element{name}P{degree}")()
    theirs = skfem.Basis(kind(mesh.points.T.copy(), mesh.cells.T.copy()), element, intorder=8)
    forms = poisson.laplace, poisson.mass
    for matrix, form in zip(Elements(mesh, degree).matrices(), forms, strict=True):
        np.testing.assert_allclose(matrix.toarray(), form.assemble(theirs).toarray(), atol=1e-12)


def test_the_largest_basis_keeps_the_highest_degree_and_must_fit_in_memory():
    elements = refinement.elements_for(L_SHAPE, Polygon.max_modes**2)
    assert elements.degree == 4
    with pytest.raises(DomainError, match="GB of memory"):
        basis._refuse_beyond_memory(10**12, Polygon.max_modes**2)
