"""What earlier releases promised: the public names, and the trajectories of a seed."""

import functools
import inspect
import json

import numpy as np
import pytest
from studies import DATA, study

import tfspde
from tfspde.pipeline.execution.tasks import prepare
from tfspde.pipeline.study.problems import study_cases

PINNED = [json.loads(line) for line in (DATA / "trajectories.jsonl").read_text().splitlines()]
NAMES = json.loads((DATA / "public_names.json").read_text())


@pytest.mark.parametrize("pin", PINNED, ids=range(len(PINNED)))
def test_a_seed_gives_the_trajectories_that_it_always_gave(pin):
    """A change that fails this needs a new SAMPLING_VERSION, and old stores then cannot grow."""
    # A store from before rules followed jumps and kinks keeps its own.
    loaded = study(**pin["study"]).replace(adaptive="sign" not in str(pin["study"].get("initial")))
    prepared, sums = prepare(study_cases(loaded)[0]), []
    for record in prepared.records(prepared.solver.solve(prepared.study_case.seed, [7])):
        flat = np.concatenate([record[name].ravel() for name in record if name != "blow_up_time"])
        sums.append(flat @ np.cos(np.arange(flat.size)))
    # A factor of the covariance of smooth noise magnifies the rounding of its entries.
    digits = 7 if pin["study"].get("hurst", 0) > 1 else 11
    np.testing.assert_allclose(sums, pin["sums"], rtol=0, atol=pin["norm"] * 10.0**-digits)


@pytest.mark.parametrize("name", NAMES)
def test_public_names_keep_their_arguments(name):
    """In the list, = marks an argument with a default and * one that is given by name only."""
    found = functools.reduce(getattr, name.split("."), tfspde)
    assert name.partition(".")[0] in tfspde.__all__
    if not NAMES[name]:
        return
    now = [
        p.name + "=" * (p.default is not p.empty) + "*" * (p.kind == p.KEYWORD_ONLY)
        for p in inspect.signature(found).parameters.values()
    ]
    assert [each for each in now if each in NAMES[name]] == NAMES[name]
    assert all(each.endswith("=*") for each in set(now) - set(NAMES[name]))
