import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr
from studies import COARSE, contents, document, ignoring

import tfspde

pytestmark = ignoring("uneven-levels")
STUDY = {
    "hurst": [0.1 + 0.2, 0.8],
    "alpha": [0.9, 0.5, 2 / 3],
    "lengths": [1.3, 0.8],
    "modes": [2, 3, 5],
    "steps": [2, 4, 6],
    "snapshots": [0.3],
    "observables": {"here": {"point": [0.65, 0.2]}},
}


@pytest.fixture(scope="module")
def path(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("query") / "<b>store"
    tfspde.run(document(**STUDY), path, client=client, chunk=16, progress=False, check="off")
    return path


def raw(path, level, name="final_state"):
    return xr.open_zarr(path, group=f"level_{level}")[name].load()


def on_grid(states, x, y):
    sides = [
        plain.basis("dirichlet", side, states.shape[-1], at)[0] for side, at in ((1.3, x), (0.8, y))
    ]
    return np.einsum("...ij,ix,jy->...xy", states, *sides)


def test_selection_tolerates_rounding_and_keeps_listed_axes(path):
    store = tfspde.open_store(path)
    one = store.sel(H=0.3).sel(alpha=[np.float32(2 / 3), 0.9], mu=1)
    xr.testing.assert_allclose(one.rates(), store.rates().isel(hurst=0, alpha=[2, 0]), rtol=1e-14)
    xr.testing.assert_equal(one.states(0), raw(path, 0).isel(hurst=0, alpha=[2, 0]))
    assert one.table()["alpha"].tolist() == [2 / 3, 2 / 3, 0.9, 0.9]
    with pytest.raises(tfspde.InputError, match=r"hurst = 0.31 is not stored.*0.8"):
        store.sel(hurst=0.31)
    with pytest.raises(tfspde.InputError, match="did you mean hurst"):
        store.sel(hurts=0.3)


@pytest.mark.parametrize("time", [None, 0.3])
def test_fields_and_their_statistics(path, time):
    store = tfspde.open_store(path)
    states = raw(path, 1, "snapshot").isel(time=0) if time else raw(path, 1)
    fields = on_grid(states.values, np.linspace(0, 1.3, 7), np.linspace(0, 0.8, 5))
    options = {"level": 1, "points": [7, 5], "time": time}
    np.testing.assert_allclose(store.field(33, **options), fields[:, :, 33], atol=1e-14)
    np.testing.assert_allclose(store.mean_field(**options), fields.mean(axis=2), atol=1e-14)
    np.testing.assert_allclose(
        store.variance_field(**options), fields.var(axis=2, ddof=1), atol=1e-14
    )
    np.testing.assert_allclose(
        store.point_values([0.65, 0.2], level=1, time=time), fields[..., 3, 1], atol=1e-14
    )
    np.testing.assert_allclose(store.spectrum(level=1, time=time), (states**2).mean("trajectory"))


def test_observables_and_the_spectrum_agree_with_the_results(path, client):
    store = tfspde.open_store(path, client=client)
    np.testing.assert_allclose(
        store.observable("here"), store.point_values([0.65, 0.2]), atol=1e-14
    )
    np.testing.assert_allclose(
        store.spectrum().sum(["i", "j"]), store.rates()["norm"][..., -1] ** 2
    )


@pytest.mark.slow
@ignoring("rough-noise")
@pytest.mark.parametrize("order", [0, 0.5, -1])
def test_differences_and_sobolev_norms(path, order):
    store, fine = tfspde.open_store(path), raw(path, 2)
    eigenvalues = np.pi**2 * ((fine["i"] / 1.3) ** 2 + (fine["j"] / 0.8) ** 2)
    for level in (0, 1):
        difference = fine - raw(path, level).reindex_like(fine, fill_value=0)
        xr.testing.assert_equal(store.difference(level, 2), difference)
        squares = (difference**2 * eigenvalues**order).sum(["i", "j"])
        np.testing.assert_allclose(store.distance(2, level, sobolev=order) ** 2, squares)
    np.testing.assert_allclose(
        store.rates(sobolev=order)["error"][..., 1] ** 2, squares.mean("trajectory")
    )


@pytest.mark.slow
def test_opening_is_lazy_and_reading_writes_nothing(path, tmp_path, monkeypatch):
    before = contents(path), {entry: entry.stat().st_mtime_ns for entry in [path, *path.rglob("*")]}
    with monkeypatch.context() as patch:
        patch.setattr("tfspde.pipeline.store.chunks.Chunk.read_array", None)
        store = tfspde.open_store(path)
        assert store.distance(0, 1).chunks[-1] == (16, 16, 8)
        assert "[0.9, 0.5, 0.6666666666666666]" in repr(store)
        assert "&lt;b&gt;store" in store._repr_html_()
    store.status(), store.rates(), tfspde.export(store, tmp_path / "out.nc")
    assert (
        contents(path),
        {entry: entry.stat().st_mtime_ns for entry in [path, *path.rglob("*")]},
    ) == before


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda store: store.field(40), "the store has 0 to 39"),
        (lambda store: store.field([0, 1]), r"trajectory = \[0, 1\] must be one index"),
        (lambda store: store.field(np.arange(2)), "must be one index"),
        (lambda store: store.field(0.5), "must be an integer"),
        (lambda store: store.field("1"), 'trajectory = "1" must be an integer'),
        (lambda store: store.field(level=3), "levels 0 to 2"),
        (lambda store: store.states(np.arange(2)), r"level = \[0, 1\] must be one index"),
        (lambda store: store.spectrum(level="1"), "must be an integer"),
        (lambda store: store.field(time=0.2), "not stored"),
        (lambda store: store.field(points=10**6), "fewer points"),
        (lambda store: store.field(points=[[0.1], [5.0]]), "y must lie between 0 and 0.8"),
        (lambda store: store.field(points=[0.1, 0.2]), "a list of coordinates along it"),
        (lambda store: store.field(points=[["a"], [0.1]]), "a list of coordinates along it"),
        (lambda store: store.point_values([0.1]), "one point, with 2 coordinate"),
        (lambda store: store.point_values([[0.1, 0.1], [0.2, 0.2]]), "must be one point"),
        (lambda store: store.point_values([0.1, 5]), "is not a point of the box"),
        (lambda store: store.observable("there"), "the study has here"),
        (lambda store: tfspde.export(store, "a.nc", trajectories=3), "a list of indices"),
        (lambda store: tfspde.export(store, "ftp://me:SECRET@host/a.nc"), r"me:\*\*\*@.*at a URL"),
    ],
)
def test_a_bad_query_is_told_its_mistake(path, query, message):
    with pytest.raises(tfspde.InputError, match=message):
        query(tfspde.open_store(path))


