"""Input as people give it: it works, or the message names the true cause."""

import csv
import io
import math
import os
import shutil
import subprocess

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import strategies as st
from scipy.interpolate import interp1d
from studies import (
    COARSE,
    COMMAND,
    SQUARE,
    codes,
    contents,
    document,
    ignoring,
    integral,
    problem,
    study,
    study_file,
    warned,
)

import tfspde
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import ExpressionError, evaluate
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.solvers.stepping import Stepper

pytestmark = ignoring(*COARSE)
FUNCTIONS = {
    "(u > 0.1) + 2*(u <= -0.2) + (u == u) - (u != 7)": lambda u: (u > 0.1) + 2.0 * (u <= -0.2),
    "-0.2 < u < 0.1": lambda u: 1.0 * ((u > -0.2) & (u < 0.1)),
    "(u < -0.2) | (u ≥ 0.1) & (u < 0.3)": lambda u: 1.0 * ((u < -0.2) | (u >= 0.1) & (u < 0.3)),
    "np.where(u > 0, np.sqrt(u), -u)": lambda u: np.where(u > 0, np.sqrt(abs(u)), -u),
    "heaviside(u) + np.heaviside(u - 0.1, 1)": lambda u: (
        np.heaviside(u, 0.5) + np.heaviside(u - 0.1, 1)
    ),
    "erf(u) + sech(u)": lambda u: np.vectorize(math.erf)(u) + 1 / np.cosh(u),
    "log10(1 + pow(u, 2)) * numpy.pi": lambda u: np.log10(1 + u**2) * np.pi,
    "floor(5*u) + ceil(3*u) + np.maximum(u, 0)": lambda u: (
        np.floor(5 * u) + np.ceil(3 * u) + np.maximum(u, 0)
    ),
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_functions_and_conditions_are_numpys(text):
    u = np.r_[np.linspace(-1, 1, 37), 0.1, -0.2]
    np.testing.assert_allclose(evaluate(parse(text, "u"), {"u": u}), FUNCTIONS[text](u), atol=1e-15)
    compiled, called = (
        Stepper(problem(drift=drift, initial="x - 0.6")).solve(0, [0, 1])[-1].final_state
        for drift in (f"x*({text})", lambda u, x: x * FUNCTIONS[text](u))
    )
    np.testing.assert_allclose(compiled, called, atol=1e-13)


@pytest.mark.slow
@hypothesis.given(
    st.floats(0.01, 0.99),
    st.sampled_from(["x < {}", "where(x > {}, 0, 1)", "1 - floor(x + 1 - {})"]),
)
def test_a_step_function_is_projected_exactly(edge, text):
    found = problem(initial=text.format(edge), lengths=[1]).initial[0]
    k = np.pi * np.arange(1, 7)
    np.testing.assert_allclose(found, np.sqrt(2) * (1 - np.cos(k * edge)) / k, atol=1e-9)


def test_slopes_and_mistakes_of_the_new_functions():
    slope = partial_derivative(parse("where(u > 0, sqrt(u), erf(u))", "u"), "u")
    expected = [2 / np.sqrt(np.pi) / np.e, 0.25]
    np.testing.assert_allclose(evaluate(slope, {"u": np.array([-1.0, 4])}), expected)
    for text, message in {
        "u = 1": "write ==",
        "1 if u > 0 else 2": "where",
        "where(u, 1)": "takes 3",
        "where(" * 30 + "u" + ", 1, 2)" * 30: "nests",
    }.items():
        with pytest.raises(ExpressionError, match=message):
            parse(text, "u")


@pytest.mark.slow
def test_initial_data_as_a_function():
    expected = problem(lengths=[1, 2], initial="x^2 * sin(y)").initial
    for function in (
        lambda x, y: x**2 * np.sin(y),
        lambda y, x: x**2 * np.sin(y),
        lambda a, b: a**2 * np.sin(b),
    ):
        np.testing.assert_allclose(
            problem(lengths=[1, 2], initial=function).initial, expected, atol=1e-11
        )
    np.testing.assert_allclose(problem(initial=np.sin).initial, problem(initial="sin(x)").initial)
    assert not codes(tfspde.exact(document(initial=lambda x: np.sin(30 * x))))
    with warned("rough-data"):
        tfspde.exact(document(initial=lambda x: x < 0.4))
    with pytest.raises(tfspde.InputError, match="must take NumPy arrays x"):
        study(initial=lambda x: math.sin(x))


X = np.linspace(0, 1.3, 6)


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(str, X**2)).encode(),
        ",".join(map(str, X**2)).encode(),
        pd.DataFrame({"x": X, "u": X**2}).to_csv(index=False).encode("utf-8-sig"),
        pd.DataFrame({"x": X, "u": X**2})[::-1].to_csv(index=False, sep=";", decimal=",").encode(),
        pd.DataFrame({"x": X, "u": X**2})
        .to_csv(index=False, sep="\t", lineterminator="\r\n")
        .encode("utf-16"),
        ("# a comment\nu\n" + "\n".join(f"{u:e}" for u in X**2) + "\n\n").encode(),
        ("My data\n" + pd.DataFrame({"u": X**2, "note": "a", "x": X}).to_csv(index=False)).encode(),
    ],
    ids=range(7),
)
def test_initial_data_from_a_table(content, tmp_path):
    (tmp_path / "u.csv").write_bytes(content)
    np.testing.assert_allclose(problem(initial=str(tmp_path / "u.csv")).initial, problem().initial)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,5\n2,5", "decimal mark"),
        ("0.1,,0.3", "empty cell"),
        ("0.1\nabc\n0.3", "not a table of numbers"),
        ("x,u\n0,1.0\n0.5,2\n1,3", "must span 0 to 1.3"),
        ("", "no numbers"),
        ("0.1\n#DIV/0!\n0.3", "row 2"),
        ("x,u\n0,\n0.65,\n1.3,", "row 2 has an empty cell"),
    ],
)
def test_a_table_with_two_readings_or_none_is_refused(content, message, tmp_path):
    (tmp_path / "u.csv").write_text(content)
    with pytest.raises(tfspde.InputError, match=message):
        study(initial=str(tmp_path / "u.csv"))


