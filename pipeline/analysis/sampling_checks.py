"""The checks on whether a sample supports its error bars."""

import math
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.analysis.evidence import Evidence
from tfspde.pipeline.analysis.figures import rounding
from tfspde.pipeline.analysis.summary import SQUARES, Summary
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.names import PARTS
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import Arrival, Reached

MORE_SAMPLES_HELP = ("no-variance", "heavy-tail", "few-trajectories", "stretching")
STRETCHING = 2.0
"""From here on, a few paths that the drift pulls apart can carry a difference of levels."""
# From here on the tails are judged strictly, and need this many trajectories to be seen.
_SOME_STRETCHING = 0.6
_COUNT_WITH_STRETCHING = 1000
# Intervals need this many trajectories if the squares vary by over this share of their mean.
_COUNT_FOR_SQUARES = 20
_VARIED_SHARE = 0.4
_COUNT_FOR_NONLINEAR = 30
# An event that n trajectories all miss may have a probability of up to this over n.
_UNSEEN = 3
# The mean of a lognormal has a sound interval from this many times its squared variation on.
_LOGNORMAL_COUNT = 60
_SQUARE_ROUNDING = 1e-13
_MORE = "raise sampling.trajectories, or set sampling.tolerance"


def sampling_checks(case: Evidence, summary: Summary) -> Iterator[Finding]:
    """Error bars of observables that may hide an event are taken out of the figures."""
    count = summary.present
    squares = summary.moments[SQUARES]
    carried_by_few = []
    if not summary.blown_up:
        yield from _too_few_for_squares(case, squares)
        if _squares_are_heavy(case, squares):
            carried_by_few.append("the norm" if len(case.study.levels) == 1 else "an error")
    for name, observable in case.study_case.observables.items():
        if summary.blown_up and not isinstance(observable, Arrival):
            continue
        moments = summary.moments[name]
        flat = constant(moments, len(case.study.levels), rounding(case.study))
        unseen = flat & _may_hide_an_event(case, observable)
        if isinstance(observable, Reached):
            # It was not asked for, and often all paths arrive. Its mean gets an interval later.
            _withhold_error_bars(case, name, unseen | heavy(moments, observable), count)
        elif unseen.any():
            yield _withhold_error_bars(case, name, unseen, count)
        elif (heavy(moments, observable) & ~flat).any():
            carried_by_few.append(f"the observable {name}")
        else:
            yield from too_few(name, observable, count)

    if carried_by_few:
        yield Finding(
            "heavy-tail",
            f"a few of the {count} trajectories carry the variance of "
            f"{' and of '.join(carried_by_few)}, so the error bars are too small; {_MORE}",
        )
    if summary.blown_up:
        return
    if not carried_by_few and (needed := lognormal_count(case.diagnostics)) > count:
        yield Finding(
            "heavy-tail",
            "the multiplied noise spreads the paths over orders of magnitude, and means of "
            f"squares rest on rare ones; take about {needed:.0e} trajectories, or a shorter time",
        )
    yield from _stretched_paths(case, count)


def constant(moments: Moments, levels: int, share: float) -> np.ndarray:
    """For each entry of an observable, whether it varies by at most this share of its size."""
    size = np.abs(moments.mean[:levels]).max()
    return np.sqrt(moments.covariance.diagonal()) <= share * size


def skewness_limit(
    count: int, observable: Observable | None = None, *, strict: bool = False
) -> float:
    """The skewness from which a few of `count` samples are taken to carry their variance.

    k equal outliers give a skewness of sqrt(count/k). The usual limit is k = 10, but not below 7,
    since a normal's square has 2.8. `strict` is Cochran's rule, k = 25. The values of an observable
    beyond the second degree can have any tail, of which a sample shows too little, and get k = 50.
    A `mild` one has at most the tail of a square, and gets k = 25, but not below 5.
    """
    if observable and observable.degree not in (0, 1, 2):
        if observable.mild:
            return max(5.0, math.sqrt(count / 25))
        return max(2.0, math.sqrt(count / 50))
    if strict:
        return max(2.0, math.sqrt(count / 25))
    return max(7.0, math.sqrt(count / 10))


