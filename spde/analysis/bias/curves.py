"""From a sample of a ladder to each figure's bias, with its error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.analysis.bias.extrapolation import (
    EXPECTED_RATIO_SPREAD,
    SLOWEST_RATE,
    Tail,
    change_ratio,
    fitted_tail,
    rate_of,
    standard_error,
    tail_factor,
)
from tfspde.spde.analysis.bias.ladders import MODES, Ladder
from tfspde.spde.analysis.bias.reported import NORM, OBSERVABLE, Figure, Reported
from tfspde.spde.analysis.bias.samples import Sample
from tfspde.spde.analysis.watching import watching_order
from tfspde.spde.arrays import Floats

NEGLIGIBLE = 1e-3
"""A bias below this share of its figure is not worth a finer ladder, or more trajectories."""
# No bias is known better than to this share of its figure.
_ROUNDING = 1e-13
# Means converge at least as fast as paths, and seldom more slowly than this.
_SLOWEST_EXPECTED_RATE = 0.5
# Paths whose squared distance is this share of their square have parted, as in chaos. They say
# nothing of the means, which are then expected to follow a smooth method's order.
_PARTED = 0.3
_RATE_IN_CHAOS = 2.0
# A smooth solution converges in the modes faster than any power.
_FASTEST_IN_MODES = 16.0
# Of the ratio of two changes whose rate is known. Terms of higher order still move it.
_SPREAD_BY_THEORY = 0.05


class Span(NamedTuple):
    """A part of a sample's axis of times that is judged by itself."""

    part: slice
    times: list[float] | None
    """None for the end."""


@dataclass(frozen=True)
class Curve:
    """One figure over a span. Its arrays have the shape (trajectories, times)."""

    figure: Figure
    times: list[float] | None
    values: Floats
    """On the rung of the study."""
    seen: Floats
    """The change from that rung to the finest."""
    last_change: Floats
    tail: Tail
    doubt: Floats
    """For each time, the bias's error beyond that of sampling."""
    floor: float
    may_hide_events: bool
    """Whether a few trajectories that were not drawn could carry its bias."""
    varies: bool

    @property
    def bias(self) -> Floats:
        return self.seen + self.tail.factor * self.last_change

    @property
    def errors(self) -> Floats:
        """For each time, the standard error of the bias, with its doubt."""
        return np.hypot(standard_error(self.bias), self.doubt) + _ROUNDING * self.size

    @property
    def size(self) -> float:
        """The figure's largest mean."""
        return float(np.abs(self.values.mean(axis=0)).max())

    @property
    def spread(self) -> Floats:
        """For each time, the figure's standard deviation."""
        return standard_error(self.values) * math.sqrt(len(self.values))

    @property
    def met_no_event(self) -> bool:
        """Then the sample says nothing of its bias."""
        return self.may_hide_events and not self.varies


class Rates(NamedTuple):
    expected: float
    """Of a mean, from how fast the rungs' paths approach each other."""
    fastest: float
    """That the method can keep up."""
    spread: float = EXPECTED_RATIO_SPREAD
    """How far the ratio of two changes may lie from that of the expected rate."""


def spans(reported: Reported, ladder: Ladder) -> list[Span]:
    result = []
    if reported.shows_end:
        result.append(Span(slice(-1, None), None))
    if ladder.times:
        result.append(Span(slice(0, -1), list(ladder.times)))
    return result


def rates_of(ladder: Ladder, sample: Sample) -> Rates:
    fastest = _FASTEST_IN_MODES
    if ladder.direction != MODES:
        fastest = ladder.problems[0].scheme.order(math.inf)
    distances = np.sqrt(sample.distances.mean(axis=0))
    if len(distances) < 2 or not distances[-2] > 0:
        return Rates(fastest, fastest)
    size = sample.values[Figure(NORM)][:, -1].sum(axis=-1).mean()
    if distances[-1] ** 2 > _PARTED * size:
        return Rates(min(_RATE_IN_CHAOS, fastest), fastest)
    of_the_paths = rate_of(ladder.resolutions, float(distances[-1] / distances[-2]))
    return Rates(min(max(of_the_paths, _SLOWEST_EXPECTED_RATE), fastest), fastest)


