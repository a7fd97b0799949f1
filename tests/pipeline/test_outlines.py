"""Outlines from GeoJSON, WKT, tables and shapely, and long ones that are simplified."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import jn_zeros
from studies import SQUARE, all_states, contents, document, ignoring

import tfspde
from tfspde.pipeline.study.domain import basis_advice, basis_of, degrees_warning, what_was_read
from tfspde.spde.space.domains import progress, simplification
from tfspde.spde.space.domains.basis import compute_basis, geometry_to_mesh

pytestmark = ignoring("time-step")
OUTER = [[0, 0], [2, 0], [2, 1.5], [0, 1]]
HOLE = [[0.4, 0.3], [0.8, 0.3], [0.6, 0.7]]
FRAME = shapely.Polygon(OUTER, [HOLE])
GEOMETRY = shapely.geometry.mapping(FRAME)


def loaded(**keys):
    return tfspde.load_study(document(**{"shape": "polygon", "lengths": None, "modes": 1} | keys))


def from_text(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return loaded(file=folder / name)


def rows(ring, separator=",", before=""):
    return "".join(f"{before}{x}{separator}{y}\n" for x, y in ring)


def collection(*geometries):
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features})


FRAMES = {
    "bare.geojson": json.dumps(GEOMETRY),
    "collection.json": collection(GEOMETRY, None),
    "heights.geojson": shapely.to_geojson(shapely.force_3d(FRAME, 7)),
    "lines.geojson": collection(*(line.__geo_interface__ for line in FRAME.boundary.geoms)),
    "boundary.wkt": FRAME.boundary.wkt,
    "rings.json": json.dumps([OUTER, HOLE]),
    "ids.csv": "shape_id,x,y\n" + rows(OUTER, before="7,") + rows(HOLE, before="8,"),
    "rounded.csv": rows([*OUTER, [0, -2e-16], *HOLE]),
    "units.csv": "y_m,x_m\n" + rows(np.flip([*OUTER, OUTER[0], *HOLE], axis=1)),
    "plain.wkt": FRAME.wkt,
    "postgis.txt": "SRID=32633;" + shapely.MultiPolygon([FRAME.reverse()]).wkt.lower(),
    "qgis.csv": f'WKT,name\n"{FRAME.wkt}",lake (north)\n',
    "closed.csv": rows([*OUTER, OUTER[0], *HOLE, HOLE[0]]),
    "gnuplot.dat": "# x y\n" + rows(OUTER, " ") + "\n" + rows(HOLE, " "),
    "matlab.txt": rows(HOLE, "\t") + "NaN\tNaN\n" + rows(OUTER, "\t"),
    "labelled.csv": "ring,x,y\n" + rows(OUTER, before="shore,") + rows(HOLE, before="isle,"),
    "german.csv": "X (m);Y (m)\n" + rows([*OUTER, OUTER[0], *HOLE], ";").replace(".", ","),
    "swapped.csv": "lat,lon\n" + rows(np.flip([*OUTER, OUTER[0], *HOLE], axis=1)),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_file_gives_the_polygon_that_its_vertices_would(name, tmp_path):
    study = from_text(tmp_path, name, FRAMES[name])
    assert study.domain.geometry == loaded(vertices=OUTER, holes=[HOLE]).domain.geometry
    (said,) = what_was_read(study.space)
    assert said.endswith(f"{name}: 2D, 7 vertices, 1 hole(s), area 2.42")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, OUTER),
        lambda path: np.savetxt(path, np.transpose(OUTER)),
        lambda path: np.savetxt(path, np.pad(OUTER, [(0, 0), (0, 1)]), delimiter=","),
        lambda path: pd.DataFrame(OUTER).to_csv(path),
        lambda path: pd.DataFrame(np.transpose(OUTER)).to_csv(path, index=False),
        lambda path: pd.DataFrame(np.pad(OUTER, [(0, 0), (0, 1)])).to_csv(path, index=False),
        lambda path: pd.DataFrame(OUTER, dtype=float).to_csv(path, index=False),
        lambda path: pd.DataFrame(OUTER, columns=["x", "y"]).assign(name="a b").to_csv(path),
        lambda path: path.write_text(json.dumps(OUTER), encoding="utf-16"),
    ],
)
def test_tables_as_numpy_and_pandas_write_them(write, tmp_path):
    write(tmp_path / "a.csv")
    assert loaded(file=tmp_path / "a.csv").domain.geometry == loaded(vertices=OUTER).domain.geometry


@pytest.mark.parametrize("key", ["vertices", "file"])
def test_a_shapely_polygon_is_taken(key):
    expected = loaded(vertices=OUTER, holes=[HOLE]).domain.geometry
    assert loaded(**{key: FRAME}).domain.geometry == expected


def test_several_polygons_are_united(tmp_path):
    boxes = [shapely.box(x, 0, x + 1, 1).__geo_interface__ for x in (0, 1, 3)]
    study = from_text(tmp_path, "a.geojson", collection(*boxes))
    assert study.domain.summary.endswith("2 parts, area 3; it is the union of 3 polygons")
    assert study.domain.geometry.measures == (3, 10)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.geojson", json.dumps(GEOMETRY)[:-9], "not whole JSON"),
        ("a.geojson", '{"vertices": []}', "not GeoJSON"),
        ("a.geojson", collection(GEOMETRY, {"type": "Point", "coordinates": [0, 0]}), "a Point"),
        ("a.geojson", collection(), "no polygon"),
        ("a.wkt", FRAME.wkt[:-3], "bracket is not closed"),
        ("a.wkt", "POLYGON ((0 0, 1 0, 1 1))", "not valid WKT"),
        ("a.wkt", "LINESTRING (0 0, 1 0, 1 1)", "encloses no area"),
        ("a.wkt", "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", r"edges cross at \(0.5, 0.5\)"),
        ("a.csv", "0,0\n1,0\n1,one\n0,1\n", "row 3 has 'one'"),
        ("a.csv", "0,0\n1,0\n1,nan\n0,1\n", "must be finite"),
        ("a.csv", "3,0,5\n1,0,6\n1,1,7\n", "name them x and y"),
        ("a.csv", "0,0\n1,-1\n2,0\n\n2,1\n1,2\n0,1\n", "empty lines may part rings"),
        ("a.csv", rows([*OUTER, OUTER[0], *np.add(HOLE, [1.5, 0])]), "rings cross"),
        ("a.csv", "0,1\n1,0\n3,0\n3,2\n1,2\n", "may be the header that pandas writes"),
        ("a.csv", "n,x,y\n1,0,0\n1,1,0\n1,1,1\n2,1,3\n2,0,4\n2,0,3\n", "column n may name rings"),
        ("a.csv", "theta,r\n0,1\n1,2\n2,1\n", "polar"),
        ("a.wkt", f"{FRAME.wkt}\nCURVEPOLYGON (CIRCULARSTRING (5 0, 7 0, 5 0))", "CURVEPOLYGON"),
        ("a.wkt", f"{FRAME.wkt}\nTRIANGLE ((5 0, 7 0, 5 1, 5 0))", "TRIANGLE"),
        ("a.json", json.dumps({"type": "Polygon", "coordinates": [[OUTER, HOLE]]}), "not GeoJSON"),
        ("a.json", '{"type": "Topology"}', "TopoJSON"),
        ("a.json", json.dumps(GEOMETRY) + json.dumps(GEOMETRY), "several JSON texts"),
        ("a.shp", "\0\0'", "export it as"),
        ("a.msh", "$MeshFormat", 'shape = "mesh"'),
    ],
)
def test_a_bad_outline_is_refused_with_its_cause(name, text, cause, tmp_path):
    with pytest.raises(tfspde.InputError, match=f"domain.file.*{cause}"):
        from_text(tmp_path, name, text)


def test_keys_that_do_not_go_together_are_named(tmp_path):
    (tmp_path / "a.wkt").write_text(FRAME.wkt)
    with pytest.raises(tfspde.InputError, match=r"domain\.holes.*keep one"):
        loaded(file=tmp_path / "a.wkt", holes=[HOLE])
    with pytest.raises(tfspde.InputError, match='write shape = "polygon"'):
        loaded(shape="mesh", file=tmp_path / "a.wkt")


@pytest.mark.parametrize(
    ("bounds", "warned"),
    [
        ((-8, 50, 2, 59), True),
        ((113, -44, 154, -10), True),
        ((-87.7, 41.8, -87.6, 41.9), True),
        ((0, 0, 100, 50), False),
        ((2, 2, 3, 3), False),
        ((500_000, 5_000_000, 501_000, 5_002_000), False),
    ],
)
def test_degrees_are_told_from_lengths(bounds, warned):
    messages = list(degrees_warning(loaded(vertices=shapely.box(*bounds)).domain))
    assert ["longitude and latitude" in message for message in messages] == [True][:warned]


AFRICA = shapely.box(-17.5, -34.8, 51.4, 37.3)
PROJECTED = {"crs": {"type": "name", "properties": {"name": "EPSG:32633"}}}


@pytest.mark.parametrize(
    ("name", "text", "warned"),
    [
        ("a.json", shapely.to_geojson(AFRICA), True),
        ("a.wkt", f"SRID=4326;{AFRICA.wkt}", True),
        ("a.csv", "lon_deg,lat_deg\n" + rows(AFRICA.exterior.coords), True),
        ("a.wkt", AFRICA.wkt, False),
        ("a.geojson", json.dumps(AFRICA.__geo_interface__ | PROJECTED), False),
        ("a.geojson", json.dumps(GEOMETRY), False),
    ],
)
def test_a_file_that_declares_degrees_is_believed(name, text, warned, tmp_path):
    assert any(degrees_warning(from_text(tmp_path, name, text).domain)) == warned


@pytest.mark.parametrize(
    ("corner", "warned"),
    [((10, 50), False), ((10.25, 50), False), ((10 / 3, 50), False), ((10.4138, 50.9871), True)],
)
def test_vertices_are_taken_for_degrees_only_with_the_digits_of_a_map(corner, warned):
    vertices = np.add(OUTER, corner).tolist()
    assert any(degrees_warning(loaded(vertices=vertices).domain)) == warned


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.fixture
def few_vertices(monkeypatch):
    """Simplify to about 50 vertices, so that the basis is cheap and its error plain."""
    monkeypatch.setattr(simplification, "_LEAST_VERTICES", 0)
    yield
    compute_basis.cache_clear()
    geometry_to_mesh.cache_clear()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_a_long_outline_is_simplified_and_the_error_counts_that(boundary, few_vertices):
    on_the_wall = {"p": {"point": circle(3000)[7].tolist()}}
    study = loaded(vertices=circle(3000), boundary=boundary, observables=on_the_wall, modes=2)
    (said,) = what_was_read(study.space)
    assert said.startswith("the outline is simplified from 3000 to 64 vertices")
    assert "simplified" in basis_advice(study.space)
    true = jn_zeros(0, 1)[0] ** 2 if boundary == "dirichlet" else 1.8411837813406593**2
    mode = 0 if boundary == "dirichlet" else 1
    error = abs(study.space.eigenvalues(2)[mode] / true - 1)
    assert error < study.space.eigenvalue_errors(2)[mode] < 10 * error
    assert np.isfinite(study.space.at_point(2, circle(3000)[7])).all()


def test_more_modes_keep_more_of_a_coastline():
    random = np.random.default_rng(1)
    spectrum = np.exp(2j * np.pi * random.random(1500)) / np.arange(1, 1501) ** 1.3
    radii = 1 + 150 * np.fft.irfft(np.append(0, spectrum))
    coast = loaded(vertices=shapely.Polygon(radii[:, None] * circle(3000))).domain.geometry
    few, many = (simplification.simplified(coast, modes) for modes in (2, 24))
    assert few.outline.vertex_count <= 500 < many.outline.vertex_count
    for each in (few, many):
        assert shapely.hausdorff_distance(each.outline.shape, coast.shape) <= each.tolerance


@pytest.mark.slow
def test_a_store_is_repaired_and_extended_without_the_file(run, tmp_path):
    path = tmp_path / "a.wkt"
    path.write_text(shapely.box(0, 0, 1, 1).wkt)
    keys = {"shape": "polygon", "file": path}
    run(document(**keys, lengths=None, modes=1, steps=4, initial="0"))
    path.unlink()
    before = contents(tmp_path / "store")
    states = all_states(tmp_path / "store")[0]
    shutil.rmtree(tmp_path / "store/basis")
    compute_basis.cache_clear()
    stored = tfspde.open_store(tmp_path / "store").study
    assert 'shape = "polygon"' in stored.to_toml()
    run(stored)
    assert contents(tmp_path / "store") == before
    run(tfspde.load_study(stored, {"trajectories": 50}))
    np.testing.assert_array_equal(all_states(tmp_path / "store")[0][:40], states)


def test_a_slow_basis_shows_progress(monkeypatch):
    monkeypatch.setattr(progress, "_PAUSE", 0)
    compute_basis.cache_clear()
    lines = []
    basis_of(loaded(**SQUARE).space, lines.append)
    assert any(line.startswith("eigenbasis: 0 of 9 functions") for line in lines)
    assert lines[-1] == "eigenbasis: estimating the errors of 9 eigenvalues"
