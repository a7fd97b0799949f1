"""A Python function as the drift. A store keeps its fingerprint, and never its code."""

import contextlib
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.spde.arrays import Floats

_PROBED_TIMES = (0.0, 0.0137, 0.137, 0.37, 0.73, 1.37, 13.7)
_USE_OPERATORS = (
    "For derivatives, write the drift as an expression with dx, dy, dz, laplacian or fractional, "
    'as in "-u*dx(u)"'
)


class _NotPointwiseError(ValueError):
    pass


def _require_same(apart: Floats, among_others: Floats) -> None:
    """The tolerances leave room for a function that iterates, and have no units."""
    scale = np.abs(apart[np.isfinite(apart)]).max(initial=0)
    if not np.allclose(apart, among_others, rtol=1e-7, atol=1e-9 * scale, equal_nan=True):
        raise _NotPointwiseError(
            "it must work pointwise, but its value at a point depends on the other points, which "
            f"come in no fixed order or number. {_USE_OPERATORS}"
        )


@dataclass(frozen=True)
class GivenFunction:
    name: str = field(compare=False)
    digest: str
    function: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    """None in a study read from a store."""
    wanted: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """The arguments that it takes by name."""
    first: str | None = field(default=None, compare=False, repr=False)
    """The name of the argument that gets u by its position; None if all go by name."""

    @classmethod
    def of(
        cls, function: Callable[..., Any], variables: Collection[str], case: Mapping[str, float]
    ) -> "GivenFunction":
        """Tries the function on fixed points, whose results are its fingerprint."""
        name = f"<function {getattr(function, '__name__', type(function).__name__)}>"
        given = cls(name, "", function, *_arguments(function, [*variables, *case]))
        sizes = np.concatenate([np.geomspace(1e-6, 1e3, 90), np.linspace(0.01, 4, 165)])
        u = np.concatenate([-sizes, [0], sizes])
        try:
            try:
                digest = given._probed(u, variables, case)
            except _NotPointwiseError:
                raise
            except Exception:
                # It may be defined on a range only, as an interpolant of a table is.
                usable = [x for x in u if given._takes(x, variables, case)]
                if not 0 < len(usable) < len(u):
                    raise
                digest = given._probed(np.resize(usable, len(u)), variables, case)
        except _NotPointwiseError:
            raise
        except Exception as error:
            raise ValueError(
                f"it must work pointwise on NumPy arrays, but {type(error).__name__}: {error}. "
                f"{_USE_OPERATORS}"
            ) from error
        return cls(name, digest, function, given.wanted, given.first)

    def _takes(self, u: float, variables: Collection[str], case: Mapping[str, float]) -> bool:
        values = {name: np.full(2, 0.5 if name in "xyz" else u) for name in variables}
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            return self.call({**case, **values, "t": 0.0}) is not None
        return False

    def _probed(self, u: Floats, variables: Collection[str], case: Mapping[str, float]) -> str:
        digest = hashlib.sha256()
        # Each time tries another range of values apart from the rest, so that a mean or a maximum
        # changes; and in another order, so that neighbours do.
        ranges = np.array_split(np.argsort(u), len(_PROBED_TIMES))
        shuffled = np.random.default_rng(0).permutation
        for time, rows in zip(_PROBED_TIMES, map(shuffled, ranges), strict=True):
            places = {x: (np.arange(len(u)) * 7**n % 97) / 97 for n, x in enumerate("xyz", 1)}
            others = [name for name in variables if name not in ("u", "t", *places)]
            places |= {name: np.roll(u, 101 * n) for n, name in enumerate(others, 1)}
            values = {**case, **places, "u": u, "t": time}
            with np.errstate(all="ignore"):
                result = self.call(values)
                some = self.call(values | {x: v[rows] for x, v in (places | {"u": u}).items()})
            _require_same(some, result[rows])
            # Few digits, so that another machine's last bits give the same fingerprint.
            digest.update(" ".join(f"{value + 0.0:.6e}" for value in result).encode())
        return digest.hexdigest()[:32]

    def call(self, values: Mapping[str, Any]) -> Floats:
        if self.function is None:
            raise InputError(
                f"the drift is {self.name}, which a store does not keep; pass it again"
            )
        own = {**values, "u": values["u"].copy()}
        leading = [own["u"]] * (self.first is not None)
        result = self.function(*leading, **{name: own[name] for name in self.wanted})
        return np.broadcast_to(np.asarray(result).astype(float, casting="safe"), values["u"].shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self.name, self.digest, _packed(self.function), self.wanted, self.first)


def _arguments(
    function: Callable[..., Any], available: list[str]
) -> tuple[tuple[str, ...], str | None]:
    """Those that go by name, and the one that gets u by position."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return (), "u"
    if isinstance(function, np.ufunc) or not parameters:
        return (), "u"
    given, first = [parameter.name for parameter in parameters], None
    by_name = "u" in given[1:] and given[0] in available
    if not by_name and parameters[0].kind is not parameters[0].KEYWORD_ONLY:
        first = parameters.pop(0).name
        # An interpolant calls its argument x, which its user did not choose.
        first = "u" if type(function).__module__.startswith(("scipy.", "numpy.")) else first
        if first == "t":
            raise ValueError(
                "its first argument is t and none is u; call the solution's argument u"
            )
    for parameter in parameters:
        required = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        if required and parameter.name not in available:
            raise ValueError(
                f"its argument {parameter.name} is not known; beside u it may take "
                f"{', '.join(name for name in available if name != 'u')}"
            )
    return tuple(parameter.name for parameter in parameters if parameter.name in available), first


def _packed(function: Callable[..., Any] | None) -> bytes:
    """Pickled along with the code of the user's own modules, which workers may not find."""
    import cloudpickle

    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    known = cloudpickle.list_registry_pickle_by_value()
    local = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and file.endswith(".py")
        and not file.startswith(installed)
        and not {"site-packages", "dist-packages"} & set(Path(file).parts)
        and name == module.__name__
        and name not in known
        and name.partition(".")[0] not in ("tfspde", "__main__")
    ]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"the drift function cannot be sent to workers: {error}") from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _unpacked(name: str, digest: str, packed: bytes, *arguments: Any) -> GivenFunction:
    import cloudpickle

    return GivenFunction(name, digest, cloudpickle.loads(packed), *arguments)
