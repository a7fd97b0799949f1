"""A basis is kept on disk between studies, and a store's large arrays are read without a copy."""

import dataclasses
import os
import warnings

import numpy as np
import pytest

import tfspde
from tfspde.pipeline.execution.plan import make_plan
from tfspde.pipeline.store import basis as stored_basis
from tfspde.pipeline.store.location import Location
from tfspde.spde.space.boundaries.robin import Robin
from tfspde.spde.space.domains import basis, cache, refinement
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.polygon import Polygon

VERTICES = [[0, 0], [1, 0], [0, 1]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A cache that keeps even the quickest basis, and bases that are quick."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(cache.FOLDER_VARIABLE, raising=False)
    monkeypatch.delenv(cache.SIZE_VARIABLE, raising=False)
    monkeypatch.setattr(basis, "_WORTH_KEEPING", 0)
    monkeypatch.setattr(refinement, "_ERROR_OF_THE_FIRST", 0.1)
    monkeypatch.setattr(refinement, "_ERROR_OF_ALL", 0.1)
    yield tmp_path / "tfspde" / "bases"
    basis.compute_basis.cache_clear()


def computed(vertices=VERTICES, boundary="dirichlet", modes=2):
    """As a new process would get it."""
    return basis.compute_basis.__wrapped__(Polygon.of(vertices).geometry, boundary, modes)


def test_a_basis_comes_back_as_it_was_without_being_solved(monkeypatch):
    first = computed()
    monkeypatch.delattr(basis, "_solved")
    again = computed()
    assert stored_basis.basis_description(again) == stored_basis.basis_description(first)
    np.testing.assert_equal(tuple(again.fetch()), tuple(first.fetch()))


def test_whatever_changes_a_basis_changes_its_file(folder, monkeypatch):
    computed()
    computed(vertices=[[0, 0], [1, 0], [0, 1 + 1e-12]])
    computed(modes=1)
    for boundary in ("neumann", Robin(1.0), Robin(1 + 1e-12)):
        computed(boundary=boundary)
    monkeypatch.setattr(cache, "_SOURCES", [b"other code"])
    computed()
    monkeypatch.setattr(refinement, "_ERROR_OF_ALL", 0.001)
    computed()
    assert len(list(folder.iterdir())) == 8


def test_a_damaged_or_foreign_file_is_replaced(folder):
    computed(boundary="neumann")
    (other,) = folder.iterdir()
    first = computed()
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    damaged = [b"", whole[:-40], other.read_bytes()]
    for part in (np.float64(first.eigenvalues[1]), first.fetch().vectors[-2:]):
        start = whole.index(part.tobytes())
        damaged.append(whole[:start] + bytes([whole[start] ^ 1]) + whole[start + 1 :])
    for content in damaged:
        path.write_bytes(content)
        again = computed()
        assert (again.checksum, again.eigenvalues) == (first.checksum, first.eigenvalues)
        assert path.read_bytes() != content


def test_a_file_whose_damage_hides_some_of_it_is_not_used(folder):
    key = "1" * 32
    cache.save(key, {"first": np.zeros(2916), "second": np.zeros(1)})
    assert list(cache.load(key)) == ["first", "second"]
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    shortened = whole.replace(b"(2916,)", b"(2116,)")
    # In the zip format's list of names, a long comment on one entry swallows those after it.
    comment_length = whole.rindex(b"first.npy") - 13
    swallowed = whole[:comment_length] + b"\1" + whole[comment_length + 1 :]
    for content in (shortened, swallowed):
        path.write_bytes(content)
        assert cache.load(key) is None


def test_the_longest_unused_makes_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv(cache.SIZE_VARIABLE, "20e-6")
    folder.mkdir(parents=True)
    for name in ("notes.npz", f"basis-{'0' * 32}.partial"):
        (folder / name).write_bytes(bytes(30_000))
        os.utime(folder / name, (0, 0))
    keys = [digit * 32 for digit in "1234"]
    for age, key in enumerate(keys[:2]):
        cache.save(key, {"numbers": np.zeros(1000)})
        os.utime(folder / f"basis-{key}.npz", (age, age))
    assert cache.load(keys[0])
    cache.save(keys[2], {"numbers": np.zeros(1000)})
    cache.save(keys[3], {"numbers": np.zeros(3000)})
    kept = {"notes.npz", f"basis-{keys[0]}.npz", f"basis-{keys[2]}.npz"}
    assert {path.name for path in folder.iterdir()} == kept


def test_the_cache_can_be_off_elsewhere_or_unwritable(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.SIZE_VARIABLE, "0")
    first = computed()
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv(cache.SIZE_VARIABLE, "a lot")
    with pytest.raises(DomainError, match="TFSPDE_BASIS_CACHE_GB = 'a lot'"):
        computed()
    monkeypatch.delenv(cache.SIZE_VARIABLE)
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "elsewhere"))
    computed()
    (file,) = (tmp_path / "elsewhere").iterdir()
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(file / "below"))
    assert computed().checksum == first.checksum


