"""Which changes between the rungs are no chance, and how large they are at their worst."""

import math
from collections.abc import Iterator

import numpy as np

from tfspde.spde.analysis.bias.comparison import Shift, rounded
from tfspde.spde.analysis.bias.curves import NEGLIGIBLE, Curve, rates_of, spans
from tfspde.spde.analysis.bias.extrapolation import standard_error, tail_factor
from tfspde.spde.analysis.bias.ladders import MODES, STEP, Ladder
from tfspde.spde.analysis.bias.reported import FIELD, SQUARE, Figure, Reported
from tfspde.spde.analysis.bias.samples import Sample
from tfspde.spde.arrays import Floats

# The chance that one figure with no bias is taken to have one.
_FALSE_ALARM = 0.002
# Differences agree if the mean of their signs is at least this, and there are at least so many.
_AGREEMENT = 0.9
_FEWEST_TO_AGREE = 8
# Shifts below this share of their figure are not kept, since no warning needs them.
_KEPT_SHARE = NEGLIGIBLE / 2
# A time's shift is weighed against its sampling error, or else against this share of the figure.
_TYPICAL_LIMIT = 0.01
# Rough data make the first steps wrong however small they are. Among many times, a shift in so many
# steps is shown but does not count, as long as they are at most this share of the run.
_OPENING_STEPS = 10
_OPENING_SHARE = 0.05
_MANY_TIMES = 12


def curve_shift(reported: Reported, ladder: Ladder, curve: Curve) -> Shift | None:
    evidence = _evidence(ladder, curve)
    cautious = _beyond_chance(evidence)
    if ladder.direction == STEP and curve.tail.falls:
        # The extrapolated part is in doubt, but never by more than there is of it.
        cautious = np.maximum(cautious - curve.doubt, cautious / (1 + curve.tail.factor))
    cautious = np.where((cautious > curve.floor) & _counted(reported, curve.times), cautious, 0.0)

    sampling_errors = curve.spread / math.sqrt(reported.trajectories)
    scales = np.maximum(sampling_errors, max(_TYPICAL_LIMIT * curve.size, curve.floor, 1e-300))
    worst = int((cautious / scales).argmax())
    if not cautious[worst] > _KEPT_SHARE * curve.size:
        return None

    estimate = 0.0
    if curve.tail.falls:
        estimate = curve.bias.mean(axis=0)[worst]
    elif ladder.has_finer:
        estimate = curve.seen.mean(axis=0)[worst]
    return Shift(
        kind=curve.figure.kind,
        name=curve.figure.name,
        time=reported.problem.start_time + curve.times[worst] if curve.times else None,
        estimate=rounded(estimate),
        cautious=rounded(cautious[worst]),
        size=rounded(curve.size),
        spread=rounded(curve.spread[worst]),
    )


def field_shifts(reported: Reported, ladder: Ladder, sample: Sample) -> Iterator[Shift]:
    """A mean field moves by ‖mean gap‖, less what the gaps' scatter could make of that."""
    count = sample.count
    moves = np.linalg.norm(sample.gaps.sums / count, axis=-1)
    scatter = np.maximum(sample.gaps.squares / count - moves**2, 0) / max(count - 1, 1)
    moves = moves - _critical_value(count) * np.sqrt(scatter)
    if not ladder.has_finer:
        rate = rates_of(ladder, sample).expected
        moves = moves * min(tail_factor(ladder.resolutions, ladder.tail_start, rate), 1.0)

    for index, name in enumerate(reported.problem.equation.names):
        square = Figure(SQUARE, name)
        means = sample.values[square].mean(axis=0)
        # A field that the study misses altogether is judged by its size on the finest rung.
        squares = np.maximum(means[ladder.base], means[-1])
        for part, times in spans(reported, ladder):
            if times and not reported.field_times:
                continue
            size = math.sqrt(max(squares[part].max(), sample.floors[square]))
            counted = np.where(_counted(reported, times), moves[part, index], 0.0)
            worst = int(counted.argmax())
            if counted[worst] > _KEPT_SHARE * size:
                move = rounded(counted[worst])
                time = reported.problem.start_time + times[worst] if times else None
                yield Shift(FIELD, name, time, move, move, size=rounded(size), spread=0.0)


def _evidence(ladder: Ladder, curve: Curve) -> Floats:
    """What speaks for a warning: the bias, or where no law is safe for its tail, what was seen."""
    if curve.tail.falls and ladder.direction != MODES:
        return curve.bias
    if ladder.has_finer:
        return curve.seen
    return curve.last_change * min(curve.tail.factor, 1.0)


def _beyond_chance(samples: Floats) -> Floats:
    """For each time, the size of the mean less one standard error; 0 if it may be chance."""
    mean = np.abs(samples.mean(axis=0))
    error = standard_error(samples)
    by_mean = np.where(mean >= _critical_value(len(samples)) * error, mean - error, 0.0)
    if len(samples) < _FEWEST_TO_AGREE:
        return by_mean
    # One wild trajectory spoils the standard error, while all of them point the same way.
    agree = np.abs(np.sign(samples).mean(axis=0)) >= _AGREEMENT
    by_median = np.where(agree, np.abs(np.median(samples, axis=0)), 0.0)
    return np.maximum(by_mean, np.minimum(by_median, mean))


def _critical_value(count: int) -> float:
    """The standard errors from which a mean is not zero by chance."""
    if count == 1:
        return 0.0
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 1 - _FALSE_ALARM / 2))


def _counted(reported: Reported, times: list[float] | None) -> np.ndarray:
    """For each time, whether a shift there could be warned of."""
    if times is None:
        return np.ones(1, dtype=bool)
    opening = 0.0
    if len(times) >= _MANY_TIMES:
        share = min(_OPENING_STEPS / reported.level.steps, _OPENING_SHARE)
        opening = share * reported.problem.final_time
    return np.array(times) > opening
