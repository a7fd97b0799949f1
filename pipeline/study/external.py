"""Parts of a study that are not text: a Python function as the drift, an array as initial data.

A store keeps their fingerprints, to tell whether a later run is the same study. It keeps no code.
"""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.spde.arrays import Floats

MAX_ARRAY_VALUES = 2**25


@dataclass(frozen=True)
class GivenArray:
    name: str = field(compare=False)
    digest: str
    values: Floats | None = field(default=None, compare=False, repr=False)
    """None in a study read from a store."""
    spans: Mapping[str, tuple[float, float]] = field(
        default_factory=dict, compare=False, repr=False
    )
    """The ends of the coordinates that it came with."""

    @classmethod
    def of(
        cls, source: Any, folder: Path = Path(), axes: Sequence[str] = (), *, masked: bool = False
    ) -> "GivenArray":
        """From an array, or the path of a .npy file. Raises ValueError.

        A labelled array is put in the order of `axes`. If `masked`, it may hold NaN.
        """
        name = "initial.npy"
        if isinstance(source, str | Path):
            name, source = str(source), _read_npy(folder / Path(source).expanduser())
        array = np.asarray(_in_order(source, axes) if hasattr(source, "dims") else source)
        if array.dtype.kind not in "fiub" or not array.size:
            raise ValueError(f"it must hold real numbers, not {array.size} of type {array.dtype}")
        if array.size > MAX_ARRAY_VALUES:
            raise ValueError(f"it has {array.size} values; the limit is {MAX_ARRAY_VALUES}")
        values = np.array(array, dtype="<f8", order="C")
        if not (np.isfinite(values) | (masked & np.isnan(values))).all() or np.isnan(values).all():
            raise ValueError("it holds NaN or infinite values")
        values[np.isnan(values)] = (
            np.nan
        )  # There are many, and the digest must not tell them apart.
        labelled = [x for x in axes if x in getattr(source, "coords", ())]
        spans = {x: (float(source[x].min()), float(source[x].max())) for x in labelled}
        return cls(name, array_digest(values), values, spans)


def array_digest(values: Floats) -> str:
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()[:32]


def _in_order(array: Any, axes: Sequence[str]) -> Any:
    if set(array.dims) != set(axes):
        raise ValueError(
            f"its dimensions are {', '.join(map(str, array.dims))}, and must be {', '.join(axes)}; "
            "rename or select them"
        )
    for name in (name for name in axes if name in array.coords):
        array = array.sortby(name)
        gaps = np.diff(array[name].values)
        if not np.allclose(gaps, gaps[:1], rtol=1e-4, atol=0):
            raise ValueError(f"its coordinate {name} must be evenly spaced")
    return array.transpose(*axes)


def _read_npy(path: Path) -> Any:
    try:
        # Mapped, so that the size is known before anything is allocated. It never unpickles.
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, EOFError, OverflowError):
        raise ValueError(f"{path} is not a whole .npy file of numbers; use numpy.save") from None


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
        digest = hashlib.sha256()
        sizes = np.concatenate([np.geomspace(1e-6, 1e3, 90), np.linspace(0.01, 4, 165)])
        u = np.concatenate([-sizes, [0], sizes])
        try:
            for time in (0.0, 0.0137, 0.137, 0.37, 0.73, 1.37, 13.7):
                places = {x: (np.arange(len(u)) * 7**n % 97) / 97 for n, x in enumerate("xyz", 1)}
                others = [name for name in variables if name not in ("u", "t", *places)]
                places |= {name: np.roll(u, 101 * n) for n, name in enumerate(others, 1)}
                values = {**case, **places, "u": u, "t": time}
                with np.errstate(all="ignore"):
                    result = given.call(values)
                    some = given.call(values | {x: v[:99] for x, v in (places | {"u": u}).items()})
                if not np.allclose(some, result[:99], rtol=1e-9, atol=1e-12, equal_nan=True):
                    raise ValueError("its value at a point depends on the other points")
                # Few digits, so that another machine's last bits give the same fingerprint.
                digest.update(" ".join(f"{value + 0.0:.6e}" for value in result).encode())
        except Exception as error:
            raise ValueError(
                f"it must work pointwise on NumPy arrays, but {type(error).__name__}: {error}"
            ) from error
        return cls(name, digest.hexdigest()[:32], function, given.wanted, given.first)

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
