"""The keys of each kind of observable. A new kind is one file here and one entry in `KINDS`.

The value and the cost of a kind are in `spde/model/observables`.
"""

from collections.abc import Mapping
from typing import Any

from tfspde.pipeline.study.observables.integral import IntegralKeys
from tfspde.pipeline.study.observables.interface import ObservableKeys
from tfspde.pipeline.study.observables.point import PointKeys
from tfspde.pipeline.study.scope import Scope

KINDS: tuple[type[ObservableKeys], ...] = (IntegralKeys, PointKeys)


def read_observable(written: Any, scope: Scope) -> ObservableKeys:
    """From an entry of [observables]. Raises ValueError."""
    if isinstance(written, Mapping):
        table = {str(key).lower(): value for key, value in written.items()}
        for kind in KINDS:
            if table.keys() - set(kind.OPTIONS) == {kind.KEY}:
                return kind.read(table, scope)
    raise ValueError(f"write {' or '.join(kind.EXAMPLE for kind in KINDS)}")
