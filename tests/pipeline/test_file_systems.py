"""Stores on file systems that behave otherwise than a local disk on Linux."""

import builtins
import collections
import errno
import io
import os
import socket
import subprocess
import sys
import threading
import traceback
import types

import fsspec
import numpy as np
import pytest
import xarray as xr
from studies import assert_same_states, contents, document

import tfspde
from tfspde.pipeline.cli import main
from tfspde.pipeline.store import folder, lock
from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location

SPEC = ArraySpec("a/b", ("x",), (4,), (2,))


@pytest.fixture
def failing(monkeypatch, tmp_path):
    """Makes the system's calls on each path under tmp_path fail twice, then work once, in turn."""
    calls = collections.Counter()

    def replace(module, name, number):
        real = getattr(module, name)

        def call(*arguments, **options):
            path = str(arguments[-1] if name == "replace" else arguments[0])
            if path.startswith(str(tmp_path)) and not path.endswith(".partial"):
                calls[name, path] += 1
                if calls[name, path] % 3:
                    raise OSError(number, os.strerror(number))
            return real(*arguments, **options)

        monkeypatch.setattr(module, name, call)

    def install(number, *functions):
        for module, name in functions:
            replace(module, name, number)
        return calls

    monkeypatch.setattr(folder, "_RETRY_PAUSES", (0, 0))
    yield install
    monkeypatch.undo()


def test_every_read_outlasts_stale_nfs_handles(run, tmp_path, failing):
    results = run(document())
    states = tfspde.open_store(tmp_path / "store").states(0).values
    location = Location.of(tmp_path / "store")
    calls = failing(errno.ESTALE, (builtins, "open"), (io, "open"), (os, "stat"), (os, "listdir"))
    lock.Claim(location, "zarr.json").verify()
    assert location.exists("zarr.json")
    assert not location.exists("absent")
    assert "level_0" in location.names()
    store = tfspde.open_store(tmp_path / "store")
    assert store.status().complete
    np.testing.assert_array_equal(store.states(0).values, states)
    xr.testing.assert_allclose(store.rates()["error"], results["error"], rtol=1e-12)
    assert calls["open", f"{location}/level_0/final_state/c/0/0"] >= 3


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO, errno.EACCES])
def test_a_lasting_failure_is_not_taken_for_absence(tmp_path, failing, monkeypatch, number):
    failing(number, (os, "stat"))
    monkeypatch.setattr(folder, "_RETRY_PAUSES", (0,))
    with pytest.raises(OSError, match=os.strerror(number)):
        Location.of(tmp_path).exists("file")


def test_on_windows_a_file_that_is_open_elsewhere_is_waited_for(tmp_path, failing, monkeypatch):
    monkeypatch.setattr(folder, "sys", types.SimpleNamespace(platform="win32"))
    failing(errno.EACCES, (os, "replace"), (os, "unlink"), (builtins, "open"))
    location = Location.of(tmp_path)
    SPEC.write(location, np.array([1, 2]), 0)
    SPEC.write(location, np.array([3, 4]), 1)
    location.delete(SPEC.chunk_key(1))
    chunks = [SPEC.read(location, index) for index in (0, 1)]
    np.testing.assert_array_equal(chunks, [[1, 2], [np.nan, np.nan]])
    assert location.names("a/b/c") == ["0"]


def test_a_run_ends_although_its_lock_cannot_be_released(tmp_path, monkeypatch, until):
    monkeypatch.setattr(lock, "DEAD_AFTER_SECONDS", 0.05)
    back, delete, lines = threading.Event(), Location.delete, []
    with lock.locked(Location.of(tmp_path), lines.append):
        monkeypatch.setattr(Location, "delete", lambda *given: back.wait() and delete(*given))
    assert "does not answer" in lines[0]
    back.set()
    until(lambda: not os.listdir(tmp_path))


def test_a_local_url_is_a_folder(tmp_path):
    assert Location.of(f"local://{tmp_path}/a/b") == Location.of(tmp_path / "a" / "b")


