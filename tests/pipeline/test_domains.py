"""Domains through the whole pipeline."""

import shutil
import sys

import meshio
import numpy as np
import pytest
import xarray as xr
from studies import (
    COARSE,
    DISC,
    L_SHAPE,
    SQUARE,
    all_states,
    assert_same_states,
    contents,
    document,
    heat,
    ignoring,
    integral,
    mesh_file,
    study_file,
    warned,
)

import tfspde
from tfspde.spde.space.domains.basis import compute_basis
from tfspde.spde.space.domains.outline import Outline

pytestmark = ignoring(*COARSE)
SMALL = L_SHAPE | {"modes": [2, 3], "steps": 8, "scheme": "exponential", "drift": "sin(u)"}


def test_a_square_polygon_gives_the_boxs_figures():
    """The two keep different modes beyond the first few, where this noise has no energy."""
    keys = {"sigma": "exp(-eigenvalue/10)", "rho": None, "modes": 5, "steps": [8, 16, 32]}
    keys |= {"initial": "sin(pi*x) * sin(2*pi*y)", "drift": "2*u"}
    box, polygon = (tfspde.exact(document(**keys, **own)) for own in ({"lengths": [1, 1]}, SQUARE))
    for name in ("error", "norm", "rate"):
        np.testing.assert_allclose(polygon[name], box[name], rtol=1e-7)


@pytest.mark.slow
def test_a_square_polygon_gives_the_boxs_nonlinear_solution(run, tmp_path):
    keys = {"sigma": "0", "rho": None, "initial": "2*sin(pi*x)*sin(pi*y)", "drift": "u - u^3"}
    keys |= {"alpha": 1, "final_time": 0.1, "modes": 7, "steps": 20, "trajectories": 1}
    run(document(**keys, lengths=[1, 1]), "box")
    run(document(**keys, **SQUARE), "polygon")
    box, polygon = (tfspde.open_store(tmp_path / n).field(points=9) for n in ("box", "polygon"))
    np.testing.assert_allclose(polygon, box, atol=1e-6)
    assert box.max() > 0.25


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("keys", [DISC, L_SHAPE], ids=["disc", "L"])
def test_runs_queries_figures_and_exports(keys, run, tmp_path):
    observables = integral("u^2") | {"p": {"point": [-0.2, 0.3], "field": "v"}}
    more = {"fields": {"v": {"drift": "u"}}, "multiplier": "1 + u/4", "snapshots": [0.3, 0.6]}
    results = run(
        document(
            **SMALL | {"shape": None, "vertices": None} | keys, **more, observables=observables
        )
    )
    store = tfspde.open_store(tmp_path / "store")
    states = store.states()
    assert states.dims == ("trajectory", "field", "mode")
    raw = xr.open_zarr(tmp_path / "store", group="level_1")["final_state"]
    np.testing.assert_array_equal(raw["eigenvalue"], store.spectrum()["eigenvalue"])
    np.testing.assert_allclose(
        store.observable("q"), (states.sel(field="u") ** 2).sum("mode"), 1e-10
    )
    at = store.point_values([-0.2, 0.3]).sel(field="v")
    np.testing.assert_allclose(store.observable("p"), at, atol=1e-14)
    np.testing.assert_allclose(store.field(3, points=[[-0.2], [0.3]]).sel(field="v").item(), at[3])
    assert np.sqrt((store.distance(0, 1) ** 2).mean()) == pytest.approx(results["error"].item())
    assert store.rates(sobolev=0.2)["error"] > results["error"]
    mean = store.mean_field(points=21).sel(field="u")
    x, y = xr.broadcast(mean["x"], mean["y"])
    outside = x**2 + y**2 > 0.64 + 1e-9 if keys is DISC else (x > 1e-9) & (y < -1e-9)
    np.testing.assert_array_equal(mean.isnull(), outside)
    with pytest.raises(tfspde.InputError, match="not a point of the"):
        store.point_values([0.7, -0.7])
    assert tfspde.figures(store)["sample_u"].axes[0].collections

    grid = xr.open_dataset(tfspde.export(store, tmp_path / "a.nc", points=21))
    np.testing.assert_array_equal(grid["mean_u"].T, mean)
    mesh = meshio.read(tfspde.export(store, tmp_path / "a.vtu", trajectories=[3]))
    corners = mesh.points[mesh.cells_dict["triangle"], :2]
    areas = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2
    assert areas.min() > 0
    assert areas.sum() == pytest.approx(np.pi * 0.64 if keys is DISC else 3, rel=1e-3)
    expected = store.point_values(mesh.points[100, :2], time=0.3).sel(field="u", trajectory=3)
    snapshot = meshio.read(tmp_path / "a_0000.vtu").point_data["sample_3_u"]
    assert snapshot[100] == pytest.approx(expected.values, abs=1e-13)
    assert np.isfinite(mesh.point_data["variance_v"]).all()
    assert 'timestep="0.3" file="a_0000.vtu"' in (tmp_path / "a.pvd").read_text()


