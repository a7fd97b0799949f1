"""What one ladder's sample shows, and whether another ladder or more trajectories are needed."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.analysis.bias.comparison import Bias, Comparison, SeriesBias, Shift, rounded
from tfspde.spde.analysis.bias.curves import NEGLIGIBLE, Curve, curves_of, rates_of
from tfspde.spde.analysis.bias.extrapolation import standard_error
from tfspde.spde.analysis.bias.ladders import GRID, MODES, STEP, Ladder
from tfspde.spde.analysis.bias.reported import NORM, OBSERVABLE, Figure, Reported
from tfspde.spde.analysis.bias.samples import Sample
from tfspde.spde.analysis.bias.shifts import curve_shift, field_shifts
from tfspde.spde.expressions.tree import names
from tfspde.spde.model.problem import Problem

# A bias is known well enough to this share of itself, or of its figure's standard error.
_OF_ITSELF = 0.15
_OF_SAMPLING_ERROR = 0.25
# Growth is the scheme's if it makes this share of a norm that has grown by this share.
_SCHEME_GROWTH = 0.25
# Finer modes that raise the norm's square by this factor may be unstable at the study's step.
_EXPLOSION = 4.0
# Far fewer modes than the study's can clear its figures, if they move them by less than this share.
_CLEARED_SHARE = 0.01


@dataclass(frozen=True)
class Analysis:
    reported: Reported
    ladder: Ladder
    sample: Sample

    @functools.cached_property
    def curves(self) -> list[Curve]:
        return curves_of(self.reported, self.ladder, self.sample)

    @functools.cached_property
    def shifts(self) -> tuple[Shift, ...]:
        # The norm is a sum of the fields' squares, which are judged one by one.
        judged = [curve for curve in self.curves if curve.figure.kind != NORM]
        of_means = [curve_shift(self.reported, self.ladder, curve) for curve in judged]
        of_fields = field_shifts(self.reported, self.ladder, self.sample)
        return (*filter(None, of_means), *of_fields)

    def comparison(self) -> Comparison:
        norm = None
        means = {}
        series = {}
        for curve in self._known_curves():
            values = [rounded(value) for value in curve.bias.mean(axis=0)]
            errors = [rounded(error) for error in curve.errors]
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
            unchecked=tuple(dict.fromkeys(self._unchecked())),
        )

    # Whether this ladder will do.

    @property
    def settled(self) -> bool:
        """Whether every figure has a limit in sight."""
        return all(curve.tail.falls for curve in self.curves) and not self._misses_data

    @property
    def conclusive(self) -> bool:
        """False if coarser rungs show a change that may be theirs alone, and not the study's."""
        if self.ladder.has_finer:
            return True
        if self.ladder.direction == MODES:
            return self.ladder.reaches_study or self.largest_shift <= _CLEARED_SHARE
        return all(self._is_regular(curve) for curve in self.curves)

    @property
    def norm_growth(self) -> float:
        """The largest mean of ‖u‖² on the finest rung, over that on the study's."""
        of_the_study = self._largest_norm(self.ladder.base)
        return self._largest_norm(-1) / of_the_study if of_the_study else 1.0

    def may_be_unstable(self, earlier: "Analysis | None") -> bool:
        """Whether the finer modes are far larger, and the step may be to blame for that.

        A step cannot turn unstable in them if the drift is pointwise. Nor is it to blame if they
        were about as large on an `earlier` ladder with larger steps.
        """
        if self.ladder.direction != MODES or self.norm_growth <= _EXPLOSION:
            return False
        if all(field.drift.pointwise for field in self.reported.problem.equation.fields):
            return False
        if earlier is None or earlier.ladder.steps >= self.ladder.steps:
            return True
        return self.norm_growth <= earlier.norm_growth / 2

    @property
    def noise_beyond(self) -> float:
        """Roughly, the noise in further modes than the study's, as a share of ‖u‖²."""
        norm = self._largest_norm(-1)
        return self.sample.beyond.noise / norm if norm else 0.0

    def wanted_trajectories(self) -> float:
        """How many would make every bias known well enough."""
        excess = 0.0
        for curve in self.curves:
            if curve.met_no_event:
                return math.inf
            sampling_error = float(curve.spread.max()) / math.sqrt(self.reported.trajectories)
            allowed = max(
                _OF_ITSELF * float(np.abs(curve.bias.mean(axis=0)).max()),
                _OF_SAMPLING_ERROR * sampling_error,
                NEGLIGIBLE * curve.size,
                curve.floor,
            )
            # Only the doubt that comes from unseen events shrinks with more trajectories.
            errors = curve.errors if curve.may_hide_events else standard_error(curve.bias)
            if allowed > 0:
                excess = max(excess, float(errors.max()) / allowed)
        return self.sample.count * excess**2

    # To compare schemes by.

    @property
    def largest_shift(self) -> float:
        """As a share of its figure's size."""
        return max((each.cautious / each.size for each in self.shifts if each.size), default=0.0)

    def bound_on(self, shifts: tuple[Shift, ...]) -> float:
        """How large a share of their sizes the biases of those figures may be on this ladder."""
        figures = {shift.figure for shift in shifts}
        bound = self.largest_shift
        for curve in self.curves:
            if curve.figure in figures and curve.size:
                largest = np.abs(curve.bias.mean(axis=0)) + curve.errors
                bound = max(bound, float(largest.max()) / curve.size)
        return bound

    def _largest_norm(self, rung: int) -> float:
        """Of the means of ‖u‖² over time."""
        return float(self.sample.values[Figure(NORM)][:, rung].mean(axis=0).max())

    @property
    def _misses_data(self) -> bool:
        return self.sample.beyond.hidden > NEGLIGIBLE * self._largest_norm(-1)

    def _known_curves(self) -> list[Curve]:
        """Those whose biases may be shown. A grid's are not, since it has no limit of its own."""
        if self.ladder.left_out or self.ladder.direction == GRID or self._misses_data:
            return []
        return [curve for curve in self.curves if curve.tail.falls and not curve.met_no_event]

    def _is_regular(self, curve: Curve) -> bool:
        """Whether its changes fall no faster than the scheme can, or are too small to matter."""
        if np.abs(curve.bias.mean(axis=0)).max() <= max(NEGLIGIBLE * curve.size, curve.floor):
            return True
        if not curve.tail.falls:
            # Changes that still grow at the study's own step are the study's.
            return self.ladder.reaches_study
        return curve.tail.observed_rate < rates_of(self.ladder, self.sample).fastest + 1

    def _scheme_grows(self) -> bool:
        """Whether the norm has grown since the start, and smaller steps take much of that away."""
        if self.ladder.direction != STEP or not _feeds_back(self.reported.problem):
            return False
        for curve in self.curves:
            if curve.figure.kind != NORM:
                continue
            shift = curve_shift(self.reported, self.ladder, curve)
            if shift and shift.estimate > 0 and shift.cautious > _SCHEME_GROWTH * shift.size:
                return shift.size > (1 + _SCHEME_GROWTH) * self.sample.initial_norm
        return False

    def _unchecked(self) -> Iterator[str]:
        finest = self.ladder.resolutions[-1]
        if self.ladder.left_out:
            yield self.ladder.left_out
            return
        if self._misses_data:
            yield f"the solution has a part beyond {finest} modes; take far more"
            return
        for figure, values in self.sample.values.items():
            if not np.isfinite(values).all():
                yield f"{_described(figure)} is not finite on every trajectory"

        unit = "steps" if self.ladder.direction == STEP else "modes"
        for curve in self.curves:
            if curve.figure.kind not in (NORM, OBSERVABLE):
                continue
            subject = _described(curve.figure)
            known_to = float(curve.errors.max()) / curve.size if curve.size else 0.0
            if curve.met_no_event:
                yield f"{subject} is the same on all {self.sample.count} trajectories solved again"
            elif not curve.tail.falls:
                yield f"the changes of {subject} do not fall up to {finest} {unit}"
            elif known_to > self.reported.vague_share and not self.shifts:
                yield f"it is only known to about {known_to:.0%} of the integral of the square"


def _feeds_back(problem: Problem) -> bool:
    """Whether a drift or a multiplier depends on the solution. Only then can a step amplify it."""
    fields = set(problem.equation.names)
    for field in problem.equation.fields:
        drift = field.drift.written
        if callable(drift) or fields & (names(drift) | names(field.multiplier)):
            return True
    return False


def _described(figure: Figure) -> str:
    return f"the observable {figure.name}" if figure.kind == OBSERVABLE else "the norm"
