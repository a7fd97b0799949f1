"""`{ point = [0.5, 0.5] }`: the value of a field at a point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from tfspde.pipeline.study import values
from tfspde.pipeline.study.observables.interface import ObservableKeys
from tfspde.pipeline.study.scope import Scope
from tfspde.spde.model.observables import PointValue

# One more than any space has, so that a longer list is refused without being read.
_MAX_COORDINATES = 4


@dataclass(frozen=True)
class PointKeys(ObservableKeys):
    point: tuple[float, ...]
    field: str

    KEY = "point"
    OPTIONS = ("field",)
    EXAMPLE = "{ point = [0.5, 0.5] }"

    @classmethod
    def read(cls, table: Mapping[str, Any], scope: Scope) -> Self:
        written = values.plain(table["point"])
        coordinates = written if values.is_list(written) else [written]
        point = tuple(values.number(each) for each in coordinates[:_MAX_COORDINATES])
        field = table.get("field", "u")
        if field not in scope.stored_fields:
            raise ValueError(f"the fields are {', '.join(scope.stored_fields)}")
        scope.require_inside(point)
        return cls(point, field)

    def table(self) -> dict[str, Any]:
        if self.field == "u":
            return {"point": list(self.point)}
        return {"point": list(self.point), "field": self.field}

    def in_case(self, case: Mapping[str, Any], fields: tuple[str, ...]) -> PointValue:
        return PointValue(self.point, fields, self.field)