def test_rounding_in_an_eigenvalue_near_zero_does_not_make_another_basis():
    first = computed(boundary=Robin(1e-9))
    lowest, *others = first.eigenvalues
    assert lowest < 1e-8
    assert first.same_as(dataclasses.replace(first, eigenvalues=(lowest + 1e-12, *others)))
    assert not first.same_as(dataclasses.replace(first, eigenvalues=(lowest + 1e-8, *others)))


def test_a_mesh_that_is_read_again_has_the_same_basis_in_memory():
    points = np.array(VERTICES, dtype=float)
    first, again = (Mesh.of(points, np.array([[0, 1, 2]])) for _ in range(2))
    assert basis.compute_basis(first, "neumann", 1) is basis.compute_basis(again, "neumann", 1)


@pytest.mark.parametrize("in_folder", [True, False])
def test_large_arrays_of_a_store_are_read_in_place_and_checked(in_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_basis, "_LARGE", 1)
    location = Location.of(tmp_path / "store" if in_folder else f"memory://{tmp_path.name}")
    first = computed()
    assert not stored_basis.is_whole(first, location)
    stored_basis.write_basis(first, location)
    kept = stored_basis.as_kept(first, location).fetch()
    np.testing.assert_equal(tuple(kept), tuple(first.fetch()))
    assert not kept.vectors.flags.owndata
    key = "basis/vectors/c/0/0"
    whole = location.read(key)
    for content in (b"", whole[:-8], bytes([whole[0] ^ 1]) + whole[1:]):
        location.write(key, content)
        assert not stored_basis.is_whole(first, location)


def test_a_plan_counts_the_basis_in_each_worker():
    keys = {"alpha": 1, "final_time": 1, "hurst": 0.5, "mu": 0, "rho": 1, "modes": 2, "steps": 4}
    needs = []
    for domain in ({"shape": "polygon", "vertices": VERTICES}, {"shape": "disc"}):
        study = tfspde.load_study({"domain": domain}, keys | {"modes": 1})
        plan = make_plan(study, stepping=False, chunk=1, budget=2**32, expected=1)
        needs.append(plan.task_bytes)
    assert needs[0] - needs[1] == sum(array.nbytes for array in computed(modes=1).fetch())


def test_workers_read_a_basis_from_the_store_and_are_not_sent_it(run, monkeypatch):
    def refuse(functions, protocol):
        raise AssertionError("the functions were pickled")

    monkeypatch.setattr(basis.Functions, "__reduce_ex__", refuse)
    keys = {"alpha": 1, "final_time": 1, "hurst": 0.5, "mu": 0, "rho": 1, "modes": 2, "steps": 4}
    keys |= {"initial": "x * y * (1 - x - y)", "trajectories": 64}
    study = tfspde.load_study({"domain": {"shape": "polygon", "vertices": VERTICES}}, keys)
    with warnings.catch_warnings(action="ignore"):  # This basis is coarse.
        assert run(study)["norm"] > 0
