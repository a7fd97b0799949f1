"""Kernels are compiled once, and again only when what they are made of has changed."""

import ast
import gc
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numba import TypingError
from studies import ROOT

from tfspde.spde.kernels import cache, notice

KERNELS = ROOT / "spde" / "kernels"


def imported_kernel_modules(module):
    """By Python's own parser."""
    names = []
    for node in ast.walk(ast.parse((KERNELS / f"{module}.py").read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {name.split(".")[3] for name in names if name.startswith("tfspde.spde.kernels.")}


def test_a_key_covers_all_that_a_module_imports_and_not_the_whole_folder():
    for path in KERNELS.glob("*.py"):
        behind = cache.modules_behind(path.stem)
        assert path.stem in behind
        for module in behind:
            assert imported_kernel_modules(module) <= behind
    assert "machine" not in cache.modules_behind("normals")


def test_every_form_of_import_counts(monkeypatch):
    sources = {
        "top": "from tfspde.spde.kernels import (\n    a,\n    b as c,\n)\nunused = 1\n",
        "a": "def f():\n    import tfspde.spde.kernels.d\n",
        "b": "from tfspde.spde.kernels.top import unknown\n",
        "d": "",
        "unused": "",
    }
    monkeypatch.setattr(cache, "_SOURCES", sources)
    assert cache.modules_behind("top") == {"top", "a", "b", "d"}


@cache.on_demand
def _double(numbers):
    numbers[0] *= 2


@cache.on_demand
def _faulty(numbers):
    numbers[0] = numbers.no_such_attribute


@cache.inlined
def _picked(pair, which):
    return pair[which]


@cache.kernel
def _choose(numbers, faulty):
    if faulty:
        _faulty(numbers)
    _double(numbers)
    return _picked((1.5, 2.5), 0) + _picked((1.5, 2.5), 1) + _picked((True, 0.25), 1)


@pytest.mark.skipif(not cache.COMPILED, reason="nothing is compiled")
def test_only_what_is_reached_is_compiled_and_a_failure_there_reaches_the_caller():
    numbers = np.ones(1)
    assert _choose(numbers, False) == 4.25
    with pytest.raises(TypingError, match="no_such_attribute"):
        _choose(numbers, True)
    _choose(numbers, False)
    assert numbers[0] == 4
    # One signature serves both indices into the even pair. The mixed pair needs its constant.
    assert len(_picked.signatures) == 2
    with pytest.raises(TypeError, match="Only a kernel"):
        _picked((1.5, 2.5), 0)


def _halved(x):
    return x / 2


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes a kernel as a new process would find it, with its cache in `tmp_path`."""
    if not cache.COMPILED:
        pytest.skip("nothing is compiled")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notice, "_shown", False)

    def fresh_kernel():
        kernel = cache.kernel(_halved)
        kernel._cache = cache._Cache("seeding", "halved")
        return kernel

    return fresh_kernel


def test_one_line_is_shown_and_only_if_something_is_compiled(fresh_kernel, capsys, monkeypatch):
    kernel = fresh_kernel()
    assert [kernel(1.0), kernel(3)] == [0.5, 1.5]
    assert capsys.readouterr() == ("", f"tfspde: {notice.LINE}\n")

    monkeypatch.setattr(notice, "_shown", False)
    assert fresh_kernel()(1.0) == 0.5
    assert capsys.readouterr() == ("", "")
    assert gc.isenabled()
    assert gc.get_threshold()[0] > 0


def test_a_process_waits_for_the_one_that_compiles_but_not_for_ever(
    fresh_kernel, tmp_path, monkeypatch
):
    fcntl = pytest.importorskip("fcntl")
    fresh_kernel()(1.0)
    (path,) = (tmp_path / "tfspde").iterdir()
    code = path.read_bytes()

    def hits_while_another_holds_the_lock(meanwhile):
        path.unlink()
        with open(f"{path}.lock", "wb") as lock, monkeypatch.context() as patch:
            fcntl.flock(lock, fcntl.LOCK_EX)
            clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: meanwhile(lock))
            patch.setattr(cache, "time", clock)
            kernel = fresh_kernel()
            assert kernel(1.0) == 0.5
        assert list(path.parent.iterdir()) == [path]
        return kernel.stats.cache_hits.total()

    def finish(lock):
        path.write_bytes(code)
        lock.close()

    assert hits_while_another_holds_the_lock(finish) == 1
    monkeypatch.setattr(cache, "_LONGEST_WAIT_SECONDS", 0.01)
    assert hits_while_another_holds_the_lock(lambda _: None) == 0
