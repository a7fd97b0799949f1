import importlib
import sys

import numpy as np
import pytest
import xarray as xr
from studies import COARSE, all_states, assert_same_states, codes, document, ignoring, reference

import tfspde


def assert_within_sampling_error(found, exact):
    assert (np.abs(found["error"] - exact["error"]) < 4 * found["error_se"]).all()
    assert (np.abs(found["rate"] - exact["rate"]) < 4 * found["rate_se"])[..., 1:].all()


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"scheme": "split-euler"},
        {"scheme": "euler"},
        {"scheme": "exponential"},
        {"noise_steps": 36, "stop_one_step_short": True},
        {"modes": [2, 4, 6], "steps": 5, "lengths": [1, 2], "scheme": "exponential"},
        {"modes": [4, 6, 9], "lengths": [1, 2, 0.5], "boundary": "periodic", "rho": 1},
    ],
)
def test_run_agrees_with_exact(run, changes, stepping):
    study = document(hurst=[0.3, 1.6], drift="1 - u", trajectories=1000, **changes)
    assert_within_sampling_error(run(study, stepping=stepping), tfspde.exact(study, check="off"))


@pytest.mark.slow
@ignoring(*COARSE)
def test_the_whole_paper_agrees_with_the_reference(client, tmp_path):
    results = tfspde.paper(tmp_path, trajectories=100, client=client, progress=False)
    rows = reference("paper_tables.csv")

    def column(name):
        return np.concatenate(
            [each[name].values.ravel() for each in results.values() if name in each]
        )

    exact = [row["exact_as_published"] for row in rows]
    assert (np.abs(column("error") - exact) < 4 * column("error_se")).all()
    assert column("published").tolist() == [row["published"] for row in rows]
    at_end = [row["exact_at_final_time"] for row in rows[:24]]
    np.testing.assert_allclose(column("error_at_final_time"), at_end, rtol=1e-6)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "changes", [{}, {"drift": "sin(u)"}, {"drift": "u^2", "scheme": "exponential"}]
)
@ignoring("few-trajectories")
def test_a_trajectory_depends_on_its_seed_index_and_case_alone(run, tmp_path, changes):
    study = document(hurst=[0.4, 0.9], **changes)
    whole, pieces = run(study, "whole"), run(study, "pieces", chunk=7)
    assert_same_states(tmp_path / "whole", tmp_path / "pieces")
    xr.testing.assert_allclose(whole, pieces, rtol=1e-12, atol=0)
    run(document(hurst=0.9, trajectories=9, **changes), "alone", chunk=1)
    np.testing.assert_array_equal(
        all_states(tmp_path / "alone")[1], all_states(tmp_path / "whole")[1][1, :9]
    )
    assert (
        run(document(hurst=[0.4, 0.9], seed=4, **changes), "other")["error"] != whole["error"]
    ).all()


def test_xarray_alone_reads_the_store_and_finds_the_same_errors(run, tmp_path):
    results = run(document(hurst=[0.9, 0.4], modes=[4, 6, 9], lengths=[1, 2]), chunk=16)
    root = xr.open_zarr(tmp_path / "store")
    xr.testing.assert_equal(root, results)
    assert root.attrs["format_version"] == 4
    coarse, fine = (
        xr.open_zarr(tmp_path / "store", group=f"level_{n}")["final_state"] for n in (1, 2)
    )
    assert fine.dims == ("hurst", "trajectory", "i", "j")
    squares = ((fine - coarse.reindex_like(fine, fill_value=0)) ** 2).sum(["i", "j"])
    np.testing.assert_allclose(np.sqrt(squares.mean("trajectory")), root["error"][:, 1], rtol=1e-13)
    rate = np.log(root["error"][:, 0] / root["error"][:, 1]) / np.log(6 / 4)
    np.testing.assert_allclose(root["rate"][:, 1], rate, rtol=1e-12)
    assert set(xr.open_datatree(tmp_path / "store", engine="zarr").children) == {
        "level_0",
        "level_1",
        "level_2",
    }


def test_a_swept_parameter_gives_what_its_value_gives(run):
    swept = run(document(drift="u - λ*u^3", parameters={"λ": [0, 2]}, initial="λ*x/4"))
    for value in (0, 2):
        alone = run(document(drift=f"u - {value}*u^3", initial=f"{value}*x/4"), f"alone{value}")
        np.testing.assert_allclose(swept["error"].sel(λ=value), alone["error"], rtol=1e-12)


