"""A key is one row of the table, and a kind of observable one class and one registration."""

import json
import runpy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from studies import DATA, ROOT, document, integral, study

import tfspde
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.study import observables
from tfspde.pipeline.study.keys import KEYS, Key
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.study.value_types import Number
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.states import Pointwise


def test_the_manual_lists_the_table_of_keys():
    script = runpy.run_path(ROOT / "docs/list_keys.py")
    page = script["PAGE"].read_text("utf-8")
    assert page == script["with_current_list"](page), "run python docs/list_keys.py"


@pytest.mark.parametrize("path", sorted(DATA.glob("format*.zarr")), ids=lambda path: path.name)
def test_no_store_has_a_key_of_a_later_format(path):
    attributes = json.loads((path / "zarr.json").read_text())["attributes"]
    stored = json.loads(attributes["study"])
    since = [key.since for key in KEYS.values() if key.name in stored.get(key.section, ())]
    assert max(since) <= attributes["format_version"]


@pytest.mark.parametrize("sweeps", [False, True])
def test_one_row_makes_a_key_and_takes_no_name(monkeypatch, sweeps):
    before = study(drift="gain*u", parameters={"gain": [1, 2]}).to_dict()
    row = Key("noise", "gain", Number(least=0), since=4, meaning="", sweeps=sweeps, aliases=("g",))
    monkeypatch.setitem(KEYS, "gain", row)
    assert tfspde.load_study(before).to_dict() == before

    value = [2, 3] if sweeps else 2
    loaded = tfspde.load_study(document(), {"G": value})
    assert loaded.value_of("gain") == value
    assert [case.get("gain") for case in loaded.cases] == (value if sweeps else [None])
    assert loaded.noise_stream == study().noise_stream
    assert tfspde.load_study(loaded.to_dict()).differences(loaded) == []
    assert study().differences(loaded)[0].startswith("noise.gain: absent there")
    with pytest.raises(tfspde.InputError, match=r"noise\.gain = -1: it must be greater"):
        tfspde.load_study(document(), {"gain": -1})


@dataclass(frozen=True)
class Largest(Observable):
    """The largest value at some points of an interval. It stands for a kind that is added later."""

    expression: Node
    points: int
    fields: tuple[str, ...]

    KEYS: ClassVar = {"largest": Holds.EXPRESSION, "points": Holds.NUMBER}
    EXAMPLE = '{ largest = "u" }'

    @classmethod
    def of(cls, keys, fields):
        return cls(keys["largest"], int(keys.get("points", 9)), fields)

    @staticmethod
    def in_words(keys):
        return f"largest {keys['largest']}"

    @property
    def subject(self):
        return self.expression

    def __call__(self, space, modes, states):
        pointwise = Pointwise.of(self.expression, self.fields)
        on_grid = space.on_grid(modes, [np.linspace(*space.bounds[0], self.points)])
        inputs = pointwise.coefficients(space, modes, states)
        values = {name: on_grid(coefficients) for name, coefficients in inputs.items()}
        return evaluate(pointwise.expression, values).max(axis=1)

    def seconds(self, space, modes):
        return 1e-9 * modes * self.points


def test_one_class_and_one_registration_make_a_kind_of_observable(monkeypatch):
    monkeypatch.setattr(observables, "KINDS", [*observables.KINDS, Largest])
    entry = {"largest": "-c*laplacian(u)", "points": 3}
    loaded = study(observables={"q": entry}, parameters={"c": 2}, lengths=[2], rho=2)
    assert loaded.to_dict()["observables"] == {"q": entry}
    assert loaded.observable_keys["q"].in_words() == "largest -c*laplacian(u)"
    assert review(loaded) == []
    (finding,) = review(study(observables={"q": {"largest": "laplacian(u)"}}))
    assert "the observable q has no limit" in finding.message

    # The state is sin(πx/2), whose crest is the middle point.
    values = study_cases(loaded)[0].observables["q"](loaded.space, 2, np.array([[1.0, 0.0]]))
    np.testing.assert_allclose(values, [2 * (np.pi / 2) ** 2])
    with pytest.raises(tfspde.InputError, match=r'or \{ largest = "u" \}'):
        study(observables={"q": {"lagest": "u"}})


def test_replaced_attributes_are_parsed_like_loaded_ones():
    changes = {"drift": "v - u^3", "fields": {"v": {"drift": "u"}}}
    loaded = study(**changes, observables=integral("v") | {"p": {"point": [1], "field": "v"}})
    replaced = study().replace(**changes)
    replaced = replaced.replace(observables={"q": "v", "p": (1.0,)}, point_fields={"p": "v"})
    assert replaced.differences(loaded) == []
    assert study_cases(replaced)[0] == study_cases(loaded)[0]
    assert (loaded.observables, loaded.point_fields) == ({"q": "v", "p": (1.0,)}, {"p": "v"})


def test_an_unused_parameter_with_the_name_of_a_key_is_named_as_it_is_written():
    (finding,) = review(study(parameters={"mu": 2}))
    assert finding.message == "parameters.mu = 2 is not used in any expression"
