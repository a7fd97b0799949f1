"""From one case's moments to its named figures."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.pipeline.analysis.summary import SQUARES, Summary, evenly
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import with_parts
from tfspde.pipeline.study.path_observables import arrival_names
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis import convergence, theory
from tfspde.spde.analysis.convergence import Estimate, Fit
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.schemes import SCHEMES

# The share of its size by which rounding moves a state: at least, and for each step.
_LEAST_ROUNDING = 1e-13
_ROUNDING_A_STEP = 2e-16
# An observable below this share of the norm is taken to cancel, as a conserved mass of zero does.
_CANCELS = 1e-11
# The power of the levels' differences that adds up, if they point one way or are orthogonal.
_ONE_WAY = 1
_ORTHOGONAL = 2

Named = dict[str, Any]
"""Results by their names: each a number, or an array over the levels or their pairs."""


@dataclass(frozen=True)
class Figures:
    """One case's results, and what the checks need beside them."""

    named: Named
    lost_in_rounding: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """For each pair of levels, whether they differ by rounding at most."""
    neighbour_squares: Floats = field(default_factory=lambda: np.zeros(0))
    """The mean squared distance of each level to the next."""
    corrected_rates: Floats | None = None
    """Against the finest level: the rates, allowing for that level's own error."""

    def __getitem__(self, name: str) -> Any:
        return self.named[name]


def named(name: str, estimate: Estimate) -> Named:
    return dict(zip(with_parts(name), estimate, strict=True))


def rounding(study: Study) -> float:
    """The share of its size by which rounding can move the difference of two levels."""
    if study.kind == "space":
        # The levels take the same steps, and so round alike.
        return _LEAST_ROUNDING
    return max(_LEAST_ROUNDING, _ROUNDING_A_STEP * study.steps[-1])


def sampled_figures(study: Study, summary: Summary, *, finest: bool = False) -> Figures:
    counts = {"trajectories": summary.present, "blown_up": summary.blown_up}
    if summary.blown_up:
        known = counts | {"error": np.inf, "norm": np.inf}
        if not summary.failed:
            for name in arrival_names(study.observable_keys):
                known |= _weak_figures(study, name, summary.moments[name], 0.0, finest)
        return Figures(known, lost_in_rounding=np.zeros(len(study.levels) - 1, dtype=bool))
    squares, covariance = summary.moments[SQUARES].mean_of(slice(None))
    figures = strong_figures(study, squares, covariance, summary.present, finest=finest)
    figures.named.update(counts)
    for name in study.observables:
        moments = summary.moments[name]
        figures.named.update(_weak_figures(study, name, moments, figures["norm"][-1], finest))
    return figures


def strong_figures(
    study: Study, squares: Floats, covariance: Floats, count: int, *, finest: bool = False
) -> Figures:
    """The errors, rates and norms, from the means that `SQUARES` describes."""
    levels = len(study.levels)
    resolutions = study.resolutions
    # The places among the squares. The last pair of neighbours ends on the finest level too.
    neighbours = np.arange(levels, 2 * levels - 1)
    to_finest = np.concatenate([np.arange(2 * levels - 1, len(squares)), neighbours[-1:]])
    additive = _additive_power(study, squares[neighbours], squares[to_finest])

    pairs = to_finest if finest else neighbours
    pair_covariance = covariance[np.ix_(pairs, pairs)]
    lost = squares[pairs] <= rounding(study) ** 2 * squares[1:levels]
    distances = np.where(lost, np.nan, squares[pairs])

    def rates(fit: Fit) -> tuple[Estimate, Estimate]:
        return convergence.orders(distances, pair_covariance, count, fit, power=0.5)

    corrected = None
    if finest:
        rate, fitted_rate = rates(convergence.straight_line(resolutions[:-1]))
        reference = np.full(levels - 1, resolutions[-1])
        fit = convergence.between(resolutions[:-1], reference, additive or _ORTHOGONAL)
        corrected_rate, _ = rates(fit)
        corrected = corrected_rate.value
    else:
        rate, fitted_rate = rates(_between_neighbours(study, additive))

    results = (
        named("error", convergence.root(squares[pairs], pair_covariance, count))
        | named("rate", rate)
        | named("fitted_rate", fitted_rate)
        | named("norm", convergence.root(squares[:levels], covariance[:levels, :levels], count))
    )
    return Figures(results, lost, squares[neighbours], corrected)


def _additive_power(study: Study, neighbours: Floats, to_finest: Floats) -> int | None:
    """The power of the levels' distances that adds up from level to level, if one is known."""
    if study.kind == "space":
        return _ORTHOGONAL
    if len(to_finest) == len(neighbours) and convergence.point_one_way(neighbours, to_finest):
        return _ONE_WAY
    return None


def _between_neighbours(study: Study, additive: int | None) -> Fit:
    """At a constant ratio a straight line. Otherwise the errors must add up in a known way."""
    coarse = study.resolutions[:-1]
    fine = study.resolutions[1:]

    def fit(logs: Floats, part: slice) -> tuple[float, Floats] | None:
        if evenly(study, part):
            return convergence.straight_line(coarse)(logs, part)
        if additive:
            return convergence.between(coarse, fine, additive)(logs, part)
        return None

    return fit


def _weak_figures(study: Study, name: str, moments: Moments, norm: float, finest: bool) -> Named:
    """An observable's means, their changes from level to level, and the rates of those."""
    levels = len(study.levels)
    count = moments.count
    with np.errstate(invalid="ignore", over="ignore"):
        means, mean_covariance = moments.mean_of(slice(levels))
        changes, covariance = moments.mean_of(slice(levels, None))
        fit = _between_neighbours(study, _ONE_WAY)
        if finest:
            # The change from a level to the finest is the sum of all changes from there on.
            onward = np.triu(np.ones((levels - 1, levels - 1)))
            changes = onward @ changes
            covariance = onward @ covariance @ onward.T
            fit = convergence.straight_line(study.resolutions[:-1])

        # A change that is only rounding, beside the size of the values, has no rate.
        deviations = np.sqrt(moments.covariance.diagonal()[1:levels])
        sizes = np.fmax(np.abs(means[1:]), deviations)
        sizes = np.where(sizes > _CANCELS * norm, sizes, norm)
        clear_changes = np.where(np.abs(changes) <= rounding(study) * sizes, np.nan, changes)
        rate, _ = convergence.orders(clear_changes, covariance, count, fit, power=1)
        return (
            named(f"{name}_mean", convergence.estimate(means, mean_covariance, count))
            | named(f"{name}_weak_error", convergence.estimate(changes, covariance, count))
            | named(f"{name}_weak_rate", rate)
        )


def rate_bound(study: Study, study_case: StudyCase) -> float:
    """The order that the paper proves for this kind of study, or NaN."""
    if study.kind == "ensemble":
        return math.nan
    # The paper analyses one scheme, but its bound in space holds for the undiscretised time.
    if study.kind != "space" and study_case.problem.scheme != SCHEMES["split-euler"]:
        return math.nan
    in_time, in_space = theory.paper_orders(study_case.problem)
    if study.kind == "time":
        return in_time
    if study.kind == "space":
        return in_space
    pace = np.diff(np.log(study.modes)) / np.diff(np.log(study.steps))
    return float(np.minimum(in_time, in_space * pace.min()))