def test_numbers_from_numpy_pandas_and_xarray():
    given = {"steps": np.geomspace(8, 64, 4), "hurst": pd.Series([0.3, 0.6], index=[5, 7])}
    given |= {"alpha": np.array(0.5), "mu": xr.DataArray(2.0), "modes": np.array(4)}
    plain = {"steps": [8, 16, 32, 64], "hurst": [0.3, 0.6], "alpha": 0.5, "mu": 2, "modes": 4}
    assert study(**given).to_dict() == study(**plain).to_dict()
    assert study(initial=pd.Series(X**2)).initial == study(initial=X**2).initial
    with pytest.raises(tfspde.InputError, match="whole number"):
        study(steps=np.geomspace(8, 60, 4))


@pytest.mark.slow
def test_a_drift_from_a_table(run):
    table = interp1d([-5, 5], [10, -10])
    found, expected = run(document(drift=table)), run(document(drift="-2*u"), "text", stepping=True)
    np.testing.assert_allclose(found["error"], expected["error"], rtol=1e-9)
    with pytest.raises(tfspde.RunError, match="interpolation range"):
        run(document(drift=table, initial="9"), "beyond")


def test_a_snapshot_at_every_step_and_a_list_of_times(run, tmp_path):
    run(document(steps=1000, snapshots=np.linspace(0, 0.6, 1001)))
    store = tfspde.open_store(tmp_path / "store")
    for query in (
        store.field,
        store.mean_field,
        store.spectrum,
        lambda time: store.point_values([1], time=time),
    ):
        found = query(time=np.array([0.6, 0.003]))
        np.testing.assert_allclose(found["time"], [0.6, 0.003])
        np.testing.assert_allclose(found.isel(time=1), query(time=0.003), atol=1e-15)