@pytest.mark.parametrize("lengths", [[1], [1, 2], [1, 2, 3]])
def test_a_box_is_exported_as_vtu_too(lengths, run, tmp_path):
    run(document(lengths=lengths, modes=3, rho=1))
    mesh = meshio.read(tfspde.export(tmp_path / "store", tmp_path / "a.vtu", points=5))
    field = tfspde.open_store(tmp_path / "store").field(points=5)
    np.testing.assert_array_equal(mesh.point_data["sample_0"], field.values.ravel())
    sides = np.ptp(mesh.points[mesh.cells[0].data], axis=1)[:, : len(lengths)]
    np.testing.assert_allclose(sides, np.broadcast_to(np.divide(lengths, 4), sides.shape))


def test_a_masked_field_serves_as_initial_data(run, tmp_path):
    keys = DISC | {"modes": 3, "steps": 4, "boundary": "neumann"}
    run(document(**keys))
    store = tfspde.open_store(tmp_path / "store")
    keys |= {"sigma": "0", "rho": None, "drift": "0", "diffusivity": 0}
    moments = tfspde.exact_moments(document(**keys, initial=store.field(2, points=129)))
    np.testing.assert_allclose(moments["mean"], store.states()[2], atol=2e-4)


@pytest.mark.slow
def test_estimate_keeps_one_basis_for_all_terms(estimate, tmp_path):
    keys = SQUARE | {"modes": [1, 2, 4], "steps": 4, "scheme": "exponential", "initial": "0"}
    keys |= {"drift": "0", "rho": 1}
    study = document(**keys, observables=integral("u^2"))
    found = estimate(study, 2e-5)
    expected = tfspde.exact(document(**keys))["norm"][-1] ** 2
    assert abs(found["mean"] - expected) < 4 * found["mean_se"]
    assert [path.parent.name for path in tmp_path.rglob("basis")] == ["store"]
    assert tfspde.open_store(tmp_path / "store/term_1").field(points=5).notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["flipped", "deleted"])
def test_a_damaged_basis_is_rebuilt_identically(harm, run, tmp_path, cli):
    run(document(**SMALL))
    before, file = contents(tmp_path / "store"), tmp_path / "store/basis/vectors/c/0/0"
    if harm == "deleted":
        shutil.rmtree(tmp_path / "store/basis")
    else:
        file.write_bytes(before[file][:999] + bytes([before[file][999] ^ 1]) + before[file][1000:])
    status, out, _ = cli("status", tmp_path / "store")
    assert (status, "damaged: basis" in out) == (1, True)
    assert cli("rates", tmp_path / "store")[0] == 0
    with pytest.raises(tfspde.IncompleteStoreError, match="eigenbasis"):
        tfspde.open_store(tmp_path / "store").field()
    compute_basis.cache_clear()
    run(document(**SMALL))
    assert contents(tmp_path / "store") == before


