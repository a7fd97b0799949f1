"""`fit_paths` and `fit` find what made the data, and say when they cannot."""

import dataclasses
import json
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from fitting_references import Field
from scipy.linalg import toeplitz
from scipy.stats import chi2, multivariate_normal

import tfspde
from tfspde.pipeline.fitting import diagonal
from tfspde.pipeline.study.problems import study_cases

HEAT = {
    "equation": {"alpha": 0.8, "diffusivity": 0.2, "lengths": [1], "final_time": 3},
    "noise": {"hurst": 0.7, "mu": 2, "rho": 0.3},
    "discretization": {"modes": 5, "steps": 60, "scheme": "exponential"},
}


def heat(**changes):
    return tfspde.load_study(HEAT, changes)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=tfspde.StudyWarning):
        return function(*arguments, **options)


def simulated(study, **options):
    return quietly(tfspde.simulate, study, check="off", **options)["u"]


def codes(result):
    return {finding["code"] for finding in json.loads(result.attrs["warnings"])}


def drawn(steps, hurst=0.7, mu=0.1, law="tempered", paths=1):
    """With unit steps, and the covariance of its increments."""
    row = tfspde.increment_covariance(hurst=hurst, mu=mu, step=1, lags=steps, law=law)
    covariance = toeplitz(row)
    normals = np.random.default_rng(5).normal(size=(paths, steps))
    increments = normals @ np.linalg.cholesky(covariance).T
    return np.cumsum(np.pad(increments, [(0, 0), (1, 0)]), axis=1), covariance


def assert_finds(result, **truth):
    for name, value in truth.items():
        assert abs(result[name] - value) < 4 * result[f"{name}_se"], name
        assert result[f"{name}_low"] <= result[name] <= result[f"{name}_high"]
    assert not codes(result) & {"misfit", "no-optimum", "time-step"}


def test_a_scale_alone_has_the_estimate_and_the_interval_of_a_variance():
    (path,), covariance = drawn(50)
    result = tfspde.fit_paths(3 * path + 7, 50, fixed={"hurst": 0.7, "mu": 0.1})
    increments = np.diff(3 * path)
    variance = increments @ np.linalg.solve(covariance, increments) / 50
    assert float(result["scale"]) == pytest.approx(np.sqrt(variance), rel=5e-3)
    law = multivariate_normal(cov=float(result["scale"]) ** 2 * covariance)
    assert float(result["log_likelihood"]) == pytest.approx(law.logpdf(increments), abs=1e-6)
    assert result["aic"] == 2 - 2 * result["log_likelihood"]
    for end in ("scale_low", "scale_high"):
        ratio = variance / float(result[end]) ** 2
        assert 50 * (ratio - 1 - np.log(ratio)) == pytest.approx(chi2.ppf(0.95, 1), abs=0.1)


def test_the_true_law_is_found_and_has_the_least_aic():
    laws = {"tempered": (0.3, 0.3), "tempered-ii": (1.5, 0.5), "tempered-iii": (0.7, 0.5)}
    for law, (hurst, mu) in laws.items():
        paths, _ = drawn(100, hurst, mu, law, paths=20)
        result = tfspde.fit_paths(paths, 100, law)
        assert_finds(result, hurst=hurst, mu=mu, scale=1)
        assert result["untempered_p_value"] < 1e-3
    assert quietly(tfspde.fit_paths, paths, 100)["aic"] > result["aic"]


def test_whittle_agrees_with_the_exact_likelihood_through_gaps_and_noise():
    (path,), _ = drawn(300)
    generator = np.random.default_rng(0)
    path = path + 0.5 * generator.normal(size=301)
    path[generator.random(301) < 0.08] = np.nan
    path[100:125] = np.nan
    fixed = {"measurement_noise": 0.5, "mu": 0.1}
    exact = tfspde.fit_paths(path, 300, fixed=fixed)
    whittle = tfspde.fit_paths(path, 300, fixed=fixed, method="whittle")
    assert (exact.attrs["likelihood"], whittle.attrs["likelihood"]) == ("exact", "whittle")
    assert_finds(exact, hurst=0.7, scale=1)
    assert abs(whittle["hurst"] - exact["hurst"]) < exact["hurst_se"]
    assert 0.8 < whittle["hurst_se"] / exact["hurst_se"] < 1.3
    assert abs(whittle["log_likelihood"] - exact["log_likelihood"]) < 3


def test_uneven_times_are_fitted_where_they_lie():
    generator = np.random.default_rng(4)
    times = np.cumsum(generator.uniform(0.2, 2, 80))
    path = np.cumsum(np.sqrt(np.diff(times, prepend=0)) * generator.normal(size=80))
    result = tfspde.fit_paths(path, times=times, fixed={"hurst": 0.5, "mu": 0})
    expected = np.sqrt(np.mean(np.diff(path) ** 2 / np.diff(times)))
    assert float(result["scale"]) == pytest.approx(expected, rel=0.01)
    assert "uneven" in result.attrs["notes"]


