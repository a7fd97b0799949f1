"""The checks on one case's figures. docs/warnings.md explains each, with its threshold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.pipeline.analysis.figures import Figures, rounding
from tfspde.pipeline.analysis.summary import SQUARES, Summary
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import PARTS
from tfspde.pipeline.study.problems import Posed, posed_cases
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.model.observables import Observable

MORE_SAMPLES_HELP = ("no-variance", "heavy-tail", "few-trajectories", "stretching")
STRETCHING = 2.0
"""From here on, a few paths that the drift pulls apart can carry a difference of levels."""
_SOME_STRETCHING = 0.6
_DATA_ERROR = 1e-6
# Aliasing matters when it moves a state by this share of its size, or of its distance to the next
# level in a study that refines space.
_SHARE_OF_STATE, _SHARE_OF_ERROR = 1e-3, 0.1
# A bias of this many standard errors takes a 95% interval down to 90%.
_BIAS = 0.65
_MORE = "raise sampling.trajectories, or set sampling.tolerance"

Said = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class Evidence:
    study: Study
    posed: Posed
    figures: Figures
    diagnostics: Diagnostics


def check_case(
    study: Study, index: int, figures: Figures, summary: Summary, *, sobolev: float = 0.0
) -> list[Finding]:
    """Error bars that would be false are taken out of `figures`. An exact case has no moments."""
    if figures["blown_up"] or not np.isfinite(figures["norm"]).all():
        return []
    case = Evidence(study, posed_cases(study)[index], figures, summary.diagnostics or Diagnostics())
    with np.errstate(all="ignore"):
        said = [*data(case), *stiffness(case, coarse=True), *_rates(case), *basis(case)]
        # These compare with sizes in L².
        if not sobolev:
            said += [*aliasing(case), *quadrature(case), *_damping(case)]
            said += list(time_step(case, said))
        if summary.present > 1 and not case.posed.problem.equation.deterministic:
            said += [*_tails(case, summary), *_stretching(case, summary.present)]
    for name in study.observables:
        if np.isinf(figures[f"{name}_mean"]).any():
            said.append(
                (
                    "not-finite",
                    f"the observable {name} is not finite on every trajectory, so it has no mean",
                )
            )
    return located(study, index, said)


def located(study: Study, index: int, said: list[tuple[str, str]]) -> list[Finding]:
    where = {key: study.cases[index][key] for key in study.swept}
    return [Finding(code, message, where) for code, message in said]


def data(case: Evidence) -> Said:
    for name, error in case.diagnostics.data_errors.items():
        field, key = name.split()
        if error > _DATA_ERROR:
            place = case.posed.written[field, key].partition(" = ")[0]
            cure = (
                "smooth it"
                if case.study.adaptive
                else "run it into a new store, which follows narrow features"
            )
            yield (
                "rough-data",
                f"{place} is not smooth: its projection is only good to about {error:.0e}; {cure}",
            )


def stiffness(case: Evidence, *, coarse: bool) -> Said:
    """The finest step must be accurate. With `coarse`, the coarsest must be stable as well."""
    steps, (first, last) = case.study.steps, case.diagnostics.stiffness or (0.0, 0.0)
    checks = [(last, 1.0 if len(steps) > 1 else 0.5, steps[-1]), (first * coarse, 2.0, steps[0])]
    for found, limit, count in checks:
        if found > limit:
            cure = (
                f"take at least {2 * count * found / limit:.0f} steps there"
                if found < 100
                else "take far more steps"
            )
            yield (
                "stiff-drift",
                (
                    f"the drift is too stiff for {count} steps: it is explicit in time, and "
                    "the step "
                    f"times its slope reaches {found:.2g}; {cure}"
                ),
            )
            return


def aliasing(case: Evidence) -> Said:
    errors = np.sqrt(case.figures["squared neighbours"]) if len(case.study.modes) > 1 else ()
    for index, effect in enumerate(case.diagnostics.aliasing):
        limit = _SHARE_OF_STATE * case.figures["norm"][index]
        if index < len(errors):
            limit = max(_SHARE_OF_ERROR * errors[index], 1e-8 * limit)
        if effect > limit:
            yield (
                "aliasing",
                (
                    "the drift grid is coarse for this solution: at "
                    f"{case.study.levels[index].modes} "
                    f"modes, aliasing may move it by about {effect:.0e}; raise "
                    "discretization.drift_grid"
                ),
            )
            return


def basis(case: Evidence) -> Said:
    if not (shifts := case.diagnostics.basis_shifts):
        return
    figures, refined = case.figures, len(case.study.modes) > 1 and "error" in case.figures
    name, found = ("error", shifts[2:]) if refined else ("norm", shifts[:1])
    spread = np.nan_to_num(figures.get(f"{name}_se", 0) / figures.get(name, 1))
    if (found > np.maximum(_BIAS * spread, _SHARE_OF_STATE)).any():
        yield (
            "basis-error",
            f"the mesh is coarse for these modes: the errors of its eigenvalues may move the "
            f"{name}s by {max(found):.1%}; give a finer mesh, or take fewer modes",
        )


def quadrature(case: Evidence) -> Said:
    for name, errors in case.diagnostics.quadrature.items():
        if f"{name}_mean" in case.figures:
            mean, se = (case.figures[f"{name}_mean{part}"] for part in PARTS[:2])
            size = np.fmax(np.abs(mean), 1e-6 * case.figures["norm"])
            if (errors > np.fmax(_BIAS * se, _DATA_ERROR * size)).any():
                cure = (
                    "smooth its integrand, or take more modes"
                    if case.study.adaptive
                    else "run it into a new store"
                )
                yield (
                    "quadrature",
                    f"the integral of the observable {name} is only good to about "
                    f"{max(errors):.0e}; {cure}",
                )


def time_step(case: Evidence, said: list[tuple[str, str]]) -> Said:
    """Unless what was `said` blames the step already."""
    figures = case.figures
    if any(code in ("stiff-drift", "damped-modes") for code, _ in said):
        return
    for name, bias in case.diagnostics.step_bias.items():
        if not name:
            mean, se = figures["norm"] ** 2, 2 * figures["norm"] * figures["norm_se"]
        elif f"{name}_mean" in figures:
            mean, se = figures[f"{name}_mean"], figures[f"{name}_mean_se"]
        else:
            continue
        if (
            bias
            > np.fmax(_BIAS * se, 0.01 * np.fmax(np.abs(mean), 1e-6 * figures["norm"])).flat[-1]
        ):
            what = f"the observable {name}" if name else "the integral of u²"
            yield (
                "time-step",
                f"{case.study.steps[-1]} steps move the mean of {what} by at least "
                f"{bias:.2g}; take more steps, or a list of them",
            )


def lost_energy(case: Evidence) -> float:
    """What the finest level's steps take from E‖u‖², or add to it."""
    return abs(sum(case.diagnostics.true_energy) - sum(case.diagnostics.kept_energy))


