"""The key `boundary`, and boundary values on their way through a store."""

import pickle

import meshio
import numpy as np
import pytest
from studies import DISC, document, study, study_file

import tfspde
from tfspde.pipeline.study.boundaries import names_in_rates
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.space.quadrature import composite_gauss

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")

SWEPT = {
    "boundary": {"x_low": {"dirichlet": "g*(1 + t^2)"}, "x_high": {"robin": 2, "value": "t"}},
    "parameters": {"g": [0.0, 3.0]},
    "modes": [3, 5, 9],
    "steps": [4, 8, 16],
    "scheme": "exponential",
    "trajectories": 4,
}
OBSERVABLES = {"square": {"integral": "u^2"}, "cube": {"integral": "u^3"}, "wall": {"point": [0]}}
NODES, WEIGHTS = composite_gauss(np.array([0, 1.3]), 60)


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        ({}, "dirichlet"),
        ({"Dirichlet": 0}, "dirichlet"),
        ({"robin": 0}, "neumann"),
        ({"x": "periodic", "Y": "Periodic"}, "periodic"),
        ({"robin": "1/2", "value": 0}, {"robin": 0.5}),
        ({"x-low": "neumann", "x_high": {"neumann": "0"}, "y": "dirichlet"}, {"x": "neumann"}),
        ({"y_high": {"robin": 0, "value": "x*t"}}, {"y_high": {"neumann": "x*t"}}),
    ],
)
def test_each_spelling_has_one_canonical_form_that_is_read_back(tmp_path, written, canonical):
    keys = {"boundary": written, "lengths": [1, 2]}
    assert study(**keys).to_dict()["equation"]["boundary"] == canonical
    assert not tfspde.load_study(study_file(tmp_path, **keys)).differences(study(**keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": "robin"}, "needs the c of"),
        ({"boundary": 1}, "a value is given as in"),
        ({"boundary": {"robin": -1}}, "must be 0, or between"),
        ({"boundary": {"robin": "c"}, "parameters": {"c": [1, 2]}}, "c is swept.*all cases share"),
        ({"boundary": {"robin": [1, 2]}}, "all cases share it"),
        ({"boundary": {"robin": "x"}}, "robin = .x."),
        ({"boundary": {"robin": 1e-9}, "lengths": [1e-6]}, "between 0.001 and 1e.18"),
        ({"boundary": {"dirichlet": 1, "neumann": 0}}, "a condition is"),
        ({"boundary": {"periodic": 1}}, "a condition is"),
        ({"boundary": {"x_low": {"dirichlet": "u"}}}, "at x_low, "),
        ({"boundary": {"x_lo": "neumann"}}, "did you mean x_low"),
        ({"boundary": {"y": "neumann"}}, "y is no wall of this box"),
        ({"boundary": {"x": "neumann", "x_low": "neumann"}}, "give either x or x_low"),
        ({"boundary": {"x_low": "periodic"}}, "one end alone cannot be periodic"),
        ({"boundary": {"x": "neumann"}, **DISC}, "one condition for all its walls"),
        ({"fields": {"v": {"boundary": {"neumann": 1}}}}, "fields.v.boundary.*of u's kind"),
    ],
)
def test_a_mistake_is_named_once(keys, message):
    with pytest.raises(tfspde.InputError, match=message) as error:
        study(**keys)
    assert str(error.value).count("boundary") == 1


@pytest.mark.parametrize("h", [0, 3])
def test_robins_rate_may_be_written_in_parameters(h):
    keys = {"fields": {"v": {"boundary": {"x_low": {"dirichlet": 1}}}}}
    given = study(**keys, boundary={"x_high": {"robin": "h/2"}}, parameters={"h": 1})
    changed = tfspde.load_study(given, {"parameters.h": h})
    assert changed.space == study(boundary={"x_high": {"robin": h / 2}}).space
    assert changed.to_dict()["equation"]["boundary"] == {"x_high": {"robin": "h/2"}}
    assert pickle.loads(pickle.dumps(changed)).space == changed.space
    assert not study(boundary={"robin": "h"}, parameters={"h": h}).has_boundary_values
    assert names_in_rates(changed.boundary) == {"h"}


def test_each_field_has_its_own_values():
    walls = {"x_low": {"dirichlet": 1}, "x_high": "neumann"}
    fields = {"v": {"boundary": {"x_high": {"neumann": 2}}}, "w": {"drift": "u + v - w"}}
    keys = {"boundary": walls, "fields": fields, "alpha": 1, "drift": "0", "sigma": "0"}
    keys |= {"final_time": 50.0, "steps": 100, "modes": 32, "scheme": "exponential"}
    end = tfspde.simulate(study(**keys), times=50.0, points=14, check="off").squeeze()
    x = end["x"].values
    np.testing.assert_allclose(end["u"], 1, atol=1e-12)
    np.testing.assert_allclose(end["v"], 2 * x, atol=1e-12)
    w = 1 + 2 * x - (np.cosh(1.3 - x) + 2 * np.sinh(x)) / np.cosh(1.3)
    np.testing.assert_allclose(end["w"], w, atol=1e-4)
    assert not tfspde.load_study(study(**keys).to_dict()).differences(study(**keys))


