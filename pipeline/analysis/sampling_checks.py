"""The checks on whether a sample supports its error bars."""

import math

import numpy as np

from tfspde.pipeline.analysis.evidence import Evidence, Said
from tfspde.pipeline.analysis.figures import rounding
from tfspde.pipeline.analysis.summary import SQUARES, Summary
from tfspde.pipeline.study.names import PARTS
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.model.observables import Observable

MORE_SAMPLES_HELP = ("no-variance", "heavy-tail", "few-trajectories", "stretching")
STRETCHING = 2.0
"""From here on, a few paths that the drift pulls apart can carry a difference of levels."""
_SOME_STRETCHING = 0.6
_MORE = "raise sampling.trajectories, or set sampling.tolerance"


def constant(moments: Moments, levels: int, share: float) -> np.ndarray:
    """For each entry of an observable, whether it varies by rounding at most."""
    size = np.abs(moments.mean[:levels]).max()
    return np.sqrt(moments.covariance.diagonal()) <= share * size


def skewness_limit(
    count: int, observable: Observable | None = None, *, strict: bool = False
) -> float:
    """k equal outliers among n give a skewness of sqrt(n/k), and a normal's square has 2.8.

    `strict` is Cochran's rule, k < 25. The values of an observable beyond the second degree can
    have any tail, of which a sample shows too little, and get k < 50.
    """
    if observable and observable.degree not in (0, 1, 2):
        return max(2.0, math.sqrt(count / 50))
    return max(2.0, math.sqrt(count / 25)) if strict else max(7.0, math.sqrt(count / 10))


def heavy(
    moments: Moments, observable: Observable | None = None, *, strict: bool = False
) -> np.ndarray:
    """For each entry, whether a few samples carry its variance."""
    limits = np.full(len(moments.mean), skewness_limit(moments.count, strict=strict))
    limits[: (len(limits) + 1) // 2] = skewness_limit(moments.count, observable, strict=strict)
    return np.abs(moments.skewness) > limits


def too_few(name: str, observable: Observable, count: int) -> Said:
    if observable.degree != 1 and count < 30:
        yield (
            "few-trajectories",
            f"{count} trajectories are too few for the error bars of the observable {name}; take "
            "30 or more",
        )


def tails(case: Evidence, summary: Summary) -> Said:
    study, figures, count = case.study, case.figures, summary.present
    levels, differ = len(study.levels), ~figures["lost in rounding"]
    squares = summary.moments[SQUARES]
    shown = np.r_[[study.kind == "ensemble"] * levels, differ].astype(bool)
    shown &= ~constant(squares, levels, 1e-13)[: len(shown)] | (np.arange(len(shown)) >= levels)
    carried = [("the norm" if levels == 1 else "an error")] * bool(
        (
            heavy(squares, strict=case.diagnostics.stretching > _SOME_STRETCHING)[: len(shown)]
            & shown
        ).any()
    )
    # Where the drift stretches, a sample that happens to lack the tail looks sound.
    spread = np.sqrt(squares.covariance.diagonal())[levels : len(shown)]
    if case.diagnostics.stretching > _SOME_STRETCHING and count < 1000:
        carried = carried or ["an error"] * bool(
            (spread > squares.mean[levels : len(shown)])[differ].any()
        )
    varied = np.sqrt(squares.covariance.diagonal()) > 0.4 * squares.mean
    if count < 20 and (varied[: len(shown)] & shown).any():
        yield (
            "few-trajectories",
            f"{count} trajectories are too few for sound error bars; take 20 or more",
        )
    for name, observable in case.posed.observables.items():
        moments = summary.moments[name]
        flat = constant(moments, levels, rounding(study))
        # A polynomial that is constant on a sample is constant. Anything else may hide an event.
        unseen = flat & np.r_[
            [observable.degree is None] * levels, differ & observable.jumps
        ].astype(bool)
        for part in PARTS[1:] * bool(unseen.any()):
            figures[f"{name}_mean{part}"][unseen[:levels]] = np.nan
            figures[f"{name}_weak_error{part}"][unseen[levels:]] = np.nan
        if unseen.any():
            what = "value" if unseen[:levels].any() else "change between two levels"
            yield (
                "no-variance",
                (
                    f"the observable {name} has the same {what} on all {count} trajectories, "
                    "so an event "
                    f"of probability up to {min(3 / count, 1):.1g} may be unseen, and there "
                    f"is no error bar; {_MORE}"
                ),
            )
        elif (heavy(moments, observable) & ~flat).any():
            carried.append(f"the observable {name}")
        else:
            yield from too_few(name, observable, count)
    if carried:
        yield (
            "heavy-tail",
            (
                f"a few of the {count} trajectories carry the variance of "
                f"{' and of '.join(carried)}, so "
                f"the error bars are too small; {_MORE}"
            ),
        )
    elif (needed := lognormal_count(case.diagnostics)) > count:
        yield (
            "heavy-tail",
            (
                "the multiplied noise spreads the paths over orders of magnitude, and means "
                "of squares "
                f"rest on rare ones; take about {needed:.0e} trajectories, or a shorter time"
            ),
        )


def lognormal_count(diagnostics: Diagnostics) -> float:
    """The samples from which the mean square of a lognormal factor has a sound interval."""
    return 60 * math.expm1(min(4 * diagnostics.log_variance, 100))


def stretched_paths(case: Evidence, count: int) -> Said:
    """A sample may hold no path that was pulled apart. Up to three such may be due."""
    figures, stretching = case.figures, case.diagnostics.stretching
    if stretching > STRETCHING:
        apart = np.minimum(
            2 * figures["norm"][-1] ** 2, figures["error"] ** 2 * np.exp(2 * stretching)
        )
        if (3 * apart / count > 2 * figures["error"] * figures["error_se"]).any():
            yield (
                "stretching",
                (
                    "the drift can pull nearby paths apart by a factor of "
                    f"{np.exp(stretching):.0e}, so rare "
                    f"paths that {count} trajectories may not hold can carry the errors; "
                    "take far more "
                    "trajectories, or a shorter time"
                ),
            )
