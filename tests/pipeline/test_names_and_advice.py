"""The names that a study may choose, and messages that name the true cause and no other."""

import csv
import io

import numpy as np
import pytest
import xarray as xr
from studies import DISC, document, integral, problem, study

import tfspde
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.study.schema import axis_named


def mistakes(source, overrides=None):
    with pytest.raises(tfspde.InputError) as caught:
        study_cases(tfspde.load_study(source, overrides))
    lines = str(caught.value).splitlines()
    return lines[1:] or lines


@pytest.mark.parametrize(
    "name", ["k", "K", "T", "E", "U", "mu", "alpha", "sigma", "lengths", "seed", "exp", "Error"]
)
def test_a_parameter_may_have_this_name(name):
    def texts(word):
        return {
            "drift": f"-{word}*u + exp(x*t)*e",
            "sigma": f"{word}/i^rho",
            "observables": integral(f"{word}*u"),
        }

    loaded = study(**texts(name), parameters={name: [2, 3]})
    assert loaded.shape == (2,)
    for study_case, value in zip(study_cases(loaded), (2, 3), strict=True):
        expected = study_cases(study(**texts(value)))[0]
        assert (study_case.problem, study_case.observables) == (
            expected.problem,
            expected.observables,
        )
    assert tfspde.load_study(loaded.to_dict()).to_dict() == loaded.to_dict()


def test_a_python_drift_gets_the_parameter_and_not_the_key():
    loaded = study(drift=lambda u, mu, T: mu * u + T, parameters={"mu": 7, "T": 2})
    (term,) = study_cases(loaded)[0].problem.equation.fields[0].drift.rest
    assert term.body({"u": np.ones(1)}) == 9


def test_settings_tell_a_parameter_from_a_key():
    source = document(drift="mu*sigma*T*u", parameters={"mu": 2, "sigma": 3, "T": 4})
    settings = {"parameters.mu": 5, "noise.mu": 6, "sigma": 7, "noise.sigma": "8", "T": 9}
    loaded = tfspde.load_study(source, settings)
    assert loaded.to_dict()["parameters"] == {"mu": 5, "sigma": 7, "T": 9}
    assert (loaded.grid["mu"], loaded.sigma, loaded.grid["final_time"]) == ((6,), "8", (0.6,))
    asked = ("mu", "noise.mu", "parameters.mu", "T", "equation.T", "H")
    meant = ["mu", "mu", "parameters.mu", "T", "final_time", "hurst"]
    assert [axis_named(loaded, name) for name in asked] == meant
    assert "write noise.mu or parameters.mu" in mistakes(source, {"mu": 1})[0]


@pytest.mark.slow
def test_such_names_go_through_a_store_on_any_file_system(run, tmp_path):
    parameters = {"d": 1, "D": [2, 3], "I": 0.5, "mu": [0.1, 0.2], "Q": 1}
    source = document(drift="-d*D*I*Q*u*mu", parameters=parameters, observables=integral("u"))
    results = run(source)
    expected = run(document(drift="-0.3*u"), "plain")["error"]
    np.testing.assert_allclose(results["error"].sel({"D": 3, "parameters.mu": 0.2}), expected)
    row = list(csv.DictReader(io.StringIO(tfspde.format_table(results, "csv"))))[-1]
    assert [float(row[name]) for name in ("d", "D", "mu", "parameters.mu")] == [1, 3, 1, 0.2]

    paths = [str(path).lower() for path in (tmp_path / "store").rglob("*")]
    assert len(set(paths)) == len(paths)
    store = tfspde.open_store(tmp_path / "store")
    assert store.status().complete
    assert store.sel(D=3).states().dims[0] == "parameters.mu"
    for group in (None, "level_0"):
        coordinates = xr.open_zarr(tmp_path / "store", group=group).coords
        assert (coordinates["d"], list(coordinates["_D"])) == (1, [2, 3])


