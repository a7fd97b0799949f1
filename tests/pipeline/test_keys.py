"""A key is one row of the table, and a kind of observable one class and one registration."""

import json
import runpy
from dataclasses import dataclass

import pytest
from studies import DATA, ROOT, document, integral, study

import tfspde
from tfspde.pipeline.study import observables
from tfspde.pipeline.study.keys import KEYS, Key
from tfspde.pipeline.study.observables.interface import ObservableKeys
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.study.value_types import Number
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.model.observables import Integral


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
class MomentKeys(ObservableKeys):
    power: float

    KEY = "moment"
    EXAMPLE = "{ moment = 2 }"

    @classmethod
    def read(cls, table, scope):
        return cls(Number(least=1)(table["moment"]))

    def table(self):
        return {"moment": self.power}

    def in_case(self, case, fields):
        return Integral(parse(f"u^{self.power}", "u"), fields)


def test_one_registration_makes_a_kind_of_observable(monkeypatch):
    monkeypatch.setattr(observables, "KINDS", (*observables.KINDS, MomentKeys))
    loaded = study(observables={"q": {"moment": 3}})
    expected = posed_cases(study(observables=integral("u^3")))[0].observables
    assert posed_cases(loaded)[0].observables == expected
    assert tfspde.load_study(loaded.to_dict()).differences(loaded) == []
    with pytest.raises(tfspde.InputError, match=r"or \{ moment = 2 \}"):
        study(observables={"q": {"mement": 3}})


def test_replaced_attributes_are_parsed_like_loaded_ones():
    changes = {"drift": "v - u^3", "fields": {"v": {"drift": "u"}}}
    loaded = study(**changes, observables=integral("v") | {"p": {"point": [1], "field": "v"}})
    replaced = study().replace(**changes)
    replaced = replaced.replace(observables={"q": "v", "p": (1.0,)}, point_fields={"p": "v"})
    assert replaced.differences(loaded) == []
    assert posed_cases(replaced)[0] == posed_cases(loaded)[0]
    assert (loaded.observables, loaded.point_fields) == ({"q": "v", "p": (1.0,)}, {"p": "v"})