def curves_of(reported: Reported, ladder: Ladder, sample: Sample) -> list[Curve]:
    """For each figure that is shown and finite: at the end, and over time."""
    rates = rates_of(ladder, sample)
    curves = []
    for figure, values in sample.values.items():
        shown_over_time = reported.field_times or figure.kind == OBSERVABLE
        has_times = values.shape[-1] > 1
        for span in spans(reported, ladder):
            if span.times and not (shown_over_time and has_times):
                continue
            if np.isfinite(values[..., span.part]).all():
                expected = _rates_for(reported, ladder, figure, rates)
                curves.append(_curve(reported, ladder, sample, figure, span, expected))
    return curves


def _rates_for(reported: Reported, ladder: Ladder, figure: Figure, of_states: Rates) -> Rates:
    """What looks at the steps alone is slower than the states, by what it misses between them."""
    if figure.kind != OBSERVABLE:
        return of_states
    if ladder.direction == MODES:
        # Without states there are no distances to go by.
        return of_states._replace(expected=1.0) if reported.blows_up else of_states
    order = watching_order(reported.problem.equation, reported.observables[figure.name])
    if math.isinf(order):
        return of_states
    fastest = min(of_states.fastest, 1.0)
    if not reported.problem.space.dimension:
        return Rates(order, fastest, _SPREAD_BY_THEORY)
    # Modes that the step does not resolve make a path rougher than its noise.
    return Rates(min(of_states.expected, order), fastest)


def _curve(
    reported: Reported, ladder: Ladder, sample: Sample, figure: Figure, span: Span, rates: Rates
) -> Curve:
    values = sample.values[figure][..., span.part]
    floor = sample.floors[figure]
    tail = _tail(ladder, values, floor, rates)
    doubt = tail.doubt
    if ladder.direction == MODES:
        doubt = np.hypot(doubt, _swing(ladder, values, rates.expected))

    may_hide_events = _may_hide_events(reported, figure, sample.values[figure])
    extent = float(np.ptp(values, axis=(0, 1)).max())
    if may_hide_events:
        # As if two more trajectories had changed their value between the rungs.
        doubt = np.hypot(doubt, (1 + tail.factor) * math.sqrt(2) * extent / len(values))
    return Curve(
        figure=figure,
        times=span.times,
        values=values[:, ladder.base],
        seen=values[:, ladder.base] - values[:, -1],
        last_change=values[:, -2] - values[:, -1],
        tail=tail,
        doubt=doubt,
        floor=floor,
        may_hide_events=may_hide_events,
        varies=extent > _ROUNDING * float(np.abs(values).max()),
    )


def _tail(ladder: Ladder, values: Floats, floor: float, rates: Rates) -> Tail:
    resolutions = ladder.resolutions
    if len(resolutions) == 2:
        # The finer of two grids stands for the limit.
        return Tail(0.0, np.zeros(values.shape[-1]), observed_rate=rates.fastest, falls=True)
    changes = values[:, -3:-1] - values[:, -2:]
    tail = fitted_tail(
        changes, resolutions, ladder.tail_start, rates.expected, rates.fastest, rates.spread
    )
    last = np.abs(changes[:, 1].mean(axis=0))
    size = np.abs(values[:, -1].mean(axis=0)).max()
    if tail.falls or last.max() > max(NEGLIGIBLE * size, floor):
        return tail
    # Changes too small to matter may do as they please, within a wide error bar.
    factor = tail_factor(resolutions, ladder.tail_start, rates.expected)
    doubt = tail_factor(resolutions, ladder.tail_start, SLOWEST_RATE) * last
    return Tail(factor, doubt, observed_rate=rates.expected, falls=True)


def _swing(ladder: Ladder, values: Floats, expected_rate: float) -> Floats:
    """How much smaller the last change is than the approach of the paths suggests.

    A figure may swing about its limit as the modes grow, as a point value near a jump does. One
    small change then says little of the next.
    """
    earlier, later = np.abs(np.diff(values[:, -3:].mean(axis=0), axis=0))
    expected = change_ratio(ladder.resolutions, expected_rate) * earlier
    fall_to_the_study = (ladder.tail_start / ladder.resolutions[-1]) ** -expected_rate
    return np.maximum(expected - later, 0) * fall_to_the_study


def _may_hide_events(reported: Reported, figure: Figure, values: Floats) -> bool:
    """Whether it has jumps, or is no polynomial and yet the same on most trajectories."""
    if figure.kind != OBSERVABLE or reported.problem.equation.deterministic:
        return False
    observable = reported.observables[figure.name]
    at_the_end = values[:, -1, -1]
    mostly_the_same = np.mean(at_the_end == np.median(at_the_end)) > 0.5
    return bool(observable.jumps or (observable.degree is None and mostly_the_same))