@pytest.mark.slow
def test_a_store_keeps_its_basis_and_drops_trajectories_only_with_it(run, tmp_path, monkeypatch):
    run(document(**SMALL, trajectories=60), "whole")
    run(document(**SMALL), chunk=16)
    mesh = Outline.mesh
    monkeypatch.setattr(Outline, "mesh", lambda self, spacing: mesh(self, 1.1 * spacing))
    compute_basis.cache_clear()
    try:
        run(document(**SMALL, trajectories=60))
        assert_same_states(tmp_path / "store", tmp_path / "whole")
        shutil.rmtree(tmp_path / "store/basis")
        run(document(**SMALL, trajectories=60))
        run(document(**SMALL, trajectories=60), "other")
    finally:
        compute_basis.cache_clear()
    assert_same_states(tmp_path / "store", tmp_path / "other")
    assert (all_states(tmp_path / "store")[1] != all_states(tmp_path / "whole")[1]).all()
    assert tfspde.open_store(tmp_path / "store").status().complete


@pytest.mark.slow
def test_a_mesh_is_kept_in_the_store_and_a_changed_one_refused(run, tmp_path):
    keys = mesh_file(tmp_path / "a.msh", 2, 2, file_format="gmsh22") | {"modes": 2}
    run(document(**keys))
    mesh_file(tmp_path / "a.msh", 3, 2, file_format="gmsh22")
    with pytest.raises(tfspde.InputError, match=r"domain\.file"):
        run(document(**keys))
    (tmp_path / "a.msh").unlink()
    stored = tfspde.open_store(tmp_path / "store")
    assert stored.status().complete
    run(tfspde.load_study(stored.study, {"trajectories": 50}), "again")
    np.testing.assert_array_equal(all_states(tmp_path / "again")[0][:40], stored.states(0))


@pytest.mark.slow
def test_a_store_is_overwritten_by_its_own_study(run, tmp_path):
    run(document(**SQUARE, modes=2, initial="0"))
    before = contents(tmp_path / "store")
    run(tfspde.open_store(tmp_path / "store").study, overwrite=True)
    assert contents(tmp_path / "store") == before


@pytest.mark.slow
def test_a_coarse_basis_is_warned_of(run, tmp_path):
    keys = mesh_file(tmp_path / "cube.vtk", 4, 3) | {"modes": [1, 2], "scheme": "exponential"}
    keys |= {"sigma": "1/eigenvalue", "steps": 1}
    with warned("basis-error"):
        found = tfspde.exact(heat(**keys))
    true = np.sqrt(sum(3 / 2 / (n * np.pi**2) ** 3 for n in (6, 9, 11)))
    assert 1e-3 < abs(found["error"] / true - 1) < 0.02
    run(heat(**keys, trajectories=30))
    assert (
        len(tfspde.figures(tmp_path / "store")["mean"].axes[0].collections[0].get_segments()) > 16
    )


@pytest.mark.slow
def test_the_papers_bound_holds_on_the_l_shape():
    keys = {
        "modes": [2, 3, 4, 6],
        "steps": 16,
        "scheme": "exponential",
        "initial": "0",
        "drift": "0",
    }
    results = tfspde.exact(document(**L_SHAPE, **keys, alpha=0.5, hurst=0.8, rho=0.75))
    assert results["rate_bound"] == pytest.approx(1.3)


