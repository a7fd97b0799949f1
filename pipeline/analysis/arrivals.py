"""What first times need beyond other observables: who never arrived, and who blew up."""

import math
from collections.abc import Iterator

from tfspde.pipeline.analysis.bias_checks import STANDARD_ERRORS
from tfspde.pipeline.analysis.blow_ups import unstable_step
from tfspde.pipeline.analysis.evidence import Evidence
from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.path_observables import first_times, reached_name
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.convergence import share_interval


def never_arrived(name: str, share: float, count: int) -> Iterator[Finding]:
    """A warning if the share of `count` paths that did not arrive shortens the mean noticeably.

    For an exponential law, the mean is short by that share, and its error is 1/√count of it.
    """
    if share > STANDARD_ERRORS / math.sqrt(count):
        yield Finding(
            "not-reached",
            f"{round(share * count)} of {count} trajectories never arrived and count as the final "
            f"time, so the mean of {name} is below that of the first time itself; raise "
            f"final_time, or ask for the chance {reached_name(name)}",
        )


def arrival_checks(case: Evidence, summary: Summary) -> Iterator[Finding]:
    """Also gives each chance of arriving an interval that holds however rare the event is."""
    figures = case.figures
    for name in first_times(case.study.observable_keys):
        chance = f"{reached_name(name)}_mean"
        yield from never_arrived(name, 1 - figures[chance][-1], summary.present)
        if not case.study_case.problem.equation.deterministic:
            low, high = share_interval(figures[chance], summary.present)
            figures.named.update({f"{chance}_low": low, f"{chance}_high": high})


def doubted_blow_ups(
    study_case: StudyCase, trajectory: int, level: int, time: float
) -> Iterator[Finding]:
    """A warning if this blow-up, which a first time stands for, is the step's doing."""
    if cause := unstable_step(study_case, trajectory, level, time):
        yield Finding(
            "blow-up",
            f"trajectories blew up and count as arrivals, but that may be false: {cause}",
        )


def unknown_after_blow_ups(summary: Summary) -> Finding:
    return Finding(
        "blow-up",
        f"all but the first times: {summary.blown_up} of {summary.present} trajectories blew up "
        "on or after arriving",
    )
