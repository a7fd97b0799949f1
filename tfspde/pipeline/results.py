"""From moments to named figures over the grid of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..spde import rates
from ..spde.arrays import Floats
from .cases import rate_bound
from .errors import BlowUpError, warn
from .labelled import Results, Variable
from .names import PAIR_COLUMNS, result_dimensions, with_parts
from .study.model import Study
from .summary import SQUARES, Summary

# Levels of a time study that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-13


Figures = dict[str, Any]
"""One case's results by name."""


def grid_coordinates(study: Study) -> dict[str, Variable]:
    return {
        name: Variable((name,), np.array(values))
        if name in study.swept
        else Variable((), np.array(values[0]))
        for name, values in study.grid.items()
    }


def coordinates(study: Study) -> dict[str, Variable]:
    levels = np.array(study.levels)
    by_level = {"level": np.arange(len(levels)), "modes": levels[:, 0], "steps": levels[:, 1]}
    by_pair = dict(zip(PAIR_COLUMNS, [*levels[:-1].T, *levels[1:].T], strict=True))
    by_pair["pair"] = np.arange(len(levels) - 1)
    return (
        grid_coordinates(study)
        | {name: Variable(("level",), values) for name, values in by_level.items()}
        | {name: Variable(("pair",), values) for name, values in by_pair.items()}
    )


def named(name: str, estimate: rates.Estimate) -> Figures:
    return dict(zip(with_parts(name), estimate, strict=True))


def strong_figures(study: Study, squares: Floats, covariance: Floats, count: int) -> Figures:
    """From the means of (each level's ‖u‖², each pair's squared distance)."""
    levels, pairs = slice(len(study.levels)), slice(len(study.levels), None)
    distances = squares[pairs]
    if study.kind != "space":
        distances = np.where(distances <= _ROUNDING**2 * squares[levels][1:], np.nan, distances)
    rate, fitted = rates.slopes(
        distances, covariance[pairs, pairs], count, study.resolutions[:-1], power=0.5
    )
    return (
        named("error", rates.root(squares[pairs], covariance[pairs, pairs], count))
        | named("rate", rate)
        | named("fitted_rate", fitted)
        | named("norm", rates.root(squares[levels], covariance[levels, levels], count))
    )


def sampled_figures(study: Study, summary: Summary) -> Figures:
    figures: Figures = {"trajectories": summary.present, "blown_up": summary.blown_up}
    if summary.blown_up:
        return figures | {"error": np.inf, "norm": np.inf}
    count, levels = summary.present, len(study.levels)
    figures |= strong_figures(study, *summary.moments[SQUARES].mean_of(slice(None)), count)
    for name in study.observables:
        with np.errstate(invalid="ignore", over="ignore"):
            values = summary.moments[name].mean_of(slice(levels))
            changes = summary.moments[name].mean_of(slice(levels, None))
            rate, _ = rates.slopes(*changes, count, study.resolutions[:-1], power=1)
            figures |= named(f"{name}_mean", rates.estimate(*values, count))
            figures |= named(f"{name}_weak_error", rates.estimate(*changes, count))
        figures |= named(f"{name}_weak_rate", rate)
    return figures


def over_grid(
    study: Study, dimensions: Mapping[str, tuple[str, ...]], cases: Sequence[Figures]
) -> dict[str, Variable]:
    """Figures that a case lacks are NaN."""
    sizes = {"level": len(study.levels), "pair": len(study.levels) - 1}
    variables = {}
    for name, own in dimensions.items():
        shape = [sizes[dimension] for dimension in own]
        values = np.full((len(study.cases), *shape), np.nan)
        for index, figures in enumerate(cases):
            values[index] = figures.get(name, np.nan)
        if cases and name in ("trajectories", "blown_up"):
            values = values.astype(np.int64)
        variables[name] = Variable((*study.swept, *own), values.reshape([*study.shape, *shape]))
    return variables


def results_of(
    study: Study, cases: Sequence[Figures], *, sobolev: float = 0.0
) -> dict[str, Variable]:
    """With no cases, the blank results. The paper's bound is for the L² norm alone."""
    bounded = [
        figures if sobolev else figures | {"rate_bound": rate_bound(study, case)}
        for figures, case in zip(cases, study.cases, strict=False)
    ]
    return over_grid(study, result_dimensions(study.observables), bounded)


def reported(study: Study, cases: Sequence[Figures], **attributes: Any) -> Results:
    """The results as the user gets them, with warnings about figures that are absent."""
    results = results_of(study, cases, sobolev=attributes.get("sobolev", 0))
    error, rate = results["error"].values, results["rate"].values
    if (np.isfinite(error[..., 1:]) & np.isnan(rate[..., 1:])).any():
        warn("some levels differ by rounding error at most, so they give no rate")
    for name in study.observables:
        if np.isinf(results[f"{name}_mean"].values).any():
            warn(f"the observable {name} is not finite on every trajectory, so it has no mean")
    return labelled(study, results, **attributes)


def labelled(study: Study, variables: dict[str, Variable], **attributes: Any) -> Results:
    described = {"kind": study.kind, "scheme": study.scheme, **attributes}
    return Results(variables, coordinates(study), described)


def blow_up_error(study: Study, summaries: Sequence[Summary]) -> BlowUpError | None:
    lines = []
    for case, summary in zip(study.cases, summaries, strict=True):
        if summary.blown_up:
            first, level = summary.blow_ups[0], study.levels[summary.blow_ups[0].level]
            lines.append(
                f"{study.describe(case)}: {summary.blown_up} of {summary.present} trajectories "
                f"blew up, first trajectory {first.trajectory} at t = {first.time:.6g} on the "
                f"level with {level.modes} modes and {level.steps} steps"
            )
    hint = (
        "Such a case gives no figures. The drift is explicit in time, so try more steps; if the "
        "time does not move, the drift is undefined there or the equation itself blows up."
    )
    return BlowUpError("\n".join([*lines[:20], hint])) if lines else None
