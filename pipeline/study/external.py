"""A Python function as the drift. A store keeps its digest, and never its code."""

import dataclasses
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.scope import written_name
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES

# Stores hold digests of a function's values at these, so they may never change.
_PROBED_SIZES = np.concatenate([np.geomspace(1e-6, 1e3, 90), np.linspace(0.01, 4, 165)])
_PROBED_VALUES = np.concatenate([-_PROBED_SIZES, [0], _PROBED_SIZES])
_PROBED_TIMES = (0.0, 0.0137, 0.137, 0.37, 0.73, 1.37, 13.7)

_USE_OPERATORS = (
    "For derivatives, write the drift as an expression with dx, dy, dz, laplacian or fractional, "
    'as in "-u*dx(u)"'
)


class _NotPointwiseError(ValueError):
    pass


@dataclass(frozen=True)
class GivenFunction:
    name: str = field(compare=False)
    digest: str
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    """None in a study read from a store."""
    wanted: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """The arguments that it takes by name; a parameter by its label."""
    first: str | None = field(default=None, compare=False, repr=False)
    """The name of the argument that gets u by its position; None if all go by name."""

    @classmethod
    def of(
        cls, function: Callable[..., Any], variables: Collection[str], case: Mapping[str, float]
    ) -> "GivenFunction":
        """Tries the function on fixed points, whose results give its digest. Raises ValueError."""
        name = getattr(function, "__name__", type(function).__name__)
        labels = {written_name(label): label for label in (*variables, *case)}
        by_name, first = _arguments(function, list(labels))
        wanted = tuple(labels[argument] for argument in by_name)
        given = cls(f"<function {name}>", "", function, wanted, first)
        try:
            digest = _Probe(given, variables, case).digest()
        except _NotPointwiseError:
            raise
        except Exception as error:
            raise ValueError(
                f"it must work pointwise on NumPy arrays, but {type(error).__name__}: {error}. "
                f"{_USE_OPERATORS}"
            ) from error
        return dataclasses.replace(given, digest=digest)

    def call(self, values: Mapping[str, Any]) -> Floats:
        """The drift, given the fields, places, time and parameters by name."""
        if self.function is None:
            raise InputError(
                f"the drift is {self.name}, which a store does not keep; pass it again"
            )
        # A copy, in case the function writes into its argument.
        u = values["u"].copy()
        by_name = {written_name(name): u if name == "u" else values[name] for name in self.wanted}
        by_position = () if self.first is None else (u,)
        result = np.asarray(self.function(*by_position, **by_name))
        return np.broadcast_to(result.astype(float, casting="safe"), u.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self.name, self.digest, _packed(self.function), self.wanted, self.first)


@dataclass(frozen=True)
class _Probe:
    """Calls of a function on fixed points."""

    given: GivenFunction
    variables: Collection[str]
    case: Mapping[str, float]

    def digest(self) -> str:
        try:
            return self._digest_at(_PROBED_VALUES)
        except _NotPointwiseError:
            raise
        except Exception:
            # It may be defined on a range only, as an interpolant of a table is.
            usable = [u for u in _PROBED_VALUES if self._is_defined_at(u)]
            if len(usable) in (0, len(_PROBED_VALUES)):
                raise
            return self._digest_at(np.resize(usable, len(_PROBED_VALUES)))

    def _digest_at(self, u: Floats) -> str:
        digest = hashlib.sha256()
        points = self._points(u)
        # Each time tries another range of values apart from the rest, so that a mean or a maximum
        # changes; and in another order, so that neighbours do.
        ranges = np.array_split(np.argsort(u), len(_PROBED_TIMES))
        generator = np.random.default_rng(0)
        for time, in_range in zip(_PROBED_TIMES, ranges, strict=True):
            rows = generator.permutation(in_range)
            result = self._call(points, time)
            apart = self._call({name: values[rows] for name, values in points.items()}, time)
            _require_same(apart, result[rows])
            # Few digits, so that another machine's last bits give the same digest.
            digest.update(" ".join(f"{value + 0.0:.6e}" for value in result).encode())
        return digest.hexdigest()[:32]

    def _points(self, u: Floats) -> dict[str, Floats]:
        """Places and values of the other fields, each in another order, to go with `u`."""
        points = {"u": u}
        for power, name in enumerate(SPACE_NAMES, 1):
            points[name] = (np.arange(len(u)) * 7**power % 97) / 97
        further_fields = [name for name in self.variables if name not in ("t", *points)]
        for number, name in enumerate(further_fields, 1):
            points[name] = np.roll(u, 101 * number)
        return points

    def _is_defined_at(self, u: float) -> bool:
        points = {name: np.full(2, 0.5 if name in SPACE_NAMES else u) for name in self.variables}
        try:
            self._call(points, 0.0)
        except Exception:
            return False
        return True

    def _call(self, points: Mapping[str, Floats], time: float) -> Floats:
        with np.errstate(all="ignore"):
            return self.given.call({**self.case, **points, "t": time})


def _require_same(apart: Floats, among_others: Floats) -> None:
    """The tolerances leave room for a function that iterates, and have no units."""
    scale = np.abs(apart[np.isfinite(apart)]).max(initial=0)
    if not np.allclose(apart, among_others, rtol=1e-7, atol=1e-9 * scale, equal_nan=True):
        raise _NotPointwiseError(
            "it must work pointwise, but its value at a point depends on the other points, which "
            f"come in no fixed order or number. {_USE_OPERATORS}"
        )


def _arguments(
    function: Callable[..., Any], available: list[str]
) -> tuple[tuple[str, ...], str | None]:
    """The arguments that go by name, and the one that gets u by position, if any does."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = []
    if isinstance(function, np.ufunc) or not arguments:
        return (), "u"
    first = None
    if _takes_u_first(arguments, available):
        first = arguments.pop(0).name
        if type(function).__module__.startswith(("scipy.", "numpy.")):
            # An interpolant calls its argument x, which its user did not choose.
            first = "u"
    if first == "t":
        raise ValueError("its first argument is t and none is u; call the solution's argument u")
    for argument in arguments:
        if _is_required(argument) and argument.name not in available:
            raise ValueError(
                f"its argument {argument.name} is not known; beside u it may take "
                f"{', '.join(name for name in available if name != 'u')}"
            )
    return tuple(argument.name for argument in arguments if argument.name in available), first


def _takes_u_first(arguments: list[inspect.Parameter], available: list[str]) -> bool:
    first, *later = arguments
    u_comes_later = any(argument.name == "u" for argument in later) and first.name in available
    return not u_comes_later and first.kind is not first.KEYWORD_ONLY


def _is_required(argument: inspect.Parameter) -> bool:
    is_starred = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    return argument.default is argument.empty and not is_starred


def _packed(function: Callable[..., Any] | None) -> bytes:
    """Pickled along with the code of the user's own modules, which workers may not find."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _users_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"the drift function cannot be sent to workers: {error}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _users_modules() -> list[ModuleType]:
    """The loaded modules that are not installed."""
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    modules = []
    for name, module in list(sys.modules.items()):
        # Not by getattr, which would make a lazy module load.
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or file.startswith(installed):
            continue
        in_packages = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
        is_alias = name != module.__name__
        if not (in_packages or is_alias or name.partition(".")[0] in ("tfspde", "__main__")):
            modules.append(module)
    return modules


def _unpacked(name: str, digest: str, packed: bytes, *arguments: Any) -> GivenFunction:
    import cloudpickle

    return GivenFunction(name, digest, cloudpickle.loads(packed), *arguments)