def test_export_to_csv_has_a_row_for_each_point(path, tmp_path):
    store = tfspde.open_store(path).sel(alpha=0.5)
    out = tfspde.export(store, tmp_path / "fields.CSV", points=[4, 3], trajectories=[3])
    table = pd.DataFrame(np.genfromtxt(out, delimiter=",", names=True))
    assert list(table)[:5] == ["x", "y", "mean_case0", "variance_case0", "sample_3_case0"]
    grid = table.pivot(index="x", columns="y", values="sample_3_case1")
    np.testing.assert_array_equal(grid, store.field(3, points=[4, 3])[1])
    np.testing.assert_array_equal(grid.index, np.linspace(0, 1.3, 4))


@pytest.mark.parametrize("name", ["f.npy", "f.gif", "f.h5", "f.xlsx", "f.vtk", "f.nc.gz"])
def test_export_refuses_a_format_that_it_does_not_write(path, tmp_path, name):
    with pytest.raises(tfspde.InputError, match=r"export writes \.nc, \.vtu, \.csv, and not"):
        tfspde.export(path, tmp_path / name)
    assert not list(tmp_path.iterdir())


@ignoring("few-trajectories", *COARSE)
def test_export_keeps_observables_whose_names_are_spelt_alike(run, tmp_path):
    factors = {"β": 1, "beta": 2, "beta_2": 3, "λ": 4}
    observables = {name: {"integral": f"{factor}*u"} for name, factor in factors.items()}
    run(document(steps=4, observables=observables, every=2))
    with xr.open_dataset(tfspde.export(tmp_path / "store", tmp_path / "fields")) as exported:
        spelt = {"β": "beta_3", "beta": "beta", "beta_2": "beta_2", "λ": "lambda"}
        for name, factor in factors.items():
            mean = exported[f"series_{spelt[name]}_mean"]
            assert mean.attrs["observable"] == name
            np.testing.assert_allclose(mean, exported["series_beta_mean"] * factor / 2)


def test_export_has_only_space_and_time_dimensions(path, tmp_path):
    store = tfspde.open_store(path).sel(alpha=0.5)
    with xr.open_dataset(
        tfspde.export(store, tmp_path / "all.nc", points=9, trajectories=[3])
    ) as found:
        assert found["snapshot_mean_case0"].dims == ("time", "y", "x")
        assert "hurst=0.8" in found["sample_3_case1"].attrs["case"]
        np.testing.assert_array_equal(found["sample_3_case1"].T, store.field(3, points=9)[1])
        np.testing.assert_array_equal(found["variance_case0"].T, store.variance_field(points=9)[0])
    with xr.open_dataset(tfspde.export(store.sel(hurst=0.8), tmp_path / "one.nc")) as found:
        assert {"mean", "variance", "sample_0"} < set(found.data_vars)
