"""The checks on one case's figures. docs/warnings.md explains each, with its threshold."""

import math

import numpy as np

from tfspde.pipeline.analysis.evidence import Evidence, Said, located
from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.sampling_checks import stretched_paths, tails
from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import PARTS
from tfspde.pipeline.study.problems import posed_cases
from tfspde.spde.analysis.diagnostics import Diagnostics

_DATA_ERROR = 1e-6
# Aliasing matters when it moves a state by this share of its size, or of its distance to the next
# level in a study that refines space.
_SHARE_OF_STATE, _SHARE_OF_ERROR = 1e-3, 0.1
# A bias of this many standard errors takes a 95% interval down to 90%.
_BIAS = 0.65


def check_case(
    study: Study, index: int, figures: Figures, summary: Summary, *, norm: Norm = L2
) -> list[Finding]:
    """Error bars that would be false are taken out of `figures`. An exact case has no moments."""
    if figures["blown_up"] or not np.isfinite(figures["norm"]).all():
        return []
    case = Evidence(study, posed_cases(study)[index], figures, summary.diagnostics or Diagnostics())
    with np.errstate(all="ignore"):
        said = [*data(case), *stiffness(case, coarse=True), *_rates(case), *basis(case)]
        # These compare with sizes in L².
        if norm == L2:
            said += [*aliasing(case), *quadrature(case), *_damping(case)]
            said += list(time_step(case, said))
        if summary.present > 1 and not case.posed.problem.equation.deterministic:
            said += [*tails(case, summary), *stretched_paths(case, summary.present)]
    for name in study.observables:
        if np.isinf(figures[f"{name}_mean"]).any():
            said.append(
                (
                    "not-finite",
                    f"the observable {name} is not finite on every trajectory, so it has no mean",
                )
            )
    return located(study, index, said)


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
            power = 1 / case.posed.problem.equation.evolution.drift_order
            cure = (
                f"take at least {count * (2 * found / limit) ** power:.0f} steps there"
                if found < 100 ** min(1 / power, 1)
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
    problem = case.posed.problem
    helps = problem.equation.evolution.ordinary and not problem.scheme.convolved
    other = ', or scheme = "exponential"' * helps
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
