"""Mesh files as programs write them: each gives its own domain, or the true cause of a refusal."""

import os

import meshio
import numpy as np
import pytest
import skfem
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, y0
from studies import COARSE, DATA, document, ignoring, study_file

import tfspde
from tfspde.pipeline.study.domain import basis_of, what_was_read
from tfspde.pipeline.study.geometry import by_libraries, mesh_file
from tfspde.spde.space.domains import eigensolver, refinement
from tfspde.spde.space.domains.basis import compute_basis
from tfspde.spde.space.domains.libraries import DomainError

MESHES = DATA / "meshes"
DISC_EIGENVALUE = jn_zeros(0, 1)[0] ** 2
RING_EIGENVALUE = brentq(lambda k: j0(k) * y0(k / 2) - y0(k) * j0(k / 2), 5, 7) ** 2
# By the first word of a file's name: the size, the first eigenvalue, and the share to which the
# file's few nodes give the domain.
DOMAINS = {
    "line": (1, np.pi**2, 1e-12),
    "square": (1, 2 * np.pi**2, 1e-12),
    "half": (0.5, 5 * np.pi**2, 1e-12),
    "disc": (np.pi, DISC_EIGENVALUE, 2e-4),
    "ring": (0.75 * np.pi, RING_EIGENVALUE, 6e-4),
    "cube": (1, 3 * np.pi**2, 1e-12),
    "ball": (4 * np.pi / 3, np.pi**2, 1e-2),
    "cylinder": (np.pi, DISC_EIGENVALUE + np.pi**2, 2e-3),
}


def needs_a_process(path):
    suffixes = [each.suffixes for each in mesh_file.FORMATS if each.read is by_libraries.read]
    return path.suffix in " ".join(suffixes).split()


def intact_files():
    for path in sorted(MESHES.glob("*.*")):
        domain = path.name.partition("_")[0]
        if domain in DOMAINS and path.suffix not in (".h5", ".ele"):
            is_slow = needs_a_process(path) or domain not in ("line", "square", "half")
            yield pytest.param(path, id=path.name, marks=[pytest.mark.slow] if is_slow else [])


def loaded(path):
    return tfspde.load_study(document(shape="mesh", file=path, lengths=None, modes=1))


