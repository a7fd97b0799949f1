"""From one case's moments to its named figures."""

import math
from typing import Any

import numpy as np

from tfspde.pipeline.analysis.summary import SQUARES, Summary, evenly
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import with_parts
from tfspde.pipeline.study.problems import Posed
from tfspde.spde.analysis import convergence, theory
from tfspde.spde.analysis.convergence import Estimate, Fit
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.schemes import SCHEMES

Figures = dict[str, Any]
"""One case's results by name, and under names with spaces what the checks need beside them."""


def named(name: str, estimate: Estimate) -> Figures:
    return dict(zip(with_parts(name), estimate, strict=True))


def rounding(study: Study) -> float:
    """The share of its size by which rounding can move a state."""
    return max(1e-13, 2e-16 * study.steps[-1] * (study.kind != "space"))


def _between_neighbours(study: Study, additive: int | None) -> Fit:
    """At a constant ratio a straight line. Otherwise the errors must add up in a known way."""
    x = study.resolutions
    line, law = convergence.straight_line(x[:-1]), convergence.between(x[:-1], x[1:], additive or 1)
    return lambda logs, part: (
        line(logs, part) if evenly(study, part) else law(logs, part) if additive else None
    )


def strong_figures(
    study: Study, squares: Floats, covariance: Floats, count: int, *, finest: bool = False
) -> Figures:
    """From the means that `SQUARES` describes."""
    levels, x = len(study.levels), study.resolutions
    neighbours = np.arange(levels, 2 * levels - 1)
    to_finest = np.concatenate([np.arange(2 * levels - 1, len(squares)), neighbours[-1:]])
    additive = 2 if study.kind == "space" else None
    if not additive and len(to_finest) == len(neighbours):
        additive = 1 if convergence.point_one_way(squares[neighbours], squares[to_finest]) else None
    pairs = to_finest if finest else neighbours
    spread, lost = (
        covariance[np.ix_(pairs, pairs)],
        squares[pairs] <= rounding(study) ** 2 * squares[1:levels],
    )
    distances = np.where(lost, np.nan, squares[pairs])
    fit = convergence.straight_line(x[:-1]) if finest else _between_neighbours(study, additive)
    rate, fitted = convergence.orders(distances, spread, count, fit, power=0.5)
    figures = (
        named("error", convergence.root(squares[pairs], spread, count))
        | named("rate", rate)
        | named("fitted_rate", fitted)
        | named("norm", convergence.root(squares[:levels], covariance[:levels, :levels], count))
        | {"lost in rounding": lost, "squared neighbours": squares[neighbours]}
    )
    if finest:
        law = convergence.between(x[:-1], np.full(levels - 1, x[-1]), additive or 2)
        figures["corrected rate"] = convergence.orders(distances, spread, count, law, power=0.5)[0]
    return figures


def weak_figures(
    study: Study, name: str, moments: Moments, norm: float, *, finest: bool
) -> Figures:
    levels, x, count = len(study.levels), study.resolutions, moments.count
    with np.errstate(invalid="ignore", over="ignore"):
        values = moments.mean_of(slice(levels))
        changes, spread = moments.mean_of(slice(levels, None))
        if finest:
            onward = np.triu(np.ones((levels - 1, levels - 1)))
            changes, spread = onward @ changes, onward @ spread @ onward.T
        # An integral that cancels, as a conserved mass of zero does, has the size of the state.
        size = np.fmax(np.abs(values[0][1:]), np.sqrt(moments.covariance.diagonal()[1:levels]))
        lost = np.abs(changes) <= rounding(study) * np.where(size > 1e-11 * norm, size, norm)
        fit = convergence.straight_line(x[:-1]) if finest else _between_neighbours(study, 1)
        rate, _ = convergence.orders(np.where(lost, np.nan, changes), spread, count, fit, power=1)
        return (
            named(f"{name}_mean", convergence.estimate(*values, count))
            | named(f"{name}_weak_error", convergence.estimate(changes, spread, count))
            | named(f"{name}_weak_rate", rate)
        )


def sampled_figures(study: Study, summary: Summary, *, finest: bool = False) -> Figures:
    figures: Figures = {"trajectories": summary.present, "blown_up": summary.blown_up}
    if summary.blown_up:
        return figures | {"error": np.inf, "norm": np.inf}
    squares = summary.moments[SQUARES].mean_of(slice(None))
    figures |= strong_figures(study, *squares, summary.present, finest=finest)
    for name in study.observables:
        figures |= weak_figures(
            study, name, summary.moments[name], figures["norm"][-1], finest=finest
        )
    return figures


def rate_bound(study: Study, posed: Posed) -> float:
    """The order that the paper proves for this kind of study, or NaN."""
    # The paper analyses one scheme, and its bound in space holds for the undiscretised time.
    if study.kind == "ensemble" or (
        study.kind != "space" and posed.problem.scheme != SCHEMES["split-euler"]
    ):
        return math.nan
    time, space = theory.paper_orders(posed.problem)
    if study.kind != "joint":
        return time if study.kind == "time" else space
    pace = np.diff(np.log(study.modes)) / np.diff(np.log(study.steps))
    return float(np.minimum(time, space * pace.min()))