@pytest.fixture(scope="module")
def stored(tmp_path_factory, client):
    options = {"client": client, "progress": False, "check": "off"}
    folder = tmp_path_factory.mktemp("walls") / "store.zarr"
    keys = SWEPT | {"observables": OBSERVABLES, "snapshots": [0.3], "every": 2}
    tfspde.run(study(**keys | {"trajectories": 2}), folder, **options)
    results = tfspde.run(study(**keys), folder, **options)
    return tfspde.open_store(folder), results, study(**keys)


def on_nodes(store, level=-1, **options):
    """Shape (cases, trajectories, ..., nodes)."""
    fields = [store.field(n, level=level, points=[NODES], **options) for n in range(4)]
    return np.stack(fields, axis=1)


def test_every_query_is_of_the_field_itself(stored):
    store, results, given = stored
    g = np.array([0, 3])[:, None]
    simulated = tfspde.simulate(given, 4, times=[0.3, 0.6], points=[NODES], check="off")["u"]
    np.testing.assert_allclose(on_nodes(store), simulated[:, :, 1], atol=1e-12)
    np.testing.assert_allclose(on_nodes(store, time=[0.3]), simulated[:, :, :1], atol=1e-12)
    mean = store.mean_field(points=[NODES], time=0.3)
    np.testing.assert_allclose(mean, simulated[:, :, 0].mean("trajectory"), atol=1e-12)
    np.testing.assert_allclose(store.point_values([0], time=0.3) - 1.09 * g, 0, atol=1e-12)
    np.testing.assert_allclose(store.observable("wall") - 1.36 * g, 0, atol=1e-12)
    wall = store.series("wall")
    np.testing.assert_allclose(wall - g[..., None] * (1 + wall["time"].values ** 2), 0, atol=1e-12)
    for name, power in (("square", 2), ("cube", 3)):
        expected = simulated.values**power @ WEIGHTS
        np.testing.assert_allclose(store.series(name).isel(time=[4, 8]), expected, rtol=1e-10)

    levels = np.stack([on_nodes(store, level) for level in range(3)], axis=-2)
    squares = np.diff(levels, axis=-2) ** 2 @ WEIGHTS
    np.testing.assert_allclose(store.distance(1, 0) ** 2, squares[..., 0], rtol=1e-9)
    np.testing.assert_allclose((store.difference(2, 1) ** 2).sum("i"), squares[..., 1], rtol=1e-9)
    for figures in (results, store.rates()):
        np.testing.assert_allclose(figures["error"] ** 2, squares.mean(axis=1), rtol=1e-9)
        np.testing.assert_allclose(figures["norm"] ** 2, (levels**2 @ WEIGHTS).mean(axis=1), 1e-10)


def test_an_export_and_the_description_show_the_values(stored, tmp_path):
    store = stored[0].sel(g=3.0)
    tfspde.export(store, tmp_path / "fields.vtu")
    assert meshio.read(tmp_path / "fields.vtu").point_data["mean"][0] == pytest.approx(3 * 1.36)
    assert 'x_low = { dirichlet = "g*(1 + t^2)" }' in repr(store)


def test_a_table_says_when_its_norm_is_not_of_the_field_itself(stored):
    store = stored[0]
    results = store.rates(sobolev=0.25)
    assert "of u less the harmonic" in tfspde.format_table(results)
    assert "of $u$ less the harmonic" in tfspde.format_table(results, "latex")
    assert "norm_of" not in store.rates().attrs


def test_the_largest_errors_over_time_are_of_the_field_itself(stored):
    store = stored[0]
    at_the_snapshot = np.stack([on_nodes(store, level, time=0.3) for level in range(3)], axis=-2)
    at_the_end = np.stack([on_nodes(store, level) for level in range(3)], axis=-2)
    levels = np.stack([at_the_snapshot, at_the_end])
    figures = store.rates(over_time=True)
    errors = (np.diff(levels, axis=-2) ** 2 @ WEIGHTS).max(axis=0)
    norms = (levels**2 @ WEIGHTS).max(axis=0)
    np.testing.assert_allclose(figures["error"] ** 2, errors.mean(axis=1), rtol=1e-9)
    np.testing.assert_allclose(figures["norm"] ** 2, norms.mean(axis=1), rtol=1e-10)