def written(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture
def cheap_bases(monkeypatch):
    """Bases that are good for the first eigenvalue alone."""
    monkeypatch.setattr(refinement, "_ERROR_OF_THE_FIRST", 0.1)
    monkeypatch.setattr(refinement, "_ERROR_OF_ALL", 0.1)
    monkeypatch.setattr(refinement, "_AFFORDABLE", {2: 80_000, 3: 2500})
    monkeypatch.setattr(eigensolver, "_DENSE_UP_TO", 200)
    compute_basis.cache_clear()
    yield
    compute_basis.cache_clear()


@pytest.mark.parametrize("path", list(intact_files()))
def test_a_file_gives_its_size_and_its_first_eigenvalue(path, cheap_bases):
    size, eigenvalue, size_error = DOMAINS[path.name.partition("_")[0]]
    study = loaded(path)
    region = study.domain
    assert region.geometry.measures[0] == pytest.approx(size, rel=size_error)
    space = study.space
    own_estimate = space.eigenvalue_errors(1)[0]
    assert own_estimate < (0.05 if region.dimension == 3 else 1e-3)
    assert space.eigenvalues(1)[0] == pytest.approx(eigenvalue, rel=size_error + own_estimate)


@pytest.mark.slow
def test_cells_of_high_order_give_the_disc_to_the_basis_own_accuracy():
    assert loaded(MESHES / "disc_order4.msh").space.eigenvalues(1)[0] == pytest.approx(
        DISC_EIGENVALUE, rel=5e-6
    )


SQUARES = {
    "freefem.msh": "4 2 1\n0 0 1\n1 0 1\n1 1 1\n0 1 1\n1 2 3 0\n1 3 4 0\n1 2 1\n",
    "mfem.mesh": "MFEM mesh v1.0\n# A square\ndimension\n2\nelements\n1\n1 3 0 1 2 3\n"
    "boundary\n0\nvertices\n4\n2\n0 0\n1 0\n1 1\n0 1\n",
    "one_normal.obj": "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvn 0 0 1\nf 1//1 2//1 3//1\n"
    "f -4//1 -2//1 -1//1\n",
    "colours.off": "COFF 4 1 0\n0 0 0 9 9 9\n1 0 0 9 9 9\n1 1 0 9 9 9\n0 1 0 9 9 9\n4 0 1 2 3 1\n",
}


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_small_formats_are_read(name, line_end, tmp_path):
    (tmp_path / name).write_bytes(SQUARES[name].replace("\n", line_end).encode())
    assert loaded(tmp_path / name).domain.mesh.measures == (1, 4)


@pytest.mark.parametrize("first", [0, 1])
def test_triangles_files_are_read_from_either_name(first, tmp_path):
    a, b, c, d = range(first, first + 4)
    written(tmp_path, "a.1.node", f"4 2 0 1 # points\n{a} 0 0 1\n{b} 1 0 1\n{c} 1 1 1\n{d} 0 1 1\n")
    written(tmp_path, "a.1.ele", f"2 3 1\n{a} {a} {b} {c} 0.5\n{b} {a} {c} {d} 0.5\n# triangle\n")
    for name in ("a.1.node", "a.1.ele"):
        assert loaded(tmp_path / name).domain.mesh.measures == (1, 4)
    (tmp_path / "a.1.ele").unlink()
    with pytest.raises(tfspde.InputError, match=r"cannot read .*a\.1\.ele"):
        loaded(tmp_path / "a.1.node")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("refused_only_walls.msh", "add a Physical Surface or set Mesh.SaveAll = 1"),
        ("refused_only_walls_v2.2.msh", "physical groups, Gmsh saves only their cells"),
        ("refused_one_face.msh", "add a Physical Volume"),
        ("refused_v2.2_one_partition.msh", "PartitionSplitMeshFiles = 0"),
        ("refused_v4.1_one_partition.msh", "PartitionSplitMeshFiles = 0"),
        ("refused_gmsh.ply2", r"\.ply2 are not read; save it as Gmsh's \.msh"),
        ("refused_lz4.vtu", "LZ4.*save it with ZLib or LZMA"),
        ("refused_image.vtk", "STRUCTURED_POINTS.*vtkAppendFilter"),
        ("refused_polyhedron.vtu", "polyhedra.*vtkDataSetTriangleFilter"),
        ("square_mixed.h5", r"name the \.xdmf file"),
    ],
)
def test_a_refusal_names_its_cause(name, cause):
    with pytest.raises(tfspde.InputError, match=cause):
        loaded(MESHES / name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cut.off", "OFF\n"),
        ("cut.ply", "ply\nformat binary_little_endian 1.0\n"),
        ("empty.node", ""),
        ("huge.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n99999999999\n$EndNodes\n"),
    ],
)
def test_a_file_that_ends_too_soon_is_refused(name, text, tmp_path):
    with pytest.raises(tfspde.InputError, match="not a whole mesh file"):
        loaded(written(tmp_path, name, text))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "a.msh")
    with pytest.raises(tfspde.InputError, match="a pipe"):
        loaded(tmp_path / "a.msh")


def test_a_cut_file_is_refused_or_still_whole(tmp_path):
    """OBJ is left out, as it has no counts by which a cut could be told."""
    random = np.random.default_rng(0)
    refusals = 0
    for path in sorted(MESHES.glob("square*.*")):
        if needs_a_process(path) or path.suffix in (".h5", ".obj", ".pvtu"):
            continue
        data = path.read_bytes()
        for length in random.integers(len(data), size=6):
            cut = tmp_path / path.name
            cut.write_bytes(data[:length])
            try:
                area, _ = mesh_file.read_mesh(cut).geometry.measures
            except DomainError:
                refusals += 1
            else:
                assert area == pytest.approx(1), (path.name, length)
    assert refusals > 200


TWO_TRIANGLES = meshio.Mesh(
    [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], {"triangle": np.int32([[0, 1, 2], [0, 2, 3]])}
)


@pytest.mark.slow
def test_a_file_that_is_cut_between_two_faces_is_refused(tmp_path):
    TWO_TRIANGLES.write(tmp_path / "a.ply", binary=True)
    TWO_TRIANGLES.write(tmp_path / "a.stl", binary=False)
    face_bytes = 13
    (tmp_path / "a.ply").write_bytes((tmp_path / "a.ply").read_bytes()[:-face_bytes])
    written(tmp_path, "a.stl", (tmp_path / "a.stl").read_text().rpartition("facet normal")[0])
    for name in ("a.ply", "a.stl"):
        with pytest.raises(tfspde.InputError, match="not a whole mesh file"):
            loaded(tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cut_at"), [("a.dato", "2 1 3 4"), ("a.wkt", ")))")])
