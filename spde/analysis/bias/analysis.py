"""From a sample of a ladder to the bias of every figure."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.analysis.bias.comparison import Bias, Comparison, SeriesBias, Shift
from tfspde.spde.analysis.bias.extrapolation import (
    SLOWEST_RATE,
    Tail,
    change_ratio,
    fitted_tail,
    rate_of,
    standard_error,
    tail_factor,
)
from tfspde.spde.analysis.bias.ladders import GRID, MODES, STEP, Ladder
from tfspde.spde.analysis.bias.reported import FIELD, NORM, OBSERVABLE, SQUARE, Figure, Reported
from tfspde.spde.analysis.bias.samples import Sample
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import names
from tfspde.spde.model.problem import Problem

# The chance that one figure with no bias is taken to have one.
_FALSE_ALARM = 0.002
# A bias below this share of its figure is not worth a finer ladder, or more trajectories.
_NEGLIGIBLE = 1e-3
# A bias is known well enough to this share of itself, or of its figure's standard error.
_OF_ITSELF = 0.15
_OF_SAMPLING_ERROR = 0.25
# Means converge at least as fast as paths, and seldom more slowly than this.
_SLOWEST_EXPECTED_RATE = 0.5
# Paths whose squared distance is this share of their square have parted, as in chaos. They say
# nothing of the means, which are then expected to follow a smooth method's order.
_PARTED = 0.3
_RATE_IN_CHAOS = 2.0
# A smooth solution converges in the modes faster than any power.
_FASTEST_IN_MODES = 16.0
# Rough data make the first steps wrong however small they are. Among many times, a shift in this
# opening share of the run is shown but does not count.
_OPENING = 0.05
_MANY_TIMES = 12
# Growth is the scheme's if it makes this share of the square of a solution that has grown.
_SCHEME_GROWTH = 0.25
# Finer modes that raise the square by this factor may be unstable at the study's step.
_EXPLOSION = 4.0
# Far fewer modes than the study's can clear its figures, if they move them by less than this share.
_UNCONFIRMED = 0.01
# No bias is known better than to this share of its figure.
_ROUNDING = 1e-13
# Biases are stored to this many digits.
_DIGITS = 4


@dataclass(frozen=True)
class _Curve:
    """One figure at some times, and its bias there."""

    figure: Figure
    times: list[float] | None
    """None for the end by itself."""
    values: Floats
    """On the rung of the study; shape (trajectories, times), as have the next two."""
    bias: Floats
    evidence: Floats
    """What speaks for a warning: the bias, or a part of it."""
    doubt: Floats
    """For each time, the bias's error beyond that of sampling."""
    tail: Tail
    floor: float

    @property
    def size(self) -> float:
        return float(np.abs(self.values.mean(axis=0)).max())

    @property
    def spread(self) -> Floats:
        return standard_error(self.values) * math.sqrt(len(self.values))

    @property
    def errors(self) -> Floats:
        return np.hypot(standard_error(self.bias), self.doubt) + _ROUNDING * self.size


