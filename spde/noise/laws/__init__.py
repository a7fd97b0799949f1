"""The laws of the noise in time. To add one, write a `Law` in a new file and list it here."""

from collections.abc import Callable

from tfspde.spde.noise.laws.interface import Law
from tfspde.spde.noise.laws.second_kind import SecondKind
from tfspde.spde.noise.laws.tempered import Tempered
from tfspde.spde.noise.laws.third_kind import ThirdKind

LAWS: dict[str, Callable[[float, float], Law]] = {
    "tempered": Tempered,
    "tempered-ii": SecondKind,
    "tempered-iii": ThirdKind,
}
"""Each takes `hurst` and `mu`, and raises ValueError for values that it does not allow."""

DEFAULT_LAW = "tempered"
