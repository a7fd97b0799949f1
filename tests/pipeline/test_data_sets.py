"""`Store.fields`, and the export of all trajectories with their data and noise."""

import numpy as np
import plain
import pytest
import xarray as xr
from studies import contents, document

import tfspde
from tfspde.pipeline.output import data_set
from tfspde.pipeline.query import many_fields

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")

SCHEMES = ["euler", "exponential"]
STUDY = document(
    drift="-u + x",
    initial_spectrum="1/eigenvalue",
    scheme=SCHEMES,
    steps=[4, 8],
    snapshots=[0.3],
    trajectories=7,
)


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("data") / "store.zarr"
    tfspde.run(STUDY, path, client=client, chunk=3, check="off", progress=False)
    return path


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that blocks and the store's chunks end in different places."""
    monkeypatch.setattr(many_fields, "BLOCK_VALUES", 70)
    monkeypatch.setattr(data_set, "BLOCK_VALUES", 70)


def test_many_fields_are_lazy_and_are_the_single_ones(store):
    opened = tfspde.open_store(store)
    fields = opened.fields(points=17)
    assert fields.dims == ("scheme", "trajectory", "time", "x")
    assert fields.chunks[1] == (2, 1, 2, 1, 1)
    np.testing.assert_allclose(fields["time"], [0.3, 0.6])
    np.testing.assert_allclose(fields[:, 4, 0], opened.field(4, points=17, time=0.3), atol=1e-14)
    some = opened.sel(scheme="euler").fields([6, 1], 0.6, 17, level=0)
    np.testing.assert_allclose(some[1], opened.field(1, points=17, level=0)[0], atol=1e-14)
    with pytest.raises(tfspde.InputError, match="from 0 to 6"):
        opened.fields([7])
    with pytest.raises(tfspde.InputError, match="is not stored"):
        opened.fields(times=0.45)


@pytest.mark.parametrize(("name", "level"), [("data.zarr", 1), ("data.nc", 0)])
def test_a_plain_loop_over_the_exported_noise_gives_the_exported_solution(
    store, tmp_path, name, level
):
    data = xr.load_dataset(tfspde.export(store, tmp_path / name, all=True, points=9, level=level))
    functions, eigenvalues = plain.basis("dirichlet", 1.3, 6, data["x"].values)
    to_modes = np.linalg.pinv(functions)
    force = plain.Galerkin("dirichlet", [1.3], 6, 40).drift(lambda u, t, x: x - u)
    times = data["noise_time"].values
    steps = len(times) - 1
    assert steps == [4, 8][level]
    for scheme in SCHEMES:
        for trajectory in range(7):
            one = data.sel(scheme=scheme, trajectory=trajectory)
            noise = one["noise"].diff("noise_time") if scheme == "euler" else one["step_noise"]
            initial = one["initial"].values @ to_modes
            states = plain.solve(
                scheme, eigenvalues**0.7, initial, force, noise.values @ to_modes, times, steps
            )
            expected = np.array([states[steps // 2], states[-1]]) @ functions
            np.testing.assert_allclose(one["u"], expected, rtol=0, atol=1e-12)


def test_simulate_takes_back_a_noise_that_was_exported_in_float32(store, tmp_path, cli):
    out = tmp_path / "data.zarr"
    for _ in range(2):
        assert (
            cli(
                "export",
                store,
                "--all",
                "--float32",
                "--points",
                9,
                "--trajectory",
                5,
                "--out",
                out,
            )[0]
            == 0
        )
    data = xr.load_dataset(out)
    assert data["noise"].dtype == np.float32
    again = tfspde.simulate(STUDY, times=[0.3, 0.6], points=9, noise=data, check="off")
    np.testing.assert_allclose(again["u"], data["u"], rtol=0, atol=1e-6)


def test_an_export_replaces_no_store(store):
    before = contents(store.parent)
    with pytest.raises(tfspde.InputError, match="no earlier export"):
        tfspde.export(store, store, all=True)
    assert contents(store.parent) == before


def test_states_from_the_exact_law_are_exported_without_noise(tmp_path, client):
    wave = document(
        time_order=2, initial_velocity="2*sin(pi*x/1.3)", final_time=[0.3, 0.6], steps=4
    )
    store = tmp_path / "store.zarr"
    tfspde.run(wave, store, client=client, check="off", progress=False)
    with pytest.raises(tfspde.InputError, match="--stepping"):
        tfspde.export(store, tmp_path / "data.zarr", all=True)
    out = tfspde.export(
        store, tmp_path / "data.zarr", all=True, noise=False, points=3, trajectories=[2]
    )
    data = xr.load_dataset(out)
    assert set(data) == {"u", "velocity", "initial", "initial_velocity"}
    np.testing.assert_allclose(data["elapsed"], [[0.3], [0.6]])
    np.testing.assert_allclose(data["initial_velocity"][..., 1], 2)
    single = tfspde.open_store(store).field(2, points=3).sel(field="velocity")
    np.testing.assert_allclose(data["velocity"].squeeze(), single, atol=1e-14)


@pytest.mark.parametrize("scheme", ["split-euler", "euler"])
def test_a_run_that_goes_on_is_exported_from_its_own_start(run, tmp_path, scheme):
    keys = {"scheme": scheme, "drift": "sin(u)", "steps": 4, "trajectories": 2}
    run(document(**keys), "first")
    run(document(**keys, final_time=0.9), "second", start_from=tmp_path / "first")
    second = tfspde.open_store(tmp_path / "second")
    data = xr.load_dataset(tfspde.export(second, tmp_path / "data.zarr", all=True, points=9))
    np.testing.assert_allclose(data["noise_time"][[0, -1]], [0.6, 0.9])
    ends = tfspde.open_store(tmp_path / "first").fields(points=9)
    np.testing.assert_allclose(data["initial"], ends, atol=1e-14)
    noise = data["noise"].drop_attrs()
    again = tfspde.simulate(second.study, times=[0.9], points=9, noise=noise, check="off")
    np.testing.assert_allclose(again["u"], data["u"], atol=1e-13)