def printed(error):
    """What Python would print of an error and its causes, without the lines of source."""
    return "".join(traceback.format_exception(error, limit=0))


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("ftp://me:SECRET@host/s.zarr", "ftp://me:***@host/s.zarr"),
        ("ftp://me@uni.example:S@E/C#R?E:T@host:21/s", "ftp://me@uni.example:***@host:21/s"),
        ("simplecache::sftp://:SECRET@host", "simplecache::sftp://:***@host"),
        ("/home/ftp:/me:SECRET@host/s", "/home/ftp:/me:***@host/s"),
        ("ftp://me@host:21/run@2/s", "ftp://me@host:21/run@2/s"),
        ("/runs/12:30@home/s", "/runs/12:30@home/s"),
    ],
)
def test_a_password_is_never_shown(address, shown):
    location = Location(address)
    assert (str(location), repr(location)) == (shown, f"Location({shown!r})")
    assert shown.endswith(location.name)


def test_a_url_in_the_wrong_place_does_not_show_its_password(tmp_path, capsys):
    url = "ftp://me:SECRET@127.0.0.1/store"
    as_mesh = {"domain": {"shape": "mesh", "file": url}}
    for study in (url, as_mesh):
        with pytest.raises(tfspde.InputError, match=r"me:\*\*\*@") as caught:
            tfspde.load_study(study)
        assert "SECRET" not in printed(caught.value)
    with pytest.raises(SystemExit):
        main(["status", str(tmp_path), url])
    assert "me:***@" in capsys.readouterr().err


def test_errors_of_fsspec_do_not_show_a_password(monkeypatch):
    # fsspec takes what is before the # for a port, and quotes it.
    with pytest.raises(tfspde.InputError) as caught:
        Location.of("ftp://me:SECRET#1@127.0.0.1/store")
    assert "SECRET" not in printed(caught.value)

    def failing_with(kind):
        def url_to_fs(url, **options):
            raise kind(url) from KeyError("SECRET!")

        monkeypatch.setattr(fsspec, "url_to_fs", url_to_fs)

    location = Location("ftp://me:SECRET%21@127.0.0.1/store")
    failing_with(FileNotFoundError)
    assert location.read("zarr.json") is None
    for kind in (PermissionError, RuntimeError):
        failing_with(kind)
        with pytest.raises(OSError, match=r"me:\*\*\*@") as caught:
            location.write("zarr.json", b"")
        assert "SECRET" not in printed(caught.value)


@pytest.fixture
def ftp(tmp_path, until):
    """The URL of an FTP server on loopback, with a password, which serves tmp_path/served."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "served").mkdir()
    command = [sys.executable, "-m", "pyftpdlib", "-i", "127.0.0.1", "-p", str(port), "-w"]
    command += ["--username", "me", "--password", "SECRET"]

    def listens():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    with subprocess.Popen(command, cwd=tmp_path / "served", stderr=subprocess.DEVNULL) as server:
        try:
            until(listens)
            yield f"ftp://me:SECRET@127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.mark.slow
def test_run_extend_and_read_on_ftp(ftp, tmp_path, client, run):
    url, options = f"{ftp}/runs/study.zarr", {"chunk": 16, "client": client, "progress": False}
    tfspde.run(document(steps=[4, 8], trajectories=20), url, **options)
    tfspde.run(document(steps=[4, 8]), url, **options)
    run(document(steps=[4, 8]))
    assert_same_states(url, tmp_path / "store")
    assert tfspde.open_store(tmp_path / "served/runs/study.zarr").status().complete

    store = tfspde.open_store(url)
    shown = [repr(store), store._repr_html_(), repr(store.status()), repr(store._selection)]
    for text in shown:
        assert "me:***@127.0.0.1" in text
        assert "SECRET" not in text
    assert not any(b"SECRET" in content for content in contents(tmp_path / "served").values())
    for wrong_url, message in {
        f"{ftp}/absent": "there is no store at ftp://me:\\*\\*\\*@",
        url.replace("SECRET", "SECRET2"): "Authentication failed",
    }.items():
        with pytest.raises((tfspde.InputError, tfspde.RunError), match=message) as caught:
            tfspde.open_store(wrong_url)
        assert "SECRET" not in printed(caught.value)


def test_a_server_that_is_down_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(tfspde.RunError, match=r"cannot use the store ftp://.*refused"):
            Location.of(f"ftp://127.0.0.1:{unused.getsockname()[1]}/store")
