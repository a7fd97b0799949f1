"""The types of the keys that hold an expression, or a function or an array in its place."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study import values
from tfspde.pipeline.study.arrays import ARRAY_FILES, GivenArray, is_labelled, sampled
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.scope import Scope, written_name
from tfspde.pipeline.study.value_types import Several
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import Node, bind
from tfspde.spde.model.colour.kernel import DISTANCE, SECOND_NAMES
from tfspde.spde.space.box import Box


class Expression(str):
    """The text of an expression, which carries its tree."""

    tree: Node


@dataclass(frozen=True)
class Formula:
    """The type of a key that holds one expression."""

    variables: Callable[[Scope], tuple[str, ...]]
    """Gives the names that it may use beside the parameters."""
    operators: bool = False
    """Whether it may use dx, laplacian and their like."""

    @property
    def is_spectral(self) -> bool:
        """Whether it gives a number for each mode. Only there does `rho` mean noise.rho."""
        return self.variables is of_the_mode

    def read(self, written: Any, scope: Scope, field: str = "u") -> Any:
        """The key's value for that field. Raises ValueError."""
        return self.expression(written, scope)

    def expression(self, written: Any, scope: Scope) -> Expression:
        written = values.plain(written)
        if isinstance(written, numbers.Real):
            written = repr(values.number(written))
        if not isinstance(written, str):
            raise ValueError("it must be one expression, in quotes; sweep it with [parameters]")
        names = (*self.variables(scope), *scope.parameters)
        expression = Expression(" ".join(written.split()))
        expression.tree = _tree(written, names, self.operators)
        return expression


@dataclass(frozen=True)
class Formulas(Formula):
    """It is a list of expressions. One alone needs no brackets."""

    most: int = 1

    def read(self, written: Any, scope: Scope, field: str = "u") -> list[Expression]:
        each = functools.partial(self.expression, scope=scope)
        return list(Several(each, self.most)(values.plain(written)))


class FormulaOrFunction(Formula):
    """For u it may also be a pointwise Python function."""

    def read(self, written: Any, scope: Scope, field: str = "u") -> Expression | GivenFunction:
        if field != "u":
            return self.expression(written, scope)
        if isinstance(written, GivenFunction):
            if written.function is None:
                return written
            written = written.function
        if not callable(written):
            return self.expression(written, scope)
        first_case = {name: options[0] for name, options in scope.parameters.items()}
        return GivenFunction.of(written, self.variables(scope), first_case)


@dataclass(frozen=True)
class FormulaOrValues(Formula):
    """It may also be values over the domain: an array, a file of one, or a Python function."""

    column: str | None = None
    """What to take from a file that holds several things, if not the one named like the field."""

    def _column_of(self, field: str) -> str:
        if self.column is None:
            return field
        return self.column if field == "u" else f"{self.column}_{field}"

    def read(self, written: Any, scope: Scope, field: str = "u") -> Expression | GivenArray:
        if not scope.dimension:
            return self.expression(written, scope)
        if isinstance(written, GivenArray):
            array = written
        elif callable(written):
            parameters = [written_name(label) for label in scope.parameters]
            array = sampled(written, scope.bounds, parameters, masked=not scope.box)
        elif _is_array(source := _array_source(written)):
            array = GivenArray.of(
                source,
                scope.folder,
                scope.coordinates,
                masked=not scope.box,
                bounds=scope.bounds,
                periodic=scope.periodic_axes,
                field=self._column_of(field),
            )
        else:
            return self.expression(written, scope)
        _check_values(array, scope)
        return array


class Coefficients(Formula):
    """It is never an expression, but an array with an entry for each mode, or a file of one."""

    def read(self, written: Any, scope: Scope, field: str = "u") -> GivenArray:
        axes = scope.indices or ("mode",)
        array = written
        if not isinstance(written, GivenArray):
            array = GivenArray.of(_array_source(written), scope.folder, axes)
        _check_axes(array, len(axes), scope)
        return array


@functools.lru_cache(maxsize=256)
def _tree(text: str, labels: tuple[str, ...], operators: bool) -> Node:
    """With each parameter under its label. It is cached for studies that are loaded in a loop."""
    label_of = {written_name(label): label for label in labels}
    return bind(parse(text, list(label_of), operators=operators), label_of)


def _array_source(written: Any) -> Any:
    if isinstance(written, str):
        return written.strip()
    if hasattr(written, "__array__") and not is_labelled(written):
        return values.plain(written)
    return written


def _is_array(source: Any) -> bool:
    if isinstance(source, str):
        return source.lower().endswith(ARRAY_FILES)
    return isinstance(source, Path) or values.is_list(source) or is_labelled(source)


def _check_axes(array: GivenArray, axes: int, scope: Scope) -> None:
    if array.values is None or scope.region is None or array.values.ndim == axes:
        return
    wanted = f"the box has {axes} side(s)" if scope.box else f"it takes {axes} axes here"
    raise ValueError(f"it has shape {array.values.shape}, but {wanted}")


def _check_values(array: GivenArray, scope: Scope) -> None:
    """Raises ValueError unless the values cover the region."""
    if array.values is None or scope.region is None:
        return
    _check_axes(array, scope.dimension, scope)
    shape = array.values.shape
    if min(shape) < 2:
        raise ValueError(f"it has shape {shape}; it needs both ends of every side")
    gaps = np.argwhere(np.isnan(array.values))
    if isinstance(scope.region, Box) or not len(gaps):
        return
    low, high = np.transpose(scope.bounds)
    points = low + gaps / np.subtract(shape, 1) * (high - low)
    inner = points[scope.region.contains(points)]
    if len(inner):
        raise ValueError(f"it is NaN at {values.shown(inner[0].round(6))}, inside the domain")


def no_variables(scope: Scope) -> tuple[str, ...]:
    return ()


def of_space(scope: Scope) -> tuple[str, ...]:
    return scope.coordinates


def of_two_points(scope: Scope) -> tuple[str, ...]:
    return DISTANCE, *scope.coordinates, *SECOND_NAMES[: scope.dimension]


def of_space_and_time(scope: Scope) -> tuple[str, ...]:
    return *scope.coordinates, "t"


def of_fields_space_and_time(scope: Scope) -> tuple[str, ...]:
    return *scope.fields, *scope.coordinates, "t"


def of_state_and_space(scope: Scope) -> tuple[str, ...]:
    return *scope.stored_fields, *scope.coordinates


def of_observables_and_time(scope: Scope) -> tuple[str, ...]:
    """With no space, a field is a number as an observable is."""
    fields = () if scope.dimension else scope.stored_fields
    return *scope.observables, *fields, "t"


def of_the_eigenvalue(scope: Scope) -> tuple[str, ...]:
    return ("eigenvalue",) if scope.dimension else ()


def of_the_mode(scope: Scope) -> tuple[str, ...]:
    return *of_the_eigenvalue(scope), *scope.indices, "rho"
