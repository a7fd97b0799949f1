"""Observables of a whole path: means and extremes over time, and first times.

Each follows an expression in other observables through every step, a `Stretch` of steps at a time.
Between two stretches it keeps two numbers for each trajectory, so nothing grows with the steps, and
the result does not depend on where the stretches end. Its value at a step is that of the path up to
there.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.structure import degree, growth, has_jump
from tfspde.spde.space.interface import Space

RUNNING_NUMBERS = 2
"""What an observable keeps of a trajectory: its tally, and a number about the latest step."""
_TALLY = 0
_LATEST = 1
# A step's time counts as `after` if it misses that by this share of a step, as rounding makes it.
_ROUNDING = 1e-6
# The end of one leg and the start of the next differ by less than this share, from rounding.
_SAME_TIME = 1e-13
# Of following one trajectory through one step, measured on one core of the benchmark machine.
_SECONDS_A_STEP = 1e-8


class Signal(NamedTuple):
    """An expression in t and in other observables."""

    expression: Node
    sources: tuple[tuple[str, Observable], ...]
    """Each name in it but t, with what it stands for."""
    runs_away: bool = False
    """Whether a trajectory can end only by growing without bound, and never by leaving the values
    at which its equation is defined."""


@dataclass
class Stretch:
    """Successive steps of some trajectories. Arrays have the shape (trajectories, times)."""

    times: Floats
    tau: float
    start: float
    """The time of the run's first state."""
    since: Mapping["PathObservable", float]
    """The time at which each began: `start`, unless it goes on from an earlier run."""
    ended: np.ndarray
    """Whether a trajectory has blown up by then."""
    measure: Callable[[Observable], Floats]
    """Gives the values of an observable of a state."""
    running: Mapping["PathObservable", Floats]
    """What each keeps, with the shape (trajectories, `RUNNING_NUMBERS`). It is updated."""
    _values: dict[Observable, Floats] = field(default_factory=dict)

    def values(self, observable: Observable) -> Floats:
        """Of any kind of observable. Each is worked out once."""
        if observable not in self._values:
            if isinstance(observable, PathObservable):
                self._values[observable] = observable.follow(self)
            else:
                self._values[observable] = self.measure(observable)
        return self._values[observable]

    def of_signal(self, signal: Signal) -> Floats:
        """Its values, which are NaN after a blow-up."""
        inputs = {name: self.values(source) for name, source in signal.sources}
        values = evaluate(signal.expression, {"t": self.times} | inputs)
        return np.where(self.ended, np.nan, values)


