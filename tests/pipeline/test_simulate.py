"""`simulate`, observables over time, and swept schemes."""

import base64
import csv
import io
import json

import numpy as np
import pytest
import xarray as xr
from studies import COARSE, DISC, ONE_MODE, codes, document, heat, ignoring, integral, warned

import tfspde

pytestmark = ignoring(*COARSE)
OBSERVABLES = integral("u^2") | {"p": {"point": [0.4]}, "w": {"integral": "x*cos(u)"}}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "keys",
    [
        {"hurst": [0.3, 0.8]},
        {"modes": [4, 6, 9], "lengths": [1, 2], "drift": "sin(u)", "scheme": "exponential"},
        {"fields": {"v": {"drift": "u", "sigma": "1/i"}}, "initial_spectrum": "1/i^4"},
        DISC | {"time_order": 2, "modes": 2},
    ],
)
def test_simulate_gives_the_trajectories_of_a_stepped_run(keys, run, tmp_path):
    study = document(**keys | {"steps": [8, 12, 18]}, snapshots=[0.3])
    run(study, stepping=True)
    store, found = tfspde.open_store(tmp_path / "store"), tfspde.simulate(study, [2, 11], points=7)
    np.testing.assert_allclose(found["time"], np.linspace(0, 0.6, 19))
    for step, time in ((9, 0.3), (18, None)):
        expected = store.field(11, points=7, time=time)
        for name, field in found.sel(trajectory=11).isel(time=step).items():
            own = expected.sel(field=name) if "field" in expected.dims else expected
            assert field.dims == own.dims
            np.testing.assert_allclose(field, own, atol=1e-14)
    some = tfspde.simulate(study, 12, [0.6, 0.1], 7, check="off")
    np.testing.assert_allclose(
        some["u"].sel(trajectory=[2, 11]), found["u"].isel(time=[18, 3]), atol=1e-14
    )


@pytest.mark.parametrize(
    "keys", [{"scheme": "euler"}, {"hurst": 0.5, "mu": 0, "scheme": "exponential"}]
)
def test_with_no_decay_and_no_drift_the_solution_is_its_noise(keys):
    more = {"fields": {"v": {"sigma": "1/i^2", "diffusivity": 0}}, "drift": "0", "initial": "0"}
    found = tfspde.simulate(document(**keys, **more, diffusivity=0, steps=[40, 60]), 3, noise=True)
    assert found["u"].std() > 0.01
    np.testing.assert_allclose(found["noise"], found["u"], atol=1e-14)
    np.testing.assert_allclose(found["noise_v"], found["v"], atol=1e-14)


