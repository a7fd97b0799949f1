"""The whole `tfspde paper` command against the paper's recipe on the same cores."""

import csv
import io
import os
import statistics
import tempfile
from pathlib import Path

from measure import best_of, command, first_problem, show
from recipe import Recipe

import tfspde

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "paper_tables.csv"


def main() -> None:
    cores, runs = len(os.sched_getaffinity(0)), []
    # The cases of a table cost the same. Set-up is left out, and the cores scale perfectly.
    each = [
        best_of(3, Recipe(first_problem(tfspde.paper_study(n))).trajectory)[0] for n in range(1, 6)
    ]
    baseline = 4 * 1000 * sum(each) / cores
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(command("paper", "--out", folder, "--format", "csv"))
    seconds = sorted(run.seconds for run in runs)
    peak = max(max(run.peak_bytes, run.worker_peak_bytes) for run in runs)
    show("recipe, seconds a trajectory, Table 1|2|3|4|5", each)
    show(
        "recipe, scaled up (s)|tfspde, median of 5 (s)|range|ratio|largest process (MB)",
        [
            round(baseline),
            seconds[2],
            f"{seconds[0]:.1f} to {seconds[-1]:.1f}",
            round(baseline / seconds[2]),
            peak / 1e6,
        ],
    )
    found = csv.DictReader(io.StringIO(runs[0].output))
    exact = csv.DictReader(REFERENCE.read_text().splitlines())
    scores = [
        abs(float(row["error"]) - float(true["exact_as_published"])) / float(row["error_se"])
        for row, true in zip(found, exact, strict=True)
    ]
    root_mean_square = statistics.fmean(score**2 for score in scores) ** 0.5
    show(
        "errors|largest gap to the exact value, in standard errors|root mean square",
        [len(scores), max(scores), root_mean_square],
    )
    show("tfspde --help (s)", best_of(5, lambda: command("--help")))


if __name__ == "__main__":
    main()
