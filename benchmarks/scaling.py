"""Whole commands: two workers against one, ten times the trajectories, and the cost of a task."""

import tempfile
import time

from measure import EXAMPLES, Usage, command, example, show

import tfspde
from tfspde.cluster import local_cluster

QUERIES = """
import sys, tfspde
store = tfspde.open_store(sys.argv[1])
store.rates(), store.statistics(points=33), store.spectrum()
store.point_values([0.5, 0.5]).compute(), store.distance(0, 3).compute()
"""


def run(name: str, *options: object, **changes: object) -> Usage:
    settings = [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        return command("run", EXAMPLES / f"{name}.toml", "--out", folder, *options, *settings)


def row(label: str, usage: Usage) -> list[object]:
    return [label, usage.seconds, usage.peak_bytes / 1e6, usage.worker_peak_bytes / 1e6]


def task_cost(tasks: int) -> list[object]:
    """Processor time of the client's process, which holds the scheduler, for each further task."""
    spent = []
    with local_cluster(2) as connection:
        for count in (200, 200, 200 + tasks):
            study = example("linear_time", hurst=0.8, modes=2, steps=4, trajectories=count)
            with tempfile.TemporaryDirectory() as folder:
                start = time.process_time()
                tfspde.run(study, folder, client=connection.client, chunk=1, progress=False)
                spent.append(time.process_time() - start)
    return [tasks, (spent[2] - spent[1]) / tasks * 1e3]


def main() -> None:
    sine = {"hurst": 0.8, "strength": 1}
    run("nonlinear_time", trajectories=2, **sine)
    one, two = (run("nonlinear_time", "--workers", n, trajectories=6000, **sine) for n in (1, 2))
    tenth = run("nonlinear_time", "--workers", 2, trajectories=600, **sine)
    tiny, counts = {"hurst": 0.8, "modes": 2}, (10**5, 10**6)
    usual = [run("linear_time", trajectories=n, **tiny) for n in counts]
    small = [run("linear_time", "--chunk", 100, trajectories=n, **tiny) for n in counts]
    show(
        "run|seconds|client and scheduler (MB)|largest worker (MB)",
        row("`sin(u)`, 6000 trajectories, 1 worker", one),
        row("`sin(u)`, 6000 trajectories, 2 workers", two),
        row("`sin(u)`, 600 trajectories, 2 workers", tenth),
        row("linear, 10⁵ trajectories", usual[0]),
        row("linear, 10⁶ trajectories", usual[1]),
        row("linear, 10⁵ trajectories in 1000 tasks", small[0]),
        row("linear, 10⁶ trajectories in 10 000 tasks", small[1]),
    )
    ratios = (
        one.seconds / two.seconds,
        two.seconds / tenth.seconds,
        small[1].seconds / small[0].seconds,
    )
    show("two workers over one|time for 10× the trajectories: `sin(u)`|linear", ratios)
    show("tasks|client and scheduler, ms a task", task_cost(4000))
    with tempfile.TemporaryDirectory() as folder:
        command(
            "run",
            EXAMPLES / "linear_time.toml",
            "--out",
            folder,
            "--set",
            "hurst=0.8",
            "--set",
            "K=50000",
        )
        usage = command(folder, program=("-c", QUERIES))
    show(
        "five queries on a 4 GB store: seconds|peak memory (MB)",
        [usage.seconds, usage.peak_bytes / 1e6],
    )


if __name__ == "__main__":
    main()
