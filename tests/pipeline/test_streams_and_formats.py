"""Which stream a seed is drawn from, and how stores of earlier formats become the newest."""

import dataclasses
import hashlib
import itertools
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from studies import DATA, all_states, contents, heat, integral

import tfspde
from tfspde.pipeline.analysis.results import results_of
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import read_manifest
from tfspde.pipeline.store.removal import store_files
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import Variable

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
WHITE = {"drift": "sin(u)", "modes": 4, "steps": 4096, "trajectories": 2}
GRADIENT = integral("-u*laplacian(u)")


def drawn_directly(**changes):
    return study_cases(tfspde.load_study(heat(**changes)))[0].problem.direct_white_noise


@pytest.mark.parametrize(
    ("changes", "direct"),
    [
        ({}, False),
        ({"observables": GRADIENT, "every": 1, "snapshots": [1]}, False),
        ({"parameters": {"stream": 2, "diffusivity": 1}}, False),
        ({"stream": 2}, True),
        ({"drift": "dx(u)"}, True),
        ({"diffusivity": 1}, True),
        ({"scheme": ["euler", "exponential"]}, True),
        ({"fields": {"v": {}}}, True),
        ({"diffusivity": 1, "stream": 1}, False),
    ],
)
def test_the_stream_follows_from_the_equation_unless_it_is_written(changes, direct):
    assert drawn_directly(**changes) is direct


def test_a_stream_differs_only_where_it_gives_other_trajectories():
    left_out = tfspde.load_study(heat())
    assert not left_out.differences(tfspde.load_study(heat(stream=1)))
    assert not tfspde.load_study(heat(stream=1)).differences(left_out)
    direct = tfspde.load_study(heat(stream=2))
    assert left_out.differences(direct) == ["sampling.stream: 1 there, 2 here"]
    assert direct.differences(left_out) == ["sampling.stream: 2 there, 1 here"]
    tempered = tfspde.load_study(heat(mu=1))
    assert not tempered.differences(tfspde.load_study(heat(mu=1, stream=2)))


def test_measuring_leaves_the_path_alone():
    def final_field(**changes):
        return tfspde.simulate(heat(**WHITE | changes), trajectories=1)["u"].values

    np.testing.assert_array_equal(final_field(observables=GRADIENT), final_field())
    assert not np.allclose(final_field(stream=2), final_field())


def as_format_2(store):
    """Rewrite the description as it was before a store stated its stream."""
    for path in (store / "zarr.json", store / "level_0/zarr.json"):
        group = json.loads(path.read_text())
        study, storage = (json.loads(group["attributes"][key]) for key in ("study", "storage"))
        del study["sampling"]["stream"], storage["stream"]
        storage.pop("noise_methods", None)
        texts = {"study": json.dumps(study), "storage": json.dumps(storage)}
        texts |= {key: group["attributes"][key] for key in ("sampling_version", "versions")}
        checksum = hashlib.sha256("\n".join(texts.values()).encode()).hexdigest()[:16]
        group["attributes"] = {"format_version": 2, **texts, "tfspde_checksum": checksum}
        path.write_text(json.dumps(group))


@pytest.mark.slow
def test_a_store_whose_observable_chose_the_stream_keeps_it(run, tmp_path):
    keys = WHITE | {"observables": GRADIENT}
    run(heat(**keys, stream=2))
    as_format_2(tmp_path / "store")
    for count in (3, 4):
        run(heat(**keys | {"trajectories": count}))
    run(heat(**keys | {"trajectories": 4}, stream=2), "fresh")
    np.testing.assert_array_equal(all_states(tmp_path / "store"), all_states(tmp_path / "fresh"))
    assert "stream = 2" in tfspde.open_store(tmp_path / "store").study.to_toml()


@pytest.mark.parametrize("path", sorted(DATA.glob("format[12]*.zarr")), ids=lambda path: path.name)
def test_an_earlier_store_is_whole_without_the_later_results(path):
    location = Location.of(path)
    manifest = read_manifest(location)
    assert (manifest.format_version, manifest.diagnostics) == (int(path.name[6]), ())
    results = results_of(manifest.study, [])
    results["later_result"] = Variable(manifest.study.swept, np.ones(manifest.study.shape))
    assert Layout(location, manifest).damage(results) == []


def test_the_kept_store_of_format_3_is_whole_and_is_repaired_and_extended(run, tmp_path):
    kept = tfspde.open_store(DATA / "format3.zarr")
    assert kept.status().complete
    assert kept.study.noise_stream == 1
    store = shutil.copytree(DATA / "format3.zarr", tmp_path / "store")
    (store / "level_0/final_state/c/0/0/0").unlink()
    run(tfspde.load_study(kept.study, {"trajectories": 12}))
    assert tfspde.open_store(store).status().complete
    np.testing.assert_allclose(all_states(store)[0][:8], kept.states().values, atol=1e-13)


def test_the_kept_stores_of_format_4_are_whole_and_are_repaired_and_extended(run, tmp_path):
    start_from = None
    for name in ("format4.zarr", "format4_next_leg.zarr"):
        kept = tfspde.open_store(DATA / name)
        assert kept.status().complete
        store = shutil.copytree(DATA / name, tmp_path / name)
        (store / "level_0/final_state/c/0/0/0").unlink()
        longer = kept.study.to_dict() | {"sampling": {"trajectories": 12}}
        run(longer, name, start_from=start_from)
        assert tfspde.open_store(store).status().complete
        np.testing.assert_allclose(all_states(store)[0][:8], kept.states().values, atol=1e-10)
        start_from = store


def test_what_format_3_adds_is_read_back_and_guarded(tmp_path):
    location = Location.of(shutil.copytree(DATA / "format1.zarr", tmp_path / "store"))
    unchecked = (Finding("step", "too\ncostly", {"hurst": 0.5}), Finding("modes", "no time"))
    manifest = dataclasses.replace(
        read_manifest(location), unchecked=unchecked, noise_methods=("dense", "")
    )
    Layout(location, manifest).synchronise(results_of(manifest.study, []), keep_results=True)
    attributes = xr.open_zarr(tmp_path / "store").attrs
    assert attributes["format_version"] == 4
    assert attributes["unchecked"] == "too costly (at hurst=0.5)\nno time"
    root = tmp_path / "store/zarr.json"
    root.write_text(root.read_text().replace("no time", "no tame"))
    again = read_manifest(location)
    assert (again.unchecked, again.noise_methods) == (unchecked, ("dense", ""))


class KilledError(Exception):
    pass


def test_a_kill_at_any_write_of_a_migration_loses_nothing(tmp_path, monkeypatch):
    old = read_manifest(Location.of(DATA / "format1.zarr"))
    new = dataclasses.replace(old, noise_methods=("dense",) * len(old.study.cases))
    results = results_of(old.study, [])
    write = Location.write

    def migrated(store, writes):
        def dying(*arguments, **options):
            if next(count) == writes:
                raise KilledError
            write(*arguments, **options)

        count = itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(Location, "write", dying)
            try:
                Layout(Location.of(store), new).synchronise(results, keep_results=True)
            except KilledError:
                return False
        return True

    store = shutil.copytree(DATA / "format1.zarr", tmp_path / "store")
    chunks = {path: data for path, data in contents(store).items() if path.name != "zarr.json"}
    # Each run is killed after one write, so the store passes through every state on the way.
    while not migrated(store, writes=1):
        assert not read_manifest(Location.of(store)).study.differences(old.study)
        assert store_files(Location.of(store))
    assert read_manifest(Location.of(store)).format_version == 4
    assert tfspde.open_store(store).status().complete
    assert chunks.items() <= contents(store).items()
