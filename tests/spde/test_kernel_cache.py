"""Kernels are compiled once, and again only when what they are made of has changed."""

import ast

import numpy as np
import pytest
from numba import TypingError
from studies import ROOT

from tfspde.spde.kernels import cache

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
    assert "normals" not in cache.modules_behind("machine")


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