def test_bounds_misfits_and_undetermined_parameters_are_warned_of():
    paths, _ = drawn(100, paths=10)
    with pytest.warns(tfspde.StudyWarning) as caught:
        result = tfspde.fit_paths(paths + 0.5 * np.arange(101), 100)
    assert "free drift" in " ".join(str(each.message) for each in caught)
    assert "on-bound" in codes(result)
    assert (result["mu"], result["mu_low"], result["untempered_p_value"]) == (0, 0, 1)
    known = {"mu": 0.1}
    cycle = paths + np.sin(1.5 * np.arange(101))
    assert quietly(tfspde.fit_paths, cycle, 100, fixed=known)["misfit_p_value"] < 1e-6
    paths[0, 50] += 30
    assert "kurtosis" in quietly(tfspde.fit_paths, paths, 100, fixed=known).attrs["warnings"]

    study = heat(sigma="a*b", **{"parameters.a": 1, "parameters.b": 1}, modes=2, steps=20)
    result = quietly(tfspde.fit, simulated(study, points=5), study, ["a", "b"])
    assert result.attrs["warnings"].count('"undetermined"') == 2


def test_an_sde_is_fitted_from_its_start_or_from_a_stationary_part(tmp_path):
    changes = {"lengths": [], "alpha": None, "rho": None, "diffusivity": 3, "sigma": 0.5}
    study = heat(
        **changes, modes=None, initial=4, drift="m", steps=200, final_time=20, **{"parameters.m": 3}
    )
    series = simulated(study, trajectories=2)
    guess = tfspde.load_study(study, {"diffusivity": 1, "sigma": 50, "m": 1})
    result = tfspde.fit(series, guess, ["diffusivity", "sigma", "m"])
    assert result.attrs["start"] == "known"
    assert_finds(result, diffusivity=3, sigma=0.5, m=3)

    result.to_netcdf(tmp_path / "fit.nc", engine="scipy")
    for source in (result, result.attrs["study"], xr.load_dataset(tmp_path / "fit.nc")):
        assert tfspde.load_study(source).cases[0]["m"] == result["m"]
    assert simulated(result).shape == (1, 201)

    later = series.to_numpy()[:, 50:] + 10
    result = tfspde.fit(later, study, ["sigma", "mean"], times=0.1 * np.arange(151))
    assert result.attrs["start"] == "stationary"
    assert_finds(result, sigma=0.5, mean=10)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": "periodic", "origin": [-1], "initial": "1 + x"},
        {"boundary": "neumann", "linear": "-u + 0.01*dx(dx(u))"},
        {"boundary": {"x_low": {"dirichlet": "9*sin(3*t)"}, "x_high": {"robin": 1, "value": "5"}}},
        {"boundary": {"neumann": "4"}, "alpha": 1, "drift": "-u", "linear": "-u"},
        {"boundary": "periodic", "rho": None, "covariance": "exp(-5*r)"},
        {"lengths": None, "domain.shape": "disc", "modes": 2},
        {"time_order": 2, "scheme": None, "initial_velocity": "x", "modes": 3},
    ],
    ids=str,
)
def test_simulated_fields_fit_their_study(changes):
    """The steps are fine, as boundary values and waves are not solved exactly."""
    study = heat(**changes, steps=1200)
    fields = simulated(study, points=9, trajectories=3, times=np.linspace(0, 3, 31))
    result = tfspde.fit(fields, tfspde.load_study(study, {"hurst": 0.5}), ["hurst"])
    assert (result.attrs["start"], result.attrs["modes"]) == ("known", "study")
    assert_finds(result, hurst=0.7)


@pytest.mark.parametrize("lengths", [[1], [1, 2]])
def test_a_grid_s_channels_give_the_likelihood_of_its_sensors(lengths):
    """More modes than points, so that they alias. Moving one sensor a little undoes the grid."""
    study = heat(lengths=lengths, modes=8, steps=12, final_time=1)
    fields = simulated(study, points=4, trajectories=100).to_numpy()
    inner = fields[(..., *[slice(1, -1)] * len(lengths))].reshape(100, 13, -1)
    axes = np.meshgrid(*[np.array([1, 2]) * side / 3 for side in lengths], indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, len(lengths))
    on_grid = tfspde.fit(fields, study, [])
    points[0, 0] += 2e-3 if len(lengths) == 1 else 1e-9
    scattered = tfspde.fit(inner, study, [], points=points)
    assert abs(on_grid["log_likelihood"] - scattered["log_likelihood"]) < 1


@pytest.mark.slow
def test_modes_beyond_the_study_s_gaps_noise_and_a_mean_are_not_read_as_roughness():
    truth = heat(modes=256, steps=300, final_time=15, rho=0.1)
    fields = simulated(truth, points=6)
    generator = np.random.default_rng(0)
    fields = fields + 5 + 0.03 * generator.normal(size=fields.shape)
    fields = fields.where(generator.random(fields.shape) > 0.1)
    guess = tfspde.load_study(truth, {"modes": 4, "rho": 0.3})
    result = tfspde.fit(fields, guess, ["hurst", "rho"], measurement_noise=0.03, start="known")
    assert (result.attrs["modes"], result.attrs["likelihood"]) == ("all", "whittle")
    assert_finds(result, hurst=0.7, rho=0.1)


