"""Every public name says what it takes and gives, and its example runs."""

import doctest
import functools
import inspect
import re
import warnings

import pytest
from studies import document

import tfspde

STUDY = document(
    hurst=[0.4, 0.8], final_time=0.5, lengths=[1], modes=8, steps=[8, 16, 32], trajectories=100
)
STUDY |= {
    "observables": {"energy": {"integral": "u^2"}},
    "output": {"snapshots": [0.25, 0.5], "every": 2},
}
NAMES = [name for name in tfspde.__all__ if name != "__version__"]
NAMES += [f"Store.{name}" for name in vars(tfspde.Store) if not name.startswith("_")]
NAMES += [f"Simulation.{name}" for name in ("time", "coefficients", "fields")]
NAMES += [f"Study.{name}" for name in ("axes", "cases", "levels", "kind", "to_dict", "to_toml")]


def named(name):
    return functools.reduce(getattr, name.split("."), tfspde)


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_gives_the_arguments_the_result_and_an_example(name):
    text = inspect.getdoc(found := named(name))
    assert "Examples:\n    >>> " in text
    if inspect.isfunction(found):
        arguments = [each for each in inspect.signature(found).parameters if each != "self"]
        listed = text.partition("Args:")[2].partition("Returns:")[0]
        assert re.findall(r"^    \**(\w+): ", listed, re.MULTILINE) == arguments
        assert "Returns:" in text


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch, client):
    """With `study` and `store` as docs/reference.md gives them."""
    monkeypatch.chdir(tmp_path)
    tfspde.run(STUDY, "study.zarr", client=client)
    given = {
        "tfspde": tfspde,
        "study": tfspde.load_study(STUDY),
        "store": tfspde.open_store("study.zarr"),
    }
    runner = doctest.DocTestRunner(verbose=False)
    for name in NAMES:
        examples = doctest.DocTestParser().get_doctest(
            inspect.getdoc(named(name)), dict(given), name, None, 0
        )
        with warnings.catch_warnings():
            runner.run(examples, out=(said := []).append)
        assert not said, "".join(said)
    assert runner.tries > len(NAMES)