@pytest.mark.slow
def test_an_exponential_schemes_noise_has_its_joint_law_with_the_solution():
    """For du = -a u dt + dW with aτ = 2.5."""
    keys = ONE_MODE | {"alpha": None, "operator": "5", "steps": 2, "scheme": "exponential"}
    found = tfspde.simulate(heat(**keys), count := 4000, 1, 1, noise=True, check="off").squeeze()
    u, w = found["u"].values, found["noise"].values
    for samples, mean in ((w * w, 1), (u * w, -np.expm1(-5) / 5), (u * u, -np.expm1(-10) / 10)):
        assert abs(samples.mean() - mean) < 4 * samples.std() / np.sqrt(count)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"lengths": [1, 1], "modes": 64, "steps": 1000}, {"trajectories": 10**6}, "take 133 TB"),
        ({}, {"times": [-0.1]}, "-0.1 is outside the steps"),
        ({}, {"times": [0.8]}, "0.8 is outside the steps, which go from 0 to 0.6"),
        ({}, {"times": []}, "selects nothing"),
        ({}, {"trajectories": 0}, "a count"),
        ({}, {"trajectories": 1.5}, "a count"),
        ({"scheme": "exponential", "steps": 40000}, {"noise": True, "times": 0}, "32768 steps"),
        ({"fields": {"time": {}}}, {}, "two variables called time"),
    ],
)
def test_simulate_refuses(keys, options, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.simulate(document(**keys), **options)


def test_times_are_moved_to_the_nearest_steps_and_labelled_with_those():
    wanted = np.linspace(0, 0.6, 30)
    every_step = tfspde.simulate(document(steps=100), check="off")
    nearest = tfspde.simulate(document(steps=100), times=wanted, check="off")
    xr.testing.assert_allclose(nearest, every_step.sel(time=wanted, method="nearest"))
    swept = tfspde.simulate(document(steps=10, final_time=[1, 2]), times=0.33, check="off")
    np.testing.assert_allclose(swept["elapsed"], [[0.3], [0.4]])


def test_simulate_warns_of_stiffness_and_blow_ups():
    with warned("time-step"):
        tfspde.simulate(
            heat(**ONE_MODE, steps=80, drift="100*(u-u^3)", initial="0.9", sigma="0.01")
        )
    with warned("blow-up"):
        found = tfspde.simulate(heat(**ONE_MODE, steps=200, drift="u^2", initial="2", sigma="0"))
    assert np.isfinite(found["u"].sel(time=0.4)).all()
    assert np.isinf(found["u"].sel(time=1)).all()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("drift", ["sin(u)", lambda u: np.sin(u)], ids=["text", "function"])
def test_series_are_the_observables_of_the_states_on_the_way(drift, run, tmp_path):
    keys = {"drift": drift, "steps": [6, 12], "observables": OBSERVABLES, "hurst": [0.4, 0.8]}
    plain = run(document(**keys, snapshots=[0, 0.2]), "plain", chunk=16)
    xr.testing.assert_equal(run(document(**keys, every=2), chunk=16), plain)
    store, other = (tfspde.open_store(tmp_path / name) for name in ("store", "plain"))
    for level, count in ((0, 4), (1, 7)):
        series = store.series("q", level)
        np.testing.assert_allclose(series["time"], np.linspace(0, 0.6, count))
        squares = (other.snapshots(level) ** 2).sum("i")
        np.testing.assert_allclose(series.sel(time=[0, 0.2], method="nearest"), squares, rtol=1e-12)
        for name in OBSERVABLES:
            np.testing.assert_allclose(
                store.series(name, level)[..., -1], store.observable(name, level), 1e-12
            )
    means = store.series_mean("w")
    for part in ("", "_se", "_low", "_high"):
        np.testing.assert_allclose(means[f"mean{part}"][:, -1], plain[f"w_mean{part}"][:, -1], 1e-9)
    assert (means["mean_se"][:, 0] < 1e-15).all()
    exported = xr.open_dataset(tfspde.export(store.sel(hurst=0.8), tmp_path / "a.nc"))
    np.testing.assert_array_equal(exported["series_w_mean"], means["mean"].sel(hurst=0.8))
    np.testing.assert_array_equal(exported["series_time"], means["time"])
    (tmp_path / "store/series_1/p/c/1/2/0").unlink()
    assert not store.status().complete
    run(document(**keys, every=2))
    assert store.status().complete


@pytest.mark.slow
def test_the_mean_of_a_series_has_sound_intervals_or_none(run, tmp_path):
    """E u² = t for a Brownian motion, which is seldom beyond 0.9 at first."""
    observables = integral("u^2") | {"event": {"integral": "u > 0.9"}}
    keys = ONE_MODE | {"steps": 200_000, "every": 5000, "trajectories": 100, "diffusivity": 1}
    run(heat(**keys, observables=observables, final_time=[1, 2]))
    store = tfspde.open_store(tmp_path / "store")
    found = store.series_mean("q")
    assert (abs(found["mean"] - found["elapsed"]) <= 4 * found["mean_se"]).all()
    with warned("no-variance", "heavy-tail"):
        event = store.sel(final_time=1).series_mean("event")
    assert event["mean_se"][:2].isnull().values.tolist() == [False, True]
    with pytest.raises(tfspde.InputError, match=r"there are no \[observables\]"):
        tfspde.load_study(document(every=2))


SCHEMES = ["euler", "split-euler", "exponential", "exponential-rk2"]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("noise", [{"hurst": 0.5, "mu": 0}, {"hurst": 0.3}, {"hurst": 1.6}])
@pytest.mark.parametrize("steps", [[50, 100], [1500, 3000]])
def test_swept_schemes_share_their_noise(noise, steps, run, tmp_path):
    run(document(**noise, scheme=SCHEMES, steps=steps, modes=3, drift="sin(u)"))
    states = tfspde.open_store(tmp_path / "store").states().compute()
    gaps = abs(states - states.sel(scheme="euler")) / states.std("trajectory")
    # Unrelated paths would be about 1 apart. The fastest mode has aτ = 9.6/steps.
    assert 0 < gaps.max() < 100 / steps[-1]


def test_swept_schemes_through_the_pipeline(run, tmp_path, cli):
    study = document(scheme=SCHEMES[::2], hurst=[0.4, 0.8], steps=[16, 32, 64], trajectories=300)
    found, expected = run(study), tfspde.exact(study, check="off")
    assert (abs(found["error"] - expected["error"]) < 4 * found["error_se"]).all()
    alone = tfspde.exact(document(scheme="exponential", hurst=0.8, steps=[16, 32, 64]), check="off")
    np.testing.assert_array_equal(
        expected["error"].sel(scheme="exponential", hurst=0.8), alone["error"]
    )
    assert xr.open_zarr(tmp_path / "store")["scheme"].values.tolist() == [0, 1]
    status, out, _ = cli("rates", tmp_path / "store", "--where", "scheme=euler", "--format", "csv")
    assert (status, {row["scheme"] for row in csv.DictReader(io.StringIO(out))}) == (0, {"euler"})
    assert json.loads(tfspde.format_table(found, "json"))[2]["scheme"] == "exponential"
    for form in ("table", "latex"):
        assert "exponential" in tfspde.format_table(found, form)
    drawn = tfspde.figures(tmp_path / "store")
    assert len(drawn["cost"].axes[0].containers) == len(drawn["errors"].axes[0].containers) == 4
    assert not codes(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "names"), [({}, {"space_time", "snapshots"}), ({"lengths": [1, 1]}, {"snapshots"})]
)
def test_the_report_shows_time(keys, names, run, tmp_path):
    from PIL import Image

    run(document(**keys, steps=6, snapshots=[0, 0.2, 0.4, 0.6], every=1, observables=integral("u")))
    drawn = tfspde.figures(tmp_path / "store")
    assert names | {"series_q", "histogram_q"} <= drawn.keys()
    assert drawn["series_q"]._repr_png_().startswith(b"\x89PNG")
    page = tfspde.report(tmp_path / "store", tmp_path / "a.html").read_text()
    films = [part.partition('"')[0] for part in page.split("data:image/gif;base64,")[1:]]
    frames = [Image.open(io.BytesIO(base64.b64decode(film))).n_frames for film in films]
    assert frames == [4] * bool(keys)
    exported = xr.open_dataset(tfspde.export(tmp_path / "store", tmp_path / "a.nc", points=5))
    expected = tfspde.open_store(tmp_path / "store").variance_field(points=5, time=0.4)
    np.testing.assert_allclose(exported["snapshot_variance"].sel(time=0.4).T, expected)
