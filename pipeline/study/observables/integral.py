"""`{ integral = "u^2" }`: the integral of an expression over the domain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from tfspde.pipeline.study.formulas import Expression, Formula, of_state_and_space
from tfspde.pipeline.study.observables.interface import ObservableKeys
from tfspde.pipeline.study.scope import Scope
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Call, bind, calls, names
from tfspde.spde.model.observables import Integral

INTEGRAND = Formula(of_state_and_space, operators=True)


@dataclass(frozen=True)
class IntegralKeys(ObservableKeys):
    integrand: Expression

    KEY = "integral"
    EXAMPLE = '{ integral = "u^2" }'

    @classmethod
    def read(cls, table: Mapping[str, Any], scope: Scope) -> Self:
        integrand = INTEGRAND.expression(table["integral"], scope)
        if not all(_can_be_measured(each, scope) for each in calls(integrand.tree)):
            raise ValueError(
                "of the operators, an observable takes laplacian(u) and fractional(u, s) on a "
                "field itself; the integral of |grad u|² is that of -u*laplacian(u)"
            )
        return cls(integrand)

    def table(self) -> dict[str, Any]:
        return {"integral": self.integrand}

    def in_case(self, case: Mapping[str, Any], fields: tuple[str, ...]) -> Integral:
        return Integral(bind(self.integrand.tree, case), fields)


def _can_be_measured(call: Call, scope: Scope) -> bool:
    if call.operation != FRACTIONAL:
        return call.operation not in DERIVATIVES
    argument, power = call.arguments
    is_constant = names(power).isdisjoint(of_state_and_space(scope))
    return argument in scope.stored_fields and is_constant
