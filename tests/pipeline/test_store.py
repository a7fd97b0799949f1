import json
import threading
import time

import numpy as np
import pytest
import xarray as xr
from studies import DATA, all_states, assert_same_states, contents, document, ignoring

import tfspde
from tfspde.pipeline.store import lock, manifest
from tfspde.pipeline.store.location import Location

STUDY = {
    "hurst": [0.4, 0.9],
    "drift": "sin(u)",
    "snapshots": [0.3],
    "steps": [4, 8, 16],
    "observables": {"m": {"integral": "u"}},
}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip,
}


def computed(client, capsys, study, store, **options):
    tfspde.run(study, store, client=client, **options)
    return int(capsys.readouterr().err.partition("computed ")[2].split()[0])


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
def test_any_harmed_file_is_noticed_and_mended(run, tmp_path, harm):
    expected, store = run(document(**STUDY), chunk=16), tmp_path / "store"
    before = contents(store)
    for name in (
        "level_2/final_state/c/1/2/0",
        "level_0/snapshot/c/0/0/0/0",
        "level_1/m/c/0/1",
        "level_1/final_state/zarr.json",
        "level_0/zarr.json",
        "level_1/i/c/0",
        "hurst/c/0",
        "error/c/0/0",
        "zarr.json",
    ):
        HARMS[harm](store / name)
        opened = tfspde.open_store(store)
        assert not opened.status().complete, name
        if name.count("/") > 3:
            with pytest.raises(tfspde.IncompleteStoreError, match="--partial"):
                opened.rates()
        else:
            xr.testing.assert_equal(opened.rates(), expected)
        xr.testing.assert_equal(run(document(**STUDY)), expected)
        assert contents(store) == before, name


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("harm", ["deleted", "flipped"])
def test_no_reader_uses_a_harmed_chunk_silently(run, tmp_path, harm, cli, blank_pictures):
    run(document(), chunk=16)
    path = tmp_path / "store"
    good = all_states(path)
    HARMS[harm](path / "level_2/final_state/c/0/0")
    store = tfspde.open_store(path)
    for read in (
        store.table,
        store.mean_field,
        store.spectrum,
        store.field,
        store.states().compute,
        store.point_values([0.2]).compute,
        store.distance(0, 2).compute,
    ):
        with pytest.raises(tfspde.IncompleteStoreError):
            read()
    for command in (
        ["rates"],
        ["report", "--out", tmp_path / "r"],
        ["export", "--out", tmp_path / "r"],
    ):
        assert cli(*command, path)[:2] == (1, "")
    status, out, _ = cli("status", path)
    assert (status, "24 of 40" in out, "damaged: level_2/final_state/c/0/0" in out) == (
        1,
        True,
        harm == "flipped",
    )

    partial = tfspde.open_store(path, partial=True)
    with pytest.warns(tfspde.StudyWarning, match="24 of 40"):
        found = partial.rates()
    assert found["trajectories"] == partial.mean_field()["trajectories"] == 24
    assert found["error"][1] == pytest.approx(np.sqrt(np.square(good[2] - good[1])[16:].sum() / 24))
    assert "24 trajectories" in cli("rates", path, "--partial")[1]
    assert cli("report", path, "--partial", "--out", tmp_path / "r.html")[0] == 0
    assert "24 of 40" in (tmp_path / "r.html").read_text()


def test_unwritten_data_reads_as_nan_and_zeros_are_kept(run, tmp_path):
    with pytest.warns(tfspde.StudyWarning, match="no rate"):
        run(document(sigma="0", initial="0"), chunk=16)
    (tmp_path / "store/level_0/final_state/c/1/0").unlink()
    states = xr.open_zarr(tmp_path / "store", group="level_0")["final_state"].values
    assert np.isnan(states[16:32]).all()
    assert (states[:16] == 0).all()


@ignoring("few-trajectories")
def test_extending_computes_only_the_new_trajectories(client, run, tmp_path, capsys):
    store = tmp_path / "grown"
    for count, new in ((10, 10), (10, 0), (13, 3), (40, 27), (20, 0)):
        chunk = 16 if count == 10 else 5
        assert (
            computed(
                client,
                capsys,
                document(trajectories=count, **STUDY),
                store,
                chunk=chunk,
                check="off",
            )
            == 2 * new
        )
    expected = run(document(**STUDY))
    assert_same_states(store, tmp_path / "store")
    xr.testing.assert_allclose(xr.open_zarr(store), expected, rtol=1e-12)
    xr.testing.assert_allclose(
        run(document(trajectories=20, **STUDY), "grown"),
        run(document(trajectories=20, **STUDY), "short"),
    )