@pytest.mark.parametrize("name", ["rho", "mu", "alpha"])
def test_a_field_is_not_mistaken_for_the_key_of_its_name(name):
    def final_state(field):
        source = document(drift=field, fields={field: {"initial": "x", "drift": f"-{field}"}})
        source["observables"] = integral(field)
        study_case = study_cases(tfspde.load_study(source))[0]
        u, other = study_case.problem.equation.fields
        return u.drift.forcing, other.drift.forcing, study_case.observables["q"].degree

    assert final_state(name) == final_state("v") == (0, 0, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": "laplace(u)"}, "write laplacian(u)"),
        ({"drift": "Δu"}, "write laplacian(u)"),
        ({"drift": "u_xx"}, "write dx(dx(u))"),
        ({"drift": "u*dudx"}, "write dx(u)"),
        (
            {"drift": "u_xx"},
            "the operators dx, laplacian, fractional, integral and the functions sin",
        ),
        ({"drift": "laplacain(u)"}, "did you mean laplacian"),
        ({"drift": "laplacian u"}, "needs brackets"),
        ({"initial": "random()"}, "equation.initial_spectrum"),
        ({"initial": "0.1*np.random.randn(64)"}, "equation.initial_spectrum"),
        ({"alpha": 2}, 'operator = "eigenvalue^2"'),
        ({"fields": {"v": {"alpha": 2}}}, "write operator"),
        ({"parameters": {"time": 1}, "drift": "fractional(u, time)"}, "a column of the results"),
        ({"parameters": {"_a": 1}, "drift": "_a*u"}, "a name is a"),
        ({"parameters": {"a": "b"}, "drift": lambda u, a: a * u}, "must be a number"),
        ({"parameters": {"k": 1}, "lengths": [1, 1, 1], "drift": "k*u"}, "a wavenumber"),
        ({"parameters": {"e": 1}}, "Euler's number"),
        ({"parameters": {"k": 1}, "lengths": [0]}, "equation.lengths"),
        ({"observables": {"time": {"integral": "u"}}, "every": 1}, "a folder time"),
        ({"observables": {"a": {"point": 1}, "A": {"point": 1}}}, "file systems ignore case"),
        ({"observables": integral("velocity"), "time_order": 3}, "or 2 for the wave"),
        ({"fields": {"v": {"initial": np.ones((2, 2))}}}, "fields.v.initial"),
    ],
)
def test_one_mistake_gives_one_message_with_its_cause(changes, message):
    (only,) = mistakes(document(**changes))
    assert message in only


@pytest.mark.parametrize(
    ("right", "wrong"), [("hurst", "hurts"), ("parameters", "parameter"), ("noise", "nosie")]
)
def test_what_is_misspelt_is_not_missing_as_well(right, wrong, tmp_path):
    text = study(drift="a*u", parameters={"a": 1}).to_toml()
    (tmp_path / "study.toml").write_text(text.replace(right, wrong), encoding="utf-8")
    (only,) = mistakes(tmp_path / "study.toml")
    assert f"did you mean {right}?" in only


def test_a_wavenumber_is_free_where_modes_have_none():
    on_a_disc = problem(**DISC, sigma="i*j*k", parameters={"i": 1, "j": 2, "k": 3})
    assert on_a_disc.equation.fields[0].sigma == 6


def test_a_study_without_noise_is_deterministic(run):
    source = document(alpha=1, drift="0", initial="sin(pi*x)", lengths=[1], steps=4)
    source |= {"observables": {"middle": {"point": 0.5}}}
    source["discretization"]["scheme"] = "exponential"
    del source["noise"], source["sampling"]
    results = run(source)
    assert results["trajectories"] == 1
    levels = tfspde.load_study(source, {"steps": [64, 128, 256], "scheme": "euler"})
    assert run(levels, "levels")["fitted_rate"] == pytest.approx(1, abs=0.3)
    assert results["middle_mean"].item() == pytest.approx(np.exp(-0.6 * np.pi**2))
    assert tfspde.load_study(source | {"noise": {"sigma": 0}}).sigma == "0.0"
    noisy_field = source | {"fields": {"v": {"sigma": 1}}}
    assert ["is missing" in line for line in mistakes(noisy_field)] == [True, True]


X = np.linspace(0, 1.3, 9)


def test_any_initial_data_may_be_an_array_a_table_or_a_function(tmp_path):
    table = np.column_stack([X, X**2, X**3, 1 - X])
    np.savetxt(tmp_path / "all.csv", table, delimiter=",", header="x,u,v,velocity", comments="")
    path = str(tmp_path / "all.csv")
    expected = problem(fields={"v": {"initial": "x^3"}}).initial
    for given in (X**3, path, lambda x: x**3):
        given_so = problem(initial=path, fields={"v": {"initial": given}})
        np.testing.assert_allclose(given_so.initial, expected, atol=1e-11)
    np.testing.assert_allclose(
        problem(time_order=2, initial_velocity=path).initial_velocity,
        problem(time_order=2, initial_velocity="1 - x").initial_velocity,
        atol=1e-11,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
def test_a_store_keeps_the_array_of_a_further_field(run, tmp_path):
    def source(values):
        return document(drift="v", fields={"v": {"initial": values}}, steps=64)

    run(source(X**3))
    with pytest.raises(tfspde.InputError, match=r"fields\.v"):
        run(source(X**2))
    stored = tfspde.open_store(tmp_path / "store").study
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "store", group="input").initial_v, X**3)
    longer = tfspde.load_study(stored, {"trajectories": 50})
    np.testing.assert_allclose(run(longer)["norm"], run(longer, "fresh")["norm"], rtol=1e-12)

    (tmp_path / "store/input/initial_v/c/0").write_bytes(b"")
    assert not tfspde.open_store(tmp_path / "store").status().complete
    run(longer)
    assert tfspde.open_store(tmp_path / "store").status().complete