@pytest.mark.slow
def test_an_interval_allows_for_a_model_that_is_nearly_as_likely():
    """These data have 256 modes, but favour the study's 8, under which ρ is 2.5 errors too low."""
    truth = {"alpha": 0.8, "diffusivity": 0.2, "hurst": 0.7, "mu": 1.0, "rho": 0.3}
    points = np.arange(1, 8) / 8
    field = Field(truth, 256, 200, 0.05, points).draw(6, np.random.default_rng(0))[-1]
    free = ["alpha", "diffusivity", "hurst", "rho"]
    times = 0.05 * np.arange(200)
    study = heat(**truth, modes=8)
    result = tfspde.fit(field, study, free, start="stationary", times=times, points=points)
    assert result.attrs["modes"] == "study"
    assert result["rho_low"] < 0.3 < result["rho_high"]


@pytest.mark.parametrize(
    ("changes", "trajectories", "name"),
    [({}, 150, "hurst"), ({"initial": "1000*sin(pi*x)"}, 1, "diffusivity")],
)
def test_steps_too_coarse_for_precise_data_are_warned_of(changes, trajectories, name):
    """No rate times the step is above 0.1. Many values, or a large mean, still show the scheme."""
    study = heat(**changes, scheme="split-euler", modes=2, final_time=1, steps=40)
    options = {"points": 5, "trajectories": trajectories, "times": np.linspace(0, 1, 41)}
    truth = study.cases[0][name]
    result = quietly(tfspde.fit, simulated(study, **options), study, [name])
    assert abs(result[name] - truth) > 4 * result[f"{name}_se"]
    assert "time-step" in codes(result)

    advised = int(re.search(r"steps = (\d+)", result.attrs["warnings"])[1])
    finer = tfspde.load_study(study, {"steps": advised})
    assert_finds(tfspde.fit(simulated(finer, **options), finer, [name]), **{name: truth})


@pytest.mark.parametrize(
    ("changes", "free", "reason"),
    [
        ({"drift": "u - u^3"}, [], "nonlinear"),
        ({"drift": "c*u^3", "parameters.c": 0}, ["c"], "nonlinear"),
        ({"drift": "integral(u)"}, [], "couple the modes"),
        ({"linear": "dx(u)"}, [], "linear couple"),
        ({"multiplier": "1 + x"}, [], "multiplier"),
        ({"fields.v.drift": "u"}, [], "fields u, v"),
        ({"rho": None, "space_hurst": 0.3}, [], "correlated"),
        ({"hurst": [0.3, 0.7]}, [], "sweeps hurst"),
        ({}, ["final_time"], "cannot be free"),
        ({"boundary": {"robin": "c"}, "parameters.c": 1}, ["c"], "decides the basis"),
        ({}, ["sigma"], "no plain number"),
        ({"boundary": "neumann"}, ["mean"], "does not decay"),
    ],
    ids=str,
)
def test_other_studies_are_refused_with_the_reason(changes, free, reason):
    data = np.random.default_rng(0).normal(size=(20, 5))
    with pytest.raises(tfspde.InputError, match=reason):
        tfspde.fit(data, heat(**changes), free)


def test_what_a_fit_has_never_heard_of_is_refused(monkeypatch):
    equation = study_cases(heat())[0].problem.equation
    later = dataclasses.make_dataclass(
        "Later", [("delay", float, 0.0)], bases=(type(equation),), frozen=True
    )
    attributes = {
        field.name: getattr(equation, field.name) for field in dataclasses.fields(equation)
    }
    diagonal._refuse_coupled(later(**attributes))
    with pytest.raises(tfspde.InputError, match="its delay"):
        diagonal._refuse_coupled(later(**attributes, delay=1.0))
    monkeypatch.setattr(diagonal, "_KNOWN_KEYS", diagonal._KNOWN_KEYS - {"rho"})
    with pytest.raises(tfspde.InputError, match=r"noise\.rho"):
        tfspde.fit(np.eye(5), heat())


def test_the_command_prints_a_table_and_writes_the_study_and_the_figure(tmp_path, cli):
    study = heat(modes=3, steps=40)
    (tmp_path / "heat.toml").write_text(study.to_toml())
    fields = simulated(study, points=6)
    fields.to_dataframe()[["u"]].to_csv(tmp_path / "u.csv")
    expected = tfspde.fit(fields, study, ["hurst", "rho"])
    command = ["fit", tmp_path / "u.csv", "--study", tmp_path / "heat.toml", "--free", "H", "rho"]
    files = ["--out", tmp_path / "fitted.toml", "--figure", tmp_path / "fit.svg"]
    status, output, _ = cli(*command, *files, "--format", "json")
    assert status == 0
    assert json.loads(output)[0]["hurst"] == pytest.approx(float(expected["hurst"]))
    fitted = tfspde.load_study(tmp_path / "fitted.toml")
    assert fitted.cases[0]["rho"] == pytest.approx(float(expected["rho"]))
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert "hurst" in tfspde.format_table(expected)
    assert cli(*command, "--out", tmp_path / "heat.toml")[0] == 2