def test_a_text_that_is_cut_in_its_last_cell_is_refused(name, cut_at, tmp_path):
    TWO_TRIANGLES.write(tmp_path / name)
    kept, _, _ = (tmp_path / name).read_text().rpartition(cut_at)
    with pytest.raises(tfspde.InputError, match=r"not a whole mesh file.*(no line|not closed)"):
        loaded(written(tmp_path, name, kept))


def test_spare_points_are_mentioned_where_nothing_else_shows_a_cut(tmp_path):
    kept, _, _ = SQUARES["one_normal.obj"].rpartition("f ")
    summary = loaded(written(tmp_path, "a.obj", kept)).domain.summary
    assert "area 0.5; 1 of its points are in no cell" in summary


@pytest.mark.slow
def test_the_msh_that_meshio_writes_by_default_is_read(tmp_path):
    TWO_TRIANGLES.write(tmp_path / "a.msh", file_format="ansys")
    assert loaded(tmp_path / "a.msh").domain.mesh.measures == (1, 4)


@pytest.mark.slow
def test_quadratic_cells_are_read_or_are_named_as_a_cause(tmp_path):
    nodes = "1, 0, 0\n2, 1, 0\n3, 0, 1\n4, 0.5, -0.1\n5, 0.5, 0.5\n6, 0, 0.5\n"
    text = f"*NODE\n{nodes}*ELEMENT, TYPE=CPS6\n1, 1, 2, 3, 4, 5, 6\n"
    area, _ = loaded(written(tmp_path, "a.inp", text)).domain.geometry.measures
    assert area == pytest.approx(1 / 2 + 2 / 3 * 0.1, rel=1e-5)
    text = "MeshVersionFormatted 2\nDimension 2\nTrianglesP2\n0\nEnd\n"
    with pytest.raises(tfspde.InputError, match="lacks, such as curved cells"):
        loaded(written(tmp_path, "a.mesh", text))


def test_a_mesh_may_be_repeated_with_each_view_but_not_changed(tmp_path):
    text = (MESHES / "square_v2.2.msh").read_text()
    assert loaded(written(tmp_path, "a.msh", text + text)).domain.summary.endswith("area 1")
    other = (MESHES / "square_in_two_groups.msh").read_text()
    with pytest.raises(tfspde.InputError, match="several different sections"):
        loaded(written(tmp_path, "a.msh", text + other))


def test_cells_are_joined_where_their_points_differ_by_rounding(tmp_path):
    random = np.random.default_rng(0)
    sides = np.sort([0, 1, *random.random(8)])
    square = skfem.MeshTri.init_tensor(sides, sides)
    points = square.p.T[square.t.T.ravel()]
    points += random.uniform(-2e-11, 2e-11, points.shape)
    cells = np.arange(len(points)).reshape(-1, 3)
    meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), {"triangle": cells}).write(tmp_path / "a.vtu")
    assert loaded(tmp_path / "a.vtu").domain.mesh.measures == pytest.approx((1, 4))


ABAQUS_PART = "*NODE\n1, {x}, 0\n2, 5, 0\n3, 5, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("two.inp", ABAQUS_PART.format(x=0) + ABAQUS_PART.format(x=9), "several parts"),
        ("axial.bdf", "BEGIN BULK\nCQUADX,1,1,1,2,3,4\nENDDATA\n", "the card CQUADX"),
    ],
    ids=["abaqus", "nastran"],
)
def test_what_meshio_would_skip_is_refused(name, text, cause, tmp_path):
    with pytest.raises(tfspde.InputError, match=cause):
        loaded(written(tmp_path, name, text))


@pytest.mark.slow
def test_xdmf_grids_that_share_their_points_are_all_read(tmp_path):
    def item(dimensions, numbers):
        return (
            f'<DataItem Dimensions="{dimensions}" DataType="Int" Format="XML">{numbers}</DataItem>'
        )

    def triangle(corners):
        return f'<Topology TopologyType="Triangle">{item("1 3", corners)}</Topology>'

    points = f'<Geometry GeometryType="XY">{item("4 2", "0 0 1 0 1 1 0 1")}</Geometry>'
    borrowed = '<xi:include xpointer="xpointer(//Geometry)"/>'
    text = (
        '<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
        f"<Grid>{points}{triangle('0 1 2')}</Grid><Grid>{borrowed}{triangle('0 2 3')}</Grid>"
        "</Domain></Xdmf>"
    )
    assert loaded(written(tmp_path, "a.xdmf", text)).domain.mesh.measures == (1, 4)


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("square_mixed.msh", "2D, 10 triangles and 2 quadrilaterals, area 1"),
        ("square_ghosts.vtu", "2D, 6 quadrilaterals, area 1"),
        ("square_xz.msh", "2D, 14 triangles, area 1; y is the file's z"),
        ("line_slanted.msh", "1D, 4 segments, length 1; x runs along (0.6, 0.8, 0)"),
        ("cube_hexahedra.msh", "3D, 12 hexahedra, volume 1"),
        ("disc_order2.msh", "2D, 64 triangles, area 3.14144; its curved walls are followed"),
        ("half_one_group_of_two.msh", "0.5; only 1 of the 2 surfaces of its geometry have cells"),
    ],
)
def test_what_was_read_is_said(name, sentence):
    (said,) = what_was_read(loaded(MESHES / name).space)
    assert said.startswith(f"read the mesh {MESHES / name}: ")
    assert said.endswith(sentence)