def test_extremes_and_observables_of_a_path_see_the_wall():
    observables = {"peak": {"maximum": "u"}, "hot": {"first_time": "peak > 0.24"}}
    keys = {"boundary": {"x_low": {"dirichlet": "t"}}, "initial": "0", "drift": "0", "sigma": "0"}
    paths = tfspde.simulate(study(**keys, steps=12, observables=observables), check="off")
    np.testing.assert_allclose(paths["peak"][0], paths["time"], atol=1e-12)
    assert paths["hot"].item() == pytest.approx(0.25)


def test_a_store_refuses_other_values(stored):
    other = study(**SWEPT | {"boundary": {"dirichlet": "g"}})
    assert any("equation.boundary" in line for line in stored[2].differences(other))


@pytest.mark.parametrize(
    "keys",
    [
        {"stop_one_step_short": True},
        {"time_order": 2, "scheme": "trigonometric"},
        {"time_order": 0.5, "scheme": "convolution-quadrature"},
    ],
    ids=str,
)
def test_the_exact_figures_are_those_of_the_fields(keys):
    keys = SWEPT | keys | {"sigma": "0", "parameters": {"g": 3.0}}
    fields = []
    for modes, steps in zip(keys["modes"], keys["steps"], strict=True):
        level = study(**keys | {"modes": modes, "steps": steps})
        fields.append(tfspde.simulate(level, points=[NODES], check="off")["u"].values[0, -1])
    figures = tfspde.exact(study(**keys), check="off")
    np.testing.assert_allclose(figures["norm"] ** 2, np.square(fields) @ WEIGHTS, rtol=1e-10)
    np.testing.assert_allclose(figures["error"] ** 2, np.diff(fields, axis=0) ** 2 @ WEIGHTS, 1e-9)


def test_the_biases_of_a_steady_state_are_nothing(run):
    keys = {"boundary": {"x_low": {"dirichlet": 1}}, "initial": "1 - x/1.3", "sigma": "0"}
    keys |= {"drift": "u^2 - (1 - x/1.3)^2", "steps": 8, "observables": OBSERVABLES}
    results = run(study(**keys, trajectories=1), check="full")
    assert results["norm"].item() == pytest.approx(np.sqrt(1.3 / 3), rel=1e-13)
    for name in ("norm", *OBSERVABLES):
        assert abs(results[f"{name}_modes_bias"]) < 1e-12
    assert results.attrs["warnings"] == "[]"


def test_a_run_goes_on_with_the_values_of_its_own_time(run, tmp_path):
    keys = {"boundary": {"x_low": {"dirichlet": "sin(3*t)"}}, "sigma": "0", "drift": "-u^3"}
    keys |= {"observables": OBSERVABLES, "every": 2, "trajectories": 1, "scheme": "exponential"}
    whole = study(**keys, steps=8)
    expected = tfspde.simulate(whole, points=[NODES], check="off").isel(trajectory=0)
    run(study(**keys, steps=4, final_time=0.3), "first")
    results = run(study(**keys, steps=4), "second", start_from=tmp_path / "first")
    second = tfspde.open_store(tmp_path / "second")
    np.testing.assert_allclose(second.field(points=[NODES]), expected["u"][-1], atol=1e-12)
    np.testing.assert_allclose(second.series("cube")[0], expected["cube"][4::2], atol=1e-12)
    assert results["norm"].item() ** 2 == pytest.approx(expected["square"][-1].item(), rel=1e-12)

    simulation = tfspde.Simulation(whole)
    simulation.advance(0.3)
    np.testing.assert_allclose(simulation.fields([NODES])["u"][0], expected["u"][4], atol=1e-12)


def test_on_a_domain_a_run_goes_on_with_other_values_but_not_another_rate(run, tmp_path):
    keys = DISC | {"sigma": "0", "drift": "0", "modes": 2, "steps": 1, "trajectories": 1}
    keys |= {"boundary": {"robin": "c"}, "parameters": {"c": 2}, "scheme": "exponential"}
    run(study(**keys), "first")
    keys |= {"final_time": 100}
    with pytest.raises(tfspde.InputError, match="another c in Robin's condition"):
        run(study(**keys | {"parameters": {"c": 3}}), "second", start_from=tmp_path / "first")
    heated = study(**keys | {"boundary": {"robin": "c", "value": 6}})
    results = run(heated, "second", start_from=tmp_path / "first")
    assert results["norm"].item() == pytest.approx(3 * np.sqrt(np.pi) * DISC["radius"])


def test_a_problem_travels_without_its_harmonic_functions():
    keys = {"boundary": {"x_low": {"dirichlet": 1}}, "lengths": [1, 1], "drift": "u^2"}
    problem = study_cases(tfspde.load_study(document(**keys)))[0].problem
    coefficients = problem.lift.coefficients(3, 0.0)
    sent = pickle.dumps(problem)
    assert len(sent) < 10_000 and pickle.loads(sent) == problem
    np.testing.assert_array_equal(pickle.loads(sent).lift.coefficients(3, 0.0), coefficients)
