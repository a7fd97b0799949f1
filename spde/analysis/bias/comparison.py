"""What measuring one direction finds, as it is stored and later judged."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tfspde.spde.analysis.bias.reported import ERROR, Figure

# This share of a gap, as a standard error, puts the gap well inside a 95% interval.
_REACH = 0.6
_STORED_DIGITS = 4


def rounded(value: float) -> float:
    """To the digits that are stored. Another processor's rounding then seldom shows."""
    return float(f"{value:.{_STORED_DIGITS}g}")


class Bias(NamedTuple):
    """A figure minus its estimated limit."""

    value: float
    se: float
    """Of sampling and of the extrapolation together."""


class SeriesBias(NamedTuple):
    times: list[float]
    values: list[float]
    errors: list[float]


class Shift(NamedTuple):
    """An error of one figure that chance cannot explain, at the time at which it is worst."""

    kind: str
    name: str
    """With `kind`, the `Figure`."""
    time: float | None
    """None for a figure that is shown at the end by itself."""
    estimate: float
    """With its sign; 0 if only coarser rungs were seen, and follow no law."""
    cautious: float
    """A low estimate of its size, without its errors."""
    size: float
    """Of the figure. Over time, its largest."""
    spread: float
    """The figure's standard deviation over the trajectories."""

    @property
    def figure(self) -> Figure:
        return Figure(self.kind, self.name)


@dataclass(frozen=True)
class Comparison:
    norm: Bias | None = None
    """Of the mean of ‖u‖²."""
    means: Mapping[str, Bias] = field(default_factory=dict)
    series: Mapping[str, SeriesBias] = field(default_factory=dict)
    """These two have the observables whose bias is known."""
    shifts: tuple[Shift, ...] = ()
    grows: bool = False
    """Whether the scheme makes the solution grow where the equation does not."""
    better_scheme: str = ""
    """One that was tried at the same steps, and had far smaller shifts."""
    unchecked: tuple[str, ...] = ()
    """Why something is not measured."""

    def with_biases_of(self, other: "Comparison") -> "Comparison":
        """The other's biases, with error bars that reach to these."""

        def moved(bias: Bias, before: Bias | None) -> Bias:
            gap = bias.value - before.value if before else 0.0
            return Bias(bias.value, rounded(math.hypot(bias.se, _REACH * gap)))

        series = {}
        for name, curve in other.series.items():
            before = self.series.get(name, curve)
            pairs = zip(curve.values, curve.errors, before.values, strict=True)
            errors = [moved(Bias(value, se), Bias(old, 0.0)).se for value, se, old in pairs]
            series[name] = curve._replace(errors=errors)
        return dataclasses.replace(
            self,
            norm=moved(other.norm, self.norm) if other.norm else None,
            means={name: moved(bias, self.means.get(name)) for name, bias in other.means.items()},
            series=series,
            unchecked=other.unchecked,
        )

    def without_errors(self) -> "Comparison":
        """Without the shifts of the errors between levels."""
        shifts = tuple(shift for shift in self.shifts if shift.kind != ERROR)
        return dataclasses.replace(self, shifts=shifts)

    def to_stored(self) -> dict[str, Any]:
        """As plain data for JSON."""
        return {name: value for name, value in vars(self).items() if value}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Comparison":
        """From what `to_stored` gave."""
        # JSON has turned each tuple into a list.
        plain = cls(**stored)
        norm = Bias(*plain.norm) if plain.norm else None
        means = {name: Bias(*bias) for name, bias in plain.means.items()}
        series = {name: SeriesBias(*bias) for name, bias in plain.series.items()}
        shifts = tuple(Shift(*shift) for shift in plain.shifts)
        return dataclasses.replace(
            plain,
            norm=norm,
            means=means,
            series=series,
            shifts=shifts,
            unchecked=tuple(plain.unchecked),
        )
