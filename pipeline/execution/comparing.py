"""Running the checks that solve again as tasks on a cluster."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from tfspde.pipeline.execution.check_budget import CaseCheck
from tfspde.pipeline.execution.checkpointing import Checkpoints
from tfspde.pipeline.execution.compiling import telling_the_client
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.dispatch import Job, cluster_window, in_order, submit
from tfspde.pipeline.execution.progress import Progress
from tfspde.spde.analysis.bias.comparison import Comparison
from tfspde.spde.analysis.bias.measurement import Steps
from tfspde.spde.analysis.bias.samples import Failure, Sample, Trial, run_trial

Comparisons = dict[str, Comparison]
"""By direction."""


def compare_on_cluster(
    compute: Compute, checks: Mapping[int, CaseCheck], checkpoints: Callable[[int], Checkpoints]
) -> dict[int, Comparisons]:
    """For each case that is given. The cluster must be running."""
    connection = compute.connect(0)
    results: dict[int, Comparisons] = {case: {} for case in checks}

    def jobs() -> Iterator[Job[tuple[int, str, Comparison]]]:
        for case, check in checks.items():
            for direction, steps in check.measurements().items():
                yield _job(connection.client, case, direction, steps, checkpoints(case))

    progress = Progress("checks", len(checks), shown=compute.progress, unit="case")
    finished = in_order(
        jobs(),
        window=lambda: cluster_window(compute.threads()),
        tick=lambda: progress.show(connection.check()),
    )
    with contextlib.closing(progress), contextlib.closing(finished):
        for case, direction, comparison in finished:
            if not results[case]:
                progress.advance(1, computed=True)
            results[case][direction] = comparison
    return results


def _job(
    client: Any, case: int, direction: str, steps: Steps[Comparison], checkpoints: Checkpoints
) -> Job[tuple[int, str, Comparison]]:
    try:
        trials = next(steps)
        while True:
            samples = yield from _side_by_side(client, trials, checkpoints)
            trials = steps.send(samples)
    except StopIteration as stop:
        return case, direction, stop.value


@telling_the_client
def _run_resumably(trial: Trial, checkpoints: Checkpoints) -> Sample | Failure:
    with checkpoints.solving() as solve:
        return run_trial(trial, solve)


def _side_by_side(
    client: Any, trials: list[Trial], checkpoints: Checkpoints
) -> Job[list[Sample | Failure]]:
    from distributed import KilledWorker

    futures = [submit(client, _run_resumably, trial, checkpoints) for trial in trials]
    samples: list[Sample | Failure] = []
    try:
        for future in futures:
            try:
                samples.append((yield future))
            except KilledWorker:
                # The trajectories are stored by now, and their figures must not be lost over this.
                samples.append(Failure("the workers died while they solved again"))
    finally:
        for future in futures:
            future.cancel()
    return samples