def test_callables_from_a_notebook_or_a_local_file(run, tmp_path, monkeypatch):
    (tmp_path / "my_helpers.py").write_text("def cube(v):\n    return v**3\n")
    (tmp_path / "my_model.py").write_text(
        "import my_helpers\ndef f(u, a):\n    return u - a * my_helpers.cube(u)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from_file = importlib.import_module("my_model").f
    settings = {"parameters": {"a": [1, 2]}, "drift_grid": 2}
    expected = run(document(drift="u - a*u^3", **settings))["error"]
    for name, drift in {"file": from_file, "closure": lambda v, a: v - a * v**3}.items():
        np.testing.assert_allclose(
            run(document(drift=drift, **settings), name)["error"], expected, rtol=1e-10
        )
    del sys.modules["my_model"], sys.modules["my_helpers"]
    np.testing.assert_allclose(
        tfspde.open_store(tmp_path / "file").rates()["error"], expected, rtol=1e-10
    )
    with pytest.raises(tfspde.InputError, match=r"equation\.drift"):
        run(document(drift=lambda u, a: u - 1.001 * a * u**3, **settings), "closure")
    assert run(document(drift=np.sin), "ufunc")["error"].min() > 0


def test_an_error_in_a_callable_is_reported_with_its_case(run):
    def drift(u, t):
        return u if t != 0.15 else {}["boom"]

    with pytest.raises(tfspde.RunError, match=r"hurst=0\.7.*KeyError: 'boom'"):
        run(document(drift=drift))


@pytest.mark.slow
def test_initial_data_from_an_array_a_file_or_coefficients(run, tmp_path):
    expected = run(document())["error"]
    samples = np.linspace(0, 1.3, 7) ** 2
    np.save(tmp_path / "u0.npy", samples)
    k = np.arange(1, 10) * np.pi / 1.3
    sign = (-1.0) ** np.arange(1, 10)
    coefficients = np.sqrt(2 / 1.3) * (-sign * 1.3**2 / k + 2 * (sign - 1) / k**3)
    given = {
        "array": {"initial": samples},
        "file": {"initial": str(tmp_path / "u0.npy")},
        "modes": {"initial": None, "initial_coefficients": coefficients},
    }
    for name, changes in given.items():
        np.testing.assert_allclose(run(document(**changes), name)["error"], expected, rtol=1e-11)
    (tmp_path / "u0.npy").unlink()
    again = run(tfspde.open_store(tmp_path / "file").study, "again")
    np.testing.assert_allclose(again["error"], expected, rtol=1e-11)
    with pytest.raises(tfspde.InputError, match=r"equation\.initial"):
        run(document(initial=2 * samples), "array")


def test_the_constant_mode_gets_noise_only_if_sigma_is_finite_there(run, tmp_path):
    still = {"boundary": "neumann", "drift": "0", "initial": "2", "trajectories": 500}
    run(document(**still))
    np.testing.assert_allclose(all_states(tmp_path / "store")[0][:, 0], 2 * np.sqrt(1.3))
    run(document(sigma="1/(1 + eigenvalue)", hurst=0.5, mu=0, **still), "walk")
    assert abs(all_states(tmp_path / "walk")[0][:, 0].var() / 0.6 - 1) < 4 * np.sqrt(2 / 500)


@pytest.mark.slow
def test_a_blow_up_is_reported_stored_and_never_averaged_away(run, tmp_path):
    changes = {
        "drift": "-u^3",
        "initial": "0",
        "sigma": "a/i",
        "steps": [10, 20],
        "trajectories": 200,
    }
    study = document(parameters={"a": [0.1, 25]}, observables={"m": {"integral": "u"}}, **changes)
    for _ in range(2):
        with pytest.raises(
            tfspde.BlowUpError,
            match=r"a=25: \d+ of 200.*trajectory \d+ at t = .*unstable.*try \d+ steps",
        ) as caught:
            run(study, chunk=64)
    results, level = (
        caught.value.results,
        xr.open_zarr(tmp_path / "store", group="level_0").sel(a=25),
    )
    assert np.isfinite(results["error"].sel(a=0.1)).all()
    assert np.isinf(results["error"].sel(a=25)).all()
    assert np.isnan(results["m_mean"].sel(a=25)).all()
    blown = np.isposinf(level["final_state"]).all("i")
    assert 0 < blown.sum() <= results["blown_up"].sel(a=25) < 200
    assert (level["blow_up_time"].notnull() == blown).all()
    store = tfspde.open_store(tmp_path / "store")
    assert store.status().complete
    with pytest.raises(tfspde.BlowUpError):
        store.mean_field(level=0)
    with pytest.warns(tfspde.StudyWarning, match="blew up"):
        assert "blew up" in tfspde.report(store, tmp_path / "report.html").read_text()


@ignoring(*COARSE)
def test_a_coarse_drift_grid_is_warned_of(run):
    wild = {
        "drift": "90*sin(u)",
        "initial": "60*sin(pi*x/1.3)",
        "steps": 128,
        "final_time": 0.1,
    }
    with pytest.warns(tfspde.StudyWarning, match="raise discretization.drift_grid"):
        run(document(**wild), check="auto")
    assert "aliasing" not in codes(run(document(drift_grid=8, **wild), "finer", check="auto"))


def test_observables_have_the_exact_means_and_weak_rates(run):
    observables = {"energy": {"integral": "u^2"}, "middle": {"point": [0.5]}}
    study = document(observables=observables, steps=[8, 16, 32], trajectories=2000)
    found = run(study)
    laws = [tfspde.exact_moments(study, level=level) for level in range(3)]
    shape = np.sqrt(2 / 1.3) * np.sin(np.arange(1, 7) * np.pi * 0.5 / 1.3)
    exact = {
        "energy": np.array([(law["variance"] + law["mean"] ** 2).sum() for law in laws]),
        "middle": np.array([law["mean"].values @ shape for law in laws]),
    }
    for name, means in exact.items():
        changes = np.diff(means)
        expected = {
            "mean": means,
            "weak_error": changes,
            "weak_rate": np.log2(abs(changes[0] / changes[1])),
        }
        for figure, value in expected.items():
            gap = np.abs(found[f"{name}_{figure}"] - value) / found[f"{name}_{figure}_se"]
            assert gap.max() < 4, (name, figure)


def test_an_observable_that_is_undefined_gives_no_mean(run):
    with pytest.warns(tfspde.StudyWarning, match="root is not finite"):
        found = run(document(observables={"root": {"integral": "sqrt(u - 0.2)"}}))
    assert not np.isfinite(found["root_mean"]).any()


@pytest.mark.slow
def test_a_tolerance_is_reached_case_by_case_whatever_the_chunks(run, tmp_path):
    study = document(hurst=[0.3, 1.5], tolerance=0.01, trajectories=2)
    found = run(study)
    assert (found["error_se"] <= 0.01 * found["error"]).all()
    assert (found["error_se"] / found["error"]).max("pair").min() > 0.008
    assert len(set(found["trajectories"].values)) == 2
    for name, chunk in (("store", None), ("other", 77)):
        xr.testing.assert_allclose(run(study, name, chunk=chunk), found, rtol=1e-12, atol=0)
    xr.testing.assert_allclose(
        tfspde.open_store(tmp_path / "store").rates(), found, rtol=1e-12, atol=0
    )


def test_an_ensembles_tolerance_is_on_its_observables_and_has_a_cap(run):
    ensemble = {"steps": 400, "observables": {"energy": {"integral": "u^2"}}, "tolerance": 0.03}
    found = run(document(**ensemble))
    assert 0.02 < (found["energy_mean_se"] / found["energy_mean"]).item() <= 0.03
    with pytest.warns(tfspde.StudyWarning, match="raise sampling.max_trajectories"):
        assert run(document(max_trajectories=90, **ensemble), "capped")["trajectories"] == 90


def test_one_trajectory_has_no_error_bars(run):
    found = run(document(trajectories=1))
    assert np.isfinite(found["error"]).all()
    assert np.isnan([found["error_se"], found["rate_se"], found["error_low"]]).all()


@ignoring(*COARSE)
def test_chunks_shrink_to_fit_the_memory_budget(run, tmp_path):
    study = document(lengths=[1, 1], modes=300, steps=[1, 2], trajectories=3)
    run(study, memory="296MB")
    assert (
        xr.open_zarr(tmp_path / "store", group="level_0")["final_state"].encoding["chunks"][0] == 1
    )
    with pytest.raises(tfspde.InputError, match="of memory"):
        run(study, "small", memory="280MB")
    assert not (tmp_path / "small").exists()