def heavy(
    moments: Moments, observable: Observable | None = None, *, strict: bool = False
) -> np.ndarray:
    """For each entry, whether a few samples carry its variance."""
    limits = np.full(len(moments.mean), skewness_limit(moments.count, strict=strict))
    levels = (len(limits) + 1) // 2
    limits[:levels] = skewness_limit(moments.count, observable, strict=strict)
    return np.abs(moments.skewness) > limits


def too_few(name: str, observable: Observable, count: int) -> Iterator[Finding]:
    if observable.degree != 1 and count < _COUNT_FOR_NONLINEAR:
        yield Finding(
            "few-trajectories",
            f"{count} trajectories are too few for the error bars of the observable {name}; take "
            f"{_COUNT_FOR_NONLINEAR} or more",
        )


def lognormal_count(diagnostics: Diagnostics) -> float:
    """The samples from which the mean square of a lognormal factor has a sound interval."""
    return _LOGNORMAL_COUNT * math.expm1(min(4 * diagnostics.log_variance, 100))


def _shown_squares(case: Evidence, squares: Moments) -> np.ndarray:
    """For each entry of `SQUARES`, whether it is shown with an error bar."""
    levels = len(case.study.levels)
    shown = np.zeros(len(squares.mean), dtype=bool)
    if case.study.kind == "ensemble":
        shown[:levels] = ~constant(squares, levels, _SQUARE_ROUNDING)[:levels]
    shown[levels : 2 * levels - 1] = ~case.figures.lost_in_rounding
    return shown


def _too_few_for_squares(case: Evidence, squares: Moments) -> Iterator[Finding]:
    varied = np.sqrt(squares.covariance.diagonal()) > _VARIED_SHARE * squares.mean
    if squares.count < _COUNT_FOR_SQUARES and (varied & _shown_squares(case, squares)).any():
        yield Finding(
            "few-trajectories",
            f"{squares.count} trajectories are too few for sound error bars; take "
            f"{_COUNT_FOR_SQUARES} or more",
        )


def _squares_are_heavy(case: Evidence, squares: Moments) -> bool:
    shown = _shown_squares(case, squares)
    stretches = case.diagnostics.stretching > _SOME_STRETCHING
    if (heavy(squares, strict=stretches) & shown).any():
        return True
    # Where the drift stretches, a sample that happens to lack the tail looks sound.
    widely_spread = np.sqrt(squares.covariance.diagonal()) > squares.mean
    small = squares.count < _COUNT_WITH_STRETCHING
    return stretches and small and bool((widely_spread & shown).any())


def _may_hide_an_event(case: Evidence, observable: Observable) -> np.ndarray:
    """For each level and then each pair. A polynomial that is constant on a sample is constant."""
    of_levels = np.full(len(case.study.levels), observable.degree is None)
    of_pairs = ~case.figures.lost_in_rounding & observable.jumps
    return np.concatenate([of_levels, of_pairs])


def _withhold_error_bars(case: Evidence, name: str, unseen: np.ndarray, count: int) -> Finding:
    levels = len(case.study.levels)
    for part in PARTS[1:]:
        case.figures[f"{name}_mean{part}"][unseen[:levels]] = np.nan
        case.figures[f"{name}_weak_error{part}"][unseen[levels:]] = np.nan
    what = "value" if unseen[:levels].any() else "change between two levels"
    return Finding(
        "no-variance",
        f"the observable {name} has the same {what} on all {count} trajectories, so an event of "
        f"probability up to {min(_UNSEEN / count, 1):.1g} may be unseen, and there is no error "
        f"bar; {_MORE}",
    )


def _stretched_paths(case: Evidence, count: int) -> Iterator[Finding]:
    """A sample may hold no path that was pulled apart, though a few are due."""
    stretching = case.diagnostics.stretching
    if stretching <= STRETCHING:
        return
    errors = case.figures["error"]
    unrelated = 2 * case.figures["norm"][-1] ** 2
    stretched_squares = np.minimum(unrelated, errors**2 * np.exp(2 * stretching))
    squares_se = 2 * errors * case.figures["error_se"]
    if (_UNSEEN * stretched_squares / count > squares_se).any():
        yield Finding(
            "stretching",
            f"the drift can pull nearby paths apart by a factor of {np.exp(stretching):.0e}, so "
            f"rare paths that {count} trajectories may not hold can carry the errors; take far "
            "more trajectories, or a shorter time",
        )