@dataclass(frozen=True)
class Analysis:
    reported: Reported
    ladder: Ladder
    sample: Sample

    @property
    def settled(self) -> bool:
        """Whether every figure has a limit in sight."""
        return all(curve.tail.falls for curve in self._curves) and not self._misses_data

    @property
    def has_noise_beyond(self) -> bool:
        """Whether the noise in further modes than the study's could show in the figures."""
        return self.sample.beyond.noise > _NEGLIGIBLE * self._norm

    @property
    def _misses_data(self) -> bool:
        return self.sample.beyond.hidden > _NEGLIGIBLE * self._norm

    @property
    def _norm(self) -> float:
        """The largest mean of ‖u‖² on the finest rung."""
        return float(self.sample.values[Figure(NORM)][:, -1].mean(axis=0).max())

    @property
    def norm_growth(self) -> float:
        """The largest ‖u‖² on the finest rung, over that on the study's."""
        means = self.sample.values[Figure(NORM)].mean(axis=0).max(axis=-1)
        return float(means[-1] / means[self.ladder.base]) if means[self.ladder.base] else 1.0

    @property
    def explodes(self) -> bool:
        """Whether finer modes are far larger, which is the step's doing as often as not."""
        return self.ladder.direction == MODES and self.norm_growth > _EXPLOSION

    def confirms(self, explosion: "Analysis | None") -> bool:
        """Whether finer modes explode as they did on that ladder, so that the step is not to blame.

        An explicit step that is unstable in the finer modes is far less so if it is smaller, and
        cannot turn unstable in them if the drift is pointwise.
        """
        if all(field.drift.pointwise for field in self.reported.problem.equation.fields):
            return True
        if explosion is None or explosion.ladder.steps >= self.ladder.steps:
            return False
        return self.norm_growth > explosion.norm_growth / 2

    @property
    def conclusive(self) -> bool:
        """False if coarser rungs show a change that may be theirs alone, and not the study's."""
        if self.ladder.has_finer:
            return True
        if self.ladder.direction == MODES:
            return self.ladder.reaches_study or self.largest_shift <= _UNCONFIRMED
        return all(self._is_regular(curve) for curve in self._curves)

    def wanted_trajectories(self) -> float:
        """How many would make every bias known well enough."""
        if any(self._met_no_event(figure) for figure in self.sample.values):
            return math.inf
        excess = 0.0
        for curve in self._curves:
            sampling_error = float(curve.spread.max()) / math.sqrt(self.reported.trajectories)
            allowed = max(
                _OF_ITSELF * float(np.abs(curve.bias.mean(axis=0)).max()),
                _OF_SAMPLING_ERROR * sampling_error,
                _NEGLIGIBLE * curve.size,
                curve.floor,
            )
            error = float(standard_error(curve.bias).max())
            if self._may_hide_events(curve.figure):
                error = float(curve.errors.max())
            if allowed > 0:
                excess = max(excess, error / allowed)
        return self.sample.count * excess**2

    def comparison(self) -> Comparison:
        ladder = self.ladder
        shown = [curve for curve in self._curves if curve.tail.falls]
        shown = [curve for curve in shown if not self._met_no_event(curve.figure)]
        if ladder.left_out or ladder.direction == GRID or self._misses_data:
            shown = []
        norm = None
        means = {}
        series = {}
        for curve in shown:
            values = _rounded(curve.bias.mean(axis=0))
            errors = _rounded(curve.errors)
            if curve.figure.kind == NORM and curve.times is None:
                norm = Bias(values[0], errors[0])
            elif curve.figure.kind == OBSERVABLE and curve.times is None:
                means[curve.figure.name] = Bias(values[0], errors[0])
            elif curve.figure.kind == OBSERVABLE and curve.times:
                series[curve.figure.name] = SeriesBias(curve.times, values, errors)
        return Comparison(
            norm=norm,
            means=means,
            series=series,
            shifts=self.shifts,
            grows=self._scheme_grows(),
            unchecked=tuple(self._unchecked()),
        )

    @property
    def largest_shift(self) -> float:
        """As a share of its figure's size."""
        return max((shift.proven / shift.size for shift in self.shifts if shift.size), default=0.0)

    def bound_on(self, shifts: tuple[Shift, ...]) -> float:
        """How large a share of their sizes the biases of these figures may be on this ladder."""
        bound = self.largest_shift
        sizes = {Figure(shift.kind, shift.name): shift.size for shift in shifts}
        for curve in self._curves:
            if sizes.get(curve.figure) and curve.size:
                largest = np.abs(curve.bias.mean(axis=0)) + curve.errors
                bound = max(bound, float(largest.max()) / curve.size)
        return bound

    @functools.cached_property
    def _fastest_rate(self) -> float:
        if self.ladder.direction == MODES:
            return _FASTEST_IN_MODES
        return self.ladder.problems[0].scheme.order(math.inf)

    @functools.cached_property
    def _path_rate(self) -> float:
        """That to be expected of a mean, from how fast the rungs' paths approach each other."""
        distances = np.sqrt(self.sample.distances.mean(axis=0))
        if len(distances) < 2 or not distances[-2] > 0:
            return self._fastest_rate
        size = self.sample.values[Figure(NORM)][:, -1].sum(axis=-1).mean()
        if distances[-1] ** 2 > _PARTED * size:
            return min(_RATE_IN_CHAOS, self._fastest_rate)
        rate = rate_of(self.ladder.resolutions, float(distances[-1] / distances[-2]))
        return min(max(rate, _SLOWEST_EXPECTED_RATE), self._fastest_rate)

    @property
    def _tail_start(self) -> int:
        """The resolution from which the bias is extrapolated rather than seen."""
        return max(self.ladder.study_resolution, self.ladder.resolutions[-1])

    @functools.cached_property
    def _spans(self) -> list[tuple[slice, list[float] | None]]:
        """The parts of the axis of times that are judged apart, each with its times."""
        spans: list[tuple[slice, list[float] | None]] = []
        if self.reported.shows_end:
            spans.append((slice(-1, None), None))
        if self.ladder.times:
            spans.append((slice(0, -1), list(self.ladder.times)))
        return spans

    @functools.cached_property
    def _curves(self) -> list[_Curve]:
        curves = []
        for figure, values in self.sample.values.items():
            for span, times in self._spans:
                shown = self.reported.field_times or figure.kind == OBSERVABLE
                if times and not (shown and values.shape[-1] > 1):
                    continue
                if np.isfinite(values[..., span]).all():
                    curves.append(self._curve(figure, span, times))
        return curves

    def _curve(self, figure: Figure, span: slice, times: list[float] | None) -> _Curve:
        ladder = self.ladder
        values = self.sample.values[figure][..., span]
        floor = self.sample.floors[figure]
        seen = values[:, ladder.base] - values[:, -1]
        last_change = values[:, -2] - values[:, -1]
        tail = self._tail(values, floor)
        bias = seen + tail.factor * last_change
        doubt = tail.doubt
        if ladder.direction == MODES:
            doubt = np.hypot(doubt, self._swing(values))
        if self._may_hide_events(figure):
            # As if two more trajectories had changed their value between the rungs.
            jump = np.ptp(self.sample.values[figure], axis=(0, 1)).max()
            doubt = np.hypot(doubt, (1 + tail.factor) * math.sqrt(2) * jump / len(values))
        evidence = bias
        if ladder.direction == MODES or not tail.falls:
            # No law is safe for the changes that are still to come, so only those seen count.
            evidence = seen if ladder.has_finer else last_change * self._share_beyond(tail.factor)
        return _Curve(figure, times, values[:, ladder.base], bias, evidence, doubt, tail, floor)

    def _tail(self, values: Floats, floor: float) -> Tail:
        resolutions = self.ladder.resolutions
        if len(resolutions) == 2:
            return Tail(0.0, np.zeros(values.shape[-1]), 1.0, 1.0, falls=True)
        changes = values[:, -3:-1] - values[:, -2:]
        start = self._tail_start
        tail = fitted_tail(changes, resolutions, start, self._path_rate, self._fastest_rate)
        last = np.abs(changes[:, 1].mean(axis=0))
        size = np.abs(values[:, -1].mean(axis=0)).max()
        if tail.falls or last.max() > max(_NEGLIGIBLE * size, floor):
            return tail
        # Changes too small to matter may do as they please, within a wide error bar.
        factor = tail_factor(resolutions, start, self._path_rate)
        doubt = tail_factor(resolutions, start, SLOWEST_RATE) * last
        return Tail(factor, doubt, self._path_rate, self._path_rate, falls=True)

    def _swing(self, values: Floats) -> Floats:
        """How much smaller the last change is than the approach of the paths suggests.

        A figure may swing about its limit as the modes grow, as a point value near a jump does.
        One small change then says little of the next.
        """
        earlier, later = np.abs(np.diff(values[:, -3:].mean(axis=0), axis=0))
        expected = change_ratio(self.ladder.resolutions, self._path_rate) * earlier
        reach = (self._tail_start / self.ladder.resolutions[-1]) ** -self._path_rate
        return np.maximum(expected - later, 0) * reach

    def _share_beyond(self, factor: float) -> float:
        """What a change between the compared rungs says of the study, at least."""
        return 1.0 if self.ladder.has_finer else min(factor, 1.0)

    def _may_hide_events(self, figure: Figure) -> bool:
        """Whether it has jumps, or is no polynomial and yet the same on most trajectories."""
        if figure.kind != OBSERVABLE or self.reported.problem.equation.deterministic:
            return False
        observable = self.reported.observables[figure.name]
        at_the_end = self.sample.values[figure][:, -1, -1]
        mostly_the_same = np.mean(at_the_end == np.median(at_the_end)) > 0.5
        return bool(observable.jumps or (observable.degree is None and mostly_the_same))

    def _met_no_event(self, figure: Figure) -> bool:
        """Then the sample says nothing of its bias."""
        if not self._may_hide_events(figure):
            return False
        values = self.sample.values[figure]
        return bool(np.ptp(values, axis=(0, 1)).max() <= _ROUNDING * np.abs(values).max())

    def _is_regular(self, curve: _Curve) -> bool:
        """Whether its changes fall about as the scheme's order says, or are too small to matter."""
        if np.abs(curve.bias.mean(axis=0)).max() <= max(_NEGLIGIBLE * curve.size, curve.floor):
            return True
        if not curve.tail.falls:
            return self.ladder.reaches_study and curve.tail.observed_rate < SLOWEST_RATE
        return curve.tail.observed_rate < self._fastest_rate + 1

    @functools.cached_property
    def shifts(self) -> tuple[Shift, ...]:
        # The norm is a sum of the squares, which are judged one by one.
        shifts = [self._shift(curve) for curve in self._curves if curve.figure.kind != NORM]
        return tuple(shift for shift in [*shifts, *self._field_shifts()] if shift)

    def _shift(self, curve: _Curve) -> Shift | None:
        proven = _proven(curve.evidence, self._critical_value)
        if self.ladder.direction == STEP and curve.tail.falls:
            # The extrapolated part is in doubt, but never by more than there is of it.
            proven = np.maximum(proven - curve.doubt, proven / (1 + curve.tail.factor))
        proven = np.where((proven > curve.floor) & self._counted(curve.times), proven, 0.0)
        sampling_errors = curve.spread / math.sqrt(self.reported.trajectories)
        scale = np.maximum(sampling_errors, max(0.01 * curve.size, curve.floor, 1e-300))
        worst = int((proven / scale).argmax())
        if not proven[worst] > _NEGLIGIBLE * curve.size / 2:
            return None
        amount = 0.0
        if curve.tail.falls:
            amount = curve.bias.mean(axis=0)[worst]
        elif self.ladder.has_finer:
            amount = curve.evidence.mean(axis=0)[worst]
        figures = _rounded(np.array([amount, proven[worst], curve.size, curve.spread[worst]]))
        return Shift(*curve.figure, curve.times[worst] if curve.times else None, *figures)

    def _field_shifts(self) -> Iterator[Shift]:
        """The mean field moves by ‖mean gap‖, less what the gaps' scatter could make of that."""
        count = self.sample.count
        gaps = self.sample.gaps
        lengths = np.linalg.norm(gaps.sums / count, axis=-1)
        scatter = np.maximum(gaps.squares / count - lengths**2, 0) / max(count - 1, 1)
        proven = lengths - self._critical_value * np.sqrt(scatter) if count > 1 else lengths
        if not self.ladder.has_finer:
            factor = tail_factor(self.ladder.resolutions, self._tail_start, self._path_rate)
            proven = proven * self._share_beyond(factor)
        for index, name in enumerate(self.reported.problem.equation.names):
            square = Figure(SQUARE, name)
            # A field that the study misses altogether is judged by its size on the finest rung.
            squares = self.sample.values[square].mean(axis=0)[[self.ladder.base, -1]].max(axis=0)
            for span, times in self._spans:
                if times and not self.reported.field_times:
                    continue
                size = math.sqrt(max(squares[span].max(), self.sample.floors[square]))
                moves = np.where(self._counted(times), proven[span, index], 0.0)
                worst = int(moves.argmax())
                if moves[worst] > _NEGLIGIBLE * size / 2:
                    move, size = _rounded(np.array([moves[worst], size]))
                    yield Shift(FIELD, name, times[worst] if times else None, move, move, size, 0.0)

    def _counted(self, times: list[float] | None) -> np.ndarray:
        """For each time, whether a shift there could be warned of."""
        if times is None:
            return np.ones(1, dtype=bool)
        if len(times) < _MANY_TIMES:
            return np.array(times) > 0
        return np.array(times) > _OPENING * times[-1]

    @functools.cached_property
    def _critical_value(self) -> float:
        """The standard errors from which a mean is not zero by chance."""
        if self.sample.count == 1:
            return 0.0
        from scipy.special import stdtrit

        return float(stdtrit(self.sample.count - 1, 1 - _FALSE_ALARM / 2))

    def _scheme_grows(self) -> bool:
        """Whether the norm has grown since the start, and smaller steps take much of that away."""
        if self.ladder.direction != STEP or not _feeds_back(self.reported.problem):
            return False
        for curve in self._curves:
            shift = self._shift(curve) if curve.figure.kind == NORM else None
            if shift and shift.amount > 0 and shift.proven > _SCHEME_GROWTH * shift.size:
                return shift.size > (1 + _SCHEME_GROWTH) * self.sample.initial_norm
        return False

    def _unchecked(self) -> Iterator[str]:
        if self.ladder.left_out:
            yield self.ladder.left_out
            return
        if self._misses_data:
            finest = self.ladder.resolutions[-1]
            yield f"the data or the noise have a part beyond {finest} modes; take far more"
            return
        for figure, values in self.sample.values.items():
            if not np.isfinite(values).all():
                yield f"{_described(figure)} is not finite on every trajectory"
            elif self._met_no_event(figure):
                count = self.sample.count
                yield f"{_described(figure)} is the same on all {count} trajectories solved again"
        for curve in self._curves:
            known_to = float(curve.errors.max()) / curve.size if curve.size else 0.0
            if (
                curve.figure.kind == NORM
                and known_to > self.reported.vague_share
                and not self.shifts
            ):
                yield f"it is only known to about {known_to:.0%} of the integral of the square"
        unsettled = [curve.figure for curve in self._curves if not curve.tail.falls]
        subjects = [_described(each) for each in unsettled if each.kind in (NORM, OBSERVABLE)]
        if subjects:
            unit = "steps" if self.ladder.direction == STEP else "modes"
            yield (
                f"the changes of {' and '.join(dict.fromkeys(subjects))} do not fall up to "
                f"{self.ladder.resolutions[-1]} {unit}, so no limit is in sight"
            )


def _feeds_back(problem: Problem) -> bool:
    """Whether a drift or a multiplier depends on the solution. Only then can a step amplify it."""
    fields = set(problem.equation.names)
    for field in problem.equation.fields:
        drift = field.drift.written
        if callable(drift) or fields & (names(drift) | names(field.multiplier)):
            return True
    return False


def _proven(samples: Floats, critical_value: float) -> Floats:
    """For each time, how far from zero the mean is at least; 0 if it may be chance."""
    mean = np.abs(samples.mean(axis=0))
    error = standard_error(samples)
    by_mean = np.where(mean >= critical_value * error, mean - error, 0.0)
    # One wild trajectory spoils the standard error, while all of them point the same way.
    agreeing = np.abs(np.sign(samples).mean(axis=0)) >= 0.9
    unlikely = 2.0 ** (1 - len(samples)) < 4 * _FALSE_ALARM
    by_median = np.where(agreeing & unlikely, np.abs(np.median(samples, axis=0)), 0.0)
    return np.maximum(by_mean, np.minimum(by_median, mean))


def _described(figure: Figure) -> str:
    return f"the observable {figure.name}" if figure.kind == OBSERVABLE else "the norm"


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values]