def damping_message(case: Evidence, effect: str) -> tuple[str, str]:
    other = "" if case.posed.problem.scheme.convolved else ', or scheme = "exponential"'
    return "damped-modes", (
        f"{case.study.steps[-1]} steps do not resolve the noise of the fastest modes, which "
        f"{effect}; take more steps{other}"
    )


def _damping(case: Evidence) -> Said:
    """Where the levels refine the step, its error is theirs to show."""
    study, figures, found = case.study, case.figures, case.diagnostics
    if len(study.steps) > 1 or not found.true_energy:
        return
    if study.kind == "space":
        squares = np.where(figures["lost in rounding"], np.nan, figures["squared neighbours"])
        kept, true = (np.array(each[1:]) for each in (found.kept_energy, found.true_energy))
        # The noise of a pair's new modes is a part of its error, and the rest is left as it is.
        whole = np.fmax(squares, kept)
        shift = np.nan_to_num(np.log((whole - kept + true) / whole) / 2, posinf=99)
        bend = np.abs(np.diff(shift) / np.diff(np.log(study.modes[:-1]))).max(initial=0)
        spread = np.nan_to_num(figures["error_se"] / figures["error"])
        if (np.abs(shift) > np.maximum(_BIAS * spread, 0.02)).any():
            factor = (
                "changes the errors by a factor of up to "
                f"{math.exp(min(np.abs(shift).max(), 99)):.3g}"
            )
            yield damping_message(
                case, factor + f" and the rates by up to {bend:.2g}" * (len(shift) > 1)
            )
            return
    square, spread = figures["norm"][-1] ** 2, 2 * figures["norm"][-1] * figures["norm_se"][-1]
    shown = study.kind == "ensemble" or any(
        each.degree != 1 for each in case.posed.observables.values()
    )
    if shown and lost_energy(case) > np.fmax(_BIAS * spread, 0.01 * square):
        yield damping_message(
            case,
            f"moves the mean of the integral of u², {square:.3g}, by about {lost_energy(case):.2g}",
        )


def _rates(case: Evidence) -> Said:
    figures, lost = case.figures, case.figures["lost in rounding"]
    if len(lost) > 1 and lost.any():
        yield (
            "rounding",
            "some levels differ by rounding error at most, so they give no rate; take "
            "coarser levels",
        )
    if (np.isnan(figures["rate"][1:]) & ~lost[1:] & ~lost[:-1]).any():
        yield (
            "uneven-levels",
            (
                "the levels are not at a constant ratio, and the differences of noisy "
                "levels follow no "
                "one law, so some rates are withheld; take a constant ratio, or --against finest"
            ),
        )
    if corrected := figures.get("corrected rate"):
        gaps = np.nan_to_num(figures["rate"] - corrected.value)
        if len(gaps) and gaps.max() > 0.05:
            yield (
                "close-reference",
                (
                    "the finest level is too close to the others, which inflates a rate to "
                    f"{figures['rate'][gaps.argmax()]:.2f} where the order is about "
                    f"{corrected.value[gaps.argmax()]:.2f}; add a level that is far finer"
                ),
            )


def constant(moments: Moments, levels: int, share: float) -> np.ndarray:
    """For each entry of an observable, whether it varies by rounding at most."""
    size = np.abs(moments.mean[:levels]).max()
    return np.sqrt(moments.covariance.diagonal()) <= share * size


def heavy(
    moments: Moments, observable: Observable | None = None, *, strict: bool = False
) -> np.ndarray:
    """For each entry, whether a few samples carry its variance.

    k equal outliers among n give a skewness of sqrt(n/k), and a normal's square has 2.8. The values
    of an observable beyond the second degree can have any tail, and get Cochran's rule, k < 25.
    With `strict`, all entries do.
    """
    cochran = max(2, math.sqrt(moments.count / 25))
    limits = np.full(
        len(moments.mean), cochran if strict else max(7, math.sqrt(moments.count / 10))
    )
    if observable and observable.degree not in (0, 1, 2):
        limits[: (len(limits) + 1) // 2] = cochran
    return np.abs(moments.skewness) > limits


def _tails(case: Evidence, summary: Summary) -> Said:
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
        elif observable.degree != 1 and count < 30:
            yield (
                "few-trajectories",
                f"{count} trajectories are too few for the error bars of the observable "
                f"{name}; take 30 or more",
            )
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


def _stretching(case: Evidence, count: int) -> Said:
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
