"""The wider equations through the whole pipeline, and what is refused."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from studies import (
    COARSE,
    DATA,
    all_states,
    assert_same_states,
    document,
    heat,
    ignoring,
    integral,
    study,
    warned,
)

import tfspde

FIELDS = {
    "drift": "u - u^3 - v + dx(u*v)/4",
    "diffusivity": [0.5, 1.0],
    "multiplier": "1 + v/2",
    "initial_spectrum": "eigenvalue^-2",
    "fields": {
        "v": {"drift": "a*u", "diffusivity": 0, "initial": "x/2", "sigma": "0.1/eigenvalue"}
    },
    "parameters": {"a": 0.5},
    "observables": {"both": {"integral": "u*v"}, "here": {"point": [0.4], "field": "v"}},
    "steps": [8, 16, 32],
    "snapshots": [0.3],
    "scheme": "exponential-rk2",
}


@pytest.mark.slow
@pytest.mark.parametrize("lengths", [[1.3], [1.3, 1]])
def test_several_fields_from_a_file_to_a_report(run, tmp_path, lengths):
    keys = FIELDS | {
        "lengths": lengths,
        "observables": FIELDS["observables"]
        | {"here": {"point": [0.4] * len(lengths), "field": "v"}},
    }
    (tmp_path / "study.toml").write_text(study(**keys).to_toml())
    assert tfspde.load_study(tmp_path / "study.toml").differences(study(**keys)) == []
    run(document(**keys | {"trajectories": 33}), chunk=16)
    (tmp_path / "store/level_1/final_state/c/1/0/0/0").joinpath(
        *"0" * (len(lengths) - 1)
    ).write_bytes(b"junk")
    found = run(tmp_path / "study.toml")
    run(document(**keys), "whole")
    assert_same_states(tmp_path / "store", tmp_path / "whole")
    store = tfspde.open_store(tmp_path / "store")
    assert store.states().dims[:3] == ("diffusivity", "trajectory", "field")
    gaps = store.difference(1, 2).values.reshape(2, 40, -1)
    np.testing.assert_allclose(np.square(gaps).sum(axis=2).mean(axis=1), found["error"][:, 1] ** 2)
    np.testing.assert_allclose(
        (store.distance(1, 2) ** 2).mean("trajectory"), found["error"][:, 1] ** 2
    )
    u, v = (store.states().sel(field=name).values.reshape(2, 40, -1) for name in "uv")
    np.testing.assert_allclose(store.observable("both"), (u * v).sum(axis=2), atol=1e-13)
    np.testing.assert_allclose(
        store.observable("here"), store.point_values([0.4] * len(lengths)).sel(field="v")
    )
    np.testing.assert_allclose(
        store.spectrum().values.reshape(2, -1).sum(axis=1), found["norm"][:, -1] ** 2
    )
    one = store.sel(diffusivity=1)
    with xr.open_dataset(tfspde.export(one, tmp_path / "out.nc", points=9)) as exported:
        np.testing.assert_array_equal(exported["mean_v"].T, one.mean_field(points=9).sel(field="v"))
        np.testing.assert_array_equal(
            exported["snapshot_sample_0_u"][0].T, one.field(points=9, time=0.3)[0]
        )
    assert "v: drift" in tfspde.report(one, tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_an_estimate_with_multiplied_noise_and_an_operator(estimate):
    keys = {
        "alpha": None,
        "operator": "eigenvalue - 0.2",
        "boundary": "neumann",
        "modes": 1,
        "initial": "1",
    }
    study = heat(
        multiplier="u",
        calculus="Itô",
        sigma="0.4",
        steps=[8, 32, 128],
        observables=integral("u^2"),
        **keys,
    )
    found = estimate(study, 0.03)
    assert abs(found["mean"] - np.exp(0.56)) < 4 * found["mean_se"] + found["bias"]
    assert json.loads(tfspde.format_table(found, "json"))[0]["alpha"] is None
    assert "alpha" not in tfspde.format_table(found) + tfspde.format_table(found, "latex")


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "name",
    ["dx", "damping", "diffusivity", "operator", "multiplier", "calculus", "field", "warnings"],
)
def test_a_parameter_may_have_the_name_of_a_key_or_an_operator(run, tmp_path, name):
    def swept(name):
        return document(drift=f"-{name}*u", parameters={name: [0.5, 2]})

    found = run(swept(name))
    np.testing.assert_array_equal(found["error"], run(swept("a"), "a")["error"])
    assert xr.open_zarr(tmp_path / "store").attrs["format_version"] == 4
    assert tfspde.open_store(tmp_path / "store").table()[name].tolist() == [0.5, 0.5, 2, 2]
    assert tfspde.load_study(swept(name), {name: 3}).to_dict()["parameters"] == {name: 3}


def test_a_parameter_called_dx_beside_the_operator(run):
    found = run(document(drift="dx*dx(u)", parameters={"dx": 0.5}))
    xr.testing.assert_equal(
        found["error"].drop_vars("dx"), run(document(drift="0.5*dx(u)"), "plain")["error"]
    )


def test_a_fields_key_can_be_set_from_the_command_line(cli, tmp_path):
    (tmp_path / "s.toml").write_text(study(**FIELDS).to_toml())
    assert (
        cli(
            "run",
            tmp_path / "s.toml",
            "--out",
            tmp_path / "s",
            "--dry-run",
            "--set",
            "fields.v.drift=-v",
        )[0]
        == 0
    )
    changed = tfspde.load_study(
        tmp_path / "s.toml", {"fields.v.drift": "-a*v", "fields.v.sigma": None}
    )
    assert changed.to_dict()["fields"] == {
        "v": {"drift": "-a*v", "diffusivity": "0.0", "initial": "x/2"}
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"multiplier": "u", "hurst": 0.5}, "noise.calculus must say"),
        ({"multiplier": "u", "hurst": [0.3, 0.7]}, "neither an Itô nor a Young"),
        ({"multiplier": "u", "noise_steps": 36}, "leave discretization.noise_steps out"),
        ({"multiplier": "dx(u)"}, "only in a drift"),
        ({"operator": "eigenvalue"}, "in place of alpha"),
        ({"operator": "-eigenvalue", "alpha": None}, "ill posed"),
        ({"drift": "-2*laplacian(u)"}, "ill posed"),
        ({"operator": "eigenvalue - 99", "alpha": None}, "too fast for an implicit step"),
        (
            {"operator": "1/eigenvalue", "alpha": None, "boundary": "neumann"},
            r"inf for the mode \[0\]",
        ),
        ({"diffusivity": -1}, "greater than or equal to 0"),
        ({"diffusivity": 1, "parameters": {"diffusivity": 2}}, "rename it"),
        ({"drift": "dy(u)"}, "extends along y"),
        ({"drift": "fractional(u, x)"}, "a number or a parameter"),
        ({"drift": "fractional(u)"}, "two arguments"),
        ({"drift": "u*dx(sign(u))"}, "is not a function"),
        ({"drift": "dx(u^2)", "scheme": "tamed"}, "only a pointwise drift"),
        ({"initial_spectrum": "-1"}, "is negative"),
        ({"fields": {"x": {}}}, "that name is taken"),
        ({"fields": {"v": {"hurst": 1}}}, "a field takes"),
        ({"fields": {"drift": "u"}}, r"as in \[fields.v\]"),
        ({"fields": {"v": {"alpha": 2}}}, "fields.v.alpha.*0 < alpha"),
        ({"fields": {"v": {"drift": "w"}}}, "w is not known"),
        ({"observables": {"p": {"point": [0.1], "field": "v"}}}, "the fields are u"),
    ],
)
def test_refusals_give_the_reason_and_create_nothing(run, tmp_path, changes, message):
    with pytest.raises(tfspde.InputError, match=message):
        run(document(**changes))
    assert not (tmp_path / "store").exists()


def test_exact_takes_one_field_with_additive_noise():
    for changes in ({"fields": {"v": {}}}, {"multiplier": "x"}):
        with pytest.raises(tfspde.InputError, match="use run"):
            tfspde.exact(document(**changes))
    doubled = tfspde.exact(document(multiplier="2", initial="0"))["error"]
    np.testing.assert_allclose(doubled, 2 * tfspde.exact(document(initial="0"))["error"])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "changes",
    [
        {"drift": "dx(u)^2/2", "boundary": "periodic"},
        {"multiplier": "u", "calculus": "stratonovich", "sigma": "0.3"},
        {"fields": {"v": {"diffusivity": 0, "sigma": "1"}}},
        {"alpha": None, "operator": "eigenvalue^2", "sigma": "sqrt(eigenvalue)", "lengths": [1, 1]},
    ],
)
def test_equations_that_have_no_limit_in_the_modes_are_warned_of(run, changes):
    with warned("rough-noise"):
        run(heat(modes=5, steps=200, scheme="exponential", **changes))


def test_a_stiff_derivative_term_is_warned_of(run):
    keys = {
        "drift": "laplacian(u^3)",
        "initial": "1 + 0.1*cos(pi*x)",
        "boundary": "neumann",
        "sigma": "0",
        "modes": 8,
        "observables": {"q": {"integral": "(u - 1)^2"}},
    }
    with warned("time-step"):
        run(heat(steps=3, diffusivity=4, final_time=0.01, **keys), check="auto")


@pytest.mark.slow_after(1)
@ignoring(*COARSE, "uneven-levels", "few-trajectories")
@pytest.mark.parametrize(
    "name", ["1", "2", "2_wave_on_a_polygon", "2_subdiffusion_on_a_disc", "2_schemes"]
)
def test_a_kept_store_of_each_format_is_repaired_and_extended(run, tmp_path, name):
    kept, version = DATA / f"format{name}.zarr", int(name[0])
    store = tfspde.open_store(kept)
    assert (store.status().complete, xr.open_zarr(kept).attrs["format_version"]) == (True, version)
    stored = xr.open_zarr(kept).drop_vars("scheme", errors="ignore")
    rates = store.rates().drop_vars("scheme", errors="ignore")
    xr.testing.assert_allclose(rates[list(stored.data_vars)], stored, rtol=1e-12)
    assert version == 3 or "run the study again" in rates.attrs["unchecked"]
    shutil.copytree(kept, tmp_path / "store")
    next(
        path
        for path in sorted((tmp_path / "store/level_0/final_state/c").rglob("*"))
        if path.is_file()
    ).unlink()
    longer = tfspde.load_study(store.study, {"trajectories": 12})
    # The basis is the stored one, whatever this machine's mesher would make.
    run(longer), run(longer.replace(basis=store.study.basis), "fresh")
    assert tfspde.open_store(tmp_path / "store").status().complete
    for old, new, fresh in zip(
        *map(all_states, (kept, tmp_path / "store", tmp_path / "fresh")), strict=True
    ):
        np.testing.assert_allclose(new, fresh, atol=1e-13)
        np.testing.assert_allclose(new[tuple(map(slice, old.shape))], old, atol=1e-13)