def test_a_different_study_is_refused_with_the_keys_that_differ(run, tmp_path):
    run(document())
    before = contents(tmp_path)
    with pytest.raises(tfspde.InputError, match=r"noise.mu: 1.0 there, 2.0 here\n.*sampling.seed"):
        run(document(mu=2, seed=9))
    with pytest.raises(tfspde.InputError, match="--stepping"):
        run(document(), stepping=True)
    run(document(initial="x ** 2"))
    assert contents(tmp_path) == before


def test_the_same_axes_in_another_order_use_the_store(run):
    study = document(hurst=[0.4, 0.9], alpha=[0.5, 0.6, 0.7])
    xr.testing.assert_equal(run(study), run(dict(reversed(study.items()))))


@pytest.mark.parametrize("name", ["store", "store/notes.txt", "store/zarr.json", "store/level_0/x"])
def test_what_is_not_our_store_is_left_alone(run, tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text('{"attributes": {"format_version": 1}}')
    before = sorted(tmp_path.rglob("*")), contents(tmp_path)
    with pytest.raises(tfspde.InputError, match="not a tfspde store"):
        run(document())
    assert (sorted(tmp_path.rglob("*")), contents(tmp_path)) == before


def test_another_sampling_algorithm_is_read_but_not_added_to(run, tmp_path, monkeypatch):
    expected = run(document(), chunk=16)
    monkeypatch.setattr("tfspde.pipeline.execution.fill_store.sampling_id", lambda: "2-00000000")
    xr.testing.assert_equal(run(document()), expected)
    with pytest.raises(tfspde.InputError, match="sampled with algorithm 1-"):
        run(document(trajectories=41))
    (tmp_path / "store/level_0/final_state/c/0/0").unlink()
    with pytest.raises(tfspde.InputError, match="sampled with algorithm 1-"):
        run(document())


def test_a_later_format_is_refused(run, tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "FORMAT_VERSION", 5)
    run(document())
    monkeypatch.undo()
    with pytest.raises(tfspde.InputError, match=r"format 5.*upgrade"):
        tfspde.open_store(tmp_path / "store")


@ignoring("few-trajectories")
def test_the_kept_store_of_format_1_opens_whole():
    store = tfspde.open_store(DATA / "format1.zarr")
    assert store.status().complete
    stored = xr.open_zarr(DATA / "format1.zarr")
    xr.testing.assert_allclose(store.rates()[list(stored.data_vars)], stored, rtol=1e-12)
    for name, found in (
        ("final_state", store.states(1)),
        ("snapshot", store.snapshots(1)),
        ("mass", store.observable("mass", 1)),
    ):
        xr.testing.assert_equal(found, xr.open_zarr(DATA / "format1.zarr", group="level_1")[name])


def test_a_second_run_is_turned_away_while_the_first_lives(run, tmp_path):
    with (
        lock.locked(Location.of(tmp_path / "store"), print),
        pytest.raises(tfspde.RunError, match="in use by process"),
    ):
        run(document())
    run(document())


def test_of_many_runs_that_start_together_one_at_most_holds_the_store(tmp_path):
    inside, most, barrier = [], [], threading.Barrier(6)

    def contend():
        for _ in range(5):
            barrier.wait()
            try:
                with lock.locked(Location.of(tmp_path), print):
                    inside.append(1)
                    time.sleep(0.02)
                    most.append(len(inside))
                    inside.pop()
            except tfspde.RunError:
                continue

    threads = [threading.Thread(target=contend) for _ in range(6)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert max(most) == 1


def test_a_claim_from_another_machine_lives_as_long_as_it_is_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "DEAD_AFTER_SECONDS", 0.6)
    location, stop = Location.of(tmp_path), threading.Event()

    def renew():
        location.write(
            ".locks/far", json.dumps({"pid": 1, "host": "far", "renewed": time.time()}).encode()
        )

    def keep_renewing():
        while not stop.wait(0.03):
            renew()

    renew()
    thread = threading.Thread(target=keep_renewing)
    thread.start()
    try:
        with pytest.raises(tfspde.RunError, match="process 1 on far"), lock.locked(location, print):
            pass
    finally:
        stop.set()
        thread.join()
    with lock.locked(location, print) as claim:
        claim.verify()
        location.delete(claim.key)
        with pytest.raises(tfspde.RunError, match="took the store"):
            claim.verify()


@pytest.mark.slow
def test_results_cover_the_whole_store_when_cases_differ_in_length(run, tmp_path):
    counts = run(document(hurst=[0.3, 1.5], tolerance=0.02))["trajectories"].values
    between = int(counts.mean())
    assert run(document(hurst=[0.3, 1.5], trajectories=between))["trajectories"].max() == between
    stored = xr.open_zarr(tmp_path / "store")
    assert sorted(stored["trajectories"].values) == [between, counts.max()]
    xr.testing.assert_allclose(stored, tfspde.open_store(tmp_path / "store").rates(), rtol=1e-12)
