"""What is computed is what was asked for."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from studies import (
    all_states,
    assert_same_states,
    contents,
    copy_of_source,
    document,
    heat,
    integral,
    warned,
)

import tfspde
from tfspde.pipeline.store.manifest import _DESCRIPTION, _checksum

LONG = {"lengths": [10]}
EDITS = {
    "place": (lambda u, x: -u + 1.0 * (x > 5), lambda u, x: -u + 4.0 * (x > 5), LONG),
    "time": (lambda u, t: -u + (t > 0.5), lambda u, t: -u + (t > 0.7), {"final_time": 1}),
    "case": (lambda u, a: -a * u, lambda u, a: -min(a, 1.5) * u, {"parameters": {"a": [1, 2]}}),
}


def as_before_the_checks(store):
    """Take out what the stores of 1fb94e3 do not have."""
    for path in (store / "zarr.json", store / "level_0/zarr.json"):
        node = json.loads(path.read_text())
        texts = {key: node["attributes"][key] for key in _DESCRIPTION}
        storage = json.loads(texts["storage"])
        early = ("axes", "chunk", "trajectories", "stepping")
        texts["storage"] = json.dumps({key: storage[key] for key in early})
        checksum = _checksum(texts, _DESCRIPTION)
        node["attributes"] = {"format_version": 1, **texts, "tfspde_checksum": checksum}
        path.write_text(json.dumps(node))


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:.*\[aliasing\]")
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_python_drift_is_refused_and_an_unchanged_one_extends(
    run, tmp_path, edit, earlier
):
    first, second, keys = EDITS[edit]
    run(document(drift=first, **keys))
    if earlier:
        as_before_the_checks(tmp_path / "store")
    before = contents(tmp_path)
    for count in (40, 50):
        with pytest.raises(tfspde.InputError, match=r"equation\.drift"):
            run(document(drift=second, trajectories=count, **keys))
    assert contents(tmp_path) == before
    for name in ("store", "whole"):
        run(document(drift=first, trajectories=50, **keys), name)
    assert_same_states(tmp_path / "store", tmp_path / "whole")


def test_an_edit_that_the_first_trajectory_never_meets_is_refused(run):
    run(document(drift=lambda u, x: -u + 0 * x, **LONG))
    with pytest.raises(tfspde.InputError, match=r"equation\.drift"):
        run(document(drift=lambda u, x: -u + (x > 5) * (u < -20), **LONG))


@pytest.mark.slow
def test_an_estimate_keeps_its_results_when_a_drift_is_refused(estimate, tmp_path):
    keys = {"observables": integral("u"), "steps": [8, 16, 32], "final_time": 1}
    estimate(document(drift=EDITS["time"][0], **keys), 0.1)
    before = contents(tmp_path)
    with pytest.raises(tfspde.InputError, match=r"equation\.drift"):
        estimate(document(drift=EDITS["time"][1], **keys), 0.1)
    assert contents(tmp_path) == before


def test_an_earlier_store_keeps_its_quadrature_and_says_so(run, tmp_path, monkeypatch):
    keys = {"boundary": "neumann", "sigma": "0", "initial": "1", "modes": 8, "steps": 1}
    keys["observables"] = integral("5*u*(sign(x - 0.45) - sign(x - 0.55))")
    with monkeypatch.context() as patch, warned("quadrature"):
        patch.setattr(
            "tfspde.pipeline.execution.matching.as_stored",
            lambda study, _: study.replace(adaptive=False),
        )
        run(heat(trajectories=2, **keys), check="auto")
    as_before_the_checks(tmp_path / "store")
    with warned("quadrature"):
        found = run(heat(trajectories=4, **keys), check="auto")
    assert (round(found["q_mean"].item(), 2), found["q_mean_se"].item() < 1e-15) == (0.74, True)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("drift", [lambda t, u: t * u, lambda *, u, t: t * u, lambda v, t: t * v])
def test_arguments_are_bound_by_name(run, drift):
    np.testing.assert_allclose(
        run(document(drift=drift))["error"], run(document(drift="t*u"), "text")["error"]
    )


def test_a_first_argument_with_another_variables_name(run):
    with pytest.raises(tfspde.InputError, match="first argument is t"):
        tfspde.load_study(document(drift=lambda t, y: -y, lengths=[1, 1]))
    with warned("drift-argument"):
        run(document(drift=lambda x: -x))


def test_labelled_arrays_are_read_by_name_and_a_swapped_shape_is_warned_of():
    x, y = np.linspace(0, 2, 21), np.linspace(0, 1, 11)
    values = np.meshgrid(x, y)[0] ** 2 * np.meshgrid(x, y)[1]

    def mean(initial):
        return tfspde.exact_moments(document(lengths=[2, 1], initial=initial))["mean"]

    labelled = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))
    for given in (values.T, labelled, labelled.isel(y=slice(None, None, -1))):
        xr.testing.assert_allclose(mean(given), mean("x^2*y"), atol=1e-13)
    with warned("axis-order"):
        mean(values)
    for bad, message in {
        "must be x, y": labelled.rename(y="row"),
        "span 0 to 2": labelled[:, :15],
    }.items():
        with pytest.raises(tfspde.InputError, match=bad):
            mean(message)


@pytest.mark.slow
def test_stored_states_and_fields_can_start_another_study(run, tmp_path):
    run(document(lengths=[2, 1]))
    store, keys = tfspde.open_store(tmp_path / "store"), {"lengths": [2, 1], "snapshots": [0]}
    state = store.states().isel(trajectory=0).T
    run(document(initial=None, initial_coefficients=state, **keys), "modes")
    run(document(initial=store.field(0, points=201).T, **keys), "field")
    for name in ("modes", "field"):
        start = tfspde.open_store(tmp_path / name).snapshots()[0, 0]
        np.testing.assert_allclose(start, all_states(tmp_path / "store")[-1][0], atol=1e-7)


def test_a_seed_of_none_is_refused():
    for arguments in ([document() | {"sampling": {"seed": None}}], [document(), {"seed": None}]):
        with pytest.raises(tfspde.InputError, match="seed = None"):
            tfspde.load_study(*arguments)


CACHED = """
from tfspde.spde.kernels.probe import outer
print(outer(1.0), sum(outer.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_compiled_code_follows_every_source_and_survives_any_cache(tmp_path):
    """On two small kernels of a copy of the package, since the real ones take long to compile."""
    copy_of_source(tmp_path)
    kernels, cache = tmp_path / "spde/kernels", tmp_path / "cache"
    head = "from tfspde.spde.kernels.cache import inner, kernel\n"
    calling = "from tfspde.spde.kernels.called import f\n@kernel\ndef outer(x):\n    return f(x)\n"
    (kernels / "probe.py").write_text(head + calling)

    def result(factor, **more):
        (kernels / "called.py").write_text(f"{head}@inner\ndef f(x):\n    return {factor} * x\n")
        settings = {
            "PYTHONPATH": str(tmp_path),
            "NUMBA_CACHE_DIR": str(cache),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        command = [sys.executable, "-P", "-W", "error", "-c", CACHED]
        return subprocess.check_output(command, env=os.environ | settings | more, text=True).split()

    assert [result(2), result(2), result(3)] == [["2.0", "0"], ["2.0", "1"], ["3.0", "0"]]
    assert result(3, NUMBA_CPU_NAME="generic") == ["3.0", "0"]
    for path in cache.rglob("*.nbc"):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    assert [result(3), result(3)] == [["3.0", "0"], ["3.0", "1"]]
    shutil.rmtree(cache)
    cache.touch()
    assert result(3) == ["3.0", "0"]
