"""The measured biases as figures, and the list of what could not be measured."""

import math
from collections.abc import Iterator

from tfspde.pipeline.analysis.figures import Named
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import BIAS_DIRECTIONS, bias_stem
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.bias.comparison import Bias, Comparison
from tfspde.spde.analysis.bias.ladders import GRID, MODES, STEP
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.dynamics import can_stretch

_CAUSES = {STEP: "the step", MODES: "the modes", GRID: "the quadrature"}
_NOT_STORED = "the store holds no such measurement; run the study again"


def bias_figures(study: Study, diagnostics: Diagnostics, norm: float | None) -> Named:
    """Those that are known. `norm` is that of the finest level, or None if it is not in L²."""
    figures: Named = {}
    for direction in BIAS_DIRECTIONS:
        comparison = diagnostics.comparisons.get(direction, Comparison())
        if comparison.norm and norm is not None:
            figures |= bias_parts(f"norm_{direction}_bias", _of_root(comparison.norm, norm))
        for name in study.observables:
            if name in comparison.means:
                figures |= bias_parts(f"{bias_stem(name)}_{direction}_bias", comparison.means[name])
    return figures


def bias_parts(name: str, bias: Bias) -> Named:
    return {name: bias.value, f"{name}_se": bias.se}


def _of_root(bias: Bias, root: float) -> Bias:
    """From the bias of a mean square to that of its root."""
    limit = math.sqrt(max(root**2 - bias.value, 0))
    # Near a limit of zero the root's slope is unbounded, while the root itself cannot move far.
    slope_at = max(limit, root / 2)
    return Bias(root - limit, bias.se / (2 * slope_at) if slope_at else 0.0)


def unchecked(diagnostics: Diagnostics) -> Iterator[Finding]:
    """What solving again did not measure, and why. The code of each is its direction."""
    if not diagnostics.comparisons:
        yield Finding("biases", f"the bias from the step and the modes: {_NOT_STORED}")
    subjects_by_reason: dict[str, list[str]] = {}
    for direction, comparison in diagnostics.comparisons.items():
        for reason in comparison.unchecked:
            subjects_by_reason.setdefault(reason, []).append(direction)
    for reason, directions in subjects_by_reason.items():
        *others, last = [_CAUSES[direction] for direction in directions]
        causes = f"{', '.join(others)} and {last}" if others else last
        yield Finding(" ".join(directions), f"the bias from {causes}: {reason}")


def unwatched(study_case: StudyCase, diagnostics: Diagnostics) -> Iterator[Finding]:
    """Says so if the checks for rare paths apply, and had no paths to look at."""
    equation = study_case.problem.equation
    applies = can_stretch(study_case.problem) or not (equation.additive or equation.deterministic)
    if applies and not diagnostics.watched:
        yield Finding("paths", "whether rare paths carry the figures: no path was examined")