BOW_TIE = [[0, 0], [1, 1], [1, 0], [0, 1]]
HOLE = [[0.2, 0.2], [0.4, 0.2], [0.2, 0.4]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SQUARE | {"vertices": BOW_TIE}, r"vertices.*edges cross at \(0.5, 0.5\)"),
        (SQUARE | {"vertices": [[0, 0], [1, 1], [0, 0]]}, "at least 3"),
        (SQUARE | {"vertices": [[0, 0], [1, 1], [2, 2]]}, "edges cross"),
        (SQUARE | {"vertices": [[0, 0, 0], [1, 1, 0], [2, 0, 0]]}, "pairs"),
        (SQUARE | {"vertices": None}, "vertices: it is missing"),
        (SQUARE | {"holes": [np.add(HOLE, 2)]}, "holes.*a hole lies outside"),
        (SQUARE | {"holes": [np.add(HOLE, 0.7)]}, "holes.*edges cross"),
        (SQUARE | {"holes": [np.subtract(HOLE, [0.2, 0.1])]}, "holes"),
        (SQUARE | {"holes": [[[0, 0], [0.4, 0.2], [0.2, 0.4]]]}, "touches"),
        (SQUARE | {"holes": HOLE, "observables": {"p": {"point": [0.25, 0.25]}}}, "not a point"),
        (DISC | {"observables": {"p": {"point": [0.7, 0.7]}}}, "not a point of the disc"),
        (DISC | {"radius": -1}, "radius = -1"),
        (DISC | {"vertices": HOLE}, "a disc has no vertices"),
        (DISC | {"shape": "ellipse"}, "disc, polygon, mesh"),
        (DISC | {"shape": None}, "shape: it is missing"),
        (DISC | {"lengths": [1, 1]}, "in place of equation.lengths"),
        (DISC | {"boundary": "periodic"}, "needs a box"),
        (DISC | {"sigma": "1/i"}, "i is not known"),
        (DISC | {"parameters": {"mode": 1}}, "taken"),
        (DISC | {"drift": "dx(dx(u^2))", "boundary": "neumann"}, "use laplacian"),
        (DISC | {"initial": np.diag([1, np.nan, 1])}, "NaN at"),
        (L_SHAPE | {"modes": 55}, "the limit is 54"),
        (DISC | {"shape": "mesh", "radius": None, "file": "none.msh"}, "cannot read"),
    ],
)
def test_bad_domains_are_refused(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.exact(document(**keys))


POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0], [0.3, 0.1, 1.0]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"vertex": [[0]]}, "no cells"),
        ({"line": [[0, 1], [1, 2]]}, "not on one straight line"),
        ({"quad": [[0, 2, 1, 3]]}, "overlap"),
        ({"triangle": [[0, 1, 2], [0, 1, 5]]}, "does not lie in one plane"),
        ({"triangle": [[0, 4, 2]]}, "no area"),
        ({"triangle": [[0, 1, 2], [0, 4, 3], [4, 2, 3]]}, "without sharing their corners"),
        ({"triangle": [[0, 1, 2], [0, 1, 3]]}, "overlap"),
    ],
)
def test_bad_meshes_are_refused(cells, message, tmp_path, cli):
    meshio.Mesh(POINTS, cells).write(tmp_path / "a.vtu")
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.load_study(document(shape="mesh", file=tmp_path / "a.vtu", lengths=None))


@pytest.mark.parametrize(
    "content", [b"", b"hello", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n"]
)
def test_a_file_that_is_no_mesh_is_refused(content, tmp_path, cli):
    keys = mesh_file(tmp_path / "a.msh", 1, 2, file_format="gmsh22")
    path = study_file(tmp_path, **keys)
    (tmp_path / "a.msh").write_bytes(content)
    status, out, error = cli("exact", path)
    assert (status, out) == (2, "")
    assert "not a whole mesh file" in error


def test_meshes_as_programs_save_them(tmp_path):
    """With boundary lines, unused points, and points of its own for each cell."""
    cells = np.array([[0, 1, 2], [0, 3, 2]])
    meshio.Mesh(POINTS, {"triangle": cells, "line": [[0, 1]]}).write(tmp_path / "a.vtk")
    meshio.Mesh(POINTS[cells.ravel()], {"triangle": [[0, 1, 2], [3, 4, 5]]}).write(
        tmp_path / "b.vtu"
    )
    for name in ("a.vtk", "b.vtu"):
        mesh = tfspde.load_study(
            document(shape="mesh", file=tmp_path / name, lengths=None)
        ).domain.mesh
        assert (mesh.points.shape, mesh.measures) == ((4, 2), (1, 4))


def test_a_domain_survives_its_file_and_a_missing_library_is_named(tmp_path, monkeypatch):
    keys = SQUARE | {"holes": [HOLE]}
    loaded = tfspde.load_study(study_file(tmp_path, **keys))
    assert not loaded.differences(tfspde.load_study(document(**keys)))
    assert loaded.domain.description == "polygon with 4 vertices and 1 hole(s)"
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(tfspde.InputError, match="its extra `domains`"):
        tfspde.load_study(document(**keys))