def test_cells_outside_the_domain_are_mentioned(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]]
    cells = {"triangle": [[0, 1, 2]], "line": [[0, 1], [1, 3]]}
    meshio.Mesh(np.array(points, float), cells).write(tmp_path / "a.vtu")
    assert loaded(tmp_path / "a.vtu").domain.summary.endswith("outside it: 1 segment")


def test_a_mesh_of_triangles_keeps_its_digest():
    """Stores name a mesh by this. Their release read the file with meshio."""
    for name in ("square_v2.2.msh", "square_v4.1_binary.msh", "square_gmsh.vtk"):
        theirs = meshio.read(MESHES / name, "gmsh" if name.endswith("msh") else None)
        cells = np.unique(np.sort(theirs.cells_dict["triangle"], axis=1), axis=0)
        mesh = loaded(MESHES / name).domain.mesh
        np.testing.assert_array_equal(mesh.cells, cells)
        np.testing.assert_array_equal(mesh.points, theirs.points[:, :2])


@pytest.mark.parametrize("boundary", ["dirichlet", pytest.param("neumann", marks=pytest.mark.slow)])
def test_a_line_gives_the_solution_on_a_box(boundary, tmp_path):
    points = np.array([[2, 0, 0], [3.3, 0, 0], [2.5, 0, 0]])
    meshio.Mesh(points, {"line": [[0, 2], [1, 2]]}).write(tmp_path / "a.vtu")
    keys = {"boundary": boundary, "steps": 20, "drift": "u - u^3 - u*dx(u)", "drift_grid": 6}
    keys |= {"scheme": "exponential", "sigma": "0", "rho": None}
    mesh = {"shape": "mesh", "file": tmp_path / "a.vtu", "lengths": None}
    on_box = tfspde.simulate(document(**keys, initial="x^2"), points=9, check="off")
    on_line = tfspde.simulate(document(**keys, **mesh, initial="(x - 2)^2"), points=9, check="off")
    np.testing.assert_allclose(on_line["u"], on_box["u"], atol=1e-9)
    np.testing.assert_allclose(on_line["x"], on_box["x"] + 2)
    keys |= {"drift": "u", "sigma": "1/(1 + eigenvalue)", "initial": "0", "drift_grid": None}
    norms = [tfspde.exact(document(**keys, **domain), check="off")["norm"] for domain in (mesh, {})]
    np.testing.assert_allclose(*norms, rtol=1e-12)


def test_a_stores_basis_on_stretched_cells_is_made_again_on_those(tmp_path, cheap_bases):
    strips = skfem.MeshTri.init_tensor(np.linspace(0, 1, 23), np.array([0.0, 1.0]))
    points = np.pad(strips.p.T, [(0, 0), (0, 1)])
    meshio.Mesh(points, {"triangle": strips.t.T}).write(tmp_path / "a.vtu")
    space = loaded(tmp_path / "a.vtu").space
    stored = compute_basis(space.geometry, "dirichlet", 1, keep_cells=True)
    assert not basis_of(space).same_as(stored)
    assert basis_of(space, replacing=stored).same_as(stored)


@pytest.mark.slow
@ignoring(*COARSE)
def test_a_run_says_what_it_read(tmp_path, cli):
    keys = {"shape": "mesh", "file": MESHES / "line_slanted.msh", "lengths": None}
    study = study_file(tmp_path, **keys)
    status, _, said = cli("run", study, "--out", tmp_path / "store", "--workers", 1)
    assert status == 0
    assert "1D, 4 segments, length 1" in said
    field = tfspde.open_store(tmp_path / "store").field(points=5)
    np.testing.assert_allclose(field["x"], np.linspace(1.2, 2.2, 5))