@dataclass(frozen=True)
class PathObservable(Observable):
    """A number that is computed from all the steps of a trajectory."""

    signal: Signal
    after: float = 0.0
    """Earlier times do not count."""
    fields: tuple[str, ...] = ("u",)

    START: ClassVar[float] = 0.0
    """The tally of a path that has not begun."""
    WORDS: ClassVar[str]

    @classmethod
    def of(cls, keys: Mapping[str, Any], fields: tuple[str, ...]) -> Self:
        return cls(keys[next(iter(cls.KEYS))], keys.get("after", 0.0), fields)

    @classmethod
    def in_words(cls, keys: Mapping[str, Any]) -> str:
        words = f"{cls.WORDS} {keys[next(iter(cls.KEYS))]}"
        return f"{words}, from t = {keys['after']} on" if "after" in keys else words

    @abstractmethod
    def follow(self, stretch: Stretch) -> Floats:
        """Its value at each step of the stretch. That also updates its running numbers."""

    def go_on(self, running: Floats, values: Floats, since: float, until: float) -> None:
        """Set its running numbers from its stored values, which cover the times `since` `until`."""
        # A store has +∞ for what has no value.
        known = np.where(np.isfinite(values), values, np.nan)
        running[:, _TALLY] = self._tally(known, since, until)

    def _tally(self, values: Floats, since: float, until: float) -> Floats:
        return values

    def __call__(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> Floats:
        raise TypeError("an observable of a path has no value for a single state")

    @property
    def subject(self) -> Node:
        """A constant, since it sees the fields only through observables that have their own."""
        return 0.0

    def seconds(self, space: Space, modes: int) -> float:
        """For one step, without what it is taken of."""
        return _SECONDS_A_STEP

    @property
    def jumps(self) -> bool:
        sources = dict(self.signal.sources)
        return has_jump(self.signal.expression, sources) or any(
            source.jumps for source in sources.values()
        )

    @property
    def mild(self) -> bool:
        sources = dict(self.signal.sources)
        is_linear = growth(self.signal.expression, sources) <= 1
        return is_linear and all(source.mild for source in sources.values())

    @property
    def misses_between_steps(self) -> bool:
        """Whether it has an error from looking at the steps alone, as large as a path's moves."""
        return True

    def parts(self) -> Iterator[Observable]:
        """Itself, and all that it rests on."""
        yield self
        for _, source in self.signal.sources:
            if isinstance(source, PathObservable):
                yield from source.parts()
            else:
                yield source

    def _counted(self, stretch: Stretch) -> np.ndarray:
        """For each time, whether it is `after` or later."""
        return stretch.times >= self.after - _ROUNDING * stretch.tau


@dataclass(frozen=True)
class TimeMean(PathObservable):
    """By the trapezoidal rule. Until `after` it is the signal's own value."""

    KEYS: ClassVar = {"time_mean": Holds.SIGNAL, "after": Holds.NUMBER}
    EXAMPLE = '{ time_mean = "energy", after = 5 }'
    WORDS = "mean over time of"

    @property
    def degree(self) -> int | None:
        degrees = {}
        for name, source in self.signal.sources:
            if source.degree is None:
                return None
            degrees[name] = source.degree
        return degree(self.signal.expression, degrees)

    @property
    def misses_between_steps(self) -> bool:
        return any(
            isinstance(source, PathObservable) and source.misses_between_steps
            for _, source in self.signal.sources
        )

    def _tally(self, values: Floats, since: float, until: float) -> Floats:
        return values * (until - max(self.after, since))

    def follow(self, stretch: Stretch) -> Floats:
        running = stretch.running[self]
        values = stretch.of_signal(self.signal)
        before = np.column_stack([running[:, _LATEST], values[:, :-1]])
        elapsed = stretch.times - max(self.after, stretch.since[self])
        has_begun = elapsed > _ROUNDING * stretch.tau

        # The step in which `after` falls counts in part, along the line between its two values.
        widths = np.minimum(elapsed, stretch.tau)
        midpoints = values + (before - values) * (widths / (2 * stretch.tau))
        ends_a_step = stretch.times > stretch.start
        areas = np.where(has_begun & ends_a_step, widths * midpoints, 0.0)
        # The sum is taken in the order of the steps, so that it rounds alike in any stretches.
        areas[:, 0] += running[:, _TALLY]
        integrals = np.cumsum(areas, axis=1)

        running[:, _TALLY] = integrals[:, -1]
        running[:, _LATEST] = values[:, -1]
        return np.where(has_begun, integrals / elapsed, values)


@dataclass(frozen=True)
class TimeMaximum(PathObservable):
    """The largest value at any step. Until `after` it is the signal's own value."""

    KEYS: ClassVar = {"time_maximum": Holds.SIGNAL, "after": Holds.NUMBER}
    EXAMPLE = '{ time_maximum = "energy" }'
    WORDS = "maximum over time of"
    START = -np.inf
    BETTER: ClassVar[np.ufunc] = np.maximum

    def follow(self, stretch: Stretch) -> Floats:
        running = stretch.running[self]
        values = stretch.of_signal(self.signal)
        counted = self._counted(stretch)
        # A value that is not finite may stand for none, and then the path has no extreme.
        candidates = np.where(np.isfinite(values), values, np.nan)
        candidates[:, ~counted] = self.START
        candidates[:, 0] = self.BETTER(candidates[:, 0], running[:, _TALLY])
        records = self.BETTER.accumulate(candidates, axis=1)
        running[:, _TALLY] = records[:, -1]
        return np.where(counted, records, values)


@dataclass(frozen=True)
class TimeMinimum(TimeMaximum):
    """The least value at any step."""

    KEYS: ClassVar = {"time_minimum": Holds.SIGNAL, "after": Holds.NUMBER}
    EXAMPLE = '{ time_minimum = "energy" }'
    WORDS = "minimum over time of"
    START = np.inf
    BETTER = np.minimum


@dataclass(frozen=True)
class Arrival(PathObservable):
    """What is known of the first step at which a condition holds. A blow-up does not undo it."""

    @property
    def jumps(self) -> bool:
        return True

    @property
    def mild(self) -> bool:
        """It is bounded."""
        return True


@dataclass(frozen=True)
class FirstTime(Arrival):
    """The time of that step, or else the present time."""

    KEYS: ClassVar = {"first_time": Holds.CONDITION, "after": Holds.NUMBER}
    EXAMPLE = '{ first_time = "peak > 2" }'
    WORDS = "first time at which"
    START = np.inf

    def _tally(self, values: Floats, since: float, until: float) -> Floats:
        """An arrival at the very end is found again, since the next run begins with that state."""
        return np.where(values < until * (1 - _SAME_TIME), values, self.START)

    def follow(self, stretch: Stretch) -> Floats:
        running = stretch.running[self]
        waiting = np.isinf(running[:, _TALLY])
        # Once all have arrived, what the condition is about need not be measured any more.
        if waiting.any():
            holds = _is_true(stretch.of_signal(self.signal))
            if self.signal.runs_away:
                holds |= self._overtaken(stretch)
            holds &= self._counted(stretch)
            arriving = waiting & holds.any(axis=1)
            running[arriving, _TALLY] = stretch.times[holds[arriving].argmax(axis=1)]
            running[~waiting | arriving, _LATEST] = 0
        return np.minimum(running[:, _TALLY, None], stretch.times)

    def _overtaken(self, stretch: Stretch) -> np.ndarray:
        """At the step of a blow-up, whether the condition holds of observables that are infinite.

        One step can leap from below a threshold to an overflow. Each keeps the sign that it had.
        """
        running = stretch.running[self]
        # Without a blow-up, only the last step is of use: to the next stretch.
        steps = slice(None) if stretch.ended.any() else slice(-1, None)
        inputs = {
            name: np.sign(stretch.values(source)[:, steps]) * np.inf
            for name, source in self.signal.sources
        }
        at_infinity = evaluate(self.signal.expression, {"t": stretch.times[steps]} | inputs)
        would_hold = _is_true(at_infinity) & ~stretch.ended[:, steps]
        a_step_later = np.column_stack([running[:, _LATEST] == 1, would_hold[:, :-1]])
        running[:, _LATEST] = would_hold[:, -1]
        return a_step_later & stretch.ended


@dataclass(frozen=True)
class Reached(Arrival):
    """1 if there has been such a step, and else 0. Its signal is a `FirstTime` alone."""

    @classmethod
    def belonging_to(cls, name: str, first_time: FirstTime) -> Self:
        """The one that goes with the first time of this name."""
        return cls(Signal(name, ((name, first_time),)), fields=first_time.fields)

    def follow(self, stretch: Stretch) -> Floats:
        ((_, first_time),) = self.signal.sources
        assert isinstance(first_time, FirstTime)
        # That brings its tally up to date.
        stretch.values(first_time)
        arrivals = stretch.running[first_time][:, _TALLY, None]
        return (arrivals <= stretch.times).astype(float)


def _is_true(values: Floats) -> np.ndarray:
    """A condition that has no value does not hold."""
    return np.abs(values) > 0


def of_paths(observables: Mapping[str, Observable]) -> dict[str, PathObservable]:
    """Those among them that are of a path. This is their order in `Outcome.followed`."""
    return {name: each for name, each in observables.items() if isinstance(each, PathObservable)}


def blank_running(followed: tuple[PathObservable, ...], count: int) -> Floats:
    """What these keep of paths that have not begun; shape (count, followed, `RUNNING_NUMBERS`)."""
    running = np.zeros((count, len(followed), RUNNING_NUMBERS))
    for number, observable in enumerate(followed):
        running[:, number, _TALLY] = observable.START
    return running