@pytest.mark.parametrize("inside", ["store", "."])
def test_a_zipped_store_is_read(inside, run, tmp_path, cli):
    results = run(document(**SQUARE, modes=2))
    zipped = shutil.make_archive(
        tmp_path / "a",
        "zip",
        tmp_path / "store" / ".." if inside != "." else tmp_path / "store",
        inside,
    )
    store = tfspde.open_store(zipped)
    xr.testing.assert_allclose(store.rates(), results)
    xr.testing.assert_equal(store.field(), tfspde.open_store(tmp_path / "store").field())
    assert cli("status", zipped)[0] == 0
    with pytest.raises(tfspde.InputError, match="unpack it"):
        run(document(**SQUARE, modes=2, trajectories=50), "a.zip")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:999])
    assert "not a whole zip file" in cli("rates", tmp_path / "cut.zip")[2]


@pytest.mark.slow
def test_messages_name_the_true_cause(run, tmp_path, cli):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/.DS_Store").write_bytes(b"\0")
    run(document())
    for part in ("level_0", "level_1"):
        assert "only a part of a store" in cli("rates", tmp_path / "store" / part)[2]
    (tmp_path / "link").symlink_to(tmp_path / "gone")
    for name in ("link", "link/store"):
        with pytest.raises(tfspde.InputError, match=r"a link to .*gone, which does not exist"):
            run(document(), name)
    with pytest.raises(tfspde.InputError, match="did you mean diffusivity"):
        tfspde.load_study(document() | {"equation": {"kappa": 1}})
    with pytest.raises(tfspde.InputError, match="use simulate"):
        tfspde.run(document(), None)
    for write in (tfspde.report, tfspde.export, tfspde.save_figures):
        with pytest.raises(tfspde.InputError, match="out = None"):
            write(tmp_path / "store", None)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_device_for_the_table(tmp_path):
    with open("/dev/full", "w") as full:
        command = [*COMMAND, "exact", study_file(tmp_path)]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "tfspde: cannot write the output: No space left on device\n",
    )


def test_an_ensemble_has_a_row_for_each_case(run, tmp_path):
    results = run(document(steps=8, hurst=[0.4, 0.8], observables=integral("u")))
    rows = list(csv.DictReader(io.StringIO(tfspde.format_table(results, "csv"))))
    table = tfspde.open_store(tmp_path / "store").table()
    for name in ("norm", "norm_se", "q_mean"):
        assert [float(row[name]) for row in rows] == results[name].values.ravel().tolist()
        np.testing.assert_allclose(table[name], results[name][:, 0])
    assert (rows[0]["error"], rows[0]["steps"]) == ("", "8")


@pytest.mark.slow
def test_overwrite_replaces_a_store_and_nothing_else(run, estimate, tmp_path, cli):
    run(document(), "fresh")
    with_all = document(hurst=[0.4, 0.5], observables=integral("u"), every=1, initial=X)
    estimate(with_all, 0.05)
    run(with_all, overwrite=True)
    before = contents(tmp_path / "store")
    with pytest.raises(tfspde.InputError, match="not finite"):
        run(document(initial="log(-x)"), overwrite=True)
    for name in ("notes.txt", "level_0/mine.npy", "mine/zarr.json"):
        (path := tmp_path / "store" / name).parent.mkdir(exist_ok=True)
        path.write_text("mine")
        with pytest.raises(tfspde.InputError, match=f"also holds {name}"):
            run(document(), overwrite=True)
        path.unlink()
    assert contents(tmp_path / "store") == before
    run(document(), overwrite=True)
    stores = [
        {p.relative_to(tmp_path / n): c for p, c in contents(tmp_path / n).items()}
        for n in ("store", "fresh")
    ]
    assert stores[0] == stores[1]
    assert sorted(os.listdir(tmp_path / "store")) == sorted(os.listdir(tmp_path / "fresh"))
    path = study_file(tmp_path, seed=9)
    status, _, error = cli("run", path, "--out", tmp_path, "--overwrite")
    assert (status, "not a tfspde store" in error, path.exists()) == (2, True, True)
