"""The parts of solving and checking a case that need neither a store nor a cluster.

They stand apart so that `simulate` and `exact` start without importing those.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

from tfspde.pipeline.analysis.blow_ups import clipping_notes
from tfspde.pipeline.errors import BlowUpError
from tfspde.pipeline.execution.check_budget import CaseCheck
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.bias.comparison import Comparison
from tfspde.spde.analysis.bias.measurement import run_here
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose_watched
from tfspde.spde.model.outcome import Outcome, PathRequest


@contextlib.contextmanager
def overflow_as_blow_up(study_case: StudyCase) -> Iterator[None]:
    """For working out a law, which fails if the linear terms let the solution grow too far."""
    try:
        yield
    except OverflowError as error:
        raise BlowUpError(
            f"{study_case.label}: every trajectory blows up, as {error}; "
            "lower the drift's slope or the final time"
        ) from None


def examine(study_case: StudyCase, finest: Outcome, path_request: PathRequest) -> Diagnostics:
    """The diagnostics that some trajectories of the finest level give."""
    diagnostics = diagnose_watched(study_case.problem, finest, path_request)
    notes = clipping_notes(study_case, finest.final_state, study_case.problem.modes)
    return dataclasses.replace(diagnostics, clipped=list(notes))


def compare_here(check: CaseCheck) -> dict[str, Comparison]:
    """Solve again in this process. Gives a comparison for each direction."""
    return {direction: run_here(steps) for direction, steps in check.measurements().items()}
